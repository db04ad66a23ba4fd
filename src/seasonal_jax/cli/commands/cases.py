import math
from typing import Any

import click

from seasonal_jax.cli.options.cases import case_options, load_cases
from seasonal_jax.cli.options.common import json_option, plot_option
from seasonal_jax.cli.output.printing import print_json, print_table


@click.command("cases")
@click.argument("data")
@case_options
@json_option
@plot_option
def command(data: str, reading: dict[str, Any], as_json: bool, plot: str | None) -> None:
    """Show how a case file is read, and every assumption made.

    DATA is a CSV, TSV or xlsx file of up to 50 MB. Each row runs from its start up to, but not
    including, its end.
    """
    cases = load_cases(data, reading)
    rows = [
        {"start": _plain(start), "end": _plain(end), "cases": _plain(count)}
        for start, end, count in cases.itertuples(index=False)
    ]
    if plot:
        from seasonal_jax.plot.cases import epidemic_curve
        from seasonal_jax.plot.style import save

        save(epidemic_curve(cases), plot)
    if as_json:
        print_json({"rows": rows, "notes": cases.attrs["notes"]})
        return
    print_table(list(cases.columns), [[_text(value) for value in row.values()] for row in rows])
    counts = cases["cases"]
    click.echo(
        f"\n{counts.sum():.12g} cases from {_text(rows[0]['start'])} to {_text(rows[-1]['end'])}; "
        f"rows: {counts.count()} with a count, {counts.isna().sum()} missing"
    )


def _plain(value: Any) -> str | int | float | None:
    if hasattr(value, "date"):
        return value.date().isoformat()
    if math.isnan(value):
        return None
    return int(value) if value.is_integer() else value


def _text(value: str | float | None) -> str:
    return "missing" if value is None else value if isinstance(value, str) else f"{value:.12g}"
