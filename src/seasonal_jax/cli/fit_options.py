"""The arguments and options that `fit` and `backtest` share."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

import seasonal_jax as sj
from seasonal_jax.cli.case_options import (
    Assumptions,
    case_options,
    driver_options,
    load_drivers,
    take_drivers,
    take_read_options,
)
from seasonal_jax.cli.command import note_reading
from seasonal_jax.cli.options import (
    parsed_option,
    repeatable_option,
    seed_option,
    set_option,
    solver_option,
    stacked,
)
from seasonal_jax.cli.output import note
from seasonal_jax.cli.parsing import parse_assignments, parse_moment
from seasonal_jax.cli.python_model import named_model
from seasonal_jax.data.cells.options import counted
from seasonal_jax.errors import InputError, ModelWarning

fit_options = stacked(
    click.argument("model"),
    click.argument("data", nargs=-1, required=True),
    set_option,
    repeatable_option("--free", "NAME,...", "Parameters to estimate; `reporting` may be one."),
    repeatable_option(
        "--bound", "NAME=LOW:HIGH", "Bounds of a free parameter; an end may be empty."
    ),
    parsed_option("--start", "DATE", "Start of the run.  [default: the first row]", parse_moment),
    repeatable_option(
        "--observe", "[SERIES=]WHAT", 'Observed flow, such as "I -> D", or compartment.'
    ),
    repeatable_option(
        "--likelihood",
        "[SERIES=]NAME",
        "Observation model: negative-binomial, poisson, gaussian or lognormal.",
    ),
    repeatable_option(
        "--noise",
        "WHAT",
        'Estimate process noise on a parameter, a flow such as "S -> E" or reporting; or add '
        "demographic noise.",
    ),
    repeatable_option(
        "--serosurvey", "DATE=POSITIVE/TESTED", "Add a serosurvey; @SERIES may follow."
    ),
    click.option(
        "--series",
        metavar="[COLUMN=]A,B|AXIS",
        help="Fit several series of one file: these columns, these values of COLUMN, or each group "
        "of an axis such as age.",
    ),
    repeatable_option(
        "--separate", "NAME,...", "Parameters to estimate separately for each series."
    ),
    case_options,
    driver_options,
    click.option(
        "--starts", type=int, help="Multistart points.  [default: 8 to 32, until two agree]"
    ),
    seed_option,
    click.option(
        "--optimiser",
        type=click.Choice(["lbfgs", "adam"]),
        default="lbfgs",
        show_default=True,
        help="Optimisation algorithm.",
    ),
    solver_option,
)


def fit_arguments(options: dict[str, Any]) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The model, the table of each series and the keywords of `sj.fit`, from the options."""
    from seasonal_jax.inference.likelihood.specification import first_year

    loaded, values = named_model(options.pop("model")), parse_assignments(options.pop("changes"))
    bounds = dict(map(_parse_bound, options.pop("bound")))
    surveys = list(map(_parse_serosurvey, options.pop("serosurvey")))
    note_reading(loaded)
    paths, series = options.pop("data"), options.pop("series")
    tables, assumptions = read_series(loaded, paths, series, take_read_options(options))
    clock = loaded.replace({key: values[key] for key in ("period", "year") if key in values})
    drivers = load_drivers(
        take_drivers(options),
        year=clock.period if clock.year is None else clock.year,
        first_year=first_year(tables.values()),
        period=clock.period,
        earlier=assumptions,
    )
    options |= {key: _by_series(options[key], tables) for key in ("observe", "likelihood")}
    if not (options["free"] or options["separate"]):
        note("no parameter of the model is estimated; name some, as in --free a,b")
    options |= {"values": values, "bounds": bounds, "serosurveys": surveys}
    return loaded.replace(drivers), tables, options


def read_series(
    model: Any, paths: Sequence[str], series: str | None, options: dict[str, Any]
) -> tuple[dict[str, Any], Assumptions]:
    """Each series' table by name, and the files' notes."""
    from seasonal_jax.inference.likelihood.by_group import group_named, read_groups

    axes, names = (
        model._axes(),
        [name.strip() for name in (series or "").removesuffix("=").split(",")],
    )
    # One name that is no label is the axis itself, or the column of its labels.
    is_axis = set(names) <= {axis.name for axis in axes} or (
        bool(axes) and len(names) == 1 and "=" not in names[0] and not group_named(axes, names[0])
    )
    for path in paths:
        if path.startswith("example:"):
            note(f"{path} is simulated, and not surveillance data")
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        if series and is_axis and not paths[1:]:
            tables = read_groups(model, paths[0], ",".join(names), **options)
        else:
            tables = _read_listed(paths, series, options)
    notes, doubts = (_with_names(tables, key) for key in ("notes", "warnings"))
    return tables, Assumptions([_summary(tables)], notes, doubts)


def _with_names(tables: Mapping[str, Any], key: str) -> list[str]:
    messages, found = {name: table.attrs[key] for name, table in tables.items()}, []
    for text in dict.fromkeys(text for own in messages.values() for text in own):
        whose = [name for name, own in messages.items() if text in own]
        found.append(text if len(whose) == len(tables) else f"{', '.join(whose)}: {text}")
    return found


def _summary(tables: Mapping[str, Any]) -> str:
    own = list(tables.values())
    edges = [x for table in own for x in (table["start"].iloc[0], table["end"].iloc[-1])]
    dates = [x.date() for x in edges if hasattr(x, "date")]
    first, last = (str(pick(dates)) if dates else f"{pick(edges):g}" for pick in (min, max))
    total, missing = sum(x["cases"].sum() for x in own), sum(x["cases"].isna().sum() for x in own)
    return (
        f"read {total:.12g} cases in {counted(sum(map(len, own)), 'row')}"
        + f" of {len(own)} series" * (len(own) > 1)
        + f" from {first} to {last}"
        + f", {missing} missing" * bool(missing)
    )


def _read_listed(
    paths: Sequence[str], series: str | None, options: dict[str, Any]
) -> dict[str, Any]:
    from seasonal_jax.inference.likelihood.specification import ONLY_SERIES

    if series is None:
        names = [Path(path).stem for path in paths] if paths[1:] else [ONLY_SERIES]
        sources = [(path, options) for path in paths]
    elif paths[1:]:
        raise InputError("--series splits one file; with several files, each is a series")
    else:
        column, _, labels = series.rpartition("=")
        names = [label.strip() for label in labels.split(",")]
        if not column and "column" in options:
            raise InputError("--series A,B names columns, so leave out --column")
        where = options.get("where", ())
        choices = [{"where": [*where, f"{column}={x}"]} if column else {"column": x} for x in names]
        sources = [(paths[0], options | choice) for choice in choices]
    if len(set(names)) < len(names):
        raise InputError(f"two series have the same name ({', '.join(names)}); rename one")
    return {
        name: sj.read_cases(path, **own) for name, (path, own) in zip(names, sources, strict=True)
    }


def _parse_bound(text: str) -> tuple[str, tuple[Any, Any]]:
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
    for text in sorted(texts, key=lambda text: "=" in text.partition("[")[0]):
        series = text.partition("[")[0].rpartition("=")[0]
        value = text.removeprefix(f"{series}=")
        chosen |= dict.fromkeys([series.strip()] if series else names, value.strip())
    return chosen


def _parse_serosurvey(text: str) -> Any:
    found = re.fullmatch(r"([^=]+)=\s*(\d{1,12})\s*/\s*(\d{1,12})\s*(?:@(.+))?", text)
    if not found:
        raise InputError(
            f"--serosurvey {text!r:.60}: write DATE=POSITIVE/TESTED, such as 2025-06-01=66/100"
        )
    return sj.Serosurvey(
        parse_moment(found[1], "--serosurvey"), int(found[2]), int(found[3]), series=found[4]
    )
