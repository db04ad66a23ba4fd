"""The commands that fit a model, and those that start from a saved fit."""

import dataclasses
from pathlib import Path
from typing import Any

import click

import seasonal_jax as sj
from seasonal_jax.cli.case_options import is_verbose
from seasonal_jax.cli.command import command, command_line
from seasonal_jax.cli.fit_options import fit_arguments, fit_options
from seasonal_jax.cli.options import (
    output_option,
    parsed_option,
    seed_option,
)
from seasonal_jax.cli.output import Output, note, table_text
from seasonal_jax.errors import ComputationError, InputError

report_option = output_option("--report", "Write a self-contained .html report.", ".html", ".htm")


def result_output(result: Any, write: Any, status: int = 0) -> Output:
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


def write_report(result: Any, path: Path | None, typed: str | None) -> None:
    if path:
        from seasonal_jax.plot.report import write_page

        write_page(result, path, typed)


@command()
@fit_options
@click.option("--profile", is_flag=True, help="Use the profile likelihood for every interval.")
@click.option("--intervals/--no-intervals", default=True, help="Compute confidence intervals.")
@click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Then return the best point so far."
)
@click.option(
    "--check", is_flag=True, help="With noise, check the likelihood by a particle filter."
)
@click.option("--particles", default=2000, show_default=True, help="For --check.")
@output_option("--save", "Save the fit as .json, for posterior, forecast and report.", ".json")
@report_option
def fit(save: Any, report: Any, check: bool, particles: int, **options: Any) -> Output:
    """Fit a model to case counts by maximum likelihood.

    Prints the free parameters, R0 and the final size with 95% confidence intervals. DATA is a case
    file, or one for each series; example:chikungunya is a bundled, simulated one. --set also takes
    reporting, reporting_delay, background, dispersion, population (for a model in fractions) and
    NAME@SERIES. A fit that does not converge is printed without intervals, and the exit status
    is 1.
    """
    from seasonal_jax.inference.display import as_json, as_text
    from seasonal_jax.inference.latent.particle_check import check_particles, require_noise
    from seasonal_jax.model.noise.terms import noise_of

    model, tables, options = fit_arguments(options)
    if check:
        require_noise(bool(options["noise"] or noise_of(model)))
        check_particles(particles)
    result, checked = sj.fit(model, tables, **options), None
    for message in result.notes if is_verbose() else ["; ".join(result.notes)]:
        note(message)
    if check:
        try:
            checked = sj.particle_filter(result, particles, seed=options["seed"])
            result = dataclasses.replace(result, warnings=result.warnings + checked.warnings)
        except ComputationError as error:  # the fit is still worth showing
            note(str(error), label="warning")

    def write() -> None:
        from seasonal_jax.inference.mle.result import recorded

        with_command = recorded(result, command_line())
        if save:
            sj.save_fit(with_command, save)
        write_report(with_command, report, command_line())

    output = result_output(result, write if save or report else None, int(not result.converged))
    if checked is None:
        return output
    data, text = {**output.data, "check": as_json(checked)}, [*output.text, as_text(checked)]
    return output._replace(data=data, text=text)


@command()
@click.argument("source", metavar="FIT.json")
@output_option("--csv", "Write the rows as .csv.", ".csv")
def rt(source: str, csv: Path | None) -> Output:
    """Estimate Rt by date from a saved fit.

    Prints the instantaneous reproduction number, the spectral radius of F V^-1 at each date's
    state, with its 95% band. With process noise, the state is estimated from all the counts.
    """
    from seasonal_jax.inference.forecasting.quantiles import write_table
    from seasonal_jax.inference.forecasting.result import records

    fitted = sj.load_fit(source)
    for message in fitted.warnings:
        note(f"in the fit, {message}", label="warning")
    found = sj.rt(fitted)
    rows, labels = records(table := found.reset_index()), list(map(str, found.index.names))

    def cells(row: dict[str, Any]) -> list[str]:
        place = [f"{row[key]:.6g}" if key == "time" else row[key] for key in labels]
        return [*place, f"{row['value']:.3g}", f"{row['low']:.3g} to {row['high']:.3g}"]

    def draw() -> Any:
        from seasonal_jax.plot.latent import rt_figure

        return rt_figure(found)

    text = table_text([*labels, "Rt", "95% band"], map(cells, rows))
    return Output({"rows": rows}, text, draw, csv and (lambda: write_table(table, csv)))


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
@report_option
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
        write_report(result, report, command_line())

    return result_output(result, write, 0 if result.r_hat < MAX_R_HAT else 1)


@command()
@click.argument("source", metavar="FIT.json|DRAWS.nc")
@report_option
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
    return result_output(result, lambda: write_report(result, report, None))
