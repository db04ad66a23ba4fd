from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.common import json_option, plot_option, seed_option
from seasonal_jax.cli.shared.save_results import Recorded, keep, output_option, report_option, show
from seasonal_jax.errors import InputError


@click.command(cls=Recorded)
@click.argument("fit", metavar="FIT.json")
@click.option(
    "--prior",
    "priors",
    metavar="NAME=PRIOR",
    multiple=True,
    help='As in "gamma=lognormal(log(52), 0.2)". Repeatable.',
)
@click.option("--chains", default=4, show_default=True)
@click.option("--draws", default=1000, show_default=True, help="Kept from each chain.")
@click.option("--warmup", default=300, show_default=True, help="Dropped from each chain.")
@click.option("--target-accept", default=0.9, show_default=True, help="Nearer 1, fewer diverge.")
@seed_option
@output_option("--save", "Save the draws and the fit as NetCDF, for forecast and ArviZ.", ".nc")
@report_option
@json_option
@plot_option
def command(
    fit: str,
    priors: tuple[str, ...],
    save: Path | None,
    report: Path | None,
    as_json: bool,
    plot: Path | None,
    **plan: Any,
) -> int:
    """Sample the posterior of a saved fit with NUTS.

    FIT.json is from `fit --save`. This needs pip install "seasonal-jax[bayes]". If a parameter's
    R-hat is not below 1.01, the result is still printed and saved, and the exit status is 1.

    A prior is normal(mean, sd), lognormal(log_median, log_sd), halfnormal(scale), uniform(low,
    high), loguniform(low, high), exponential(rate), gamma(shape, rate) or beta(a, b). A parameter
    without one gets a wide default, which is printed.
    """
    given = {}
    for text in priors:
        name, _, prior = (part.strip() for part in text.rpartition("="))
        if not name or name in given:
            raise InputError(
                f'--prior {text!r:.60}: give each name once, as in "gamma=normal(52, 5)"'
            )
        given[name] = prior
    from seasonal_jax.inference.bayes.posterior import MAX_R_HAT, posterior
    from seasonal_jax.inference.storage.load_fit import load_fit

    result = posterior(load_fit(fit), given, **plan)
    show(result, as_json)
    keep(result, save, report)
    if plot is not None:
        from seasonal_jax.plot import style
        from seasonal_jax.plot.posterior import posterior_figure

        style.save(posterior_figure(result), plot)
    return 0 if result.r_hat < MAX_R_HAT else 1
