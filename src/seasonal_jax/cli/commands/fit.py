from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.common import json_option, plot_option
from seasonal_jax.cli.options.fit import ProblemOptions, problem_options, search_options
from seasonal_jax.cli.output.printing import note
from seasonal_jax.cli.shared.save_results import Recorded, keep, report_option, save_option, show


@click.command(cls=Recorded)
@problem_options
@search_options
@json_option
@plot_option
@save_option
@report_option
def command(
    problem: ProblemOptions,
    search: dict[str, Any],
    as_json: bool,
    plot: Path | None,
    save: Path | None,
    report: Path | None,
) -> int:
    """Fit a model to case counts.

    Prints the free parameters, R0 and the final size with 95% intervals. DATA is a case file, or
    one for each series; example:chikungunya is a bundled, simulated one. --set also takes
    reporting, reporting_delay, background, dispersion, population (for a model in shares) and
    NAME@SERIES. A fit that does not converge is printed without intervals, and the exit status
    is 1.
    """
    from seasonal_jax.inference.mle.fit import fit

    arguments = problem.arguments()
    if not (arguments["free"] or arguments["separate"]):
        note("no parameter of the model is estimated; name some, as in --free a,b")
    result = fit(**arguments, **search)
    for message in result.notes:
        note(message)
    show(result, as_json)
    keep(result, save, report)
    if plot is not None:
        from seasonal_jax.plot import style
        from seasonal_jax.plot.fit import fit_figure

        style.save(fit_figure(result), plot)
    return 0 if result.converged else 1
