"""The commands that fit a model, and those that start from a saved fit."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

import seasonal_jax as sj
from seasonal_jax.cli.case_options import (
    case_options,
    driver_options,
    load_drivers,
    take_drivers,
    take_read_options,
)
from seasonal_jax.cli.command import command, command_line, note_reading
from seasonal_jax.cli.options import (
    output_option,
    parsed_option,
    repeatable_option,
    seed_option,
    set_option,
    solver_option,
)
from seasonal_jax.cli.output import Output, note
from seasonal_jax.cli.parsing import parse_assignments, parse_moment, parse_number
from seasonal_jax.cli.python_model import named_model
from seasonal_jax.errors import InputError
from seasonal_jax.files import atomic_path, escape_formula

_report_option = output_option("--report", "Write a self-contained .html report.", ".html", ".htm")


def _output(result: Any, write: Any, status: int = 0) -> Output:
    """Of a fit, a posterior or a forecast."""
    from seasonal_jax.inference.display import as_json, as_text

    return Output(as_json(result), [as_text(result)], lambda: _draw(result), write, status)


def _draw(result: Any) -> Any:
    if isinstance(result, sj.Fit):
        from seasonal_jax.plot.fit import fit_figure as figure
    elif isinstance(result, sj.Posterior):
        from seasonal_jax.plot.posterior import posterior_figure as figure
    else:
        from seasonal_jax.plot.forecast import forecast_figure as figure
    return figure(result)  # pyright: ignore[reportArgumentType]


def _write_report(result: Any, path: Path | None, typed: str | None) -> None:
    if path:
        from seasonal_jax.plot.report import write_page

        write_page(result, path, typed)


@command()
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@set_option
@repeatable_option("--free", "NAME,...", "Parameters to estimate; `reporting` may be one.")
@repeatable_option("--bound", "NAME=LOW:HIGH", "Bounds of a free parameter; an end may be empty.")
@parsed_option("--start", "DATE", "Start of the run.  [default: the first row]", parse_moment)
@repeatable_option("--observe", "[SERIES=]WHAT", 'Observed flow, such as "I -> D", or compartment.')
@repeatable_option(
    "--likelihood", "[SERIES=]NAME", "Observation model: negative-binomial, poisson or gaussian."
)
@repeatable_option("--serosurvey", "DATE=POSITIVE/TESTED", "Add a serosurvey; @SERIES may follow.")
@click.option(
    "--series",
    metavar="[COLUMN=]A,B|AXIS",
    help="Fit several series of one file: these columns, these values of COLUMN, or each group of "
    "an axis such as age.",
)
@repeatable_option("--separate", "NAME,...", "Parameters to estimate separately for each series.")
@case_options
@driver_options
@click.option("--profile", is_flag=True, help="Use the profile likelihood for every interval.")
@click.option("--intervals/--no-intervals", default=True, help="Compute confidence intervals.")
@click.option("--starts", type=int, help="Multistart points.  [default: 8 to 32, until two agree]")
@seed_option
@click.option(
    "--optimiser",
    type=click.Choice(["lbfgs", "adam"]),
    default="lbfgs",
    show_default=True,
    help="Optimisation algorithm.",
)
@solver_option
@output_option("--save", "Save the fit as .json, for posterior, forecast and report.", ".json")
@_report_option
def fit(model: str, changes: Any, save: Path | None, report: Path | None, **options: Any) -> Output:
    """Fit a model to case counts by maximum likelihood.

    Prints the free parameters, R0 and the final size with 95% confidence intervals. DATA is a case
    file, or one for each series; example:chikungunya is a bundled, simulated one. --set also takes
    reporting, reporting_delay, background, dispersion, population (for a model in fractions) and
    NAME@SERIES. A fit that does not converge is printed without intervals, and the exit status
    is 1.
    """
    from seasonal_jax.inference.likelihood.specification import first_year

    loaded, values = named_model(model), parse_assignments(changes)
    bounds = dict(map(_parse_bound, options.pop("bound")))
    surveys = list(map(_parse_serosurvey, options.pop("serosurvey")))
    note_reading(loaded)
    paths, series = options.pop("data"), options.pop("series")
    tables = _read_series(loaded, paths, series, take_read_options(options))
    clock = loaded.replace({key: values[key] for key in ("period", "year") if key in values})
    drivers = load_drivers(
        take_drivers(options),
        year=clock.period if clock.year is None else clock.year,
        first_year=first_year(tables.values()),
        period=clock.period,
    )
    options |= {key: _by_series(options[key], tables) for key in ("observe", "likelihood")}
    if not (options["free"] or options["separate"]):
        note("no parameter of the model is estimated; name some, as in --free a,b")
    result = sj.fit(
        loaded.replace(drivers),
        tables,
        values=values,
        bounds=bounds,
        serosurveys=surveys,
        **options,
    )
    for message in result.notes:
        note(message)

    def write() -> None:
        from seasonal_jax.inference.mle.result import recorded

        with_command = recorded(result, command_line())
        if save:
            sj.save_fit(with_command, save)
        _write_report(with_command, report, command_line())

    return _output(result, write if save or report else None, 0 if result.converged else 1)


def _read_series(
    model: Any, paths: Sequence[str], series: str | None, options: dict[str, Any]
) -> dict[str, Any]:
    """Each series' table by name. Prints the files' notes."""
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
    if series and is_axis and not paths[1:]:
        tables = read_groups(model, paths[0], ",".join(names), **options)
    else:
        tables = _read_listed(paths, series, options)
    notes = {name: table.attrs["notes"] for name, table in tables.items()}
    for text in dict.fromkeys(text for own in notes.values() for text in own):
        whose = [name for name, own in notes.items() if text in own]
        note(text if len(whose) == len(tables) else f"{', '.join(whose)}: {text}")
    return tables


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


def _parse_priors(texts: tuple[str, ...], flag: str) -> dict[str, str]:
    priors = {}
    for text in texts:
        name, _, prior = (part.strip() for part in text.rpartition("="))
        if not name or name in priors:
            raise InputError(
                f'{flag} {text!r:.60}: give each name once, as in "gamma=normal(52, 5)"'
            )
        priors[name] = prior
    return priors


@command()
@click.argument("source", metavar="FIT.json")
@parsed_option(
    "--prior",
    "NAME=PRIOR",
    'Prior distribution, as in "gamma=lognormal(log(52), 0.2)". Repeatable.',
    _parse_priors,
    multiple=True,
)
@click.option("--chains", default=4, show_default=True, help="Number of Markov chains.")
@click.option("--draws", default=1000, show_default=True, help="Draws kept from each chain.")
@click.option("--warmup", default=300, show_default=True, help="Warm-up draws of each chain.")
@click.option(
    "--target-accept",
    default=0.9,
    show_default=True,
    help="Target acceptance rate; nearer 1, there are fewer divergences.",
)
@seed_option
@output_option("--save", "Save the draws and the fit as .nc, for forecast and ArviZ.", ".nc")
@_report_option
def posterior(source: str, prior: Any, save: Any, report: Any, **settings: Any) -> Output:
    """Sample the posterior of a saved fit with NUTS.

    FIT.json is from `fit --save`. This needs pip install "seasonal-jax[bayes]". If a parameter's
    R-hat is not below 1.01, the result is still printed and saved, and the exit status is 1.

    A prior is normal(mean, sd), lognormal(log_median, log_sd), halfnormal(scale), uniform(low,
    high), loguniform(low, high), exponential(rate), gamma(shape, rate) or beta(a, b). A parameter
    without one gets a wide default, which is printed.
    """
    from seasonal_jax.inference.bayes.posterior import MAX_R_HAT

    result = sj.posterior(sj.load_fit(source), prior or {}, **settings)

    def write() -> None:
        if save:
            sj.save_posterior(result, save)
        _write_report(result, report, command_line())

    return _output(result, write, 0 if result.r_hat < MAX_R_HAT else 1)


@command()
@click.argument("source", metavar="FIT.json|DRAWS.nc")
@parsed_option(
    "--until", "DATE", "Forecast horizon: a date or model time.  [default: 12 rows]", parse_moment
)
@repeatable_option(
    "--change",
    "DATE:NAME=VALUE",
    'Intervention from DATE on; *= multiplies, as in "2025-03-01:vectors*=0.5".',
)
@click.option("--draws", default=2000, show_default=True, help="Number of parameter samples.")
@seed_option
@output_option("--csv", "Write the rows as .csv.", ".csv")
@_report_option
def forecast(
    source: str, until: Any, change: Any, csv: Any, report: Any, **settings: Any
) -> Output:
    """Forecast from a saved fit or posterior.

    Prints the expected count of each row with its 95% interval, and the wider prediction interval
    of the count itself. With --change it prints both scenarios, and the cases averted.
    """
    from seasonal_jax.inference.storage.posterior_netcdf import load_result

    changes = list(map(_parse_change, change))
    result = sj.forecast(load_result(source), until, changes, **settings)

    def write() -> None:
        if csv:
            with atomic_path(csv) as scratch:
                table = result.table.assign(series=result.table["series"].map(escape_formula))
                table.to_csv(scratch, index=False, lineterminator="\n")
        _write_report(result, report, command_line())

    return _output(result, write)


def _parse_change(text: str) -> Any:
    found = re.fullmatch(r"([^:=]+):([^=*]+)(\*?)=(.+)", text)
    if not found:
        raise InputError(
            f"--change {text!r:.60}: write DATE:NAME=VALUE or DATE:NAME*=FACTOR, such as "
            '"2025-03-01:vectors*=0.5"'
        )
    date, name = parse_moment(found[1], "--change"), found[2].strip()
    if found[3]:
        return sj.Change(date, scale={name: parse_number(found[4], "--change")})
    return sj.Change(date, values=parse_assignments([f"{name}={found[4]}"], "--change"))


@command()
@click.argument("source", metavar="FIT.json|DRAWS.nc")
@_report_option
def report(source: str, report: Path | None) -> Output:
    """Show a saved fit or posterior again.

    It is printed, drawn or written as a page just as when it was made, and nothing is recomputed.
    """
    from seasonal_jax.inference.storage.posterior_netcdf import load_result

    result = load_result(source)
    for message in result.warnings:
        note(message, label="warning")
    for message in result.notes if isinstance(result, sj.Fit) else ():
        note(message)
    return _output(result, lambda: _write_report(result, report, None))
