"""Options for reading case files and drivers, shared by the commands that take them."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from seasonal_jax.cli.output.printing import note
from seasonal_jax.data.cells.options import CHOICES, ReadOptions, flag
from seasonal_jax.errors import InputError, suggest

if TYPE_CHECKING:
    import pandas as pd

Command = Callable[..., Any]


def _takes(metavar: str, text: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, **settings}


_OPTIONS: dict[str, dict[str, Any]] = {
    "column": _takes("NAME", "The column of counts; a row's label where dates run across."),
    "where": _takes("COLUMN=VALUE", "Keep only these rows. Repeatable.", multiple=True),
    "weeks": {"help": "The calendar of week numbers. ISO, unless the file shows otherwise."},
    "since": _takes("DATE", "Keep the rows that start on or after this date or time."),
    "until": _takes("DATE", "Keep the rows that start on or before this date or time."),
    "date_column": _takes("NAME", "The column that dates the rows."),
    "date_order": {"help": "The order of day, month and year in 01/02/2024."},
    "dates_mark": {"help": "Whether a date is the first or the last day of its row."},
    "year": _takes("YEAR", "The year of the oldest row, where the file has none.", type=int),
    "row_length": _takes("DAYS", "How long every row lasts, in days or model time.", type=float),
    "tally": {"help": "Count one case a row (or add up --column) by this unit."},
    "cumulative": {"help": "The values are running totals.", "is_flag": True},
    "duplicates": {"help": "What to do with rows that share a date."},
    "negatives": {"help": "What to do with negative counts; subtract corrects earlier rows."},
    "gaps": {"help": "What absent rows and empty cells mean. Missing by default."},
    "dashes": {"help": "What a dash means."},
    "scale": _takes("FACTOR", "Multiply the values, to turn rates into counts.", type=float),
    "fractional": {"help": "Keep values that are not whole numbers.", "is_flag": True},
    "decimal": {"help": "The decimal mark."},
    "sheet": _takes("NAME", "The sheet of a workbook."),
    "encoding": _takes("NAME", "The encoding of a text file, such as cp1250."),
}
_DRIVERS = {
    "season": "Read a parameter's season from a file: vectors=survey.csv,column=females.",
    "covariate": "Read a parameter that does not repeat: births=b.csv,column=n,where=town=Leeds.",
}


def case_options(command: Command) -> Command:
    """Every option of `read_cases`, passed to the command as one dict, `reading`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> Any:
        reading = {name: given.pop(f"reading_{name}") for name in _OPTIONS}
        chosen = {name: value for name, value in reading.items() if value not in (None, ())}
        return command(**given, reading=chosen)

    for name, settings in reversed(_OPTIONS.items()):
        kind: Any = {"type": click.Choice(CHOICES[name], False)} if name in CHOICES else {}
        gathered = click.option(flag(name), f"reading_{name}", **settings | kind)(gathered)
    return gathered


def load_cases(path: str, reading: Mapping[str, Any]) -> "pd.DataFrame":
    """Read a case file, and print the assumptions made."""
    from seasonal_jax.data.cases import read_cases

    cases = read_cases(path, **reading)
    for message in cases.attrs["notes"]:
        note(message)
    return cases


def driver_options(command: Command) -> Command:
    """`--season` and `--covariate`, passed to the command as one list, `drivers`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> Any:
        drivers = [(kind, text) for kind in _DRIVERS for text in given.pop(f"driver_{kind}")]
        return command(**given, drivers=drivers)

    for kind, text in reversed(_DRIVERS.items()):
        settings = _takes("NAME=FILE[,OPTION=VALUE]...", text, multiple=True)
        gathered = click.option(f"--{kind}", f"driver_{kind}", **settings)(gathered)
    return gathered


def load_drivers(
    drivers: Sequence[tuple[str, str]],
    *,
    year: float,
    first_year: int | None = None,
    period: float | None = None,
) -> dict[str, Any]:
    """The changes for `model.replace`; prints the assumptions made.

    `year` is a year's length in model time, and `period` the model's if that is not a year.
    Time 0 is 1 January of `first_year`, by default the year in which the first dated covariate
    begins.
    """
    if not drivers:
        return {}
    from seasonal_jax.data.covariates import as_covariate, as_season, read_points
    from seasonal_jax.data.tables.sources import naming

    period = float(year if period is None else period)
    changes = {}
    for kind, text in drivers:
        name, path, reading = _parse_driver(kind, text)
        if name in changes:
            raise InputError(f"{name} is read from two files; give it one --season or --covariate")
        with naming(path):
            points = read_points(path, reading, repeats=kind == "season")
            if kind == "covariate":
                first_year = first_year or points.first_year
                changes[name] = as_covariate(points, float(year), first_year, reading)
            elif points.dated and period != float(year):
                raise InputError(
                    "dates give a yearly season, but the model's period is not its year; "
                    "give the rows in model time, under the heading 'time'"
                )
            else:
                changes[name] = as_season(points, period, reading)
        for message in reading.notes:
            note(f"{name}: {message}")
    return changes


def driver_files(drivers: Sequence[tuple[str, str]]) -> list[str]:
    return [_parse_driver(kind, text)[1] for kind, text in drivers]


def _parse_driver(kind: str, text: str) -> tuple[str, str, ReadOptions]:
    name, _, rest = text.partition("=")
    path, *settings = re.split(r",\s*(?=[a-z_-]+=)", rest)
    if not name.strip() or not path:
        raise InputError(f"--{kind} takes NAME=FILE[,OPTION=VALUE]..., not {text!r}")
    from seasonal_jax.data.covariates import OPTIONS

    known = {flag(option).removeprefix("--"): option for option in OPTIONS}
    options: dict[str, Any] = {"where": []}
    for setting in settings:
        key, _, value = setting.partition("=")
        option = known.get(key.replace("_", "-"))
        if option is None:
            raise InputError(f"--{kind} has no option {key!r}; {suggest(key, known)}")
        try:
            parsed = _OPTIONS[option].get("type", str)(value)
        except ValueError:
            raise InputError(f"--{kind}: {key} must be a number, not {value!r}") from None
        options[option] = [*options["where"], parsed] if option == "where" else parsed
    return name.strip(), path, ReadOptions(**options)
