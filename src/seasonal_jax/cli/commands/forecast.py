"""The commands that forecast: from a saved fit, and from each of many past origins."""

import re
from collections.abc import Sequence
from typing import Any

import click

import seasonal_jax as sj
from seasonal_jax.cli.case_options import case_options, take_read_options
from seasonal_jax.cli.command import command, command_line
from seasonal_jax.cli.commands.inference import report_option
from seasonal_jax.cli.fit_options import fit_arguments, fit_options, read_series
from seasonal_jax.cli.options import (
    output_option,
    parsed_option,
    repeatable_option,
    seed_option,
    stacked,
)
from seasonal_jax.cli.output import Output, note
from seasonal_jax.cli.parsing import parse_assignments, parse_moment, parse_number, split_assignment
from seasonal_jax.errors import InputError

_hub_options = stacked(
    output_option("--hub", "Write the quantiles as .csv, in the hubverse's columns.", ".csv"),
    click.option("--target", metavar="NAME", help="Target for --hub.  [default: inc cases]"),
    click.option("--location", metavar="NAME", help="Location for --hub.  [default: the series]"),
)
_known_option = repeatable_option(
    "--known", "NAME,...", "Covariates whose later values were known in advance."
)


def _take_hub_options(options: dict[str, Any], hub: Any, tables: Any) -> dict[str, Any]:
    """The keywords of `to_hub`, checked before the work is done."""
    from seasonal_jax.inference.forecasting.quantiles import require_dates, require_one_series

    keys = [key for key in ("target", "location", "reference_date") if key in options]
    given = {key: value for key in keys if (value := options.pop(key)) is not None}
    if given and not hub:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} is for --hub; add --hub FILE")
    if hub:
        require_dates(next(iter(tables.values())))
        require_one_series(given.get("location"), len(tables))
    return given


def _parse_levels(text: str, flag: str) -> list[float]:
    return [parse_number(part, flag) for part in text.split(",")]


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
@repeatable_option("--scenario", "NAME=CHANGE", "A change that belongs to a named scenario.")
@parsed_option("--quantiles", "LEVEL,...", "Levels to print and write.", _parse_levels)
@click.option("--climatology", is_flag=True, help="Take later covariates from earlier years.")
@_known_option
@click.option("--draws", default=2000, show_default=True, help="Number of parameter samples.")
@seed_option
@output_option("--csv", "Write the rows as .csv.", ".csv")
@_hub_options
@parsed_option(
    "--reference-date", "DATE", "For --hub.  [default: the first row's last day]", parse_moment
)
@report_option
@repeatable_option(
    "--observed", "DATA", "Later counts to score and draw, read as below.", "observed_files"
)
@click.option("--series", metavar="[COLUMN=]A,B|AXIS", help="The series in --observed, as for fit.")
@case_options
def forecast(source: str, until: Any, csv: Any, hub: Any, report: Any, **options: Any) -> Output:
    """Forecast from a saved fit or posterior.

    Prints the expected count of each row with its 95% interval, and the wider prediction interval
    of the count itself. With --change or --scenario it prints each scenario, and the cases averted.

    A change may end, as in "2025-03-01..2025-06-01:vectors*=0.5", have an uncertain size, as in
    "2025-03-01:vectors*=beta(5, 5)", or be a pulse that moves a share of a compartment, as in
    "2025-03-01:S -> R=0.3".
    """
    from seasonal_jax.inference.display import as_json, as_text
    from seasonal_jax.inference.forecasting.quantiles import write_table
    from seasonal_jax.inference.forecasting.result import records
    from seasonal_jax.inference.mle.result import details_of
    from seasonal_jax.inference.scoring.result import score_cells
    from seasonal_jax.inference.storage.posterior_netcdf import load_result

    changes = [_parse_change(text, "--change") for text in options.pop("change")]
    scenarios = _parse_scenarios(options.pop("scenario"))
    loaded = load_result(source)
    spec = details_of(loaded if isinstance(loaded, sj.Fit) else loaded.fit).spec
    for_hub, observed = _take_hub_options(options, hub, spec.tables), _take_observed(options, spec)
    result = sj.forecast(loaded, until, changes, scenarios=scenarios, **options)
    data, text = as_json(result), [as_text(result)]
    if observed:
        data["scores"] = records(scores := sj.score(result, observed))
        means = ", ".join(map(" ".join, score_cells(scores.mean(numeric_only=True)).items()))
        text.append(f"\nmean scores of {len(scores)} rows: {means}")

    def draw() -> Any:
        from seasonal_jax.plot.forecast import forecast_figure

        return forecast_figure(result, observed=observed)

    def write() -> None:
        if csv:
            table = result.table.join(result.quantiles()) if result.levels else result.table
            write_table(table, csv)
        if hub:
            result.to_hub(hub, **for_hub)
        if report:
            from seasonal_jax.plot.report import write_page

            write_page(result, report, command_line(), observed)

    return Output(data, text, draw, write)


def _take_observed(options: dict[str, Any], spec: Any) -> dict[str, Any] | None:
    paths, series = options.pop("observed_files"), options.pop("series")
    reading = take_read_options(options)
    if not paths:
        if series or any(reading.values()):
            raise InputError("the options for reading a file are for --observed; add that")
        return None
    tables, assumptions = read_series(spec.model, paths, series, reading)
    assumptions.show()
    if len(tables) == len(spec.tables) == 1:
        return dict(zip(spec.tables, tables.values(), strict=True))
    if len(paths) == 1 and not series:
        raise InputError("the fit has several series; split --observed with --series, as for fit")
    return tables


def _parse_scenarios(texts: Sequence[str]) -> dict[str, list[Any]]:
    scenarios: dict[str, list[Any]] = {}
    for text in texts:
        name, _, change = text.partition("=")
        if "=" not in change:
            raise InputError(
                f"--scenario {text!r:.60}: write NAME=CHANGE, such as "
                '"spraying=2025-03-01:vectors*=0.5"'
            )
        scenarios.setdefault(name.strip(), []).append(_parse_change(change, "--scenario"))
    return scenarios


def _parse_change(text: str, flag: str) -> Any:
    from seasonal_jax.inference.forecasting.uncertain_sizes import is_distribution

    when, _, what = text.partition(":")
    name, _, value = split_assignment(what)
    if "=" in when or not (when and name.strip("* ") and value):
        raise InputError(
            f"{flag} {text!r:.60}: write DATE:NAME=VALUE or DATE:NAME*=FACTOR, such as "
            '"2025-03-01:vectors*=0.5"'
        )
    date, *until = (parse_moment(part, flag) for part in when.split("..", 1))
    kind = "scale" if name.endswith("*") else "pulse" if re.search("->|→", name) else "values"
    name = name.removesuffix("*").strip()
    if is_distribution(value):
        size = {name: value}
    elif kind == "values":
        size = parse_assignments([f"{name}={value}"], flag)
    else:
        size = {name: parse_number(value, flag)}
    return sj.Change(date, until=until[0] if until else None, **{kind: size})


def _parse_origins(text: str, flag: str) -> tuple[Any, ...]:
    if text.count(":") != 1:
        raise InputError(f"{flag} {text!r:.60}: write FROM:TO, such as 2024-01-07:2024-06-30")
    return tuple(parse_moment(part, flag) for part in text.split(":"))


@command()
@parsed_option(
    "--origins",
    "FROM:TO",
    "Origins: each is the first day not seen.",
    _parse_origins,
    required=True,
)
@click.option("--horizon", metavar="ROWS", type=int, required=True, help="Rows to forecast.")
@click.option("--every", metavar="ROWS", default=1, show_default=True, help="Rows between origins.")
@click.option("--refit", default=1, show_default=True, help="Refit at every so many origins.")
@_known_option
@click.option(
    "--delay", metavar="DAYS", default=0.0, help="With --as-of, from an origin until its forecast."
)
@click.option("--draws", type=int, help="Parameter samples.  [default: 1000, or 100 with noise]")
@output_option("--csv", "Write every forecast and its scores as .csv.", ".csv")
@_hub_options
@fit_options
def backtest(csv: Any, hub: Any, **options: Any) -> Output:
    """Score forecasts from past origins beside baselines.

    Refits and forecasts from each origin, with only the rows that end by then, and prints the mean
    scores by horizon. The baselines are a random walk, and the same weeks of earlier years. With
    --as-of, each forecast has the counts as they stood. After an origin, a covariate is replaced by
    the mean of earlier years unless it is --known. The other options are those of fit.
    """
    from seasonal_jax.inference.display import as_json, as_text
    from seasonal_jax.inference.forecasting.quantiles import write_table

    if options["season"]:
        note("every forecast has the whole of a --season file; read dated values as a --covariate")
    model, tables, options = fit_arguments(options)
    for_hub = _take_hub_options(options, hub, tables)
    result = sj.backtest(model, tables, **options)
    for message in result.notes:
        note(message)

    def draw() -> Any:
        from seasonal_jax.plot.backtest import backtest_figure

        return backtest_figure(result)

    def write() -> None:
        if csv:
            write_table(result.forecasts, csv)
        if hub:
            result.to_hub(hub, **for_hub)

    return Output(as_json(result), [as_text(result)], draw, write)
