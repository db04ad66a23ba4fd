"""A model from the text of a model file, and the text from a model."""

import os
from typing import Any

from seasonal_jax.errors import InputError, error_prefix
from seasonal_jax.model.base import TIMES, Model
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.io import values
from seasonal_jax.model.io.class_to_equations import equations_of
from seasonal_jax.model.io.compartment_file import KINDS, Equations, FileModel, Named
from seasonal_jax.model.io.expressions import NAME, Expression
from seasonal_jax.model.io.read_equations import read_equations, read_renewal
from seasonal_jax.model.io.renewal_file import FileEpidemic, FileRenewal, RenewalEquation
from seasonal_jax.model.io.toml import parse_toml, read_text, write_toml

FORMAT = 1
MAX_COMPARTMENTS = 200
MAX_ENTRIES = 1000  # of flows, of parameters and of definitions

_SETTINGS = ("format", *TIMES, "infected", "cases", "population")
_NAMING = ("parameters", "initial", "definitions")  # the tables whose keys are names
_TABLES = ("parameters", "definitions", "initial", *(kind.table for kind in KINDS), "renewal")


def read_model(path: str | os.PathLike[str]) -> Model:
    source = os.fspath(path)
    with error_prefix(f"{source}: "):
        text = read_text(path)
    return parse_model(text, source)


def parse_model(text: str, source: str = "model") -> Model:
    """The model that the text of a file describes. Messages name `source` as the file."""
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
        parameters = {}
        own = {name for table in _NAMING for name in document.get(table, ())}
        for name, value in document.get("parameters", {}).items():
            with error_prefix(f"[parameters] {name:.40}: "):
                if isinstance(value, str) and set(Expression.parse(value, own=own).names) - {"pi"}:
                    advice = "move a formula to [definitions]"
                    raise InputError(f"{value!r:.60} is not a number; {advice}")
                parameters[name] = values.read_parameter(value)
            values.warn_of_peak(f"{source}: [parameters] {name:.40}", parameters[name])
        _check_names(document)
        equations = (read_renewal if "renewal" in document else read_equations)(document, source)
    if isinstance(equations, RenewalEquation):
        return (FileEpidemic if equations.outbreak else FileRenewal)(parameters, equations, **times)
    model = FileModel(parameters, equations, **times)
    Structure.of(model)
    return model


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
                f"has more than the limit of {limit} {what}; write a model of this size as a "
                "class with array compartments"
            )
    for table in _TABLES:
        for key, value in document.get(table, {}).items():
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
    document: dict[str, Any] = {"format": FORMAT} | {name: getattr(model, name) for name in TIMES}
    document["parameters"] = {}
    for name in names:
        with error_prefix(f"{model.where}{name}: "):
            document["parameters"][name] = values.write_parameter(model.get(name))
    return write_toml({key: item for key, item in (document | tables).items() if item is not None})


def _compartment_tables(equations: Equations) -> dict[str, Any]:
    return {
        "infected": equations.infected,
        "cases": equations.cases,
        "population": equations.population and equations.population.text,
        "definitions": _texts(equations.definitions),
        "initial": _texts(equations.initial),
        **{k.table: _texts(tuple(f[1:] for f in equations.flows if f[0] is k)) for k in KINDS},
    }


def _renewal_tables(equation: RenewalEquation) -> dict[str, Any]:
    table = _texts((("contact", equation.contact), ("kernel", equation.kernel), *equation.outbreak))
    listed = {"compartments": _texts(equation.compartments)} if equation.compartments else {}
    return {"definitions": _texts(equation.definitions), "renewal": table | listed}


def _texts(named: Named) -> dict[str, str]:
    return {name: expression.text for name, expression in named}
