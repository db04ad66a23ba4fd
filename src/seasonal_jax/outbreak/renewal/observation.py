"""What a fit can observe of a renewal model with hosts."""

from collections.abc import Sequence
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_forward_derivatives_of
from seasonal_jax.outbreak.renewal.trajectory import renewal_trajectory

# The cases, the sum of some states, or their share of the hosts: by default, of all but S.
Observed = tuple[Literal["cases", "flow", "level", "share"], tuple[str, ...]]


def observable(model: RenewalEpidemicModel, text: str | None, share: bool = False) -> Observed:
    """Understand `"cases"`, `"I"`, or a sum such as `"E + I"`."""
    if text in (None, "cases"):
        return "share" if share else "cases", ()
    known = model.epidemic_form().state_names
    names = tuple(part.strip() for part in str(text).split("+"))
    for name in names:
        if name not in known:
            advice = suggest(name, known if share else ["cases", *known])
            raise InputError(f"cannot observe {name!r}: no such compartment; {advice}")
    return "share" if share else "level", names


def readings(
    model: RenewalEpidemicModel,
    observed: Sequence[Observed],
    times: Array,
    tolerance: ArrayLike,
    mode: Mode,
) -> tuple[Array, Array, Array]:
    """One row of values for each of `observed`, the steps taken, and the status."""
    wanted = {name for kind, names in observed if kind != "cases" for name in names or ("S",)}

    def read(arguments: Any, tolerance: ArrayLike) -> tuple[Array, Array, Array]:
        model, times = arguments
        run = renewal_trajectory(model, times, tolerance, sorted(wanted))
        population = model.epidemic_form().population

        def row(kind: str, names: tuple[str, ...]) -> Array:
            if kind == "cases":
                return run.cases
            if not names:
                return 1 - run.states["S"] / population
            total = jnp.stack([run.states[name] for name in names]).sum(axis=0)
            return total / population if kind == "share" else total

        return jnp.stack([row(*what) for what in observed]), run.steps, run.status

    arguments, tolerance = (model, times), jnp.asarray(tolerance, float)
    if not mode.reverse:
        return read(arguments, tolerance)
    values, steps, status = read(stop_gradient(arguments), tolerance)
    values = with_forward_derivatives_of(
        values, lambda *x: read(*x)[0], arguments, tolerance, serial=True
    )
    return values, steps, status
