"""The equations of a model file: its expressions, each checked against the names it may use."""

import dataclasses
import datetime
import functools
from collections.abc import Callable, Collection
from typing import Any

from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.model.arguments import whole_number
from seasonal_jax.model.base import TIMES
from seasonal_jax.model.compartments.flows import Flow, Pulse, Transition, parse_arrow, write_arrow
from seasonal_jax.model.compartments.pulses import MAX_DATES
from seasonal_jax.model.groups.axes import MAX_ERLANG_STAGES
from seasonal_jax.model.io.compartment_file import KINDS, Equations, Named
from seasonal_jax.model.io.expressions import DATE, Expression
from seasonal_jax.model.io.groups.equations import with_axes
from seasonal_jax.model.io.groups.parameters import ParameterReader, is_by_group
from seasonal_jax.model.io.renewal_file import HOSTS, MAX_STAGES, RenewalEquation
from seasonal_jax.model.io.values import check_keys, read_number
from seasonal_jax.model.renewal.kernels import KERNELS

MAX_STEPS = 50_000  # numbers, names and operations in all expressions together
# The keys that a [renewal] table needs, each with an example.
_REQUIRED = {"contact": "beta", "kernel": "exponential(gamma)"}


def read_equations(document: dict[str, Any], source: str, reader: ParameterReader) -> Equations:
    if not document.get("initial"):
        raise InputError("[initial] is missing; list every compartment there, with its size")
    parameters = tuple(document.get("parameters", ()))
    fixed = [*parameters, "t", "period", "pi"]
    known = [*fixed, *document["initial"]]
    parse = functools.partial(_expression, groups=bool(reader.axes))
    definitions = _definitions(document, known, parse)
    known += dict(definitions)
    for name, expression in definitions:
        if set(fixed).issuperset(expression.names):
            fixed.append(name)
    varying = dict.fromkeys(known, "changes with the compartments; use parameters and numbers here")
    initial = tuple(
        (name, parse(value, f"[initial] {name}", fixed, varying))
        for name, value in document["initial"].items()
    )
    flows, options = [], []
    for kind in KINDS:
        for key, value in document.get(kind.table, {}).items():
            with error_prefix(f"[{kind.table}] "):
                arrow = write_arrow(*parse_arrow(key[:1000]))
            where = f'[{kind.table}] "{arrow}"'
            if kind is Pulse:
                # One arrow may have a list of pulses, each with its own amount.
                for table in value if isinstance(value, list) and value else [value]:
                    with error_prefix(f"{where}: "):
                        amount, key, dates = _amount_and_dates(table)
                    flows.append((kind, arrow, parse(amount, f"{where}: amount", known)))
                    dates = tuple(parse(x, f"{where}: {key}", fixed, varying) for x in dates)
                    options.append(((key, dates),))
                continue
            if any(flow[:2] == (kind, arrow) for flow in flows):
                raise InputError(f"{where} is there twice; add up the two rates")
            with error_prefix(f"{where}: "):
                rate, own = _rate_and_options(kind, value)
            flows.append((kind, arrow, parse(rate, where, known)))
            options.append(own)
    population = document.get("population")
    equations = Equations(
        parameters,
        definitions,
        initial,
        tuple(flows),
        _compartments(document, "infected") or (),
        _compartments(document, "cases"),
        None if population is None else parse(population, "population", known),
        source,
    )
    _check_steps([*equations.dynamic, *dict(initial).values()])
    if not (reader.axes or any(options)):
        return equations
    extended = dataclasses.replace(
        equations.extended,
        options=tuple(options),
        axes=reader.axes,
        by=tuple(reader.by.items()),
        files=tuple(reader.files),
        notes=tuple(reader.notes),
    )
    return with_axes(extended, lambda text, key: parse(text, key, known))


def _rate_and_options(kind: type[Flow], value: Any) -> tuple[Any, tuple[tuple[str, Any], ...]]:
    """A flow is its rate, or a table of that and of its class's keyword arguments."""
    if not isinstance(value, dict) or not {"rate", "stages"} & set(value):
        return value, ()
    if "stages" in value and kind is not Transition:
        raise InputError("only a flow under [transitions] has stages; give them to the next flow")
    check_keys(value, ("rate", "stages"))
    if "rate" not in value:
        raise InputError('rate is missing; write { rate = "sigma * E", stages = 3 }')
    stages = whole_number(value.get("stages", 1), "stages", MAX_ERLANG_STAGES)
    return value["rate"], (("stages", stages),) * (stages > 1)


def _amount_and_dates(table: Any) -> tuple[Any, str, list[Any]]:
    """A pulse's amount, whether it has `phase` or `at`, and the dates under that key."""
    example = 'write { amount = "p * S", phase = 0.25 }, or at = TIME for a pulse that happens once'
    if not isinstance(table, dict):
        raise InputError(f"must be a table; {example}")
    check_keys(table, ("amount", "phase", "at"))
    if "amount" not in table or len(table) != 2:
        raise InputError(f"needs an amount, and one of phase and at; {example}")
    (key,) = table.keys() - {"amount"}
    dates = table[key] if isinstance(table[key], list) else [table[key]]
    if not 0 < len(dates) <= MAX_DATES:
        raise InputError(f"{key} must hold 1 to {MAX_DATES:,} dates, not {len(dates):,}")
    for date in dates:
        if isinstance(date, datetime.date) or (isinstance(date, str) and DATE.match(date)):
            unit = "a share of the period" if key == "phase" else "a time in the model's unit"
            raise InputError(f"{key} is a calendar date, {date!s:.30}; give {unit}")
    return table["amount"], key, dates


def _definitions(
    document: dict[str, Any], known: Collection[str], parse: Callable[..., Expression]
) -> Named:
    given, found, known = document.get("definitions", {}), [], list(known)
    later = dict.fromkeys(given, "must be defined on an earlier line")
    for name, value in given.items():
        found.append((name, parse(value, f"[definitions] {name}", known, later)))
        known.append(name)
    return tuple(found)


def read_renewal(document: dict[str, Any], source: str) -> RenewalEquation:
    for key in document:
        if key == "population":
            raise InputError("population belongs in [renewal]; move it there")
        if key not in ("format", *TIMES, "parameters", "definitions", "renewal"):
            raise InputError(f"{key} belongs to a compartment model; remove it, or [renewal]")
    parameters = tuple(document["parameters"])
    definitions = _definitions(document, [*parameters, "period", "pi"], _expression)
    known = [*parameters, "period", "pi", *dict(definitions)]
    table = document["renewal"]
    with error_prefix("[renewal] "):
        _check_renewal_table(table)

    def parse(value: Any, key: str) -> Expression:
        calls = () if key in ("contact", *HOSTS) else (*KERNELS, "convolve")
        return _expression(value, f"[renewal] {key}", known, calls=calls)

    contact, kernel = (parse(table[key], key) for key in _REQUIRED)
    outbreak = tuple((key, parse(table[key], key)) for key in (*HOSTS, "recovery") if key in table)
    listed = table.get("compartments", {}).items()
    states = tuple((name, parse(value, f"compartments.{name:.40}")) for name, value in listed)
    equation = RenewalEquation(parameters, definitions, contact, kernel, source, outbreak, states)
    _check_steps(equation.expressions)
    return equation


def _check_renewal_table(table: dict[str, Any]) -> None:
    check_keys(table, (*_REQUIRED, *HOSTS, "recovery", "compartments"))
    for key, example in _REQUIRED.items():
        if not isinstance(table.get(key), str):
            raise InputError(f'{key} must be an expression, such as {key} = "{example}"')
    if len(table) > len(_REQUIRED) and "introduced" not in table:
        raise InputError("introduced is missing; give the hosts infected at the start")
    listed = table.get("compartments", {})
    if not isinstance(listed, dict) or len(listed) > MAX_STAGES:
        raise InputError(
            f"compartments must be a table of up to {MAX_STAGES} kernels, such as "
            'compartments = { I = "window(duration)" }'
        )


def _check_steps(expressions: list[Expression]) -> None:
    if sum(len(expression.steps) for expression in expressions) > MAX_STEPS:
        raise InputError(f"its expressions have more than the limit of {MAX_STEPS} terms in all")


def _expression(
    value: Any,
    key: str,
    known: Collection[str],
    barred: dict[str, str] | None = None,
    calls: tuple[str, ...] = (),
    groups: bool = False,
) -> Expression:
    """`barred` says why a name that the file has, but `known` lacks, cannot be used."""
    with error_prefix(f"{key}: "):
        if is_by_group(value):
            raise InputError("numbers by group go in [parameters]; put them there, and name them")
        if isinstance(value, dict):
            raise InputError("must be a number or an expression; a season goes in [parameters]")
        text = value if isinstance(value, str) else repr(read_number(value))
        expression = Expression.parse(text, calls, {*known, *(barred or ())}, groups)
        for name in expression.names:
            if name not in known:
                if barred and name in barred:
                    raise InputError(f"{name!r} {barred[name]}")
                advice = suggest(name[:70], known)
                if not advice.endswith("?"):
                    advice = f"add it to [parameters] or [initial], or {advice}"
                raise InputError(f"unknown name {name!r:.70}; {advice}")
        return expression


def _compartments(document: dict[str, Any], key: str) -> tuple[str, ...] | None:
    if key not in document:
        return None
    names = [document[key]] if isinstance(document[key], str) else document[key]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f'{key} must be a list of compartments, such as ["I"]')
    return tuple(name[:70] for name in names)
