"""What a user should know of how a file's tables and contact matrices were understood."""

import numpy as np

from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.flow_graph import Structure, initial_state
from seasonal_jax.model.groups.axes import GroupAxis
from seasonal_jax.model.io.compartment_file import FileModel
from seasonal_jax.model.seasons import Season

# Surveys that have not been made reciprocal miss by about a tenth.
_FAR = 0.2


def files_of(model: Model) -> tuple[str, ...]:
    return model._equations.extended.files if isinstance(model, FileModel) else ()


def notes_on(model: Model) -> list[str]:
    if not isinstance(model, FileModel):
        return []
    notes = list(model._equations.extended.notes)
    for name, of_shares in dict(model._equations.extended.contacts).items():
        axes = model._axes_of(name)
        if len(axes) == 2 and axes[0] == axes[1]:
            notes.append(
                f"{name}: each row is the group that is infected, and each column the group that "
                f"infects{_reciprocity(model, name, axes[0], of_shares)}"
            )
    return notes


def _people(model: FileModel, axis: GroupAxis) -> np.ndarray:
    structure = Structure.of(model)
    names = [name for name in structure.hosts if axis.holds(name)]
    y = initial_state(model, structure.layout)
    return np.asarray(structure.layout.pooled(y, names, (axis.name,))) if names else np.zeros(1)


def _imbalance(contacts: np.ndarray) -> float:
    """The largest share of one group's contacts with others that those do not return."""
    between = abs(contacts - np.diag(np.diag(contacts)))
    both = (between + between.T).sum(axis=1)
    return float(np.max(abs(between - between.T).sum(axis=1) / np.where(both > 0, both, 1.0)))


def _reciprocity(model: FileModel, name: str, axis: GroupAxis, of_shares: bool) -> str:
    """Applied to shares infected, a matrix holds contacts per person; to numbers, per pair."""
    value = model.get(name)
    matrix = np.asarray(value.average() if isinstance(value, Season) else value)
    people = _people(model, axis) if of_shares else np.ones(axis.size)
    if matrix.ndim != 2 or not people.all():
        return ""
    totals = people[:, None] * matrix
    if _imbalance(totals) <= _FAR:
        return ""
    row, column = np.unravel_index(np.argmax(totals - totals.T), totals.shape)
    a, b = axis.labels[row], axis.labels[column]
    swapped = _imbalance(people[:, None] * matrix.T) <= _FAR
    return (
        f". It is far from reciprocal: {a!r} has {totals[row, column]:.3g} contacts with {b!r}"
        f"{' in all' * of_shares}, and {b!r} has {totals[column, row]:.3g} with {a!r}; "
        + (
            "its transpose is reciprocal, so swap rows and columns"
            if swapped
            else "check that this is meant"
        )
    )
