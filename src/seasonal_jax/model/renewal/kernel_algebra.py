"""The base class of infectiousness kernels, and their multiples, sums and convolutions."""

import abc
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.parameters import Condition, Parameterised
from seasonal_jax.numerics.xla.complex_pairs import Pair, inverse_of_product, polar

# age -> (factor, exponent). The value is factor · exp(exponent), which may overflow a float.
Folded = Callable[[Array], tuple[Array, Array]]

INVERSION_TERMS = 2**14
_SHARED_DIVISION = 4


class Term(NamedTuple):
    """factor × the convolution of the stages, shifted by a delay. A kernel is a sum of these."""

    factor: Any
    delay: Any  # None where there is no `Delay`
    stages: tuple["Stage", ...]


class Kernel(Parameterised):
    """Infectiousness as a function of the age of infection x (time since infection).

    `2 * kernel` scales one, `a + b` adds two, and `convolve(a, b)` puts one after the other.
    """

    __array_ufunc__ = None  # so that a NumPy number times a kernel is a kernel

    @abc.abstractmethod
    def laplace(self, s: Any, frequency: Any) -> Pair:
        """The Laplace transform at s + 2πi·frequency, for real `s` above `abscissa()`."""

    @abc.abstractmethod
    def expanded(self) -> list[Term]: ...

    def reciprocal(self, s: Any, frequency: Any) -> Pair | None:
        """One over `laplace`, for a kernel that has it without a division."""
        return None

    def split(self) -> tuple[Any, "Kernel"]:
        """A factor, and the kernel without it, which keeps its shape when the factor is 0."""
        return 1.0, self

    def transform(self, s: ArrayLike) -> Array:
        """The Laplace transform, ∫ kernel(x) exp(−s·x) dx, at a real or complex `s`."""
        s = jnp.asarray(s) + 0.0
        value = self.laplace(s.real, s.imag / math.tau)
        return value.joined() if jnp.iscomplexobj(s) else value.re

    def abscissa(self) -> Array:
        """The abscissa of convergence: the transform is finite to the right of it."""
        own = [stage.abscissa() for term in self.expanded() for stage in term.stages]
        return functools.reduce(jnp.maximum, own, jnp.asarray(-jnp.inf))

    def __call__(self, x: ArrayLike) -> Array:
        """The value at the ages `x`. That of a convolution is for plots: see `_convolution_at`."""
        self.require_density()
        x = jnp.asarray(x, float)
        total = jnp.zeros_like(x)
        for factor, delay, stages in self.expanded():
            age = x if delay is None else x - delay
            value = stages[0](age) if len(stages) == 1 else _convolution_at(stages, age)
            total += factor * value
        return total

    def require_density(self) -> None:
        if not all(term.stages for term in self.expanded()):
            raise InputError(
                "a Delay alone has all its mass at one age, and its R0 is not continuous in the "
                "length; follow it with a stage, as in convolve(Delay(0.1), Exponential(50))"
            )

    def __mul__(self, factor: Any) -> "Kernel":
        if isinstance(factor, Kernel):
            raise InputError("kernels cannot be multiplied; use convolve(a, b) for two stages")
        return Scaled(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Kernel":
        return Scaled(1 / divisor, self)

    def __add__(self, other: "Kernel") -> "Kernel":
        sides = (side.terms if isinstance(side, Sum) else (side,) for side in (self, other))
        return Sum(tuple(itertools.chain(*sides)))

    def __radd__(self, other: Any) -> "Kernel":
        """So that the built-in `sum`, which starts from 0, adds kernels."""
        return self if isinstance(other, int) and other == 0 else self + cast(Kernel, other)

    def require_numbers(self, *names: str, axes: int = 0) -> None:
        for name in names:
            value = getattr(self, name)
            if not eqx.is_inexact_array(value) or value.ndim != axes:
                kind = "a list of numbers" if axes else "one number"
                raise InputError(
                    f"{name} of {type(self).__name__} must be {kind}, not {value!r:.40}; only the "
                    "contact of a Renewal has seasons, and for many values use `vmap` or `sweep`"
                )


class Stage(Kernel):
    """A kernel with a value in closed form, from which the others are built."""

    @abc.abstractmethod
    def __call__(self, x: ArrayLike) -> Array: ...

    @abc.abstractmethod
    def folded(self, s: Array, period: Array) -> Folded:
        """The periodic sum Σ_k g(x + k·period) exp(−s(x + k·period)), for x in [0, period]."""

    def folds_whole(self, s: Array, period: Array) -> Any:
        """Whether the truncation of the periodic sum is negligible."""
        return True

    def knots(self, s: Array, period: Array, tilt: Array) -> Array:
        """Breakpoints for Gauss quadrature of `folded` · exp(−tilt·x), corners included."""
        return self.corners()

    def corners(self) -> Array:
        """The ages after 0 at which the stage jumps or kinks, the sharpest first."""
        return jnp.zeros(0)

    def abscissa(self) -> Array:
        return jnp.asarray(-jnp.inf)

    def expanded(self) -> list[Term]:
        return [Term(1.0, None, (self,))]


def _require_kernels(parts: Any, what: str) -> list[Condition]:
    if not isinstance(parts, tuple) or not all(isinstance(part, Kernel) for part in parts):
        raise InputError(f"{what} takes kernels, such as Exponential(50), not {parts!r:.60}")
    return []


class Scaled(Kernel):
    """`factor * base`."""

    factor: Any
    base: Kernel

    def laplace(self, s: Any, frequency: Any) -> Pair:
        return self.base.laplace(s, frequency) * self.factor

    def expanded(self) -> list[Term]:
        return [term._replace(factor=self.factor * term.factor) for term in self.base.expanded()]

    def split(self) -> tuple[Any, Kernel]:
        factor, shape = self.base.split()
        return self.factor * factor, shape

    def conditions(self) -> list[Condition]:
        self.require_numbers("factor")
        return [(self.factor >= 0, "factor cannot be negative")]


class Sum(Kernel):
    """`terms[0] + terms[1] + ...`: parallel routes of transmission."""

    terms: tuple[Kernel, ...]

    def laplace(self, s: Any, frequency: Any) -> Pair:
        return functools.reduce(operator.add, (term.laplace(s, frequency) for term in self.terms))

    def expanded(self) -> list[Term]:
        return [term for part in self.terms for term in part.expanded()]

    def conditions(self) -> list[Condition]:
        return _require_kernels(self.terms, "a sum")


class Convolution(Kernel):
    """`stages[0]`, then `stages[1]`, and so on."""

    stages: tuple[Kernel, ...]

    def laplace(self, s: Any, frequency: Any) -> Pair:
        own = [(part, part.reciprocal(s, frequency)) for part in self.stages]
        factors = [part.laplace(s, frequency) for part, divisor in own if divisor is None]
        # One division serves several stages, but a long product could overflow.
        divisors = [divisor for _, divisor in own if divisor is not None]
        for first in range(0, len(divisors), _SHARED_DIVISION):
            factors.append(inverse_of_product(divisors[first : first + _SHARED_DIVISION]))
        return functools.reduce(operator.mul, factors)

    def expanded(self) -> list[Term]:
        def joined(parts: tuple[Term, ...]) -> Term:
            delays = [part.delay for part in parts if part.delay is not None]
            factor = math.prod(part.factor for part in parts)
            stages = tuple(stage for part in parts for stage in part.stages)
            return Term(factor, sum(delays) if delays else None, stages)

        return list(map(joined, itertools.product(*(part.expanded() for part in self.stages))))

    def split(self) -> tuple[Any, Kernel]:
        factors, shapes = zip(*(part.split() for part in self.stages), strict=True)
        return math.prod(factors), eqx.tree_at(lambda own: own.stages, self, shapes)

    def conditions(self) -> list[Condition]:
        return _require_kernels(self.stages, "convolve")


def taper(terms: int) -> np.ndarray:
    """Spectral filter: weights that sum harmonics 0 to `terms` − 1 of a real function with kinks.

    A smooth cut-off converges fast away from a kink. At one it errs by 1/terms, which Richardson's
    extrapolation from half as many terms removes.
    """
    share = np.arange(terms) / terms
    weights = 2 * np.exp(-36 * share**8) - np.exp(-36 * (2 * share) ** 8)
    return np.where(share > 0, 2.0, 1.0) * weights


def _convolution_at(stages: tuple[Stage, ...], ages: Array) -> Array:
    """Invert the transform by a damped Fourier series: to 1e-9 of the peak, or 1e-5 by a kink."""
    harmonics, weights = np.arange(float(INVERSION_TERMS)), taper(INVERSION_TERMS)
    kernel = Convolution(stages)

    def at(age: Array) -> Array:
        span = lax.stop_gradient(4 * jnp.where(age > 0, age, 1.0))
        damping = 28 / span
        waves = kernel.laplace(damping, harmonics / span) * polar(1.0, harmonics * age / span)
        value = jnp.exp(damping * age) * jnp.sum(weights * waves.re) / span
        return jnp.where(age > 0, jnp.maximum(value, 0.0), 0.0)

    return lax.map(at, ages.ravel()).reshape(ages.shape)
