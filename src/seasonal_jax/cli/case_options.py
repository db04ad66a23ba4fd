"""Options for reading case files, and drivers: seasons and covariates that come from files."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import click

from seasonal_jax.cli.options import repeatable_option, stacked
from seasonal_jax.cli.output import note
from seasonal_jax.data.cells.options import CHOICES, ReadOptions, counted, flag
from seasonal_jax.errors import InputError, suggest


def _takes(metavar: str, text: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, **settings}


_OPTIONS: dict[str, dict[str, Any]] = {
    "column": _takes("NAME", "Column of counts; in wide format, the row's label."),
    "where": _takes("COLUMN=VALUE", "Keep only these rows. Repeatable.", multiple=True),
    "weeks": {"help": "Epidemiological week system. ISO, unless the file shows otherwise."},
    "since": _takes("DATE", "Keep the rows that start on or after this date or time."),
    "until": _takes("DATE", "Keep the rows that start on or before this date or time."),
    "date_column": _takes("NAME", "Column of dates."),
    "date_order": {"help": "Order of day, month and year in 01/02/2024."},
    "dates_mark": {"help": "Whether a date is the first or the last day of its row."},
    "year": _takes("YEAR", "Year of the oldest row, where the file has none.", type=int),
    "row_length": _takes("DAYS", "Reporting interval, in days or model time.", type=float),
    "tally": {"help": "Aggregate a line list (or sum --column) by this unit."},
    "cumulative": {"help": "The counts are cumulative.", "is_flag": True},
    "duplicates": {"help": "What to do with rows that share a date."},
    "negatives": {"help": "What to do with negative counts; subtract corrects earlier rows."},
    "gaps": {"help": "What absent rows and empty cells mean. Missing by default."},
    "dashes": {"help": "What a dash in a cell means."},
    "batches": {"help": "Merge each report with the blank or zero rows before it, or keep them."},
    "scale": _takes("FACTOR", "Multiply the values, to turn rates into counts.", type=float),
    "fractional": {"help": "Keep values that are not whole numbers.", "is_flag": True},
    "decimal": {"help": "Decimal separator."},
    "sheet": _takes("NAME", "Sheet of a workbook, or file in a zip archive."),
    "encoding": _takes("NAME", "Text encoding, such as cp1250."),
    "as_of": _takes("COLUMN", "Column of publication dates, for counts that are revised."),
}
_VERBOSE = "seasonal_jax.verbose"
_DRIVER_FORM = "NAME=FILE[,OPTION=VALUE]..."
_DRIVERS = {
    "season": "Read seasonal forcing from a file: vectors=survey.csv,column=females.",
    "covariate": "Read a non-periodic covariate: births=b.csv,column=n,where=town=Leeds.",
}


def _case_option(name: str, settings: dict[str, Any]) -> Any:
    kind: Any = {"type": click.Choice(CHOICES[name], False)} if name in CHOICES else {}
    return click.option(flag(name), f"read_{name}", **settings | kind)


case_options = stacked(*(_case_option(*item) for item in _OPTIONS.items()))
driver_options = stacked(
    *(repeatable_option(f"--{kind}", _DRIVER_FORM, text) for kind, text in _DRIVERS.items()),
    click.option(
        "--verbose",
        is_flag=True,
        expose_value=False,
        callback=lambda context, _, value: context.meta.update({_VERBOSE: value}),
        help="List every assumption made in reading files.",
    ),
)


@dataclasses.dataclass
class Assumptions:
    """What was read from files, and how."""

    summaries: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)  # the doubtful ones among them

    def show(self) -> None:
        """One line, or with --verbose every note; then the warnings."""
        summary, routine = (
            "; ".join(self.summaries),
            [x for x in self.notes if x not in self.warnings],
        )
        if summary and routine and not is_verbose():
            summary, routine = (
                f"{summary}; --verbose lists {counted(len(routine), 'assumption')}",
                [],
            )
        for message in filter(None, [summary, *routine]):
            note(message)
        for message in self.warnings:
            note(message, label="warning")


def is_verbose() -> bool:
    context = click.get_current_context(silent=True)
    return context is None or bool(context.meta.get(_VERBOSE))


def take_read_options(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the `case_options` from a command's options, as arguments of `read_cases`."""
    given = {name: options.pop(f"read_{name}") for name in _OPTIONS}
    return {name: value for name, value in given.items() if value not in (None, ())}


def take_drivers(options: dict[str, Any]) -> list[tuple[str, str]]:
    """Remove the `driver_options` from a command's options, as pairs of a kind and its text."""
    return [(kind, text) for kind in _DRIVERS for text in options.pop(kind, ())]


def load_drivers(
    drivers: Sequence[tuple[str, str]],
    *,
    year: float,
    first_year: int | None = None,
    period: float | None = None,
    earlier: Assumptions | None = None,
) -> dict[str, Any]:
    """The changes for `model.replace`; prints the assumptions made, after any `earlier` ones.

    `year` is a year's length in model time, and `period` the model's if that is not a year.
    Time 0 is 1 January of `first_year`, by default the year in which the first dated covariate
    begins.
    """
    made = earlier or Assumptions()
    if not drivers:
        made.show()
        return {}
    from seasonal_jax.data.dates.days import format_time
    from seasonal_jax.data.tables.sources import name_in_errors
    from seasonal_jax.model.io.covariates import as_covariate, as_season, read_samples

    period = float(year if period is None else period)
    changes = {}
    for kind, text in drivers:
        name, path, options = _parse_driver(kind, text)
        if name in changes:
            raise InputError(f"{name} is read from two files; give it one --season or --covariate")
        with name_in_errors(path):
            points = read_samples(path, options, repeats=kind == "season")
            if kind == "covariate":
                first_year = first_year or points.first_year
                changes[name] = as_covariate(points, float(year), first_year, options)
            elif points.dated and period != float(year):
                raise InputError(
                    "dates give a yearly season, but the model's period is not its year; "
                    "give the rows in model time, under the heading 'time'"
                )
            else:
                changes[name] = as_season(points, period, options)
        first, last = (format_time(time, points.dated) for time in points.times[[0, -1]])
        dates = f" from {first} to {last}" * (kind == "covariate")
        made.summaries.append(f"{name} is {len(points.values)} values of {points.name!r}{dates}")
        made.notes += [f"{name}: {message}" for message in options.notes]
        made.warnings += [f"{name}: {message}" for message in options.warnings]
    made.show()
    return changes


def driver_files(drivers: Sequence[tuple[str, str]]) -> list[str]:
    return [_parse_driver(kind, text)[1] for kind, text in drivers]


def _parse_driver(kind: str, text: str) -> tuple[str, str, ReadOptions]:
    name, _, rest = text.partition("=")
    path, *settings = re.split(r",\s*(?=[a-z_-]+=)", rest)
    if not name.strip() or not path:
        raise InputError(f"--{kind} takes {_DRIVER_FORM}, not {text!r}")
    from seasonal_jax.model.io.covariates import OPTIONS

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
