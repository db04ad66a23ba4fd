"""The final size of the SIR model as a plain Numba loop over the library's algorithm.

It has the same order-8 pair, step control, stopping rule and error estimate (two runs that agree).
It leaves out R, counts cases by S, and checks nothing about the model, all of which favours it.
"""

import math

import numpy as np
from numba import njit

from seasonal_jax.numerics.ode.dopri8 import _ERROR, _NODES, _SOLUTION, _WEIGHTS


@njit(inline="always", fastmath={"contract"})
def _slopes(t: float, a: float, b: float, p: tuple, frozen: float) -> tuple[float, float]:
    """For (S, I); or for (cases, I) at the susceptible share `frozen`, if that is not negative."""
    mean, amplitude, peak, gamma = p
    contact = mean * (1 + amplitude * math.cos(math.tau * (t - peak)))
    if frozen >= 0:
        return contact * frozen * b, (contact * frozen - gamma) * b
    return -contact * a * b, (contact * a - gamma) * b


@njit(inline="always")
def _relative(before: float, after: float, error: float) -> float:
    larger = max(abs(before), abs(after)) + 1e-290
    share = max(abs(before) / larger, 0.125) if before else 1.0
    return abs(error) / larger / share**2


@njit(fastmath={"contract"})
def _advance(
    state: tuple,
    until: float,
    p: tuple,
    frozen: float,
    tolerance: float,
    stop: tuple,
    k: np.ndarray,
) -> tuple[float, float, float, float]:
    t, a, b, h = state
    earliest, rare, hosts = stop
    while t < until:
        h = min(h, 0.125, until - t)
        for stage in range(13):
            da = db = 0.0
            for j in range(stage):
                da += _WEIGHTS[stage, j] * k[j, 0]
                db += _WEIGHTS[stage, j] * k[j, 1]
            k[stage, 0], k[stage, 1] = _slopes(
                t + _NODES[stage] * h, a + h * da, b + h * db, p, frozen
            )
        new_a, new_b, error_a, error_b = a, b, 0.0, 0.0
        for j in range(13):
            new_a += h * _SOLUTION[j] * k[j, 0]
            new_b += h * _SOLUTION[j] * k[j, 1]
            error_a += h * _ERROR[j] * k[j, 0]
            error_b += h * _ERROR[j] * k[j, 1]
        error = max(_relative(a, new_a, error_a), _relative(b, new_b, error_b), 1e-300)
        quiet = False
        if error <= tolerance:
            quiet = t + h >= earliest and a - new_a <= rare * (hosts - new_a) * h
            t, a, b = t + h, new_a, new_b
        h *= min(max(0.85 * math.sqrt(math.sqrt(math.sqrt(tolerance / error))), 0.2), 5.0)
        if quiet:
            break
    return t, a, b, h


@njit
def _run_to_end(
    row: np.ndarray, rtol: float, tolerance: float, k: np.ndarray
) -> tuple[float, float]:
    p, (first, immune, start) = (row[0], row[1], row[2], row[3]), row[4:]
    state, rare, earliest = (start, 1 - first - immune, first, 1 / 64), rtol / 2, start + 1 / 64
    while True:
        state = _advance(state, 1e4, p, -1.0, tolerance, (earliest, rare, 1 - immune), k)
        t, susceptible, infected, _ = state
        size = 1 - immune - susceptible
        ahead = _advance((t, 0.0, 1.0, 1 / 64), t + 1, p, susceptible, 1e-3, (np.inf, 0.0, 0.0), k)
        tail = infected * ahead[1] / (1 - ahead[2]) if ahead[2] < 1 else np.inf
        excess = tail / (0.2 * rtol * size)
        if excess <= 1:
            return size, tail
        rare = rare / (2 * excess) if excess < 1e6 else rare
        earliest = t + (1 / 16 if tail < np.inf else 1) + (t - start) / 8


@njit
def sir_final_sizes(rows: np.ndarray, rtol: float) -> np.ndarray:
    """Each row holds beta's mean, amplitude and peak, then gamma, i, r and start."""
    sizes, k = np.empty(len(rows)), np.empty((13, 2))
    for index, row in enumerate(rows):
        tolerance, last = rtol, np.nan
        while tolerance > 1e-15:
            size, tail = _run_to_end(row, rtol, tolerance, k)
            if abs(size - last) + tail + 4 * tolerance * size <= rtol * size:
                break
            tolerance, last = tolerance / 16, size
        sizes[index] = size
    return sizes
