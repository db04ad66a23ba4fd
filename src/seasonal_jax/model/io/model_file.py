"""A model from the text of a model file, and the text from a model."""

import os
from pathlib import Path
from typing import Any

from seasonal_jax.errors import InputError, error_prefix
from seasonal_jax.files import as_path
from seasonal_jax.model.base import TIMES, Model
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import Pulse
from seasonal_jax.model.groups.axes import GroupAxis, read_axes
from seasonal_jax.model.io import values
from seasonal_jax.model.io.class_to_equations import equations_of
from seasonal_jax.model.io.compartment_file import KINDS, Equations, FileModel, Named
from seasonal_jax.model.io.expressions import NAME, Expression
from seasonal_jax.model.io.groups.equations import check_last_groups
from seasonal_jax.model.io.groups.parameters import ParameterReader, is_by_group, write_by_group
from seasonal_jax.model.io.noise_table import read_noise, with_noise, write_noise
from seasonal_jax.model.io.read_equations import read_equations, read_renewal
from seasonal_jax.model.io.renewal_file import FileEpidemic, FileRenewal, RenewalEquation
from seasonal_jax.model.io.toml import parse_toml, read_text, toml_key, write_toml
from seasonal_jax.model.noise.terms import NOISE, noise_of

FORMAT = 1
MAX_COMPARTMENTS = 200
MAX_ENTRIES = 1000  # of flows, of parameters and of definitions

_SETTINGS = ("format", *TIMES, "infected", "cases", "population")
_NAMING = ("parameters", "initial", "definitions")  # the tables whose keys are names
_TABLES = (
    "groups",
    "parameters",
    "definitions",
    "initial",
    *(kind.table for kind in KINDS),
    NOISE,
    "renewal",
)


def read_model(path: str | os.PathLike[str]) -> Model:
    source = os.fspath(path)
    with error_prefix(f"{source}: "):
        text = read_text(path)
    return parse_model(text, source, as_path(path).parent)


def parse_model(text: str, source: str = "model", folder: Path | None = None) -> Model:
    """The model that the text of a file describes. Messages name `source` as the file.

    The tables that it names lie in `folder`. Without one it may name none.
    """
    with error_prefix(f"{source}: "):
        document = parse_toml(text)
        if not document:
            raise InputError("is empty; `seasonal-jax models sir` prints a file to start from")
        version = document.get("format", FORMAT)
        if version != FORMAT or isinstance(version, bool):
            raise InputError(
                f"format is {version!r:.20}, but this version of seasonal-jax reads format "
                f"{FORMAT}; upgrade it, or write format = {FORMAT}"
            )
        _check_settings(document)
        _check_tables(document)
        times = _times(document)
        _name_contact(document)
        _name_initial_sizes(document)
        parameters, reader = {}, ParameterReader(read_axes(document.get("groups", {})), folder)
        own = {name for table in _NAMING for name in document.get(table, ())}
        for name, value in document.get("parameters", {}).items():
            with error_prefix(f"[parameters] {name:.40}: "):
                if isinstance(value, str) and set(Expression.parse(value, own=own).names) - {"pi"}:
                    advice = "move a formula to [definitions]"
                    raise InputError(f"{value!r:.60} is not a number; {advice}")
                parameters[name] = reader.read(name, value)
            values.warn_of_peak(f"{source}: [parameters] {name:.40}", parameters[name])
        _check_names(document)
        if "renewal" in document:
            equations = read_renewal(document, source)
        else:
            equations = read_equations(document, source, reader)
            check_last_groups(equations.extended, parameters)
        noise = read_noise(document.get(NOISE, {}))
    if isinstance(equations, RenewalEquation):
        return (FileEpidemic if equations.outbreak else FileRenewal)(parameters, equations, **times)
    model = FileModel(parameters, equations, **times)
    Structure.of(model)
    return with_noise(model, noise) if noise.terms or noise.demographic else model


def _check_settings(document: dict[str, Any]) -> None:
    for key, value in document.items():
        try:
            values.check_keys([key], (*_SETTINGS, *_TABLES))
        except InputError as error:
            if isinstance(value, int | float) or (isinstance(value, dict) and "mean" in value):
                raise InputError(f"{error} (a parameter goes under [parameters])") from None
            raise


def _check_tables(document: dict[str, Any]) -> None:
    for name in _TABLES:
        if not isinstance(document.get(name, {}), dict):
            raise InputError(f"{name} must be a table; start it with the line [{name}]")
    for what, tables, limit in (
        ("compartments", ["initial"], MAX_COMPARTMENTS),
        ("flows", [kind.table for kind in KINDS], MAX_ENTRIES),
        ("parameters", ["parameters"], MAX_ENTRIES),
        ("definitions", ["definitions"], MAX_ENTRIES),
    ):
        if sum(len(document.get(table, ())) for table in tables) > limit:
            raise InputError(
                f"has more than the limit of {limit} {what}; write those that are alike once, "
                "with [groups] or stages"
            )
    tables = {name: document.get(name, {}) for name in _TABLES}
    tables |= {
        f"groups.{name:.70}": x for name, x in tables["groups"].items() if isinstance(x, dict)
    }
    for table, entries in tables.items():
        for key, value in entries.items():
            # After a [table] line, TOML puts every key in that table.
            if key in ("period", "start") or (key in _SETTINGS and isinstance(value, list)):
                raise InputError(
                    f"[{table}] {key}: this is a setting of the model; move it above the first "
                    "[table], or choose another name"
                )


def _times(document: dict[str, Any]) -> dict[str, float]:
    if "period" not in document:
        raise InputError(
            "period is missing; give the length of the seasonal cycle in the unit that the rates "
            "use, such as period = 365 for days or period = 1 for years"
        )
    times = {}
    for name in filter(document.__contains__, TIMES):
        with error_prefix(f"{name}: "):
            times[name] = values.read_number(document[name])
    return times


def _name_contact(document: dict[str, Any]) -> None:
    """A number or season written as the contact becomes the parameter `contact`."""
    renewal, parameters = document.get("renewal", {}), document.setdefault("parameters", {})
    if not isinstance(renewal.get("contact", ""), str):
        if "contact" in parameters:
            raise InputError('[renewal] contact is also in [parameters]; write contact = "contact"')
        parameters["contact"], renewal["contact"] = renewal["contact"], "contact"


def _name_initial_sizes(document: dict[str, Any]) -> None:
    """Sizes by group that are written in [initial] become a parameter, such as `initial_I`."""
    for name, size in document.get("initial", {}).items():
        if is_by_group(size) and f"initial_{name}" not in document["parameters"]:
            document["initial"][name] = f"initial_{name}"
            document["parameters"][f"initial_{name}"] = size


def _check_names(document: dict[str, Any]) -> None:
    taken = {"t": "the time"} | ({"year": "a setting"} if "year" in document else {})
    for table in _NAMING:
        for name in document.get(table, ()):
            if not NAME.fullmatch(name) or len(name) > 64:
                raise InputError(
                    f"[{table}] {name!r:.70} is not a name; use up to 64 letters, digits and _, "
                    "starting with a letter"
                )
            if name in taken:
                raise InputError(f"[{table}] {name}: that is already {taken[name]}; rename it")
            taken[name] = f"a name in [{table}]"


def model_text(model: Model) -> str | None:
    """A file that loads as this model, at its present values; None if no file can state it.

    A renewal class has a file if it gives its `[renewal]` table as `renewal_table`.
    """
    if isinstance(model, FileRenewal):
        names, tables = model._equations.parameters, _renewal_tables(model._equations)
    elif table := vars(type(model)).get("renewal_table"):
        names, tables = [name for name in model.children() if name not in TIMES], {"renewal": table}
    elif equations := equations_of(model):
        names, tables = equations.parameters, _compartment_tables(equations)
    else:
        return None
    if noise := noise_of(model):
        names, tables = [x for x in names if x != NOISE], tables | {NOISE: write_noise(noise)}
    document: dict[str, Any] = {"format": FORMAT} | {name: getattr(model, name) for name in TIMES}
    document |= {f"groups.{toml_key(axis.name)}": _axis_table(axis) for axis in model._axes()}
    document["parameters"] = {}
    for name in names:
        with error_prefix(f"{model.where}{name}: "):
            value, axes = model.get(name), model._axes_of(name)
            written = write_by_group(value, axes) if axes else values.write_parameter(value)
            document["parameters"][name] = written
    return write_toml({key: item for key, item in (document | tables).items() if item is not None})


def _axis_table(axis: GroupAxis) -> dict[str, Any]:
    moves = dict(axis.moves)
    table = {"compartments": axis.compartments, "moves": moves.get(None, moves)}
    return {"labels": axis.labels} | {key: item for key, item in table.items() if item}


def _compartment_tables(equations: Equations) -> dict[str, Any]:
    flows: dict[str, Any] = {kind.table: {} for kind in KINDS}
    for index, (kind, arrow, rate) in enumerate(equations.flows):
        options = equations.extended.options_of(index, lambda date: date.text)
        if kind is Pulse:
            dates = {key: texts if texts[1:] else texts[0] for key, texts in options.items()}
            flows[kind.table].setdefault(arrow, []).append({"amount": rate.text} | dates)
        else:
            flows[kind.table][arrow] = {"rate": rate.text} | options if options else rate.text
    flows[Pulse.table] = {key: x if x[1:] else x[0] for key, x in flows[Pulse.table].items()}
    return {
        "infected": equations.infected,
        "cases": equations.cases,
        "population": equations.population and equations.population.text,
        "definitions": _texts(equations.definitions),
        "initial": _texts(equations.initial),
        **flows,
    }


def _renewal_tables(equation: RenewalEquation) -> dict[str, Any]:
    table = _texts((("contact", equation.contact), ("kernel", equation.kernel), *equation.outbreak))
    listed = {"compartments": _texts(equation.compartments)} if equation.compartments else {}
    return {"definitions": _texts(equation.definitions), "renewal": table | listed}


def _texts(named: Named) -> dict[str, str]:
    return {name: expression.text for name, expression in named}
