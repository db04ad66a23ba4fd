"""The expansion in the amplitude: Bacaër (2007), §3.3, and Coale's for the growth rate.

Both answers make c_j = y_j + (ε/2)(y_{j−1} + y_{j+1}) solvable, where c_0 = 1 and y_j = g_j(δ) c_j.
For R0 = G_0 (1 + δ), g_j is G_j/R0. For r = r_0 + δ · unit, it is G_j(r). So one recursion serves.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.base import Model
from seasonal_jax.model.renewal.from_compartments import renewal_form
from seasonal_jax.model.renewal.model import Renewal, as_season, factored
from seasonal_jax.numerics.estimate import Estimate, epsilon
from seasonal_jax.numerics.implicit_diff import HIGHEST_ORDER, stop_gradient
from seasonal_jax.numerics.status import Status, nan_if_failed, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.core.algorithm import Algorithm, RawSolution, parameter_validity
from seasonal_jax.threshold.core.method import Method, Quantity, size_field
from seasonal_jax.threshold.model_kinds import threshold_solver
from seasonal_jax.threshold.spectral.euler_lotka import (
    averaged_growth,
    averaged_radius,
    log_slope,
    root_expansion,
)

_USUAL_ORDER = 128
# Divergence is judged from at least this order, by the largest of this many neighbouring terms.
_JUDGED_ORDER, _NEIGHBOURS = 24, 4


class Series(Method):
    """R0 = Σ ρ_k ε^k, or r = Σ r_k ε^k, for a contact rate that is a cosine of amplitude ε.

    Order 0 is the averaged model, and order 2 adds (ε²/2) Re(G_0 G_1/(G_0 − G_1)) to its R0. The
    series need not converge: then the answer is not `ok`. Its error is measured against the default
    method. With no `order` it goes up to 128, and stops at its smallest terms.

    >>> round(float(sj.r0(sj.load("chikungunya"), method=sj.Series(order=2))), 3)
    3.461
    """

    name = "series"
    order: int | None = size_field("order", 0, 512)

    def obstacle(self, model: Model) -> str | None:
        return threshold_solver(model).separable_obstacle(cosine=True)

    def solve(self, model: Model, question: Quantity, tolerance: ArrayLike) -> Estimate:
        chain = PartialSum.chain(self.order, (_USUAL_ORDER,))
        return threshold_solver(model).solve_renewal_form(
            lambda _: chain, question, tolerance, True
        )

    def coefficients(self, model: Model, *, of: Any = None) -> Array:
        """ρ_0 to ρ_order, or with `of=sj.growth_rate` r_0 to r_order. The odd ones are 0.

        >>> model = sj.Renewal(sj.Cosine(3, 0.8), sj.Window(0.5))
        >>> np.asarray(sj.Series(2).coefficients(model)).round(4).tolist()
        [1.5, 0.0, -0.2163]
        """
        if self.order is None:
            raise InputError("coefficients needs an order, as in Series(2).coefficients(model)")
        quantity = Quantity.R0 if of is None else Quantity.of(of)
        if obstacle := self.obstacle(model):
            raise InputError(f"{model.where}the method {self.name} does not apply: {obstacle}")
        return _coefficients(quantity, renewal_form(model), self.order)


@compiled
def _coefficients(quantity: Quantity, form: Any, order: int) -> Array:
    terms = _terms(
        quantity, form, _origin(quantity, stop_gradient(form)), 1.0, order, HIGHEST_ORDER
    )
    return nan_if_failed(terms, parameter_validity(form))


def _origin(quantity: Quantity, form: Renewal) -> Array:
    """The s at which the transforms are taken."""
    if quantity is Quantity.R0:
        return jnp.zeros(())
    return averaged_growth(form, jnp.asarray(epsilon() ** 0.75)).value


def _terms(
    quantity: Quantity, form: Renewal, s: Array, amplitude: Any, order: int, derivatives: int
) -> Array:
    """The terms of the series, from order 0."""
    scale, shape = factored(form)
    half = order // 2 + 1
    turns = np.arange(half + 1.0)[:, None] / form.period
    if quantity is Quantity.R0:
        transforms = shape.kernel.laplace(s, turns).joined()
        first = unit = scale * transforms[0, 0].real
        taylor = transforms / transforms[0, 0].real * (-1.0) ** np.arange(half + 1)
    else:
        first = root_expansion(averaged_radius, form, s, derivatives)
        slope = log_slope(lambda s: averaged_radius(form, s), s)[1]
        unit = stop_gradient(jnp.minimum((s - form.kernel.abscissa()) / 2, -1 / slope))
        # Taylor coefficients, by Cauchy's formula on a circle clear of every singularity.
        circle = unit * np.exp(2j * np.pi * np.arange(64 + 2 * half) / (64 + 2 * half))
        values = shape.kernel.laplace(first + circle.real, turns + circle.imag / math.tau)
        taylor = scale * jnp.fft.fft(values.joined(), norm="forward")[:, : half + 1]
    return jnp.append(first, unit * _expand(taylor, amplitude, order)[1:])


def _expand(taylor: Array, amplitude: Any, order: int) -> Array:
    """The terms of δ, where g_j(δ) = Σ_m taylor[j, m] δ^m."""
    harmonics, powers = taylor.shape
    gaps = 1 - taylor[:, 0].at[0].set(0.0)

    def next_order(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        # Column l of each array is the term of order l; those from k on are still 0.
        delta, g, c, y = carry

        def product(a: Array, b: Array) -> Array:
            return jnp.sum(a * jnp.roll(b[..., ::-1], k + 1, axis=-1), axis=-1)

        higher = product(delta[1:-1], delta[1])
        without = taylor[:, 2:] @ higher
        change = -(without[0] + amplitude * y[1]).real / taylor[0, 1].real
        delta = delta.at[1:, k].set(jnp.append(change, higher))
        g = g.at[:, k].set(without + taylor[:, 1] * change)
        known = product(g, c)
        beside = jnp.pad(y[:-1], (1, 0)) + jnp.pad(y[1:], (0, 1))
        new = ((known + amplitude / 2 * beside) / gaps).at[0].set(0.0)
        return (delta, g, c.at[:, k].set(new), known + taylor[:, 0] * new), None

    empty = jnp.zeros((harmonics, order + 1), taylor.dtype)
    c = empty.at[0, 0].set(1.0)
    first = (jnp.zeros((powers, order + 1)), empty.at[:, 0].set(taylor[:, 0]), c, c[:, 0])
    step = jax.checkpoint(next_order, prevent_cse=False)
    return lax.scan(step, first, jnp.arange(1, order + 1))[0][0][1]


class PartialSum(Algorithm):
    @property
    def chunk(self) -> int:
        return max(1, 512 // max(self.size, _JUDGED_ORDER))

    def solve(self, quantity: Quantity, form: Renewal, tolerance: Array) -> RawSolution:
        s, amplitude = _origin(quantity, form), as_season(form.contact).amplitude  # pyright: ignore
        terms = _terms(quantity, form, s, amplitude, max(self.size, _JUDGED_ORDER), 1)
        sizes = jnp.where(jnp.isnan(terms), jnp.inf, abs(terms))[2::2]
        ahead = jnp.stack([sizes[k : len(sizes) - _NEIGHBOURS + 1 + k] for k in range(_NEIGHBOURS)])
        ahead = ahead.max(axis=0)
        last = self.size if self.given else 2 * (jnp.argmin(ahead) + _NEIGHBOURS)
        value = jnp.sum(jnp.where(np.arange(len(terms)) <= last, terms, 0.0))
        shrinking = (ahead[-1] <= ahead[len(ahead) // 2]) | (ahead.min() <= tolerance * abs(value))
        status = status_unless(shrinking, Status.DIVERGED)
        return RawSolution(value, jnp.zeros(()), jnp.zeros(()), status, (s, jnp.asarray(last)))

    def local_expansion(
        self, quantity: Quantity, form: Renewal, found: RawSolution, order: int
    ) -> Array:
        s, last = found.memory
        amplitude = as_season(form.contact).amplitude  # pyright: ignore[reportAttributeAccessIssue]
        terms = _terms(quantity, form, s, amplitude, self.size, order)
        return jnp.sum(jnp.where(np.arange(len(terms)) <= last, terms, 0.0))
