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
from seasonal_jax.errors import ComputationError, InputError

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
    from seasonal_jax.cli.output.model_notes import counted, hosts_at_start
    from seasonal_jax.model.arguments import positive

    positive(population, "--population")
    loaded = load_model(model, changes, drivers)
    end = None if until is None else end_time(until, loaded)
    result = _final_size(loaded, rtol) if end is None else _size_until(loaded, end, rtol)
    hosts = hosts_at_start(loaded)
    cases = float(result) * hosts.population
    waves, trough = _waves(loaded, end, population)
    print_estimate(
        result,
        as_json,
        cases=cases,
        population=hosts.population,
        until=end,
        counted=counted(loaded),
        counts_infections=hosts.reinfected,
        waves=waves,
        trough=trough,
    )
    if not as_json:
        if abs(hosts.population - 1) > 0.01:
            click.echo(f"that is {cases:,.6g} in a population of {hosts.population:,.9g}")
        click.echo(f"counted: the initially infected, and {counted(loaded)}")
        if trough is not None:
            when = f", at t = {trough['date']:.5g}" if np.isfinite(trough["date"]) else ""
            click.echo(f"waves: {waves}; lowest prevalence before one: {trough['value']:.4g}{when}")
    if hosts.reinfected:
        note("a host can be a case twice, so this counts infections and not hosts")
    if plot:
        end = _nearly_over(loaded, cases - hosts.infected) if end is None else end
        draw_run(sj.simulate(loaded, np.linspace(loaded.start, end, _POINTS)), loaded, plot)


def _final_size(model: Any, rtol: float | None) -> Any:
    import seasonal_jax as sj
    from seasonal_jax.cli.output.model_notes import hosts_at_start
    from seasonal_jax.outbreak.ode.replenishment import diagnose_replenishment

    try:
        if isinstance(model, sj.CompartmentModel):
            diagnose_replenishment(model)
        elif isinstance(model, sj.RenewalEpidemicModel) and hosts_at_start(model).reinfected:
            return sj.final_size(model, rtol=rtol)  # which says why there is none
    except InputError as error:
        raise InputError(f"{error}, or add --until TIME") from None
    return sj.final_size(model, rtol=rtol)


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


def _size_until(model: Any, end: float, rtol: float | None) -> Any:
    import jax.numpy as jnp
    import numpy as np

    import seasonal_jax as sj
    from seasonal_jax.cli.output.model_notes import hosts_at_start

    run = sj.simulate(model, np.array([model.start, end]), rtol=rtol)
    hosts, cases = hosts_at_start(model), np.asarray(run.cases)[0]
    if not hosts.population > 0:
        raise InputError(f"{model.where}the host population is 0; check [initial] and `population`")
    value, error = np.array([hosts.infected + cases, run.error[-1] * cases]) / hosts.population
    return sj.Estimate(jnp.asarray(value), jnp.asarray(error), run.status, f"size by time {end:g}")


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
