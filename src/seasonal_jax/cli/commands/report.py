from pathlib import Path

import click

from seasonal_jax.cli.keeping import Recorded, report_option, show
from seasonal_jax.cli.options import json_option, plot_option
from seasonal_jax.cli.output import note


@click.command(cls=Recorded)
@click.argument("source", metavar="FIT.json|DRAWS.nc")
@report_option
@json_option
@plot_option
def command(source: str, report: Path | None, as_json: bool, plot: Path | None) -> None:
    """Show a saved fit or posterior again.

    It is printed, drawn or written as a page just as when it was made, and nothing is recomputed.
    """
    from seasonal_jax.inference.posterior_file import load_result
    from seasonal_jax.inference.result import Fit

    result = load_result(source)
    for message in result.warnings:
        note(message, label="warning")
    for message in result.notes if isinstance(result, Fit) else ():
        note(message)
    show(result, as_json)
    if report is not None:
        from seasonal_jax.plot.report import write_report

        write_report(result, report)
    if plot is not None:
        from seasonal_jax.plot.fit import fit_figure
        from seasonal_jax.plot.posterior import posterior_figure
        from seasonal_jax.plot.style import save

        save(fit_figure(result) if isinstance(result, Fit) else posterior_figure(result), plot)
