"""The command that forecasts from a saved fit."""

import re
from typing import Any

import click

import seasonal_jax as sj
from seasonal_jax.cli.command import command, command_line
from seasonal_jax.cli.commands.inference import report_option, result_output, write_report
from seasonal_jax.cli.options import (
    output_option,
    parsed_option,
    repeatable_option,
    seed_option,
)
from seasonal_jax.cli.output import Output
from seasonal_jax.cli.parsing import parse_assignments, parse_moment, parse_number
from seasonal_jax.errors import InputError
from seasonal_jax.files import atomic_path, escape_formula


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
@report_option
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
        write_report(result, report, command_line())

    return result_output(result, write)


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
