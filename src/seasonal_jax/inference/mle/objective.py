"""The log-likelihood with its gradient and curvature, evaluated for many searches as one batch.

A search is a generator that yields a `Query` and is sent the `Point` there. It reads as plain
sequential code, while starts, Hessian and profiles all share one compiled program.
"""

import functools
import operator
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.mle.budget import Budget
from seasonal_jax.inference.mle.score_and_information import COARSE, Point, Query, score
from seasonal_jax.numerics.jaxprs.trace_cache import with_trace_cache
from seasonal_jax.numerics.xla.compiler_options import compiler_options

T = TypeVar("T")
Search = Generator[Query, Point, T]

BATCH = 8
# Forward mode gives the curvature too, and is the faster up to about this many parameters.
MAX_FORWARD = 48
# A run may take this many steps, or this many times those at the first guess.
_EASY_STEPS, _MAX_SLOWING = 1500, 10
# A filter corrects its state at every row, so the solver's errors do not grow.
_FILTER_TOLERANCE = 1e-6


def _vectorised() -> bool:
    """Whether a batch is vectorised.

    On the CPU a call for each point is faster to compile and to run: the tangents already fill
    the vector units, no run waits for a slower one, and empty places cost nothing.
    """
    return jax.default_backend() != "cpu"


@with_trace_cache
def _points(arrays: list[Array], query: Query, form: Any, adjoint: bool) -> Point:
    """The point at a query, or the points at several that are stacked."""
    tree, constants = form
    leaves = [constant if x is None else x for x, constant in zip(arrays, constants, strict=True)]
    one = functools.partial(score, jax.tree.unflatten(tree, leaves), adjoint=adjoint)
    return jax.vmap(one)(query) if query.at.ndim > 1 else one(query)


@functools.cache
def _program() -> Callable[..., Point]:
    return jax.jit(_points, static_argnums=(2, 3), compiler_options=compiler_options())


class Objective:
    """Runs searches on one problem, side by side."""

    def __init__(self, problem: Problem, budget: Budget | None = None) -> None:
        self.problem, self.size = problem, len(problem.space.free)
        self.budget = budget or Budget(self.size)
        self._finest = _FILTER_TOLERANCE if problem.has_noise else 0.0
        self._best: Point | None = None
        self._latest: list[Query] = []
        # Taken apart once: doing so at each call would cost as much as a run.
        leaves, tree = jax.tree.flatten(problem)
        self._arrays = [jax.device_put(x) if eqx.is_array(x) else None for x in leaves]
        self._form = (tree, tuple(None if eqx.is_array(x) else x for x in leaves))
        self._step_budget = 1.0
        (first,) = self._evaluate([Query(problem.space.coordinates(problem.space.guess))])
        self._step_budget = max(_EASY_STEPS, _MAX_SLOWING * first.cost)
        self.first_guess = first._replace(cost=first.cost / self._step_budget)

    def evaluate(self, queries: Sequence[Query]) -> list[Point]:
        """Raises `BudgetSpentError`."""
        points = []
        for first in range(0, len(queries), BATCH):
            batch = list(queries[first : first + BATCH])
            self.budget.spend(len(batch), -np.inf if self._best is None else self._best.value)
            points += self._evaluate(batch)
            self._latest = batch
        return points

    def best_so_far(self) -> Point:
        """Of all the points tried, whatever the budget. Some have seen only part of the rows."""
        self._evaluate([Query(x.at, x.tolerance) for x in self._latest if not x.is_whole])
        best = self._best or self.first_guess
        (point,) = self._evaluate([Query(self.problem.space.canonical(best.at), COARSE / 100)])
        return point if point.value > -np.inf else best

    def _evaluate(self, queries: Sequence[Query]) -> list[Point]:
        points = {}
        for adjoint in (False, True):
            if chunk := [i for i, x in enumerate(queries) if self._by_adjoint(x) == adjoint]:
                found = self._run([queries[i] for i in chunk], adjoint)
                for index, point in zip(chunk, found, strict=True):
                    points[index] = _checked(point._replace(cost=point.cost / self._step_budget))
        for index, point in points.items():
            if queries[index].is_whole and point.value > getattr(self._best, "value", -np.inf):
                self._best = point
        return [points[index] for index in range(len(queries))]

    def _run(self, queries: list[Query], adjoint: bool) -> list[Point]:
        def run(query: Query) -> Point:
            query = query._replace(tolerance=np.maximum(query.tolerance, self._finest))
            return _program()(
                self._arrays, Query._make(map(np.asarray, query)), self._form, adjoint
            )

        if not _vectorised():
            return jax.tree.map(np.asarray, list(map(run, queries)))
        padded = queries + queries[:1] * (BATCH - len(queries))
        batch = jax.device_get(run(Query._make(map(np.array, zip(*padded, strict=True)))))
        return [jax.tree.map(operator.itemgetter(k), batch) for k in range(len(queries))]

    def _by_adjoint(self, query: Query) -> bool:
        return not query.needs_metric and self.size > MAX_FORWARD

    def run(
        self, searches: Sequence[Search[T]], finished: Callable[[], object] = lambda: None
    ) -> list[T]:
        """The result of each search. A search takes a place in the batch as another leaves it."""
        results: dict[int, T] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
        queries: dict[int, Query] = {}
        while answers or queries:
            for index, answer in answers.items():
                try:
                    queries[index] = searches[index].send(answer)
                except StopIteration as end:
                    results[index] = end.value
                    finished()
            batch = sorted(queries)[:BATCH]
            answers = dict(zip(batch, self.evaluate([queries.pop(i) for i in batch]), strict=True))
        return [results[index] for index in range(len(searches))]


def _checked(point: Point) -> Point:
    parts = [x for x in (point.value, point.gradient, point.metric) if x is not None]
    usable = point.status == 0 and all(np.isfinite(part).all() for part in parts)
    return point._replace(value=float(point.value) if usable else -np.inf)
