"""The log-likelihood as a JAX function, for other samplers and optimisers."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.likelihood.build import build_problem
from seasonal_jax.inference.likelihood.by_group import read_groups
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.likelihood.specification import Serosurvey, Specification
from seasonal_jax.model.base import Model
from seasonal_jax.numerics.batching import PLAIN, Mode
from seasonal_jax.numerics.estimate import tolerance
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_derivatives_of
from seasonal_jax.numerics.xla.compiler_options import compiled


class LogLikelihood(eqx.Module):
    """Call it with a dict of the free parameters, or with an array in the order of `names`.

    It composes with `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. It never raises on values: out
    of `bounds`, or where the model is invalid or cannot be run, it and its derivatives are NaN.
    """

    _problem: Problem
    _tolerance: Any

    @property
    def names(self) -> tuple[str, ...]:
        return self._problem.space.names

    @property
    def initial(self) -> dict[str, float]:
        """The first guess of each free parameter."""
        return dict(zip(self.names, self._problem.space.guess.tolist(), strict=True))

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        space = self._problem.space
        pairs = zip(space.low.tolist(), space.high.tolist(), strict=True)
        return dict(zip(self.names, pairs, strict=True))

    def __call__(self, values: Mapping[str, ArrayLike] | ArrayLike) -> Array:
        if isinstance(values, Mapping):
            for name in values:
                if name not in self.names:
                    raise InputError(f"{name!r} is not free; {suggest(name, self.names)}")
            if missing := [name for name in self.names if name not in values]:
                raise InputError(f"give a value for {', '.join(missing)} too")
            values = jnp.array([values[name] for name in self.names], float)
        vector = jnp.asarray(values, float)
        if vector.shape != (len(self.names),):
            raise InputError(
                f"give one value each for {', '.join(self.names)}, not an array of shape "
                f"{vector.shape}; use jax.vmap for many points"
            )
        return _log_likelihood(self._problem, vector, self._tolerance)

    # `jax.jit` hashes the function that it is given, and arrays have no hash.
    __hash__, __eq__ = object.__hash__, object.__eq__  # pyright: ignore[reportAssignmentType]

    def __repr__(self) -> str:
        return f"LogLikelihood({', '.join(self.names)})"


def _plain(arguments: tuple[Problem, Array], target: Array, mode: Mode) -> Array:
    return arguments[0].log_likelihood(arguments[1], target, mode)


@compiled
def _log_likelihood(problem: Problem, values: Array, target: Array) -> Array:
    value = _plain(stop_gradient((problem, values)), target, PLAIN)
    return with_derivatives_of(value, _plain, (problem, values), target)


def log_likelihood(
    model: Model,
    cases: Any,
    free: Sequence[str] = (),
    *,
    series: str | None = None,
    separate: Sequence[str] = (),
    values: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    observe: str | Mapping[str, str] | None = None,
    likelihood: Any = "negative-binomial",
    start: Any = None,
    serosurveys: Sequence[Serosurvey] = (),
    noise: Sequence[str] = (),
    rtol: float | None = None,
) -> LogLikelihood:
    """The log-likelihood that `fit` maximises, as a function of the free parameters.

    Args:
        model: It gives the values of the parameters that are not free.
        cases: A table from `read_cases` or a path, or a dict of them by series name.
        free: The names of the function's arguments, as in `fit`.
        series: An axis of the model, such as `"age"`, by whose labels one long or wide table is
            split into series. A series that is named after a group observes that group.
        separate: Free parameters that each series has for itself.
        values: Parameter values by name, as in `fit`.
        bounds: `(low, high)` by name, with None for no bound.
        observe: The flow or compartment that is counted, as in `fit`.
        likelihood: `"negative-binomial"`, `"poisson"`, `"gaussian"`, `"lognormal"`, or a function
            of `(mean, sd)` that returns a NumPyro distribution; a dict by series.
        start: The date or model time at which the run begins; by default with the first row.
        serosurveys: Seroprevalence surveys, which add binomial terms.
        noise: Process noise to add, whose numbers are then free, as in `fit`.
        rtol: The relative tolerance of each step of the solver.

    Returns:
        A `LogLikelihood`, which takes the parameters in their own units.

    >>> cases = sj.read_cases("example:chikungunya")
    >>> sj.log_likelihood(sj.load("chikungunya"), cases, ["vectors.amplitude"])
    LogLikelihood(vectors.amplitude, dispersion)
    """
    cases = cases if series is None else read_groups(model, cases, series)
    spec = Specification.of(
        model, cases, free, separate, values, bounds, observe, likelihood, start, serosurveys, noise
    )
    return LogLikelihood(build_problem(spec), tolerance(rtol))
