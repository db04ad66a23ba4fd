"""The commands about one deterministic outbreak."""

import csv
import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TextIO

import click

import seasonal_jax as sj
from seasonal_jax.cli.command import model_command
from seasonal_jax.cli.labels import MAX_PRINTED, columns_by_group
from seasonal_jax.cli.options import (
    end_time,
    on_cycle_option,
    parsed_option,
    population_option,
    solver_option,
    until_option,
    writable,
)
from seasonal_jax.cli.output import Output, fields, note, table_text, value_and_error
from seasonal_jax.cli.parsing import parse_span
from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.files import atomic_path

_MAX_ROWS = 1_000_000


def _check_simulate(
    csv: Any, as_json: bool, on_cycle: bool, disease_free: bool, solver: Any, **_: Any
) -> None:
    if solver is not None and disease_free:
        raise InputError("--solver is for a run, and --disease-free chooses its own; drop one")
    if csv == "-" and as_json:
        raise InputError("--csv - and --json both print the rows; give --csv a file, or drop one")
    if on_cycle and disease_free:
        raise InputError("--on-cycle runs an outbreak and --disease-free runs none; drop one")


@model_command(_check_simulate)
@until_option
@parsed_option("--every", "TIME", "Time between rows.  [default: period/52]")
@on_cycle_option
@click.option("--disease-free", is_flag=True, help="Show the disease-free cycle itself.")
@parsed_option("--csv", "FILE", "Write the rows as CSV; - is standard output.", writable)
@solver_option
def simulate(
    model: Any,
    until: Any,
    every: Any,
    on_cycle: bool,
    disease_free: bool,
    csv: Any,
    solver: Any,
    rtol: Any,
) -> Output:
    """Compartments and incidence over time.

    Each row has the time t, every compartment, and the new cases since the row before. With
    groups, those totals are followed by a column for each group, such as I[1-4].
    """
    times = _row_times(model, end_time(until, model, 1 if disease_free else 2), every)
    if disease_free:
        run = sj.disease_free(model, times, rtol=rtol)
    else:
        run = sj.simulate(model, times, on_cycle=on_cycle, rtol=rtol, solver=solver)
    totals, columns = (_run_columns(run, not disease_free, groups) for groups in (False, True))
    shown = columns if len(columns) <= max(MAX_PRINTED, len(totals)) else totals
    rows = zip(*shown.values(), strict=True)

    def text() -> Iterator[str]:
        if shown is not columns:
            note("these are totals over the groups; --csv and --json have each group")
        yield from table_text(
            list(shown), (["" if x is None else f"{x:.7g}" for x in row] for row in rows)
        )

    by_group = ["cases_by_group"] * (run.cases_by_group.ndim > 1)
    return Output(
        fields(run, "times", "states", "cases", *by_group, "error"),
        () if csv else text(),
        lambda: _draw_run(run, model, with_cases=not disease_free),
        functools.partial(_write_csv, columns, csv) if csv else None,
    )


def _run_columns(run: Any, with_cases: bool, by_group: bool) -> dict[str, list[Any]]:
    """The totals, and then each group if asked."""
    import numpy as np

    from seasonal_jax.outbreak.simulator import axes_in

    arrays = [(name, np.asarray(rows), axes_in(run, name)) for name, rows in run.states.items()]
    if with_cases:
        heading = "new cases" if "cases" in run.states else "cases"
        arrays.append((heading, np.asarray(run.cases_by_group), axes_in(run, None)))
    columns = {name: rows.reshape(len(rows), -1).sum(axis=1) for name, rows, _ in arrays}
    for array in arrays if by_group else ():
        columns |= columns_by_group(*array)
    count = len(run.times)
    padded = {name: [None] * (count - len(x)) + x.tolist() for name, x in columns.items()}
    return {"t": run.times.tolist()} | padded


def _row_times(model: Any, end: float, every: float | None) -> Any:
    import numpy as np

    start, step = float(model.start), float(model.period) / 52 if every is None else every
    if step <= 0:
        raise InputError(f"--every {step:g}: give a time above 0")
    intervals = (end - start) / step
    if intervals > _MAX_ROWS:
        raise InputError(f"that is more than {_MAX_ROWS:,} rows; raise --every or lower --until")
    if abs(intervals - round(intervals)) > 1e-6:
        note(f"the last row, at {end:g}, covers less time than the others")
    return np.append(start + step * np.arange(max(1, math.ceil(intervals - 1e-6))), end)


def _write_csv(columns: dict[str, list[Any]], path: str) -> None:
    def write(file: TextIO) -> None:
        rows = [columns, *zip(*columns.values(), strict=True)]
        csv.writer(file, lineterminator="\n").writerows(rows)

    if path == "-":
        return write(sys.stdout)
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        write(file)


def _draw_run(run: Any, model: Any, with_cases: bool = True) -> Any:
    """The cases, the infected and the others, each on a scale of its own."""
    from seasonal_jax.outbreak.simulator import axes_in
    from seasonal_jax.plot.style import panels

    infected = [name for name in run.states if name in getattr(model, "infected", ())]
    others = [name for name in run.states if name not in infected]
    groups = [group for group in (infected if with_cases else [], others) if group]
    splits = [axis.name for axis in axes_in(run, None)] or [None] * with_cases
    axes = panels(max(1, len(groups) + len(splits)))
    for ax, by in zip(axes, splits, strict=False):
        if with_cases:
            sj.plot.new_cases(run, by=by, ax=ax)
        else:
            sj.plot.compartments(
                run,
                [x for x in others if by in [a.name for a in axes_in(run, x)]][:1],
                by=by,
                ax=ax,
            )
    for ax, group in zip(axes[len(splits) :], groups, strict=False):
        sj.plot.compartments(run, group, ax=ax)
    for ax in axes:
        sj.plot.time_axis(ax, model).label_outer()
    return axes[0]


def _check_population(population: float | None, **_: Any) -> None:
    from seasonal_jax.model.arguments import positive

    positive(population, "--population")


@model_command(_check_population)
@parsed_option("--until", "TIME", "Count only the cases up to this time. Works for any model.")
@population_option
@solver_option
def final_size(
    model: Any, until: float | None, population: Any, solver: Any, rtol: float | None
) -> Output:
    """Final size (attack rate) of an outbreak.

    It is the initially infected hosts and all later cases, through as many seasons as the outbreak
    lasts, over the host population at the start. The lowest prevalence before a wave is shown too:
    below one person, that wave is an artefact.
    """
    from seasonal_jax.outbreak.model_kinds import simulator_of
    from seasonal_jax.outbreak.summaries import waves_and_trough, whole_run
    from seasonal_jax.threshold.model_kinds import threshold_solver

    end = None if until is None else end_time(until, model)
    result = sj.final_size(model, until=end, rtol=rtol, solver=solver)
    simulator, counted = simulator_of(model), threshold_solver(model).counted
    hosts, infected = map(float, simulator.hosts())
    cases = float(result) * hosts
    try:
        waves, trough = waves_and_trough(model, end, population)
    except ComputationError as error:
        note(f"the troughs between waves are not checked: {error}")
        waves, trough = None, None
    if simulator.reinfects:
        note("a host can be a case twice, so this counts infections and not hosts")

    def text() -> Iterator[str]:
        yield repr(result)
        if abs(hosts - 1) > 0.01:
            yield f"that is {cases:,.6g} in a population of {hosts:,.9g}"
        yield f"counted: the initially infected, and {counted}"
        if trough:
            when = f", at t = {trough.date:.5g}" if math.isfinite(trough.date) else ""
            yield f"waves: {waves}; lowest prevalence before one: {trough.value:.4g}{when}"

    data = value_and_error(result, cases=cases, population=hosts, until=end, counted=counted)
    data |= {"counts_infections": simulator.reinfects, "waves": waves}
    data["trough"] = trough and trough._asdict()
    return Output(data, text(), lambda: _draw_run(whole_run(model, cases - infected, end), model))


class _Part(NamedTuple):
    """One part of the output of `outbreak`."""

    data: Any
    text: str
    draw: Callable[[Any], Any]  # on some axes


def _wants_waves(waves: bool, **options: Any) -> bool:
    flags = any(options[name] for name in ("effective_r", "groups", "formula", "size_bound"))
    return waves or not (flags or options["seroprevalence"] is not None or options["vary"])


def _check_outbreak(until: Any, population: Any, observed: Any, **options: Any) -> None:
    if (observed is None) != (options["vary"] is None):
        raise InputError(
            "--observed and --vary go together, as in --observed 0.4 --vary gamma=40:60"
        )
    waves = _wants_waves(**options)
    if until is not None and not (waves or options["effective_r"]):
        raise InputError("--until is for --waves and --effective-r; a final size has no last time")
    if population is not None and not waves:
        raise InputError("--population is for --waves; add that, or leave it out")


@model_command(_check_outbreak)
@click.option("--waves", is_flag=True, help="Peaks and troughs of prevalence. The default.")
@click.option(
    "--effective-r",
    metavar="N",
    type=click.IntRange(2, 10_000),
    help="Effective reproduction number at N times along the run.",
)
@click.option("--groups", is_flag=True, help="Final size in each group of hosts.")
@click.option("--formula", is_flag=True, help="Final size by the classical, unforced equation.")
@click.option("--size-bound", is_flag=True, help="Lower bound on the final size.")
@parsed_option("--seroprevalence", "SHARE", "Upper bound on R0, from the final seroprevalence.")
@parsed_option("--observed", "SIZE", "Find each value of --vary that gives this final size.")
@parsed_option(
    "--vary",
    "NAME=LOW:HIGH",
    "Parameter and range to search for --observed.",
    lambda text, flag: parse_span(text, flag, "NAME=LOW:HIGH, such as gamma=40:60"),
)
@parsed_option("--until", "TIME", "End time, in the model's unit.  [default: the outbreak's end]")
@population_option
@click.option(
    "--dip", default=0.1, show_default=True, help="Relative fall in prevalence between two waves."
)
def outbreak(model: Any, until: float | None, rtol: float | None, **options: Any) -> Output:
    """Waves, effective reproduction number and size bounds.

    Each option adds its part to the output, and a panel to the figure.
    """
    end = None if until is None else end_time(until, model)
    parts: dict[str, _Part] = {}
    # Those that may be refused come first, as they are quick.
    if options["formula"]:
        found = sj.final_size_formula(model)
        parts["formula"] = _beside_own(found, "by the formula", sj.final_size, model)
    if options["seroprevalence"] is not None:
        found = sj.r0_bound(model, options["seroprevalence"])
        parts["r0_bound"] = _beside_own(found, "upper bound", sj.r0, model)
    if options["size_bound"]:
        found = sj.final_size_bound(model, rtol=rtol)
        parts["size_bound"] = _beside_own(found, "lower bound", sj.final_size, model)
    if _wants_waves(**options):
        parts["waves"] = _waves(model, end, options["population"], options["dip"], rtol)
    if options["effective_r"]:
        parts["effective_r"] = _effective_r(model, end, options["effective_r"], rtol)
    if options["groups"]:
        parts["groups"] = _groups(model, rtol)
    if options["vary"]:
        parts["matches"] = _matches(model, options["observed"], options["vary"], rtol)

    def draw() -> Any:
        from seasonal_jax.plot.style import panels

        axes = panels(len(parts), share_x=False)
        for ax, part in zip(axes, parts.values(), strict=True):
            part.draw(ax)
        return axes[0]

    text = "\n\n".join(part.text for part in parts.values())
    return Output({key: part.data for key, part in parts.items()}, [text], draw)


def _beside_own(found: Any, label: str, function: Any, model: Any) -> _Part:
    """A formula or a bound, drawn beside the model's own value of `function`."""

    def draw(ax: Any) -> None:
        own = function(model)
        bars = ax.barh([label, "the model's own"], [float(found), float(own)], height=0.5)
        ax.bar_label(bars, fmt="%.4g", padding=3)
        ax.set_xlabel(own.name)
        ax.margins(x=0.15)

    return _Part(value_and_error(found), repr(found), draw)


def _waves(model: Any, until: Any, population: Any, dip: float, rtol: float | None) -> _Part:
    from seasonal_jax.outbreak.summaries import max_waves

    most = max_waves(model, until)
    found = sj.waves(model, until, population=population, dip=dip, most=most, rtol=rtol)
    columns = {
        key: getattr(found, f"{key}s") for key in ("date", "height", "trough", "trough_date")
    }
    rows = [
        {key: {"value": x.value[k], "error": x.error[k]} for key, x in columns.items()}
        for k in range(int(found.count))
    ]
    return _Part(
        rows, repr(found), lambda ax: sj.plot.waves(model, found, population=population, ax=ax)
    )


def _effective_r(model: Any, until: float | None, count: int, rtol: float | None) -> _Part:
    import numpy as np

    from seasonal_jax.outbreak.waves import last_time

    times = np.linspace(model.start, last_time(model) if until is None else until, count)
    found = sj.effective_r(model, times, rtol=rtol)
    lines = [f"{t:<15.7g}{r:.7g}" for t, r in zip(times, np.asarray(found.value), strict=True)]
    return _Part(
        {"times": times} | value_and_error(found),
        "\n".join([f"{'t':<15}effective R", *lines]),
        lambda ax: sj.plot.time_axis(sj.plot.effective_r(times, found, ax=ax), model),
    )


def _groups(model: Any, rtol: float | None) -> _Part:
    sizes = sj.final_size_by_group(model, rtol=rtol)
    data = {name: value_and_error(size) for name, size in sizes.items()}
    text = "\n".join(map(repr, sizes.values()))
    return _Part(data, text, lambda ax: sj.plot.group_sizes(sizes, ax=ax))


def _matches(model: Any, observed: float, vary: Any, rtol: float | None) -> _Part:
    import jax

    from seasonal_jax.outbreak.summaries import size_curve

    name, (low, high) = vary
    found = sj.match_final_size(model, observed, name, (low, high), most=256, rtol=rtol)

    def draw(ax: Any) -> None:
        log = low > 0 and high > 100 * low
        values, sizes = size_curve(model, name, low, high, log)
        sj.plot.size_curve(values, sizes, observed=observed, matches=found, ax=ax)
        ax.set_xscale("log" if log else "linear")

    lines = [repr(jax.tree.map(lambda leaf, k=k: leaf[k], found)) for k in range(len(found.value))]
    none = f"no {name} from {low:g} to {high:g} gives a final size of {observed:g}"
    data = {"parameter": name, "observed": observed} | value_and_error(found)
    return _Part(data, "\n".join(lines) or none, draw)
