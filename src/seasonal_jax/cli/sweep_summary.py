"""The extremes of a sweep, and the cause if all of it failed."""

import json
from typing import Any

import numpy as np
import xarray as xr

from seasonal_jax.errors import ComputationError
from seasonal_jax.sweeps.chunks import boxes


def extremes(values: xr.DataArray) -> dict[str, Any]:
    """The least and greatest value and where they are, without loading a whole store."""
    best: dict[str, tuple[float, dict[str, int]]] = {}
    for box in boxes(values.shape, 2**20):
        block = values.variable[box].values
        for key, sign in (("least", 1), ("greatest", -1)):
            signed = np.where(np.isnan(block), np.inf, sign * block)
            place = np.unravel_index(signed.argmin(), block.shape)
            if signed[place] < best.get(key, (np.inf,))[0]:
                sides = zip(values.dims, box, place, strict=True)
                best[key] = signed[place], {str(dim): side.start + i for dim, side, i in sides}
    points = {key: values.isel(place) for key, (_, place) in best.items()}
    return {
        key: {"value": x.item(), "at": {name: label.item() for name, label in x.coords.items()}}
        for key, x in points.items()
    }


def require_a_result(table: Any, functions: dict[str, Any], model: Any) -> None:
    """Where an answer failed at every point, a plain call at the first says most about why."""
    for name, counts in json.loads(table.attrs["failures"]).items():
        status = table[f"{name}_status"]
        if sum(counts.values()) == status.size and "truncated" not in counts:
            first = status[(0,) * status.ndim].coords
            functions[name](model.replace({k: x.item() for k, x in first.items()}))
            raise ComputationError(f"{name} failed at every point")
