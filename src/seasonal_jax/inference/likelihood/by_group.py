"""Series that are groups of the model: finding them in one file, and what each observes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from seasonal_jax.errors import InputError, error_prefix
from seasonal_jax.model.base import Model, require_model
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import FlowModel, parse_arrow, write_arrow
from seasonal_jax.model.groups.axes import Axes, split_outside_brackets

if TYPE_CHECKING:
    import pandas as pd


def read_groups(
    model: Model, source: Any, series: Any, **options: Any
) -> dict[str, "pd.DataFrame"]:
    """The counts of each group, by label. `series` names axes, or columns of their labels."""
    from seasonal_jax.data.by_group import Labels
    from seasonal_jax.data.cases import read_cases
    from seasonal_jax.data.cells.options import ReadOptions
    from seasonal_jax.data.series_by_group import split_by_group
    from seasonal_jax.data.tables.sources import name_in_errors

    require_model(model)
    if not model._axes():
        raise InputError(
            f"{model.where}series are matched to groups, and it has none; add [groups]"
        )
    if isinstance(source, Mapping) or hasattr(source, "read") or not isinstance(series, str):
        raise InputError('series takes the name of an axis, such as "age", with one path or table')
    axes, own = [Labels(axis.name, axis.labels) for axis in model._axes()], ReadOptions(**options)
    with name_in_errors(source):
        found = split_by_group(source, [name.strip() for name in series.split(",")], axes, own)
    tables = {name: read_cases(source, **options | choice) for name, choice in found.items()}
    for table in tables.values():
        table.attrs["notes"] = [*own.notes, *table.attrs["notes"]]
    return tables


def group_named(axes: Axes, series: str) -> list[tuple[str, str]]:
    """The axis and label of each part of a series' name; none unless every part is a label."""
    from seasonal_jax.data.by_group import Labels
    from seasonal_jax.data.series_by_group import BETWEEN_LABELS, place_in

    found, free = [], [Labels(axis.name, axis.labels) for axis in axes]
    parts = series.split(BETWEEN_LABELS)
    for part in parts:
        holders = [(axis, k) for axis in free if (k := place_in(axis, part)) is not None]
        if not holders:
            return []
        if holders[1:] and len(parts) < len(axes):
            raise InputError(
                f"the series {series!r} could be a group of {holders[0][0].name} or of "
                f'{holders[1][0].name}; observe "cases[{holders[0][0].name}={part}]" or the like'
            )
        axis, k = holders[0]
        found.append((axis.name, axis.labels[k]))
        free.remove(axis)
    return found


def _labelled(structure: Structure, text: str, group: list[tuple[str, str]]) -> str:
    """One flow or compartment, in that group alone."""
    axes = structure.layout.axes
    shared = {x for _, x in group if sum(x in axis.labels for axis in axes) > 1}
    labels = ", ".join(f"{axis}={x}" if x in shared else x for axis, x in group)

    def has_axes(name: str | None) -> bool:
        return name in structure.shapes and {*dict(group)} <= {*structure.layout.dims(str(name))}

    if "->" not in text:
        return f"{text}[{labels}]"
    source, target = parse_arrow(text)
    if target and (has_axes(target) or not source):
        return write_arrow(source, f"{target}[{labels}]")
    return write_arrow(f"{source}[{labels}]", target)


def observing_groups(model: Model, observe: Mapping[str, str | None]) -> dict[str, str | None]:
    """A series that is named after a group observes that group, unless it has labels already."""
    from seasonal_jax.data.cells.vocabulary import TOTAL_WORDS, mentions

    axes, found = model._axes(), dict(observe)
    if not (axes and isinstance(model, FlowModel)):
        return found
    structure, by_group = Structure.of(model), set()
    plain = {name: str(text or "cases") for name, text in observe.items() if "[" not in str(text)}
    for name, text in plain.items():
        if group := group_named(axes, name):
            parts = split_outside_brackets(text.replace("→", "->"), "+")
            with error_prefix(f"the series {name!r}: "):
                found[name] = " + ".join(_labelled(structure, part, group) for part in parts)
            by_group.add(text)
    for name, text in plain.items():
        # Else it would be fitted to the total of all groups, unnoticed.
        if text in by_group and found[name] == observe[name] and not mentions(name, TOTAL_WORDS):
            raise InputError(
                f"the series {name!r} is no group of the model, as the others are; name it after "
                f'one, call it "total", or have it observe "cases[{axes[0].labels[0]}]" or the like'
            )
    return found
