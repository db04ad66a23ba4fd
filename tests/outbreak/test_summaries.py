import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference
from scipy.integrate import solve_ivp
from scipy.optimize import fixed_point

import seasonal_jax as sj


def sir(**changes):
    return sj.load("sir").replace({name.replace("_", "."): x for name, x in changes.items()})


def by_scipy(mean, i, until=12.0):
    """`sir` in S and log I, with its peaks and troughs as events."""

    def field(t, y):
        beta = mean * (1 + 0.5 * np.sin(2 * np.pi * t))
        return [-beta * y[0] * np.exp(y[1]), beta * y[0] - 52]

    options = {"rtol": 1e-12, "atol": 1e-13, "max_step": 0.02, "dense_output": True}
    events = lambda t, y: field(t, y)[1]  # noqa: E731
    return solve_ivp(field, (0.5, until), [1 - i, np.log(i)], "DOP853", events=events, **options)


def test_waves_and_troughs_match_scipy():
    found, exact = sj.waves(sir(), population=1e6), by_scipy(104.0, 1e-3, 2.0)
    dates, sizes = exact.t_events[0], 1e6 * np.exp(exact.y_events[0][:, 1])
    np.testing.assert_allclose(found.dates.value, dates[::2], atol=1e-9)
    np.testing.assert_allclose(found.heights.value, sizes[::2], rtol=1e-8)
    np.testing.assert_allclose(found.trough_dates.value, [0.5, dates[1]], atol=1e-9)
    np.testing.assert_allclose(found.troughs.value, [1e3, sizes[1]], rtol=1e-8)


def test_without_seasons_the_peak_has_its_closed_form():
    (height,) = sj.waves(sir(beta_amplitude=0.0), population=1e6).heights.value
    assert height == pytest.approx(1e6 * (1 - (1 + np.log(2 * 0.999)) / 2), rel=1e-9)


def test_an_outbreak_that_only_shrinks_has_no_wave():
    assert repr(sj.waves(sir(beta_mean=10.0), population=1e6)) == "no wave"


def test_a_trough_below_one_person_is_a_warning():
    with pytest.warns(sj.ModelWarning, match="before wave 2 .* below one person, to 0.014"):
        sj.waves(sir(beta_mean=65.0, i=1e-6), population=1e6)


def test_a_deeper_dip_merges_waves():
    two = sj.waves(sir(), population=1e6)
    fall = 1 - float(two.troughs.value[1] / two.heights.value.min())
    counts = [int(sj.waves(sir(), population=1e6, dip=fall * x).count) for x in (0.999, 1.001)]
    assert counts == [2, 1]


def test_only_a_real_fall_before_the_first_wave_is_a_warning():
    with warnings.catch_warnings(action="error"):
        assert sj.waves(sir(i=1e-6, start=0.73, gamma=53.0), population=1e6).troughs.value[0] < 1
    with pytest.warns(sj.ModelWarning, match="before wave 1 .* below one person"):
        sj.waves(sir(i=1e-6, start=0.6, beta_mean=65.0), population=1e6)


@pytest.mark.exhaustive
def test_a_sweep_of_waves_has_gradients_at_breaks_and_between_them():
    """The first wave is cut short by the break, and the second runs out of hosts."""
    model = sir(beta=sj.Steps([0.0, 0.25], [104.0, 30.0]), start=0.2)
    steps = 1e-5 * np.array([0, -2, -1, 1, 2])
    table = sj.sweep(
        {"wave": lambda model: sj.waves(model, 2.0, most=4)},
        model,
        {"beta.breaks.1": 0.25 + steps},
        gradient=True,
    )
    assert table.attrs["failed"] == 0 and np.all(table["wave_count"] == 2)
    dates = table["wave_dates"].values[0]
    assert dates[0] == pytest.approx(0.25, abs=1e-14) and 1 < dates[1] < 1.5
    assert np.isnan(dates[2:]).all()
    for name in ("wave_dates", "wave_heights", "wave_troughs"):
        exact = np.array([0, 1, -8, 8, -1]) @ table[name].values[:, :2] / 12e-5
        np.testing.assert_allclose(table[f"{name}_gradient"][0, :2, 0], exact, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_effective_r_of_sir_is_r0_times_the_susceptible_share():
    times = np.array([0.5, 0.7, 1.2, 3.0])

    def exact(mean):
        return mean / 52 * by_scipy(mean, 1e-3, 3.0).sol(times)[0]

    value, slope = jax.jvp(
        lambda b: sj.effective_r(sir(beta_mean=b), times).value, (104.0,), (1.0,)
    )
    np.testing.assert_allclose(value, exact(104.0), rtol=1e-8)
    np.testing.assert_allclose(slope, central_difference(exact, 104.0, 0.02), rtol=1e-6)


def test_effective_r_holds_the_hosts_and_keeps_their_total(written):
    model = written(
        """
        period = 1
        infected = ["I"]
        parameters = { beta = { mean = 30, amplitude = 0.5 } }
        initial = { S = 600, I = 400 }
        infections = { "S -> I" = "beta * S * I / (S + I)" }
        transitions = { "I -> S" = "9 * I", "I ->" = "I", "-> S" = "2000", "S ->" = "S" }
        """
    )
    assert sj.effective_r(model, [0.0]).value[0] == pytest.approx(3 * 0.6, rel=1e-8)


def test_effective_r_needs_susceptible_hosts(model_file):
    with pytest.raises(sj.InputError, match="has no source"):
        sj.effective_r(model_file("alternating"), [0.0])


class Ages(sj.CompartmentModel):
    """Two groups in an array, and a third with compartments of its own."""

    contact: jax.Array
    infected = ("I", "J")
    cases = ("I", "J")

    def initial(self):
        return {"S": jnp.array([699.0, 250.0]), "I": jnp.array([1.0, 0.0]), "T": 50.0, "J": 0.0}

    def flows(self, t, y):
        force = self.contact @ jnp.append(y["I"], y["J"]) / 1000
        return [
            sj.Infection("S -> I", force[:2] * y["S"]),
            sj.Infection("T -> J", force[2] * y["T"]),
            sj.Transition("I ->", 20 * y["I"]),
            sj.Transition("J ->", 20 * y["J"]),
        ]


def test_final_sizes_by_group_solve_the_textbook_equations():
    contact, hosts = np.array([[40.0, 10, 5], [10, 60, 0], [3, 20, 90]]), np.array([700, 250, 50])
    exact = fixed_point(
        lambda z: 1 - (1 - np.array([1 / 700, 0, 0])) * np.exp(-contact @ (hosts * z) / 20_000),
        np.ones(3),
        xtol=1e-14,
        method="iteration",
    )
    sizes = sj.final_size_by_group(Ages(contact, period=1))
    np.testing.assert_allclose(np.append(sizes["I"].value, sizes["J"].value), exact, rtol=1e-8)
    assert [bar.get_height() for bar in sj.plot.group_sizes(sizes).patches] == pytest.approx(exact)


def test_the_command_finds_every_value_that_gives_a_final_size(cli):
    arguments = ["--set", "i=1e-6", "--observed", 0.4, "--vary", "beta.mean=53:100", "--json"]
    values = cli("outbreak", "sir", *arguments).json["matches"]["value"]
    # The reference sizes at 59.8, 62.4 and 65 are 0.54, 0.23 and 0.49.
    assert np.searchsorted([59.8, 62.4, 65.0], values).tolist() == [0, 1, 2]
    for value in values:
        assert 1 - by_scipy(value, 1e-6).y[0, -1] == pytest.approx(0.4, rel=1e-8)
    none = cli("outbreak", "sir", "--observed", 0.999, "--vary", "beta.mean=60:100")
    assert (none.status, none.out[:12]) == (0, "no beta.mean")


def test_the_command_prints_and_draws_its_parts(cli, tmp_path):
    figure, parts = tmp_path / "parts.png", ["--waves", "--size-bound", "--seroprevalence", 0.75]
    found = cli("outbreak", "sir", "--population", 1e6, *parts, "--json", "--plot", figure).json
    dates = [wave["date"]["value"] for wave in found["waves"]]
    assert dates == pytest.approx(by_scipy(104.0, 1e-3, 2.0).t_events[0][::2])
    assert (found["size_bound"]["value"], found["r0_bound"]["value"]) == pytest.approx((0.5, 4))
    assert figure.stat().st_size > 5000


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--observed", 0.4], "go together"),
        (["--observed", 0.4, "--vary", "gamma=60"], "NAME=LOW:HIGH"),
        (["--observed", 0.4, "--vary", "gamma=60:40"], "must ascend"),
        (["--observed", 0.4, "--vary", "beta=1:2"], "such as beta.mean"),
        (["--observed", 0.4, "--vary", "beta.amplitude=0:2"], "cannot exceed 1"),
        (["--dip", 1], "between 0 and 1"),
        (["--size-bound", "--until", 3], "no last time"),
    ],
)
def test_bad_input(cli, arguments, cause):
    refused = cli("outbreak", "sir", *arguments)
    assert refused.status == 2 and cause in refused.err


@pytest.mark.parametrize(
    "answer",
    [
        lambda model: sj.match_final_size(model, 0.4, "gamma", (40, 60)),
        lambda model: sj.effective_r(model, [1.0]),
        lambda model: sj.final_size_by_group(model)["I"],
        sj.final_size_bound,
        lambda model: sj.period_doubling(model, "gamma", (40, 60)),
    ],
    ids=["match", "effective", "groups", "bound", "doubling"],
)
def test_plain_arguments_beside_a_traced_model(answer):
    found = jax.eval_shape(answer, sir())
    assert found.value.shape == found.error.shape == found.status.shape
