import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import seasonal_jax as sj

RUNS = 2000


def sir_runs(population, changes=None, duration=2.0, **options):
    model = sj.load("sir").replace({"i": 1 / population, **(changes or {})})
    times = model.start + np.array([0.0, duration])
    return model, sj.simulate_stochastic(model, times, runs=RUNS, population=population, **options)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.25, 0.55, 0.75])
def test_minor_outbreaks_of_sir_match_the_branching_process(start):
    model, runs = sir_runs(1e7, {"start": start}, stop_at_takeoff=True)
    share, exact = runs.extinction(), sj.extinction(model, 1, at=np.full(4, start)).value[0]
    assert not runs.undecided.any()
    assert abs(share.value - exact) < 3 * share.error


@pytest.mark.slow
def test_minor_outbreaks_of_ross_match_the_branching_process(model_file):
    """Few mosquitoes to each person and many bites keep the number of events small."""
    changes = {"P": 20_000, "emergence.mean": 15_000.0, "bite": 1500.0, "mu": 10.0, "alpha": 30.0}
    model = model_file("ross", changes | {"start": 0.1})
    runs = sj.simulate_stochastic(model, [3.0], runs=RUNS, on_cycle=True, stop_at_takeoff=True)
    share = runs.extinction()
    assert not runs.undecided.any() and 0.2 < share.value < 0.8
    assert abs(share.value - sj.extinction(model).value) < 3 * share.error


def test_sizes_follow_the_exact_distribution_in_a_small_population():
    """Without seasons, each event is an infection with chance βS/N over βS/N + γ."""
    hosts, chance = 6, np.zeros((7, 8))
    chance[5, 1] = 1
    for s in range(5, -1, -1):
        for i in range(hosts - s, 0, -1):
            infection = 2 * s / (2 * s + hosts)
            chance[s - 1, i + 1] += infection * chance[s, i]
            chance[s, i - 1] += (1 - infection) * chance[s, i]
    _, runs = sir_runs(hosts, {"beta.amplitude": 0.0})
    seen = np.bincount(np.asarray(runs.sizes, int), minlength=7)[1:]
    assert stats.chisquare(seen, RUNS * chance[5::-1, 0]).pvalue > 0.001
    np.testing.assert_array_equal(sum(runs.states.values()), hosts)
    np.testing.assert_array_equal(runs.states["R"][:, -1], runs.sizes)


def test_a_seed_fixes_the_runs():
    first, again, other = (sir_runs(6, seed=seed)[1].gone_at for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_fading_out_in_the_low_season_matches_the_branching_process():
    changes = {"beta.mean": 52.0, "i": 20 / 1e7}
    model, runs = sir_runs(1e7, changes, 0.25, takeoff=20)
    early, late = (
        sj.extinction(model, {"I": 20}, at=np.full(3, 0.5), by=by).value[0] for by in (0.7, 0.75)
    )
    share = runs.fade_out(0.7, 0.75)
    assert 0.1 < early < late < 0.9
    assert abs(share.value - (late - early) / (1 - early)) < 3 * share.error
    with pytest.raises(sj.InputError, match="end by the last time"):
        runs.fade_out(0.5, 9.0)


class Patches(sj.CompartmentModel):
    """One individual moves from patch 0 to patch 1, and recovers only there."""

    move: sj.Season
    recovery: sj.Season
    drain: float = 0.0
    spike: float = 0.0
    infected = ("I",)

    def initial(self):
        return {"I": jnp.array([1.0, 0.0])}

    def wave(self, t):
        """Nothing bounds a formula inside a loop."""
        return jax.lax.fori_loop(0, 1, lambda _, t: jnp.sin(256 * jnp.pi * t), t)

    def flows(self, t, y):
        ripple = self.spike * self.wave(t) ** 2
        return [
            sj.Infection("-> I", 0 * y["I"]),
            sj.Transition("I -> I", (self.move + ripple) * jnp.eye(2, k=1) * y["I"][:, None]),
            sj.Transition("I ->", self.recovery * jnp.array([0, 1]) * y["I"] + self.drain),
        ]


PATCHES = Patches(sj.Steps([0.1, 0.101], [700.0, 0.0]), sj.Cosine(3.0, 1.0, 0.6), period=1)


def test_times_of_events_follow_rates_that_vary():
    runs = sj.simulate_stochastic(PATCHES, [0.101, 1.0], runs=RUNS)
    moved = np.asarray(runs.states["I"][:, 0, 0] == 0)
    assert stats.binomtest(moved.sum(), RUNS, 1 - np.exp(-0.7)).pvalue > 0.001

    def recovered(t):
        hazard = [3 * x + 3 * np.sin(2 * np.pi * (x - 0.6)) / (2 * np.pi) for x in (t, 0.101)]
        return 1 - np.exp(hazard[1] - hazard[0])

    ends = np.asarray(runs.gone_at)[np.isfinite(runs.gone_at)]
    assert stats.binomtest(len(ends), moved.sum(), recovered(1.0)).pvalue > 0.001
    assert stats.kstest(ends, lambda t: recovered(t) / recovered(1.0)).pvalue > 0.001


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"drain": 1.0}, "became negative"),
        ({"spike": 1e3, "move.levels.1": 5.0}, "above its bound"),
    ],
)
def test_a_run_that_would_not_be_exact_is_an_error(changes, cause):
    with pytest.raises(sj.ComputationError, match=cause):
        sj.simulate_stochastic(PATCHES.replace(changes), [0.101, 1.0], runs=RUNS)


@pytest.mark.slow
def test_a_ripple_between_the_samples_of_the_bound_is_found():
    class Rippled(Patches):
        def wave(self, t):
            return jnp.sin(256 * jnp.pi * t)

    model = Rippled(PATCHES.move, PATCHES.recovery, period=1).replace({"spike": 20.0})
    moved = np.asarray(sj.simulate_stochastic(model, [1 / 16], runs=RUNS).states["I"][:, 0, 0] == 0)
    assert stats.binomtest(moved.sum(), RUNS, 1 - np.exp(-20 / 32)).pvalue > 0.001


def test_runs_map_over_parameters_and_refuse_derivatives():
    def sizes(mean):
        model = sj.load("sir").replace({"beta.mean": mean, "i": 0.1})
        return sj.simulate_stochastic(model, [1.0], runs=8, population=50).sizes

    none, many, invalid = jax.jit(jax.vmap(sizes))(jnp.array([0.0, 1e4, -1.0]))
    assert np.all(none == 5) and np.all(many == 50) and np.isnan(invalid).all()
    with pytest.raises(sj.InputError, match="no derivatives"):
        jax.eval_shape(jax.jacfwd(sizes), 100.0)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("sir", {}, "give their number"),
        ("sir", {"population": 100}, "round to nobody"),
        ("sir", {"population": -5}, "above 0"),
        ("sir", {"population": 1e4, "runs": 2.5}, "whole number"),
        ("sir", {"population": 1e4, "seed": -1}, "whole number"),
        ("ross", {"runs": 1_000_000}, "use fewer runs"),
    ],
)
def test_bad_input(name, options, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.simulate_stochastic(sj.load(name), [1.0], **options)


def test_the_command(cli, tmp_path):
    figure, (_, runs) = tmp_path / "runs.png", sir_runs(50)
    arguments = ["--set", "i=1/50", "--population", 50, "--runs", RUNS, "--low-season", "0.5:0.7"]
    found = cli("stochastic", "sir", *arguments, "--json", "--plot", figure).json
    assert found["sizes"] == runs.sizes.tolist()
    assert found["fade_out"]["value"] == float(runs.fade_out(0.5, 0.7))
    assert figure.stat().st_size > 5000
