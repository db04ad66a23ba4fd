import re
from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.common import (
    json_option,
    parse_assignments,
    parse_moment,
    parse_number,
    plot_option,
    seed_option,
)
from seasonal_jax.cli.shared.save_results import Recorded, keep, output_option, report_option, show
from seasonal_jax.errors import InputError
from seasonal_jax.files import atomic_path, escape_formula


@click.command(cls=Recorded)
@click.argument("source", metavar="FIT.json|DRAWS.nc")
@click.option("--until", metavar="DATE", help="Or a model time.  [default: 12 rows ahead]")
@click.option(
    "--change",
    "changes",
    metavar="DATE:NAME=VALUE",
    multiple=True,
    help='From DATE on; *= multiplies, as in "2025-03-01:vectors*=0.5". Repeatable.',
)
@click.option("--draws", default=2000, show_default=True, help="How many runs.")
@seed_option
@output_option("--csv", "Write the rows as CSV.", ".csv")
@report_option
@json_option
@plot_option
def command(
    source: str,
    until: str | None,
    changes: tuple[str, ...],
    draws: int,
    seed: int,
    csv: Path | None,
    report: Path | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """Forecast from a saved fit or posterior.

    Prints the expected count of each row with its 95% band, and the wider band of the count itself.
    With --change it prints both scenarios, and the cases averted.
    """
    from seasonal_jax.inference.forecasting.forecast import forecast
    from seasonal_jax.inference.storage.posterior_netcdf import load_result

    horizon = None if until is None else parse_moment(until, "--until")
    parsed = list(map(_change, changes))
    result = forecast(load_result(source), horizon, parsed, draws=draws, seed=seed)
    show(result, as_json)
    if csv is not None:
        with atomic_path(csv) as scratch:
            table = result.table.assign(series=result.table["series"].map(escape_formula))
            table.to_csv(scratch, index=False, lineterminator="\n")
    keep(result, None, report)
    if plot is not None:
        from seasonal_jax.plot.forecast import forecast_figure
        from seasonal_jax.plot.style import save

        save(forecast_figure(result), plot)


def _change(text: str) -> Any:
    from seasonal_jax.inference.forecasting.interventions import Change

    found = re.fullmatch(r"([^:=]+):([^=*]+)(\*?)=(.+)", text)
    if not found:
        raise InputError(
            f"--change {text!r:.60}: write DATE:NAME=VALUE or DATE:NAME*=FACTOR, such as "
            '"2025-03-01:vectors*=0.5"'
        )
    date, name = parse_moment(found[1], "--change"), found[2].strip()
    if found[3]:
        return Change(date, scale={name: parse_number(found[4], "--change")})
    return Change(date, values=parse_assignments([f"{name}={found[4]}"], "--change"))
