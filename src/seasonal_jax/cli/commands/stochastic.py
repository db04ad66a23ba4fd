"""The commands about chance: the branching process, and exact simulation."""

from collections.abc import Iterator, Sequence
from typing import Any

import click

import seasonal_jax as sj
from seasonal_jax.cli.command import model_command, plotting
from seasonal_jax.cli.commands.threshold import note_distant_cycle
from seasonal_jax.cli.options import (
    end_time,
    on_cycle_option,
    parsed_option,
    population_option,
    seed_option,
    until_option,
)
from seasonal_jax.cli.output import Output, note, table_text, value_and_error
from seasonal_jax.cli.parsing import parse_assignments, parse_ends, parse_number
from seasonal_jax.errors import InputError

_PLOTTED_DATES = 208


def _parse_introduced(texts: Sequence[str], flag: str) -> Any:
    if all("=" in text for text in texts):
        return parse_assignments(texts, flag)
    if len(texts) > 1:
        raise InputError(f"{flag}: give one number of people, or NAME=N for each compartment")
    return parse_number(texts[0], flag)


@model_command()
@parsed_option(
    "--introduced",
    "N|NAME=N",
    "Number of infected people introduced, or the number in one compartment (repeatable).  "
    "[default: the infected of [initial]]",
    _parse_introduced,
    multiple=True,
)
@parsed_option("--at", "TIME", "Time of introduction.  [default: the start]")
@parsed_option("--by", "TIME", "Count only extinction by this time.")
@click.option(
    "--curve",
    metavar="N",
    type=click.IntRange(1, 10_000),
    help="Also give the probability for N times of introduction, across one period.",
)
def extinction(model: Any, introduced: Any, at: Any, by: Any, curve: Any, rtol: Any) -> Output:
    """Probability that an introduction dies out.

    It comes from the branching process, which holds while the infection is rare. Times are in the
    model's unit. The figure shows the probability against the time of introduction.
    """
    import numpy as np

    first = float(model.start) if at is None else at
    times = np.asarray(first)
    if curve or plotting():
        span = model.period if by is None else min(model.period, by - first)
        times = first + span * np.linspace(0, 1, curve or _PLOTTED_DATES, endpoint=False)
    found = sj.extinction(model, introduced, at=times, by=by, rtol=rtol)
    note_distant_cycle(model)
    value, error, status = (x.ravel()[0] for x in (found.value, found.error, found.status))
    result = sj.Estimate(value, error, status, found.name)
    data, text = value_and_error(result, at=first, by=by), [repr(result)]
    if curve:
        data["curve"] = {"at": times} | value_and_error(found)
        rows = ([f"{x:.8g}" for x in row] for row in np.column_stack([times, found.value]))
        text += table_text(["introduced at", "extinction"], rows)

    def draw() -> Any:
        ax = sj.plot.extinction_curve(times, found)
        return sj.plot.time_axis(ax, model, "time of introduction")

    return Output(data, text, draw)


def _check_stochastic(low_season: Any, stop_at_takeoff: bool, **_: Any) -> None:
    if low_season and stop_at_takeoff:
        raise InputError("--low-season needs whole runs; leave out --stop-at-takeoff")


@model_command(_check_stochastic, rtol=None)
@until_option
@click.option("--runs", default=1000, show_default=True, help="Number of simulations.")
@seed_option
@population_option
@on_cycle_option
@click.option(
    "--takeoff",
    type=float,
    metavar="CASES",
    help="Size that counts as a major outbreak.  [default: √(hosts × initially infected)]",
)
@click.option("--stop-at-takeoff", is_flag=True, help="Stop each run once it reaches that size.")
@parsed_option(
    "--low-season",
    "FROM:TO",
    "Give the probability of fade-out between these times.  [default: the whole run]",
    lambda text, flag: parse_ends(text, flag, "FROM:TO, such as 0.6:1"),
)
def stochastic(model: Any, until: float | None, low_season: Any, **settings: Any) -> Output:
    """Exact stochastic simulation: outbreak sizes, fade-out.

    Gives the probabilities of early extinction and of fade-out, with their standard errors.
    """
    import numpy as np

    from seasonal_jax.stochastic.ensemble import major_outbreaks

    start, end = float(model.start), end_time(until, model)
    first, last = low_season or (start, end)
    if not first < last <= end:
        raise InputError(f"--low-season: the dates must ascend, and end by --until ({end:g})")
    runs = sj.simulate_stochastic(model, np.array([start, end]), **settings)
    took_off, quantiles, at_risk, fade_out = major_outbreaks(runs, first, last)
    if low_season and fade_out is None:
        note("no run that took off was still going when the low season began")
    if fade_out is not None and not low_season:
        note("an outbreak that runs out of hosts fades out too; --low-season narrows the dates")
    if runs.undecided.any():
        note("some runs had neither taken off nor died out; a later --until decides them")
    window = {"from": first, "to": last, "runs": at_risk}
    data = {
        "runs": settings["runs"],
        "seed": settings["seed"],
        "until": end,
        "takeoff": runs.takeoff,
        "took_off": took_off,
        "undecided": runs.undecided.sum(),
        "extinction": value_and_error(runs.extinction()),
        "fade_out": None if fade_out is None else value_and_error(fade_out, **window),
        "sizes": np.asarray(runs.sizes, int),
        "gone_at": runs.gone_at,
    }

    def text() -> Iterator[str]:
        yield repr(runs)
        if quantiles is not None:
            low, median, high = (f"{size:,.0f}" for size in quantiles)
            yield f"size of those that took off: median {median}; 90% from {low} to {high}"
        if fade_out is not None:
            yield f"{fade_out}, of {at_risk} runs, between {first:g} and {last:g}"

    def draw() -> Any:
        from seasonal_jax.plot.style import panels

        above, below = panels(2, share_x=False)
        sj.plot.outbreak_sizes(runs, ax=above)
        return sj.plot.time_axis(sj.plot.persistence(runs, ax=below), model)

    return Output(data, text(), draw)
