"""Models as papers write them: short events, empty compartments, vanishing vectors."""

import itertools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

import seasonal_jax as sj

HARD = Path(__file__).parents[1] / "reference" / "hard"
QUICK = ("short_window", "rollout_tanh", "overflow")
# The parameter to differentiate by, which moves the event or the kink.
MOVED = {
    **{"short_window": "Tmin", "campaign_day": "days", "gathering": "w", "diapause": "T.mean"},
    **{"diapause_table": "mu", "rollout_tanh": "day", "rollout_ramp": "day", "overflow": "beds"},
    **{"dose_response": "K", "erlang28": "gamma", "imported_cases": "beta", "huber": "average"},
}
ROWS = [
    (row["model"].removesuffix(".toml"), row)
    for row in json.loads((HARD / "expected.json").read_text(encoding="utf-8"))
]


def hard(name, **changes):
    return sj.load(HARD / f"{name}.toml").replace(changes)


def answer(model, row):
    if "r0" in row:
        return sj.r0(model).value
    (name,) = row["states"]
    return sj.simulate(model, [row["at"]]).states[name][0]


@pytest.mark.parametrize(
    ("name", "row"),
    [pytest.param(*x, marks=[pytest.mark.slow] * (x[0] not in QUICK)) for x in ROWS],
)
def test_reference_values_at_default_settings(name, row):
    (expected,) = row.get("states", {"": row.get("r0")}).values()
    assert answer(hard(name, **row["set"]), row) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "row"), ROWS)
def test_gradients_match_differences(name, row):
    model, moved = hard(name, **row["set"]), MOVED[name]
    x = float(model.get(moved))

    def at(x):
        return answer(model.replace({moved: x}), row)

    # R0 of the short window varies on the scale of the 0.03 degrees by which it is open.
    h = 3e-4 if name == "short_window" else 3e-4 * x
    difference = float(8 * (at(x + h) - at(x - h)) - at(x + 2 * h) + at(x - 2 * h)) / (12 * h)
    assert jax.grad(at)(x) == pytest.approx(difference, rel=1e-5, abs=1e-6 * float(at(x)) / x)


@pytest.mark.parametrize("changes", [{}, {"day": 40_000.3, "days": 1 / 24}])
def test_a_one_off_event_is_not_periodic(changes):
    with pytest.raises(sj.InputError, match="does not repeat every period"):
        sj.r0(hard("one_off", **changes))


def test_a_short_window_is_found_at_every_date():
    """In SIR, R0 is the mean of β over γ."""
    half = np.arccos(7.97 / 8)
    exact = (0.09 + 30 * (8 * np.sin(half) - 7.97 * half) / np.pi) / 0.1
    for peak in np.linspace(0, 1, 41):
        found = sj.r0(hard("short_window", **{"T.peak": peak}))
        assert abs(found.value - exact) <= found.error


SHAPES = {
    "comparison": lambda x: 1.0 * ((x > -0.5) & (x <= 0.5)),
    "triangle": lambda x: jnp.maximum(0, 1 - abs(x)),
    "gaussian": lambda x: jnp.exp(-np.pi * x**2),
    "logistic": lambda x: jax.nn.sigmoid(8 * x + 4) - jax.nn.sigmoid(8 * x - 4),
    "interpolated": lambda x: jnp.interp(x, jnp.array([-1.0, 0, 1]), jnp.array([0.0, 1, 0])),
    "branch": lambda x: jax.lax.cond(x > -9, lambda: jnp.exp(-np.pi * x**2), lambda: 0.0),
}


def gathering(shape):
    """SIR with a yearly pulse of contact that has an area of `size`."""

    class Gathering(sj.CompartmentModel):
        day: float = 200.3
        days: float = 1 / 24
        size: float = 3.0
        infected, period = ("I",), 365

        def initial(self):
            return {"S": 1e9 - 1, "I": 1.0, "R": 0.0}

        def flows(self, t, y):
            x = ((t - self.day + 182.5) % 365 - 182.5) / self.days
            beta = 0.195 + self.size / self.days * SHAPES[shape](x)
            return [
                sj.Infection("S -> I", beta * y["S"] * y["I"] / 1e9),
                sj.Transition("I -> R", 0.2 * y["I"]),
            ]

    return Gathering()


BOX = gathering("comparison")


@pytest.mark.parametrize(
    "shape", [pytest.param(x, marks=[pytest.mark.slow] * (x != "comparison")) for x in SHAPES]
)
def test_a_pulse_of_any_shape_width_and_date(shape):
    model, random = gathering(shape), np.random.default_rng(0)
    for day, days in zip(random.uniform(0, 365, 25), 10 ** random.uniform(-3, 1, 25), strict=True):
        found = sj.r0(model.replace({"day": day, "days": days}))
        assert abs(found.value - (0.195 + 3 / 365) / 0.2) <= found.error, (day, days)


@pytest.mark.slow
def test_a_wide_batch_finds_every_pulse():
    grid = {"day": np.linspace(0, 365, 33), "days": [1 / 24, 3]}
    assert_allclose(sj.sweep(sj.r0, BOX, grid)["r0"], (0.195 + 3 / 365) / 0.2, rtol=1e-8)


@pytest.mark.exhaustive
def test_the_date_of_a_jump_has_two_derivatives():
    """Half-way through the pulse, log I has gained size · (t − day + days/2)/days."""

    def prevalence(day):
        return sj.simulate(BOX.replace({"day": day, "days": 2.0}), [200.3]).states["I"][0]

    value = np.exp(-0.005 * 200.3 + 1.5)
    assert prevalence(200.3) == pytest.approx(value, rel=1e-6)
    assert jax.grad(prevalence)(200.3) == pytest.approx(-1.5 * value, rel=1e-6)
    assert jax.hessian(prevalence)(200.3) == pytest.approx(2.25 * value, rel=1e-6)


@pytest.mark.slow
def test_reverse_mode_moves_a_jump_too():
    """R0 = (0.195 + size/days · days/365)/0.2 only if the two ends move with `days`."""
    slopes = jax.grad(lambda model: sj.r0(model).value)(BOX)
    assert_allclose([slopes.size, slopes.days, slopes.day], [1 / 73, 0, 0], rtol=1e-6, atol=1e-6)


@pytest.mark.exhaustive
def test_a_jump_in_the_state_has_derivatives(written):
    """I grows at the rate 0.3 up to `beds`, and then at 0.1."""
    model = written("""
        period = 365
        infected = ["I"]
        parameters = { beds = 50 }
        initial = { I = 1 }
        infections = { "-> I" = "0.5 * I" }
        transitions = { "I ->" = "(0.2 + 0.2 * step(I - beds)) * I" }
    """)

    def prevalence(beds):
        return sj.simulate(model.replace({"beds": beds}), [30]).states["I"][0]

    exact = 50 ** (2 / 3) * np.exp(3)
    assert prevalence(50.0) == pytest.approx(exact, rel=1e-8)
    assert jax.grad(prevalence)(50.0) == pytest.approx(2 / 3 * exact / 50, rel=1e-7)
    assert jax.hessian(prevalence)(50.0) == pytest.approx(-2 / 9 * exact / 50**2, rel=1e-6)


def test_a_spike_in_a_covariate():
    beta = sj.Covariate([0, 0.9, 0.9001, 0.9002], [52, 52, 20052, 52])
    model = sj.load("sir").replace({"beta": beta, "i": 1e-14})
    assert sj.simulate(model, [1.5]).states["I"][0] == pytest.approx(
        1e-14 * np.exp(2), rel=1e-8, abs=0
    )


@pytest.mark.slow
def test_growth_rate_and_final_size_see_the_pulse():
    assert float(sj.growth_rate(BOX)) == pytest.approx(3 / 365 - 0.005, abs=1e-10)
    y, ends = np.array([0.0, np.log(1e-9)]), np.array([-0.5, 0.5]) / 24 + 200.3
    edges = np.append(0, (ends + 365 * np.arange(60)[:, None]).ravel())
    for k, span in enumerate(itertools.pairwise(edges)):
        beta = 0.195 + 72 * (k % 2)

        def field(_, y, beta=beta):
            return [-beta * np.exp(y[1]), beta * (1 - 1e-9) * np.exp(y[0]) - 0.2]

        y = solve_ivp(field, span, y, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    assert float(sj.final_size(BOX)) == pytest.approx(1 - (1 - 1e-9) * np.exp(y[0]), rel=1e-7)


@pytest.mark.slow
def test_extinction_and_stochastic_runs_see_the_pulse():
    """Kendall's formula for a birth and death process, up to day 210."""
    model = BOX.replace({"start": 195.0})

    def log_decay(t):
        return 0.005 * (t - 195) - 72 * np.clip(t - 200.3 + 1 / 48, 0, 1 / 24)

    area = quad(
        lambda t: 0.2 * np.exp(log_decay(t)),
        195,
        210,
        points=[200.3 - 1 / 48, 200.3 + 1 / 48],
        epsabs=1e-12,
    )[0]
    assert float(sj.extinction(model, 1, by=210)) == pytest.approx(area / (1 + area), rel=1e-7)
    infected = np.asarray(sj.simulate_stochastic(model, [210], runs=2000).states["I"]).ravel()
    assert abs(infected.mean() - np.exp(-log_decay(210))) < 4 * infected.std() / np.sqrt(2000)


@pytest.mark.exhaustive
def test_thermal_responses_have_a_finite_gradient():
    def r0(average):
        return sj.r0(hard("huber", average=average, swing=11)).value

    assert jax.grad(r0)(24.0) == pytest.approx(float(r0(24.001) - r0(23.999)) / 0.002, rel=1e-5)


SIR = """
period = 365
infected = ["I"]
parameters = { a = 0.3, b = 0.1 }
initial = { S = 0.99, I = 0.01, R = 0 }
infections = { "S -> I" = "0.3 * S * I" }
transitions = { "I -> R" = "0.2 * I", %s }
"""


def test_a_rate_that_is_negative_by_rounding_is_not_refused(written):
    assert 0.3 - 0.1 - 0.2 < 0
    model = written(SIR % '"S -> R" = "(a - b - 0.2) * S", "I ->" = "(a - b - 0.2) * I"')
    assert float(sj.r0(model)) == pytest.approx(1.5, rel=1e-8)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (
            '"I ->" = "(0.1 - step(t - 99) * step(99.1 - t)) * I"',
            r"t = 99.0\d*, rate per infected = -0.9",
        ),
        ('"R ->" = "0.003"', r"at t = [\d.e-]+, R = -"),
        (
            '"S -> R" = "sqrt(900 - t) * 1e-4 * S"',
            r'at t = 900, the rate of .*"S -> R" is not a number',
        ),
        ('"-> R" = "R^2"', r"at t = [\d.]+, R = [\d.]+e\+\d+ changes fastest"),
    ],
)
@pytest.mark.slow
def test_a_failure_names_the_place_the_time_and_the_value(written, flow, message):
    with pytest.raises((sj.InputError, sj.ComputationError), match=message):
        sj.simulate(written(SIR % flow), [1000])


@pytest.mark.slow
def test_the_time_averaged_model_has_the_whole_pulse(cli):
    found = cli("r0", HARD / "gathering.toml", "--set", "w=0.01", "--json").json
    assert found["averaged"] == pytest.approx(found["value"], rel=1e-8)  # as in any SIR model


@pytest.mark.slow
def test_an_equilibrium_has_the_whole_pulse(written):
    """In SIS the susceptible share is γ over the mean of β."""
    model = written("""
        period = 365
        infected = ["I"]
        definitions = { pulse = "1e3 * step(cos(2 * pi * (t - 200) / 365) - cos(pi * 0.1 / 365))" }
        initial = { S = 0.99, I = 0.01 }
        infections = { "S -> I" = "(0.3 + pulse) * S * I" }
        transitions = { "I -> S" = "0.2 * I" }
    """)
    assert sj.equilibrium(model).state["S"] == pytest.approx(0.2 / (0.3 + 100 / 365), rel=1e-8)


@pytest.mark.parametrize(
    "response", ["1 - exp(-I)", "-(exp(-I) - 1)", "1 - (1 + 2 * I)^-0.5", "1 - (1 + I / 2)^-2"]
)
def test_a_dose_response_keeps_its_digits_in_a_trough(written, response):
    model = written(SIR.replace("0.3 * S * I", f"S * ({response})") % '"I ->" = "I"')
    change = sj.vector_field(model)[0](0.0, {"S": 1.0, "I": 1e-100, "R": 0.0}, None)
    assert change["S"] == pytest.approx(-1e-100, rel=1e-14, abs=0)


@pytest.mark.parametrize(("winter", "persists"), [(0.7, True), (1.3, False)])
def test_vectors_that_are_all_but_gone_at_the_start(written, winter, persists):
    """V grows logistically for half the year, and 1/V is linear in time. R0 is its mean."""
    model = written("""
        period = 200
        infected = ["I"]
        initial = { V = 1, I = 0 }
        infections = { "-> I" = "V * I" }
        transitions = { "-> V" = "growth * V * (1 - V)", "V ->" = "death * V", "I ->" = "I" }
        [parameters]
        growth = { breaks = [0, 0.5], levels = [1, 0] }
        death = { breaks = [0, 0.5], levels = [0, 1] }
    """).replace({"death.levels.1": winter})
    # The summer takes V from exp(−100 · winter) to 1, and the winter back.
    mean = (100 * (1 - winter) + 1 / winter) / 200 if persists else 0
    assert float(sj.r0(model)) == pytest.approx(mean, rel=1e-8, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["huber"])
def test_a_sample_of_hubers_published_grid(shared_data, name):
    """`benchmarks/climate.py` compares all of it."""
    grid = np.load(shared_data / "published" / "huber2018.npz")
    for i, j in np.random.default_rng(0).integers(0, grid["R"].shape, (60, 2)):
        model = hard(name, average=grid["average"][i], swing=grid["swing"][j])
        assert sj.simulate(model, [365]).states["R"][0] == pytest.approx(grid["R"][i, j], rel=1e-3)
