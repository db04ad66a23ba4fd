"""Any kernel K(t, x), given as a function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.model.parameters import Condition
from seasonal_jax.model.renewal.model import MAX_TYPES, RenewalModel
from seasonal_jax.numerics.status import Status

_MAX_PERIODS = 256


class MatrixKernel(RenewalModel):
    """K(t, x)[i, j]: the rate at which a case of type j and age x causes cases of type i at time t.

    `function(t, x)` takes two numbers and returns a number or a square matrix. If it is an Equinox
    module, its fields are parameters. List in `breaks` the phases of t, and in `ages` the values of
    x, at which it jumps or kinks. Ages are truncated at `periods` periods, and the kernel must be
    negligible by three quarters of that. R0 is the spectral radius of the next-generation operator,
    or if `cyclic` its n-th power for n types (one whole transmission cycle), as in Bacaër (2007).

    >>> def ross(t, x):
    ...     to_vectors = 500 * (1 + 0.6 * jnp.cos(2 * jnp.pi * t)) * jnp.exp(-4 * x)
    ...     return jnp.array([[0, to_vectors], [20 * jnp.exp(-50 * x), 0]])
    >>> round(float(sj.r0(sj.MatrixKernel(ross, cyclic=True))), 5)
    49.38212
    """

    function: Callable[[Array, Array], Any]
    breaks: Any
    ages: Any
    periods: int = eqx.field(static=True)
    cyclic: bool = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Array, Array], Any],
        period: Any = 1.0,
        *,
        breaks: Any = (),
        ages: Any = (),
        periods: int = 8,
        cyclic: bool = False,
        start: Any = 0.0,
        year: Any = None,
    ) -> None:
        self.function, self.breaks, self.ages = function, breaks, ages
        self.periods, self.cyclic = periods, bool(cyclic)
        self.period, self.start, self.year = period, start, year

    def __call__(self, t: Any, x: Any) -> Array:
        return jnp.atleast_2d(jnp.asarray(self.function(t, x), float))

    def _shape(self) -> tuple[int, ...]:
        return eqx.filter_eval_shape(type(self).__call__, self, jnp.zeros(()), jnp.zeros(())).shape

    @property
    def types(self) -> int:
        return self._shape()[0]

    @property
    def counted(self) -> str:
        return "one round of all the types" if self.cyclic else "all infections"

    def renewal_form(self) -> "MatrixKernel":
        return self

    def diagnose(self, status: Status) -> None:
        if status == Status.INVALID_MODEL:
            raise InputError(
                f"{self.where}function is negative or not finite at some time and age; it must be "
                f"a rate of 0 or more at every age up to {self.periods} periods"
            )
        raise ComputationError(
            f"{self.where}the tolerance was not reached; list its jumps and kinks in `breaks` and "
            f"`ages`, raise `periods` if it outlasts {3 * self.periods // 4} of them, or pass a "
            "larger rtol"
        )

    def conditions(self) -> list[Condition]:
        if not callable(self.function):
            raise InputError(f"{self.where}function must be K(t, x), not {self.function!r:.40}")
        if not isinstance(self.periods, int) or not 2 <= self.periods <= _MAX_PERIODS:
            raise InputError(f"{self.where}periods must be a whole number from 2 to {_MAX_PERIODS}")
        for name in ("breaks", "ages"):
            value = getattr(self, name)
            if not eqx.is_inexact_array(value) or value.ndim != 1 or value.size > 64:
                raise InputError(f"{self.where}{name} must be a list of at most 64 numbers")
        shape = self._shape()
        if shape != (shape[0], shape[0]) or not 0 < shape[0] <= MAX_TYPES:
            raise InputError(
                f"{self.where}function returns shape {shape}; it must return a number, or a square "
                f"matrix of at most {MAX_TYPES} types"
            )
        within = ((self.breaks >= 0) & (self.breaks < 1)).all()
        covered = (self.ages <= self.period * (3 * self.periods // 4)).all()
        return [
            *super().conditions(),
            (within, "breaks must be at least 0 and below 1: they are shares of the period"),
            ((self.ages >= 0).all(), "ages cannot be negative"),
            (covered, "ages reach beyond three quarters of `periods`; raise that"),
        ]
