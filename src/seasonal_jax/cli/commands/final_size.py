from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import (
    json_option,
    load_model,
    model_options,
    plot_option,
    population_option,
    rtol_option,
)
from seasonal_jax.cli.output.printing import note, print_estimate
from seasonal_jax.cli.shared.runs import draw_run, end_time
from seasonal_jax.errors import ComputationError

_POINTS = 501
_MAX_WAVES = 256


@click.command("final-size")
@model_options
@click.option(
    "--until",
    metavar="TIME",
    help="Count the cases up to this time, in the model's unit. Any model has this.",
)
@population_option
@driver_options
@rtol_option
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    until: str | None,
    population: float | None,
    drivers: list[tuple[str, str]],
    rtol: float | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """The share of the hosts that an outbreak infects, through as many seasons as it lasts.

    It is the initially infected hosts and all later cases, over the host population at the start.
    The lowest prevalence before a wave is shown too: below one person, that wave is an artefact.
    """
    import numpy as np

    import seasonal_jax as sj
    from seasonal_jax.model.arguments import positive
    from seasonal_jax.outbreak.model_kinds import simulator_of
    from seasonal_jax.threshold.model_kinds import threshold_solver

    positive(population, "--population")
    loaded = load_model(model, changes, drivers)
    end = None if until is None else end_time(until, loaded)
    result = sj.final_size(loaded, until=end, rtol=rtol)
    simulator, counted = simulator_of(loaded), threshold_solver(loaded).counted
    hosts, infected = map(float, simulator.hosts())
    cases = float(result) * hosts
    waves, trough = _waves(loaded, end, population)
    print_estimate(
        result,
        as_json,
        cases=cases,
        population=hosts,
        until=end,
        counted=counted,
        counts_infections=simulator.reinfects,
        waves=waves,
        trough=trough,
    )
    if not as_json:
        if abs(hosts - 1) > 0.01:
            click.echo(f"that is {cases:,.6g} in a population of {hosts:,.9g}")
        click.echo(f"counted: the initially infected, and {counted}")
        if trough is not None:
            when = f", at t = {trough['date']:.5g}" if np.isfinite(trough["date"]) else ""
            click.echo(f"waves: {waves}; lowest prevalence before one: {trough['value']:.4g}{when}")
    if simulator.reinfects:
        note("a host can be a case twice, so this counts infections and not hosts")
    if plot:
        end = _nearly_over(loaded, cases - infected) if end is None else end
        draw_run(sj.simulate(loaded, np.linspace(loaded.start, end, _POINTS)), loaded, plot)


def _waves(
    model: Any, end: float | None, population: float | None
) -> tuple[int | None, dict[str, float] | None]:
    """The number of waves, and the lowest trough before one. `sj.waves` warns if it is too low."""
    import numpy as np

    import seasonal_jax as sj

    if not isinstance(model, sj.CompartmentModel):
        return None, None
    try:
        found = sj.waves(model, end, population=population, most=_MAX_WAVES, rtol=1e-5)
    except ComputationError as error:
        note(f"the troughs between waves are not checked: {error}")
        return None, None
    sizes, times = np.asarray(found.troughs.value), np.asarray(found.trough_dates.value)
    # A run that rises from its first moment has no trough before its first wave.
    dips = [(size, time) for size, time in zip(sizes, times, strict=True) if time != model.start]
    return int(found.count), dict(zip(("value", "date"), min(dips), strict=True)) if dips else None


def _nearly_over(model: Any, cases: float) -> float:
    """A time, a little after all but a thousandth of these cases have occurred."""
    import numpy as np

    import seasonal_jax as sj

    for doublings in range(12):
        times = model.start + model.period * 2**doublings * np.linspace(0, 1, _POINTS)
        enough = np.cumsum(sj.simulate(model, times).cases) >= 0.999 * cases
        if enough.any():
            return float(model.start + 1.1 * (times[enough.argmax() + 1] - model.start))
    return float(model.start + model.period)
