"""The two jobs on compartment models: a grid of 4,096 points, and each tool's way to do it."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import references_peers
import references_scipy

import seasonal_jax as sj

RTOL, SIDE = 1e-8, 64
# SciPy takes every 91st point, which spreads over both axes.
SAMPLE = slice(0, None, 91)
_MODELS = Path(__file__).parents[1] / "tests" / "reference" / "models"


@dataclasses.dataclass
class Job:
    title: str
    answer: Callable[..., sj.Estimate]
    file: str
    grid: dict[str, np.ndarray]
    reference: str  # the name of its function among the references

    @functools.cached_property
    def model(self) -> sj.Model:
        return sj.load(_MODELS / self.file)

    @functools.cached_property
    def values(self) -> dict[str, np.ndarray]:
        """Every parameter at every point."""
        names = [*self.model.parameters, "start", "period"]
        fixed = {name: np.full(SIDE**2, float(self.model.get(name))) for name in names}
        axes = np.meshgrid(*self.grid.values(), indexing="ij")
        return fixed | {name: axis.ravel() for name, axis in zip(self.grid, axes, strict=True)}

    @functools.cached_property
    def exact(self) -> np.ndarray:
        """The sample, by SciPy with far smaller tolerances."""
        return self.by_scipy("LSODA", 1e-12, 1e-13)

    def by_sweep(self, function: Any = None, **options: Any) -> Any:
        functions = {"value": function or self.answer}
        return sj.sweep(functions, self.model, self.grid, cores=1, progress=False, **options)

    def by_scipy(self, method: str, rtol: float, step_rtol: float) -> np.ndarray:
        solve = getattr(references_scipy, self.reference)
        rows = np.stack(list(self.values.values()), axis=1)[SAMPLE].tolist()
        points = (dict(zip(self.values, row, strict=True)) for row in rows)
        return np.array([solve(point, method, rtol, step_rtol) for point in points])

    def by_peer(self, peer: str, rtol: float, step_rtol: float) -> np.ndarray:
        return getattr(references_peers, self.reference)(self.values, peer, rtol, step_rtol)


FLOQUET = Job(
    "R0 of the chikungunya model",
    sj.r0,
    "chikungunya.toml",
    {"vectors.amplitude": np.linspace(0, 0.9, SIDE), "mu": 1 / np.linspace(10, 40, SIDE)},
    "chikungunya_r0",
)
FINAL_SIZE = Job(
    "Final size of the SIR model",
    sj.final_size,
    "sir.toml",
    {"beta.mean": 52 * np.linspace(1.1, 3, SIDE), "start": np.arange(SIDE) / SIDE},
    "sir_final_size",
)
