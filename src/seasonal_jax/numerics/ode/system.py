"""A system of differential equations, and the state of its integration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.ode.breakpoints import Breakpoints

Field = Callable[[Array, Any], Any]


class System(NamedTuple):
    """y′ = field_on(piece)(t, y), for any tree `y` of arrays."""

    field_on: Callable[[Array], Field]
    breakpoints: Breakpoints
    # Maps (y, scale_exponent) after each step, to keep a state within the range of floats.
    rescale: Callable[[Any, Array], tuple[Any, Array]] | None = None
    # A bound on the fastest rate of decay, which a run that is differentiated must have. At rest
    # the error estimate sees nothing, and lets explicit steps grow until derivatives are unstable.
    fastest_rate: ArrayLike | None = None
    # No step is longer than this share of a period, so that none jumps over a season.
    longest_step: float = 1 / 8
    # Whether the field may have kinks, jumps or pulses that are not breakpoints: see `events`.
    has_events: bool = False
    knots: Array | None = None  # ascending times that do not repeat, at which steps end
    # The change of the state at a break, as `jump(piece, date)(t, y)`. It is the break that ends
    # `piece`, or if `date` is 0 or more, that one of `breakpoints.dates`. No component may fall
    # below 0. Breaks of one instant each get the state from before them all.
    jump: Callable[[Array, Array], Field] | None = None
    # From y, for each component that may have either sign, the size above 0 against which its error
    # counts; and 0 for the others.
    signed_scale: Callable[[Any], Any] | None = None
    # Picks from y the components that may grow or decay exponentially for long.
    growing: Callable[[Any], Any] = lambda _: ()

    @property
    def differentiated(self) -> bool:
        return self.fastest_rate is not None

    @property
    def shortens_steps(self) -> bool:
        return self.has_events or self.knots is not None


class ODEState(NamedTuple):
    """The state of an integration, which stops once `status` is a failure."""

    t: Array
    y: Any
    step: Array  # the length to try next
    piece: Array
    dates_passed: Array
    scale_exponent: Array  # see `rescaling`
    error: Array  # the sum over steps of the largest relative error in a component
    steps: Array
    status: Array
    implicit: Array  # whether the implicit method has taken over
    waste: Array  # how much the present method has lately cost beyond the other; see `stiffness`
    proposed: Array  # the length that the last step proposed for the next; 0 if it was cut short
    rejected: Array  # whether the last attempt was
    jumped: Any = None  # the change by the breaks of this instant so far; only within a run


def init_state(breakpoints: Breakpoints, t: ArrayLike, y: Any) -> ODEState:
    t = jnp.asarray(t, float)
    y = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), y)
    step = lax.stop_gradient(breakpoints.period) / 64
    passed = breakpoints.piece_at(t), breakpoints.dates_passed(t)
    zero, nothing = jnp.int32(0), jnp.zeros_like(t)
    control = (jnp.bool_(False), nothing, nothing, jnp.bool_(False))
    return ODEState(t, y, step, *passed, zero, nothing, zero, zero, *control)


def negligible() -> float:
    """The least size that keeps its precision through a step. Decay below it ends at 0."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) / epsilon()
