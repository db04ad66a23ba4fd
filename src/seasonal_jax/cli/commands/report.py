from pathlib import Path

import click

from seasonal_jax.cli.options.common import json_option, plot_option
from seasonal_jax.cli.output.printing import note
from seasonal_jax.cli.shared.save_results import Recorded, report_option, show


@click.command(cls=Recorded)
@click.argument("source", metavar="FIT.json|DRAWS.nc")
@report_option
@json_option
@plot_option
def command(source: str, report: Path | None, as_json: bool, plot: Path | None) -> None:
    """Show a saved fit or posterior again.

    It is printed, drawn or written as a page just as when it was made, and nothing is recomputed.
    """
    from seasonal_jax.inference.mle.result import Fit
    from seasonal_jax.inference.storage.posterior_netcdf import load_result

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
