"""R0, its gradient and the final size, against SciPy, Numba and compiled solvers."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from harness import Row, difference, require_agreement, timed
from ode_jobs import FINAL_SIZE, FLOQUET, RTOL, SAMPLE, SIDE, Job
from references_numba import sir_final_sizes
from references_peers import INSTALLED
from references_scipy import METHODS

import seasonal_jax as sj

_STEP_TOLERANCES = [*(10.0 ** -np.arange(6, 12.1, 0.5))]


def _fastest(
    solve: Callable[[str, float, float], np.ndarray], names: Iterable[str], exact: np.ndarray
) -> tuple[float, str, float]:
    """Seconds a point, name and error. Each gets, for free, the loosest steps that will do."""
    found = []
    for name in names:
        for step in _STEP_TOLERANCES:
            if (error := difference(solve(name, RTOL, step), exact)) <= RTOL:
                timing = timed(functools.partial(solve, name, RTOL, step), 2)
                found.append((timing.warm / exact.size, name, error))
                print(f"  {name}, steps to {step:.0e}: {found[-1][0] * 1e6:.1f} µs a point")
                break
    if not found:
        raise SystemExit(f"none of {names} reaches {RTOL}: no ratio")
    return min(found)


def _over_heyoka(ratio: float) -> float:
    """JAX 0.10 is allowed a third less."""
    return ratio * (2 / 3 if jax.__version_info__ < (0, 11) else 1)


def _compared(
    job: Job, functions: dict[str, tuple[Any, float, float]]
) -> tuple[list[Row], np.ndarray]:
    """Each function has a title, and its targets against the fastest peer."""
    timings = {x: timed(functools.partial(job.by_sweep, own[0]), 9) for x, own in functions.items()}
    values = {title: ours.result["value"].values.ravel() for title, ours in timings.items()}
    found, rows = next(iter(values.values())), []
    scipy_seconds, method, _ = _fastest(job.by_scipy, METHODS, job.exact)
    peer = _fastest(job.by_peer, INSTALLED, found) if INSTALLED else None
    for title, ours in timings.items():
        agreement, each = (
            require_agreement(values[title][SAMPLE], job.exact, RTOL),
            ours.warm / SIDE**2,
        )
        rows.append(
            Row(title, each, scipy_seconds, f"SciPy {method}", None, None, ours.compile, agreement)
        )
        if peer:
            targets = map(_over_heyoka, functions[title][1:])
            rows.append(Row(title, each, peer[0], peer[1], *targets, agreement=peer[2]))
    return rows, found


def _with_gradient(model: sj.Model) -> dict[str, object]:
    value, slopes = eqx.filter_value_and_grad(lambda m: sj.r0(m).value)(model)
    return {"r0": value, **{name.replace(".", "_"): slopes.get(name) for name in model.parameters}}


def floquet_rows() -> list[Row]:
    by_floquet = functools.partial(sj.r0, method=sj.Floquet())
    functions = {FLOQUET.title: (sj.r0, 10, 50), "The same by Floquet": (by_floquet, 2, 4)}
    rows, found = _compared(FLOQUET, functions)
    both = timed(lambda: FLOQUET.by_sweep(_with_gradient))
    # R0 is proportional to the number of vectors, which checks the gradient.
    slope = both.result["value_vectors_mean"].values.ravel()
    agreement = require_agreement(slope * FLOQUET.values["vectors.mean"], found, 10 * RTOL)
    job = f"That R0 with its gradient in all {len(FLOQUET.model.parameters)} parameters"
    each = both.warm / SIDE**2
    return [*rows, Row(job, each, rows[0].ours, "the value", 3, 1.5, both.compile, agreement, True)]


def final_size_rows() -> list[Row]:
    rows, found = _compared(FINAL_SIZE, {FINAL_SIZE.title: (sj.final_size, 1, 2.5)})
    names = ("beta.mean", "beta.amplitude", "beta.peak", "gamma", "i", "r", "start")
    points = np.stack([FINAL_SIZE.values[name] for name in names], axis=1)
    numba = timed(lambda: sir_final_sizes(points, RTOL))
    agreement = require_agreement(found, numba.result, RTOL)
    each = numba.warm / SIDE**2
    return [*rows, Row(FINAL_SIZE.title, rows[0].ours, each, "Numba", 1, 3, agreement=agreement)]


def rows() -> list[Row]:
    return floquet_rows() + final_size_rows()
