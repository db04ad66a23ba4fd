"""A file's equations with the axes of its groups worked into them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from seasonal_jax.errors import InputError, error_prefix
from seasonal_jax.model.compartments.flows import Infection, Pulse, parse_arrow
from seasonal_jax.model.compartments.layout import FlowEnd, flow_dims
from seasonal_jax.model.groups.axes import LAST_GROUP_AGES, GroupAxis, dims_by, first, second
from seasonal_jax.model.io.compartment_file import ExtendedEquations, StatedMove
from seasonal_jax.model.io.expressions import Expression
from seasonal_jax.model.io.groups.axis_inference import AxisScope


def with_axes(
    equations: ExtendedEquations, parse: Callable[[str, str], Expression]
) -> ExtendedEquations:
    """Every expression made to broadcast by name. `parse(text, key)` reads those of `moves`."""
    axes, scope, names = equations.axes, AxisScope(equations.axes), dict(equations.initial)
    for axis in axes:
        axis.check_compartments(names)
    for name, by in equations.by:
        scope.declare(name, dims_by(by), is_parameter=True)
    own = {name: FlowEnd.of(name, names, axes).dims for name in names}
    for name in names:
        scope.declare(name, own[name])

    definitions, initial, flows, moves, contacts = [], [], [], [], set()
    for name, expression in equations.definitions:
        with error_prefix(f"[definitions] {name}: "):
            term = scope.term(expression)
        scope.define(name, term)
        definitions.append((name, Expression(expression.text, term.steps)))
    for name, size in equations.initial:
        with error_prefix(f"[initial] {name}: "):
            steps = scope.fitted(scope.term(size), own[name], name)
        initial.append((name, Expression(size.text, steps)))
    for kind, arrow, rate in equations.flows:
        with error_prefix(f'[{kind.table}] "{arrow}": '):
            ends = [FlowEnd.of(end, names, axes) for end in parse_arrow(arrow) if end]
            term, known = scope.term(rate), all(end.name in names for end in ends)
            steps = scope.fitted(term, flow_dims(ends), "the flow") if known else term.steps
        flows.append((kind, arrow, Expression(rate.text, steps)))
        contacts |= term.matrices if kind is Infection else set()
    options = list(equations.options)
    for index, (kind, arrow, _) in enumerate(equations.flows):
        if kind is Pulse:
            ((key, dates),) = options[index]
            with error_prefix(f'[{kind.table}] "{arrow}": {key}: '):
                options[index] = ((key, tuple(_one_date(scope, date) for date in dates)),)
    for axis in axes:
        for name, text in axis.movers(names):
            rate = parse(text, f"{axis.where}moves")
            with error_prefix(f"{axis.where}moves: "):
                term = scope.term(rate)
                _check_move(axis, name, own[name], term.dims)
            moves.append(StatedMove(axis, name, term.dims, Expression(rate.text, term.steps)))
    if population := equations.population:
        with error_prefix("population: "):
            population = Expression(population.text, scope.term(population).steps)
    return dataclasses.replace(
        equations,
        definitions=tuple(definitions),
        initial=tuple(initial),
        flows=tuple(flows),
        options=tuple(options),
        moves=tuple(moves),
        population=population,
        contacts=tuple(sorted(contacts)),
    )


def _one_date(scope: AxisScope, date: Expression) -> Expression:
    term = scope.term(date)
    if term.dims:
        raise InputError(
            f"{date.text} is by {first(term.dims[0])}, and a pulse has one date for all groups; "
            "write a pulse for each label, and pick its date by that label"
        )
    return Expression(date.text, term.steps)


def _check_move(axis: GroupAxis, name: str, own: tuple[str, ...], dims: tuple[str, ...]) -> None:
    for dim in dims:
        if dim not in (*own, second(axis.name)):
            raise InputError(
                f"this mixes axes: the rate is {'twice ' * (dim != first(dim))}by {first(dim)}, "
                f'and {name} is not; give it by = "{axis.name}" for ageing, or by = '
                f'["{axis.name}", "{axis.name}"] for migration'
            )


def check_last_groups(equations: ExtendedEquations, parameters: dict[str, Any]) -> None:
    """Refuse at once what validation would refuse later, where the rate is a plain parameter."""
    for move in equations.moves:
        rate = parameters.get(move.rate.text)
        if move.by == (move.axis.name,) and isinstance(rate, np.ndarray) and rate[-1]:
            raise InputError(f"{move.axis.where}moves: {move.rate.text} {LAST_GROUP_AGES}")
