"""Complex numbers as two real arrays, which XLA vectorises; it does not vectorise its own."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.numerics.xla import WORKAROUNDS
from seasonal_jax.numerics.xla.trig import cos_turns, sin_turns


class Pair(eqx.Module):
    """re + i·im. In arithmetic the pair comes first, and the other operand may be real."""

    re: Any
    im: Any

    def __add__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.re + other.re, self.im + other.im)
        return Pair(self.re + other, self.im)

    def __neg__(self) -> "Pair":
        return Pair(-self.re, -self.im)

    def __sub__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.re - other.re, self.im - other.im)
        return Pair(self.re - other, self.im)

    def __mul__(self, other: Any) -> "Pair":
        if not isinstance(other, Pair):
            return Pair(self.re * other, self.im * other)
        if not WORKAROUNDS:
            product = (self.re + 1j * self.im) * (other.re + 1j * other.im)
            return Pair(product.real, product.imag)
        real = self.re * other.re - self.im * other.im
        return Pair(real, self.re * other.im + self.im * other.re)

    def __getitem__(self, index: Any) -> "Pair":
        return Pair(self.re[index], self.im[index])

    def conjugate(self) -> "Pair":
        return Pair(self.re, -self.im)

    def norm(self) -> Array:
        """The square of the modulus."""
        return self.re * self.re + self.im * self.im

    def inverse(self) -> "Pair":
        return self.conjugate() * (1 / self.norm())

    def joined(self) -> Array:
        return lax.complex(*jnp.broadcast_arrays(self.re, self.im))


def polar(modulus: Any, turns: Any) -> Pair:
    return Pair(modulus * cos_turns(turns), modulus * sin_turns(turns))


@jax.custom_jvp
def inverse_of_product(factors: list[Pair]) -> Pair:
    return functools.reduce(operator.mul, factors).inverse()


@inverse_of_product.defjvp
def _(primals: tuple[list[Pair]], tangents: tuple[list[Pair]]) -> tuple[Pair, Pair]:
    # Relative changes add up, which takes fewer products than the product rule.
    result = inverse_of_product(*primals)
    shares = (change * factor.inverse() for factor, change in zip(*primals, *tangents, strict=True))
    return result, -(result * functools.reduce(operator.add, shares))
