"""The final-size formula without seasons, and the bounds that hold with them.

From Bacaër and Gomes (2009). r is the share of the hosts that is not susceptible at first.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import number
from seasonal_jax.model.compartments.disease_free import without_infection
from seasonal_jax.model.compartments.linearisation import matrices
from seasonal_jax.model.compartments.model import (
    CompartmentModel,
    require_compartments,
    require_no_pulses,
)
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics, subset
from seasonal_jax.model.io.ode_model import require_flows
from seasonal_jax.model.parameters import Condition, all_hold, require
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Estimate, epsilon, estimate
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.status import Status, first_failure, raise_on_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.formula_assumptions import (
    constant_mass_action,
    one_class_of_hosts,
    susceptible,
)
from seasonal_jax.outbreak.ode.trajectory import prevalence
from seasonal_jax.threshold.r0 import r0


@compiled
def _assumptions(model: CompartmentModel, formula: bool) -> tuple[Array, list[Condition]]:
    dynamics = Dynamics(model)
    found = one_class_of_hosts(dynamics) + (constant_mass_action(dynamics) if formula else [])
    return validity(model), found


def _status(model: CompartmentModel, what: str, formula: bool = False) -> Array:
    """Refuse a model for which the result does not hold; under a transformation, give a status."""
    require_compartments(model, what)
    require_flows(model, what)
    require_no_pulses(model, what, "use `final_size`")
    valid, assumptions = _assumptions(stop_gradient(model), formula)
    if not is_traced(valid) and valid != Status.OK:
        diagnose(model)
    require(assumptions, f"{model.where}{what} does not hold, because ")
    return first_failure(valid, status_unless(all_hold(assumptions), Status.INVALID_MODEL))


@compiled
def _susceptible_share(model: CompartmentModel) -> Array:
    """1 − r."""
    dynamics = Dynamics(model)
    return (
        without_infection(dynamics)[str(susceptible(dynamics.structure))].sum()
        / dynamics.population()
    )


def final_size_formula(model: CompartmentModel) -> Estimate:
    """The Kermack–McKendrick final size: (1 − R∞) exp(R0 (R∞ − r)/(1 − r)) = 1 − i − r.

    Args:
        model: SIR or SEIR without seasons, with any stages in series or in parallel. Other models
            are refused.

    Returns:
        R∞ − r, where r is the share of the hosts that is immune at first.

    >>> round(float(sj.final_size_formula(sj.load("sir").averaged())), 6)
    0.797154
    """
    status = _status(model, "the final-size formula", formula=True)
    result = _formula(model, status)
    raise_on_failure(result, "the final-size formula")
    return result


@compiled
def _formula(model: CompartmentModel, status: Array) -> Estimate:
    dynamics = Dynamics(model)
    structure, y = dynamics.structure, without_infection(dynamics)
    source = str(susceptible(structure))
    new, others = matrices(structure, dynamics.flows_at, dynamics.start, y)
    # A stage that infects nobody and never ends would make V singular.
    others += jnp.diag(jnp.all((others == 0) & (new == 0), axis=0))
    offspring = jnp.linalg.solve(others.T, new.T).T
    # The initially infected may be partway through, and so cause fewer cases than a new case does.
    seeds = offspring.sum(axis=0) @ ravel_pytree(subset(dynamics.initial, structure.infected))[0]
    reproduction, everyone = jnp.trace(offspring), y[source].sum()
    everyone = jnp.where(everyone > 0, everyone, 1.0)
    seeds, at_risk = seeds / everyone, dynamics.initial[source].sum() / everyone

    def newton(later: Array, _: None) -> tuple[Array, Array]:
        hazard = seeds + reproduction * later
        slope = 1 - at_risk * reproduction * jnp.exp(-hazard)
        step = (later + at_risk * jnp.expm1(-hazard)) / slope
        return later - step, abs(step) + 8 * epsilon() * later / slope

    # The equation is convex, so the iterates fall to its largest root, at worst by halves.
    later, errors = lax.scan(newton, jnp.where(seeds > 0, at_risk, 0.0), length=100)
    first = prevalence(dynamics, dynamics.initial)
    size = (first + everyone * later) / dynamics.population()
    error = everyone * abs(errors[-1]) / dynamics.population() + 8 * epsilon() * size
    finite = jnp.all(offspring >= -1e3 * epsilon() * reproduction) & jnp.isfinite(reproduction)
    return estimate(
        "final size by the formula",
        size,
        error,
        first_failure(status, status_unless(finite, Status.INFINITE)),
    )


def final_size_bound(model: CompartmentModel, *, rtol: float | None = None) -> Estimate:
    """A lower bound on the final size, whatever the seasons: (1 − r)(1 − 1/R0).

    Args:
        model: One with a single class of susceptible hosts that only infection changes, with
            vectors or without. Other models are refused.
        rtol: The relative tolerance of R0, 1e-8 by default.

    Returns:
        The bound, which is 0 if R0 ≤ 1.

    >>> round(float(sj.final_size_bound(sj.load("sir"))), 6)
    0.5
    """
    status = _status(model, "the lower bound on the final size")
    found, share = r0(model, rtol=rtol), _susceptible_share(model)
    above = jnp.maximum(found.value, 1.0)
    value, error = share * (1 - 1 / above), share * found.error / above**2
    return estimate("least final size", value, error, first_failure(status, found.status))


def r0_bound(model: CompartmentModel, seroprevalence: ArrayLike) -> Estimate:
    """An upper bound on R0, given a serosurvey after the outbreak: (1 − r)/(1 − R∞).

    Args:
        model: As for `final_size_bound`.
        seroprevalence: R∞, the share of the hosts at `start` that is no longer susceptible, those
            immune beforehand included.

    Returns:
        The bound.

    >>> round(float(sj.r0_bound(sj.load("chikungunya"), 0.38)), 4)
    1.6129
    """
    immune = number(jnp.nan if seroprevalence is None else seroprevalence, "seroprevalence")
    status, share = _status(model, "the upper bound on R0"), _susceptible_share(model)
    possible = (immune >= 1 - share - 8 * epsilon()) & (immune < 1)
    if not is_traced(possible) and not possible:
        raise InputError(
            f"seroprevalence must be a share below 1, and at least the "
            f"{max(1 - float(share), 0):g} that is immune at first, not {float(immune):g}"
        )
    value = share / (1 - immune)
    status = first_failure(status, status_unless(possible, Status.INVALID_MODEL))
    return estimate("greatest R0", value, 4 * epsilon() * value, status)
