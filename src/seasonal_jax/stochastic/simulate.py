"""Stochastic simulation of the whole model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import MAX_SEED, positive, whole_number
from seasonal_jax.model.compartments.disease_free import find_cycle, seeded
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics, people_per_unit, total
from seasonal_jax.model.io.ode_model import require_flows
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.model.noise.terms import noise_of
from seasonal_jax.model.parameters import Condition, all_hold, require
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import epsilon, tolerance
from seasonal_jax.numerics.implicit_diff import refusing_derivatives, stop_gradient
from seasonal_jax.numerics.status import (
    Status,
    first_failure,
    nan_if_failed,
    raise_on_failure,
    status_unless,
)
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.final_size_by_group import FRACTIONS, in_one_unit
from seasonal_jax.outbreak.ode.trajectory import prevalence
from seasonal_jax.outbreak.simulate import checked_times
from seasonal_jax.stochastic.ensemble import Ensemble
from seasonal_jax.stochastic.pulses import run_through_pulses
from seasonal_jax.stochastic.tau_leaping import Leaping
from seasonal_jax.stochastic.thinning import ChainSettings, ChainState, initial_chain

MAX_RUNS = 1_000_000
MAX_NUMBERS = 100_000_000  # in the result
MAX_EVENTS = 1e10  # in all runs together
_CHUNK = 250
_REASONS = {
    Status.NOT_CONVERGED: "a rate rose above its bound within a 128th of the period, so the runs "
    "would not be exact; give the pulse as a season with breaks",
    Status.TOO_MANY_STEPS: f"they need more than {MAX_EVENTS:.0e} events; use fewer runs, a "
    "smaller population or a shorter time",
}


def simulate_stochastic(
    model: CompartmentModel,
    times: ArrayLike,
    *,
    runs: int = 1000,
    seed: int | Array = 0,
    population: ArrayLike | None = None,
    on_cycle: bool = False,
    takeoff: ArrayLike | None = None,
    stop_at_takeoff: bool = False,
) -> Ensemble:
    """Exact runs of the continuous-time Markov chain in which each flow moves one individual.

    A model with noise on a parameter or a flow is drawn in short steps instead, with chance in
    individual events only if its noise is `demographic`.

    Args:
        model: A compartment model. Runs begin at `start`, in the initial state rounded to whole
            individuals.
        times: Ascending times at which to record the state.
        runs: The number of independent runs.
        seed: The random seed, or a JAX key.
        population: The number of hosts, which a model in fractions needs.
        on_cycle: Begin from the disease-free cycle, plus the initially infected.
        takeoff: The number of cases that makes a major outbreak. By default, the geometric mean of
            the number of hosts and the number first infected.
        stop_at_takeoff: Stop a run at `takeoff` cases or at extinction, which saves most of the
            work in a large population. Its later states are NaN.

    Returns:
        The runs, with estimates of the probabilities of extinction and fade-out.

    >>> runs = sj.simulate_stochastic(sj.load("sir"), [0.5, 2.0], runs=100, population=2000)
    >>> runs.sizes.shape, runs.states["I"].shape
    ((100,), (100, 2))
    """
    require_compartments(model, "simulate_stochastic")
    require_flows(model, "simulate_stochastic")
    if epsilon() > 1e-10:
        raise InputError("float32 cannot tell the times of events apart; unset JAX_ENABLE_X64")
    times, runs = checked_times(times, model.start), whole_number(runs, "runs", MAX_RUNS)
    layout = Structure.of(model).layout
    if (
        runs * jnp.size(times) * (1 + sum(map(math.prod, layout.state_shapes.values())))
        > MAX_NUMBERS
    ):
        raise InputError(f"the runs would exceed {MAX_NUMBERS:,} numbers; use fewer runs or times")
    population, takeoff = positive(population, "population"), positive(takeoff, "takeoff")
    full_runs = np.asarray(0.0 if stop_at_takeoff or _leaps(model) else runs, float)
    require(_conditions(*stop_gradient((model, times, population)), full_runs), model.where)
    result = _simulate(
        model, times, _key(seed), population, takeoff, np.asarray(stop_at_takeoff), runs, on_cycle
    )
    raise_on_failure(result, "the runs", lambda _: diagnose(model, on_cycle), _REASONS)
    return layout.shown(result)


def _key(seed: Any) -> Array:
    if isinstance(seed, Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    seed = seed if is_traced(seed) else whole_number(seed, "seed", MAX_SEED, least=0)
    return jax.random.key(seed)


def _leaps(model: CompartmentModel) -> bool:
    return bool((noise := noise_of(model)) and noise.terms)


def _counts(y: State, scale: Array) -> State:
    return {name: jnp.round(scale * size) + 0.0 for name, size in y.items()}


@compiled
def _conditions(
    model: CompartmentModel, times: Any, population: Any, full_runs: Any
) -> list[Condition]:
    dynamics = Dynamics(model)
    scale, start = people_per_unit(dynamics, population), dynamics.start
    counts = _counts(dynamics.initial, scale)
    imported = any(map(dynamics.structure.is_importation, dynamics.structure.flows))
    has_susceptibles = bool(set(dynamics.structure.hosts) - set(dynamics.structure.infected))
    # Events among the uninfected go on for as long as a run does.
    background = dynamics.flows_at(start, dynamics.initial | dynamics.nobody_infected())
    events = full_runs * (times[-1] - start) * scale * sum(jnp.sum(f.rate) for f in background)
    return [
        in_one_unit(dynamics),
        (
            ~(has_susceptibles & (scale * dynamics.population() < FRACTIONS)),
            "the hosts add up to one person or less, as in a model written in fractions; give "
            "their number, as in population=10000 or --population 10000",
        ),
        (
            imported | ~(total(counts, dynamics.structure.infected) < 1),
            "the initially infected round to nobody; raise their number or the population",
        ),
        (~(total(counts) > 2.0**52), "there are too many individuals to count one by one"),
        (
            ~(events > MAX_EVENTS),
            f"the runs would take more than {MAX_EVENTS:.0e} events; use fewer runs, a smaller "
            "population or a shorter time",
        ),
        (jnp.all(jnp.diff(times) >= 0), "times must ascend"),
    ]


@compiled
def _simulate(
    given: CompartmentModel,
    times: Any,
    key: Array,
    population: Any,
    takeoff: Any,
    stop_at_takeoff: Any,
    runs: int,
    on_cycle: bool,
) -> Ensemble:
    model, times, population = stop_gradient((given, times, population))
    dynamics = Dynamics(model)
    scale = people_per_unit(dynamics, population)
    valid = all_hold(_conditions(model, times, population, jnp.zeros(())))
    status = first_failure(validity(model, on_cycle), status_unless(valid, Status.INVALID_MODEL))
    initial = dynamics.initial
    if on_cycle:
        cycle = find_cycle(model, tolerance(None), status)
        initial, status = seeded(dynamics, cycle.state), cycle.status
    counts, hosts = _counts(initial, scale), scale * dynamics.population()
    first = prevalence(dynamics, counts)
    if takeoff is None:
        # A model that leaves its susceptible hosts out has no population to compare with.
        reference = jnp.where(hosts > first, hosts, 1e4 * jnp.maximum(first, 1))
        takeoff = jnp.ceil(jnp.sqrt(jnp.maximum(first, 1) * reference))
    stop_at = jnp.where(stop_at_takeoff, takeoff, jnp.inf)
    settings = ChainSettings(scale, stop_at, jnp.asarray(MAX_EVENTS / runs))

    def advance(chain: ChainState, time: Array) -> tuple[ChainState, tuple[State, Array]]:
        chain = run_through_pulses(dynamics, settings, chain, time)
        known = jnp.where(chain.stopped(dynamics, settings) & (chain.t < time), jnp.nan, 1.0)
        return chain, (ravel_pytree(counts)[1](known * chain.counts), known * chain.cases)

    def run(index: Array) -> tuple[Any, ...]:
        chain = initial_chain(dynamics, counts, first, jax.random.fold_in(key, index), status)
        last, (states, cases) = lax.scan(advance, chain, times)
        return (states, cases, last.cases, last.gone_at), last.status

    if _leaps(model):
        found = _leaping_runs(NoisyDynamics(model), initial, times, settings, key, status, runs)
    else:
        # Whole chunks only, so that the loop compiles once.
        chunks = -(-runs // _CHUNK)
        size = -(-runs // chunks)
        found = lax.map(run, jnp.arange(chunks * size), batch_size=size)
    (states, cases, *ends), statuses = jax.tree.map(lambda rows: rows[:runs], found)
    outputs = (states, jnp.diff(cases), *ends)
    status = statuses[jnp.argmax(statuses != 0)]
    message = "stochastic runs have no derivatives; differentiate `extinction` or `simulate`"
    outputs = refusing_derivatives(outputs, given, message)
    states, cases, sizes, gone_at = nan_if_failed(outputs, status)
    return Ensemble(times, states, cases, sizes, gone_at, takeoff, stop_at_takeoff, status)


def _leaping_runs(
    dynamics: NoisyDynamics,
    initial: State,
    times: Array,
    settings: ChainSettings,
    key: Array,
    status: Array,
    runs: int,
) -> tuple[Any, Array]:
    """As the exact runs give them: the states, the cases so far, the sizes and extinction times."""
    leaping, keys = (
        Leaping(dynamics, 1.0 * dynamics.is_case[None], settings.scale),
        jax.random.split(key),
    )
    first = leaping.initial(keys[0], ravel_pytree(initial)[0], runs)
    infected = prevalence(dynamics, dynamics.unravel(first.compartments[:, 0]))

    def in_people(amounts: Array) -> Array:
        people = settings.scale * amounts
        return jnp.round(people) if dynamics.noise.demographic else people

    def advance(carry: Any, row: tuple[Array, Array]) -> tuple[Any, tuple[Array, Array]]:
        (particles, t, status), (time, key) = carry, row
        particles, status = leaping.advance(particles, t, time, key, status)
        rows = in_people(particles.compartments), in_people(infected + particles.counters[0])
        return (particles, jnp.maximum(t, time), status), rows

    rows = (times, jax.random.split(keys[1], len(times)))
    (last, _, status), (states, cases) = lax.scan(advance, (first, dynamics.start, status), rows)
    known = jnp.where(cases >= settings.stop_at, jnp.nan, 1.0).T
    states = jax.vmap(jax.vmap(dynamics.unravel))(known[..., None] * states.transpose(2, 0, 1))
    return (states, known * cases.T, cases[-1], last.gone_at), jnp.full(runs, status)
