"""The groups of a model in tables and in JSON."""

from collections.abc import Mapping
from typing import Any

# A printed table shows totals once it would have more columns than this.
MAX_PRINTED = 26


def labels_of(model: Any) -> dict[str, Any]:
    """For JSON: the labels of each axis, and the axes of each compartment and parameter."""
    if not model._axes():
        return {}
    from seasonal_jax.model.compartments.flow_graph import Structure

    layout = Structure.of(model).layout
    axes = {name: [axis.name for axis in model._axes_of(name)] for name in model.children()}
    axes = {name: own for name, own in axes.items() if own}
    axes |= {name: list(layout.dims(name)) for name in layout.shapes}
    return {"labels": {axis.name: axis.labels for axis in layout.axes}, "axes": axes}


def columns_by_group(name: str, rows: Any, axes: Any) -> dict[str, Any]:
    """A column for each group of an array that has a row a time, such as `S[1-4]`."""
    import numpy as np

    from seasonal_jax.model.groups.axes import entry_names

    rows = np.asarray(rows)
    names = entry_names(name, rows.shape[1:], axes)
    return dict(zip(names, rows.reshape(len(rows), -1).T, strict=True))


def compartment_columns(model: Any, states: Mapping[str, Any]) -> dict[str, Any]:
    axes = model._axes()
    return {
        heading: column
        for name, rows in states.items()
        for heading, column in columns_by_group(
            name, rows, [x for x in axes if x.holds(name)]
        ).items()
    }
