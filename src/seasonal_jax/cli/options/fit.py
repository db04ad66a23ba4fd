"""What commands that fit share: the arguments that define a likelihood, and those of the search."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import case_options, driver_options, load_drivers
from seasonal_jax.cli.options.common import model_options, parse_assignments, parse_moment
from seasonal_jax.cli.output.printing import note
from seasonal_jax.errors import InputError

Command = Callable[..., Any]


def _repeatable(flag: str, metavar: str, text: str) -> Callable[[Command], Command]:
    return click.option(flag, metavar=metavar, multiple=True, help=text)


_PROBLEM = [
    model_options,
    click.argument("data", nargs=-1, required=True),
    _repeatable("--free", "NAME,...", "The parameters to estimate; `reporting` may be one."),
    _repeatable("--bound", "NAME=LOW:HIGH", "Bound a free parameter; an end may be empty."),
    click.option("--start", metavar="DATE", help="When the run begins.  [default: the first row]"),
    _repeatable("--observe", "[SERIES=]WHAT", 'A flow such as "I -> D", or a compartment.'),
    _repeatable("--likelihood", "[SERIES=]NAME", "negative-binomial, poisson or gaussian."),
    _repeatable("--serosurvey", "DATE=POSITIVE/TESTED", "Add a serosurvey; @SERIES may follow."),
    click.option(
        "--series",
        metavar="[COLUMN=]A,B",
        help="Fit several series of one file: these columns, or these values of COLUMN.",
    ),
    _repeatable("--separate", "NAME,...", "Parameters to estimate for each series by itself."),
    case_options,
    driver_options,
]

_SEARCH = {
    "profile": {"is_flag": True, "help": "Take every interval from the profile likelihood."},
    "intervals/--no-intervals": {"default": True, "help": "Without them a fit ends sooner."},
    "starts": {"type": int, "help": "How many searches.  [default: 8 to 32, until two agree]"},
    "seed": {"type": int, "default": 0, "help": "Of the random numbers.  [default: 0]"},
    "optimiser": {"type": click.Choice(["lbfgs", "adam"]), "default": "lbfgs"},
}


@dataclasses.dataclass(frozen=True)
class ProblemOptions:
    """The options as they were typed. Nothing is read until `arguments` is called."""

    model: str
    changes: Sequence[str]
    data: Sequence[str]
    free: Sequence[str]
    bound: Sequence[str]
    start: str | None
    observe: Sequence[str]
    likelihood: Sequence[str]
    serosurvey: Sequence[str]
    series: str | None
    separate: Sequence[str]
    reading: Mapping[str, Any]
    drivers: Sequence[tuple[str, str]]

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that `fit` and `log_likelihood` share. Prints the files' notes."""
        from seasonal_jax.catalog.load import find_model
        from seasonal_jax.inference.likelihood.specification import first_year

        model, values = find_model(self.model), parse_assignments(self.changes)
        tables = self._tables()
        times = model.replace({key: values[key] for key in ("period", "year") if key in values})
        drivers = load_drivers(
            self.drivers,
            year=times.period if times.year is None else times.year,
            first_year=first_year(tables.values()),
            period=times.period,
        )
        return {
            "model": model.replace(drivers),
            "cases": tables,
            "free": self.free,
            "separate": self.separate,
            "values": values,
            "bounds": dict(map(_bound, self.bound)),
            "observe": _by_series(self.observe, tables),
            "likelihood": _by_series(self.likelihood, tables),
            "start": None if self.start is None else parse_moment(self.start, "--start"),
            "serosurveys": list(map(_serosurvey, self.serosurvey)),
        }

    def _tables(self) -> dict[str, Any]:
        from seasonal_jax.data.cases import read_cases
        from seasonal_jax.inference.likelihood.specification import ONLY_SERIES

        if self.series is None:
            names = [Path(path).stem for path in self.data] if self.data[1:] else [ONLY_SERIES]
            sources = [(path, self.reading) for path in self.data]
        elif self.data[1:]:
            raise InputError("--series splits one file; with several files, each is a series")
        else:
            column, _, labels = self.series.rpartition("=")
            names = [label.strip() for label in labels.split(",")]
            if not column and "column" in self.reading:
                raise InputError("--series A,B names columns, so leave out --column")
            where = self.reading.get("where", ())
            choices = [
                {"where": [*where, f"{column}={name}"]} if column else {"column": name}
                for name in names
            ]
            sources = [(self.data[0], {**self.reading, **choice}) for choice in choices]
        if len(set(names)) < len(names):
            raise InputError(f"two series have the same name ({', '.join(names)}); rename one")
        for path in self.data:
            if path.startswith("example:"):
                note(f"{path} is simulated, and not surveillance data")
        tables = {
            name: read_cases(path, **reading)
            for name, (path, reading) in zip(names, sources, strict=True)
        }
        notes = {name: table.attrs["notes"] for name, table in tables.items()}
        for text in dict.fromkeys(text for own in notes.values() for text in own):
            whose = [name for name, own in notes.items() if text in own]
            note(text if whose == names else f"{', '.join(whose)}: {text}")
        return tables


def problem_options(command: Command) -> Command:
    """MODEL, DATA and all that defines the likelihood, as one `ProblemOptions`, `problem`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> Any:
        own = {field.name: given.pop(field.name) for field in dataclasses.fields(ProblemOptions)}
        return command(**given, problem=ProblemOptions(**own))

    return functools.reduce(lambda inner, add: add(inner), reversed(_PROBLEM), gathered)


def search_options(command: Command) -> Command:
    """The options of the search, passed as `search`: a dict of keyword arguments of `fit`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> Any:
        names = [flags.partition("/")[0] for flags in _SEARCH]
        search = {name: given.pop(name) for name in names}
        return command(**given, search=search)

    for name, settings in reversed(_SEARCH.items()):
        gathered = click.option(f"--{name}", **settings)(gathered)
    return gathered


def _bound(text: str) -> tuple[str, tuple[Any, Any]]:
    name, _, ends = text.rpartition("=")
    if not name.strip() or ends.count(":") != 1:
        raise InputError(f"--bound {text!r:.60}: write NAME=LOW:HIGH, such as gamma=20:100")
    infinite = {"": None, "inf": math.inf, "-inf": -math.inf}
    low, high = (
        infinite[end] if end in infinite else parse_moment(end, "--bound")
        for end in map(str.strip, ends.split(":"))
    )
    return name.strip(), (low, high)


def _by_series(texts: Sequence[str], names: Mapping[str, Any]) -> dict[str, str]:
    chosen: dict[str, str] = {}
    for text in sorted(texts, key=lambda text: "=" in text):
        series, _, value = text.rpartition("=")
        chosen |= dict.fromkeys([series.strip()] if series else names, value.strip())
    return chosen


def _serosurvey(text: str) -> Any:
    from seasonal_jax.inference.likelihood.specification import Serosurvey

    found = re.fullmatch(r"([^=]+)=\s*(\d{1,12})\s*/\s*(\d{1,12})\s*(?:@(.+))?", text)
    if not found:
        raise InputError(
            f"--serosurvey {text!r:.60}: write DATE=POSITIVE/TESTED, such as 2025-06-01=66/100"
        )
    return Serosurvey(
        parse_moment(found[1], "--serosurvey"), int(found[2]), int(found[3]), series=found[4]
    )
