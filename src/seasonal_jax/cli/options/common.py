"""Arguments and options that several commands share."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from seasonal_jax.cli.output.printing import note
from seasonal_jax.errors import InputError, error_prefix

F = TypeVar("F", bound=Callable[..., Any])

_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def writable(path: str | os.PathLike[str], option: str) -> Path:
    """Refuse an output that has nowhere to go, before the work is done."""
    if os.path.isdir(path) or not os.path.isdir(Path(path).parent):
        raise InputError(f"{option} {path}: give the name of a file in a folder that exists")
    return Path(path)


def spare_inputs(path: str | Path, option: str, inputs: Iterable[str | Path | None]) -> None:
    """Refuse an output that would replace one of the command's inputs."""
    for other in filter(None, inputs):
        # Where names ignore case, only `samefile` tells that two of them are one file.
        both = os.path.exists(path) and os.path.exists(other)
        if (
            os.path.samefile(path, other)
            if both
            else os.path.realpath(path) == os.path.realpath(other)
        ):
            raise InputError(f"{option} {path}: the command uses that file; name another")


def _figure_path(_: click.Context, __: click.Parameter, path: str | None) -> Path | None:
    if path is not None and Path(path).suffix.lower() not in _FIGURES:
        raise InputError(f"--plot {path}: end the name with one of {', '.join(_FIGURES)}")
    return None if path is None else writable(path, "--plot")


json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
plot_option = click.option(
    "--plot", metavar="FILE", callback=_figure_path, help="Draw a figure: .png, .pdf or .svg."
)
rtol_option = click.option("--rtol", type=float, help="The relative tolerance.  [default: 1e-8]")
seed_option = click.option("--seed", default=0, show_default=True, help="Of the random numbers.")
population_option = click.option(
    "--population", type=float, help="The number of hosts, for a model in fractions."
)
on_cycle_option = click.option(
    "--on-cycle",
    is_flag=True,
    help="Start on the disease-free cycle, with the infected of [initial].",
)
set_option = click.option(
    "--set",
    "changes",
    metavar="NAME=VALUE",
    multiple=True,
    help="Change a parameter, as in beta.amplitude=0.3 or mu=1/30. Repeatable.",
)


def model_options(command: F) -> F:
    """The argument MODEL and the option --set, passed as `model` and `changes`."""
    return click.argument("model")(set_option(command))


def parse_number(text: str, option: str) -> float:
    """A number, or arithmetic on numbers such as 365/7."""
    from seasonal_jax.model.io.expressions import constant

    with error_prefix(f"{option}: "):
        return constant(text)


def parse_moment(text: str, option: str) -> str | float:
    """A date as it is, or a model time."""
    text = text.strip()
    if re.match(r"\d+([-/.])\d+\1\d|\d{4}-", text):  # a date, perhaps misspelt, and no arithmetic
        return text
    return parse_number(text, option)


def parse_ends(text: str, option: str, form: str) -> tuple[float, float]:
    """Two numbers with a colon between them. `form` says how to write the option."""
    if text.count(":") != 1:
        raise InputError(f"{option}: write {form}")
    first, last = (parse_number(end, option) for end in text.split(":"))
    return first, last


def parse_span(text: str, option: str, form: str) -> tuple[str, tuple[float, float]]:
    """A parameter and two ends, as in gamma=40:60."""
    name, _, ends = text.partition("=")
    if not name.strip():
        raise InputError(f"{option}: write {form}")
    return name.strip(), parse_ends(ends, option, form)


def parse_assignments(assignments: Iterable[str], option: str = "--set") -> dict[str, Any]:
    """Each NAME=VALUE, where a value is a number, `[a, list]` or a season as in a model file."""
    from seasonal_jax.model.io.values import warn_of_peak

    values = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals and text):
            raise InputError(f"{option} {assignment!r:.60}: write NAME=VALUE, such as gamma=52")
        values.pop(name, None)  # the last one given is applied last
        with error_prefix(f"{option} {name}: "):
            values[name] = _value(text)
        warn_of_peak(f"{option} {name}", values[name])
    return values


def _value(text: str) -> Any:
    from seasonal_jax.model.io.toml import parse_toml
    from seasonal_jax.model.io.values import read_number, read_parameter

    if text[0] not in "[{":
        return read_number(text)
    value = parse_toml(f"value = {text}")["value"]
    return [read_number(x) for x in value] if isinstance(value, list) else read_parameter(value)


def load_model(
    model: str,
    changes: Iterable[str] | dict[str, Any] = (),
    drivers: Sequence[tuple[str, str]] = (),
) -> Any:
    """The model with its drivers, then its changes (parsed or not). Prints its cautions."""
    from seasonal_jax.catalog.load import CATALOG, find_model
    from seasonal_jax.cli.options.cases import load_drivers

    loaded = find_model(model)
    values = changes if isinstance(changes, dict) else parse_assignments(changes)
    if drivers:
        period = values.get("period", loaded.period)
        year = values.get("year", loaded.year or period)
        loaded = loaded.replace(load_drivers(drivers, year=year, period=period))
    elif model in CATALOG and not values:
        return loaded  # as published it needs no caution, and looking for one takes a compilation
    loaded = loaded.replace(values)
    for caution in loaded.cautions():
        note(caution, label="warning")
    return loaded
