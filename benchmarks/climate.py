"""Huber et al.'s dengue model to day 365, over their grid of climates, against SciPy's LSODA.

Run by itself with their results, it also compares every point with those:

    python benchmarks/climate.py huber2018.npz
"""

import itertools
import math
import sys
from pathlib import Path

import numpy as np
from harness import Row, difference, require_agreement, timed
from scipy.integrate import solve_ivp

import seasonal_jax as sj

RTOL = 1e-6
GRID = {"average": np.linspace(0, 40, 401), "swing": np.linspace(0, 20, 201)}
_MODEL = Path(__file__).parents[1] / "tests" / "reference" / "hard" / "huber.toml"
_SAMPLE, _ENDLESS = 100, 10**6


def _briere(temperature: float, c: float, low: float, high: float) -> float:
    inside = low < temperature < high
    return c * temperature * (temperature - low) * math.sqrt(high - temperature) if inside else 0.0


def _capacity(temperature: float) -> float:
    exponent = (temperature - 29) ** 2 / (8.617e-5 * (temperature + 273) * 302)
    return 19164.734619 * math.exp(-0.05 * exponent)


def _rates(t: float, average: float, swing: float) -> tuple[float, ...]:
    """The vectors' births, capacity, deaths and incubation, and transmission to and from them."""
    T = average + swing * math.sin(math.tau * t / 365)
    bite, hatching = _briere(T, 2.02e-4, 13.35, 40.08), 5.99e-3 * max((T - 13.56) * (38.29 - T), 0)
    return (
        _briere(T, 8.56e-3, 14.58, 34.61) * hatching * _briere(T, 7.86e-5, 11.36, 39.17),
        _capacity(T),
        1 / max(0.148 * (T - 9.16) * (37.73 - T), 0.01),
        _briere(T, 6.65e-5, 10.68, 45.90),
        bite * _briere(T, 4.91e-4, 12.22, 37.46) / 1e4,
        bite * _briere(T, 8.49e-4, 17.05, 35.83) / 1e4,
    )


def by_lsoda(average: float, swing: float, tolerance: float) -> float:
    """The recovered. States are clamped at 0, or vectors turn negative and the run never ends."""
    evaluations = itertools.count()

    def field(t: float, y: np.ndarray) -> list[float]:
        if next(evaluations) > _ENDLESS:
            raise SystemExit(f"LSODA does not end at {average} ± {swing} °C: no ratio")
        sv, ev, iv, s, e, i, _ = (x if x > 0 else 0.0 for x in y.tolist())
        births, capacity, mu, incubation, to_vector, to_host = _rates(t, average, swing)
        vectors, bitten, cases = sv + ev + iv, to_vector * i * sv, to_host * iv * s
        of_vectors = [
            births * vectors * (1 - vectors / capacity) - bitten - mu * sv,
            bitten - (incubation + mu) * ev,
            incubation * ev - mu * iv,
        ]
        return [*of_vectors, -cases, cases - e / 5.9, e / 5.9 - i / 5, i / 5]

    first = [0.985 * _capacity(average), 0, 0.015 * _capacity(average), 9999, 0, 1, 0]
    return solve_ivp(field, (0, 365), first, "LSODA", rtol=tolerance, atol=tolerance).y[-1, -1]


def in_logs(average: float, swing: float) -> float:
    """The same from the log of the vectors and the shares infected, in which nothing is stiff."""

    def field(t: float, y: np.ndarray) -> list[float]:
        log_vectors, ev, iv, s, e, i, _ = y.tolist()
        births, capacity, mu, incubation, to_vector, to_host = _rates(t, average, swing)
        vectors = math.exp(min(log_vectors, 20))
        growth, cases = births * (1 - vectors / capacity), to_host * iv * vectors * s
        of_vectors = [
            growth - mu,
            to_vector * i * (1 - ev - iv) - (incubation + growth) * ev,
            incubation * ev - growth * iv,
        ]
        return [*of_vectors, -cases, cases - e / 5.9, e / 5.9 - i / 5, i / 5]

    first = [math.log(_capacity(average)), 0, 0.015, 9999, 0, 1, 0]
    atol = [1e-11, 1e-17, 1e-17, 1e-8, 1e-11, 1e-30, 1e-10]
    return solve_ivp(field, (0, 365), first, "DOP853", rtol=1e-10, atol=atol, max_step=1).y[-1, -1]


def recovered(model: sj.Model) -> object:
    return sj.simulate(model, [365], rtol=RTOL).states["R"][0]


def _sweep(cores: int | None = 1) -> np.ndarray:
    table = sj.sweep(recovered, sj.load(_MODEL), GRID, cores=cores, progress=False)
    if table.attrs["failed"]:
        raise SystemExit(f"{table.attrs['failed']} points failed: no ratio")
    return table["recovered"].values


def rows() -> list[Row]:
    ours = timed(_sweep, 1)
    chosen = np.random.default_rng(0).integers(0, ours.result.shape, (_SAMPLE, 2))
    points = [(GRID["average"][i], GRID["swing"][j]) for i, j in chosen]
    exact = [in_logs(*point) for point in points]
    agreement = require_agreement(ours.result[tuple(chosen.T)], exact, RTOL)
    # SciPy gets, for free, the loosest steps that will do.
    for rtol in 10.0 ** -np.arange(6, 11, 0.5):
        theirs = timed(lambda x=rtol: [by_lsoda(*point, x) for point in points], 1)
        if difference(theirs.result, exact) <= RTOL:
            each = ours.warm / ours.result.size, theirs.warm / _SAMPLE
            return [
                Row("Huber's dengue grid", *each, "SciPy LSODA", 20, 200, ours.compile, agreement)
            ]
    raise SystemExit(f"LSODA does not reach {RTOL}: no ratio")


def compare(path: str) -> None:
    """Points that differ from the published ones by 1e-3 are settled by a third method."""
    ours, published = _sweep(cores=None), np.load(path)["R"]
    apart = np.argwhere(abs(ours / published - 1) > 1e-3)
    print(f"{ours.size - len(apart):,} of {ours.size:,} points agree to 1e-3")
    for i, j in apart:
        point = GRID["average"][i], GRID["swing"][j]
        third = in_logs(*point)
        print(f"{point[0]:.1f} ± {point[1]:.1f} °C: published {published[i, j]:.6g}, ", end="")
        print(f"in logs {third:.8g}, ours off by {abs(ours[i, j] / third - 1):.0e}")


if __name__ == "__main__":
    compare(sys.argv[1])
