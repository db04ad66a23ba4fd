"""R0 and the growth rate of a `Renewal`, from any way to find a spectral radius.

R0 is the radius for the kernel K(t, x), and the growth rate is the s at which the radius for
K(t, x) exp(−s·x) is 1.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.model.renewal.model import Renewal, as_season
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import implicit_newton_steps, stop_gradient
from seasonal_jax.threshold.core.algorithm import Algorithm, RawSolution, allowed_error
from seasonal_jax.threshold.core.method import Quantity

_MAX_STEPS = 60


class RadiusAlgorithm(Algorithm):
    """An algorithm for the spectral radius of the next-generation operator."""

    @abc.abstractmethod
    def radius(self, form: Renewal, s: Any, tolerance: Array) -> RawSolution:
        """The radius. It need not be differentiable."""

    @abc.abstractmethod
    def radius_expansion(self, form: Renewal, s: Any, memory: Any, order: int) -> Array:
        """The radius, exact to this order in the distance from where it was found."""

    def solve(self, quantity: Quantity, form: Renewal, tolerance: Array) -> RawSolution:
        def evaluate(s: Array) -> tuple[RawSolution, Array]:
            found = self.radius(form, s, tolerance)
            return found, log_slope(lambda s: self.radius_expansion(form, s, found.memory, 1), s)[1]

        if quantity is Quantity.R0:
            return self.radius(form, 0.0, tolerance)
        return _solve_unit_radius(evaluate, form, averaged_growth(form, tolerance).value, tolerance)

    def local_expansion(
        self, quantity: Quantity, form: Renewal, found: RawSolution, order: int
    ) -> Array:
        if quantity is Quantity.R0:
            return self.radius_expansion(form, 0.0, found.memory, order)
        radius = functools.partial(self.radius_expansion, memory=found.memory, order=order)
        return root_expansion(radius, form, found.value, order)


def step_above(s: Array, step: Array, abscissa: Array) -> Array:
    """s + step, but only most of the way to the transform's abscissa of convergence."""
    return s + jnp.maximum(step, 0.875 * (abscissa - s))


def _solve_unit_radius(
    evaluate: Callable[[Array], tuple[RawSolution, Array]],
    form: Renewal,
    guess: Array,
    tolerance: Array,
) -> RawSolution:
    """The s at which the radius is 1. `evaluate(s)` gives the radius and the slope of its log.

    The log is convex and decreasing, so Newton's method converges.
    """
    abscissa = form.kernel.abscissa()

    def improve(carry: tuple[RawSolution, Array, Array]) -> tuple[RawSolution, Array, Array]:
        s, count = carry[0].value, carry[2]
        found, slope = evaluate(s)
        log = jnp.log(found.value)
        s_next = step_above(s, jnp.where(found.value == 0, -jnp.inf, -log / slope), abscissa)
        truncation, rounding = (
            jnp.where(found.value == 0, 0.0, abs(x / found.value / slope)) for x in found[1:3]
        )
        allowed = allowed_error(Quantity.GROWTH, s, form.period, tolerance)
        # Newton's step is short beside the abscissa too, so the log must also be small.
        remaining = jnp.where(abs(log) < 1e-2, abs(s_next - s), jnp.inf)
        at_abscissa = (log < -1e-2) & (s - abscissa < allowed / 8)
        truncation = jnp.where(at_abscissa, s - abscissa, truncation + remaining)
        rounding = jnp.where(at_abscissa, 0.0, rounding) + epsilon() * abs(s)
        running = ~at_abscissa & (remaining > allowed / 8 + rounding) & jnp.isfinite(s_next)
        return RawSolution(s_next, truncation, rounding, *found[3:]), running, count + 1

    shapes = eqx.filter_eval_shape(evaluate, guess)[0]
    first = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)._replace(value=guess)
    carry = (first, jnp.bool_(True), jnp.int32(0))
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < _MAX_STEPS), improve, carry)[0]


def averaged_radius(form: Renewal, s: Any) -> Array:
    return as_season(form.contact).average() * form.kernel.laplace(s, 0.0).re


def log_slope(radius: Callable[[Array], Array], s: Array) -> tuple[Array, Array]:
    """A radius, and the slope of its log."""
    value, slope = jax.jvp(radius, (s,), (jnp.ones_like(s),))
    return value, slope / value


def averaged_growth(form: Renewal, tolerance: Array) -> RawSolution:
    """The root of the Euler–Lotka equation, for the mean contact rate."""

    def evaluate(s: Array) -> tuple[RawSolution, Array]:
        value, slope = log_slope(lambda s: averaged_radius(form, s), s)
        return RawSolution(value, 0 * value, 8 * epsilon() * value, jnp.int32(0), None), slope

    return _solve_unit_radius(evaluate, form, jnp.zeros(()), tolerance)


def root_expansion(
    radius: Callable[[Any, Array], Array], problem: Any, s: Array, order: int
) -> Array:
    """The s at which `radius(problem, s)` is 1, exact to this order near a known one."""
    slope = stop_gradient(log_slope(lambda s: radius(stop_gradient(problem), s), s)[1])
    return implicit_newton_steps(lambda s: s - jnp.log(radius(problem, s)) / slope, s, order)
