import contextlib
import csv
import math
import sys
from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import driver_files, driver_options
from seasonal_jax.cli.options.common import (
    json_option,
    load_model,
    model_options,
    on_cycle_option,
    parse_number,
    plot_option,
    rtol_option,
    spare_inputs,
    writable,
)
from seasonal_jax.cli.output.printing import note, print_json, print_table
from seasonal_jax.cli.shared.runs import draw_run, end_time
from seasonal_jax.errors import InputError
from seasonal_jax.files import atomic_path

_MAX_ROWS = 1_000_000


@click.command("simulate")
@model_options
@click.option(
    "--until",
    metavar="TIME",
    help="The last time, in the model's unit.  [default: two periods after the start]",
)
@click.option("--every", metavar="TIME", help="The time between rows.  [default: period/52]")
@on_cycle_option
@click.option("--disease-free", is_flag=True, help="Show the disease-free cycle itself.")
@driver_options
@rtol_option
@click.option("--csv", "table", metavar="FILE", help="Write the rows as CSV; - is standard output.")
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    until: str | None,
    every: str | None,
    on_cycle: bool,
    disease_free: bool,
    drivers: list[tuple[str, str]],
    rtol: float | None,
    table: str | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """Run a model from its start.

    Each row has the time t, every compartment, and the new cases since the row before.
    """
    if table == "-" and as_json:
        raise InputError("--csv - and --json both print the rows; give --csv a file, or drop one")
    if table not in (None, "-"):
        writable(str(table), "--csv")
        spare_inputs(str(table), "--csv", [model, *driver_files(drivers)])
    if on_cycle and disease_free:
        raise InputError("--on-cycle runs an outbreak and --disease-free runs none; drop one")
    import seasonal_jax as sj

    loaded = load_model(model, changes, drivers)
    times = _times(loaded, until, every, periods=1 if disease_free else 2)
    if disease_free:
        run = sj.disease_free(loaded, times, rtol=rtol)
    else:
        run = sj.simulate(loaded, times, on_cycle=on_cycle, rtol=rtol)

    columns = {"t": run.times.tolist()} | {name: y.tolist() for name, y in run.states.items()}
    if not disease_free:
        columns["new cases" if "cases" in columns else "cases"] = [None, *run.cases.tolist()]
    if table is not None:
        _write_csv(columns, table)
    if as_json:
        print_json({key: getattr(run, key) for key in ("times", "states", "cases", "error")})
    elif table is None:
        rows = zip(*columns.values(), strict=True)
        print_table(list(columns), [["" if x is None else f"{x:.7g}" for x in row] for row in rows])
    if plot:
        draw_run(run, loaded, plot, with_cases=not disease_free)


def _times(model: Any, until: str | None, every: str | None, periods: int) -> Any:
    import numpy as np

    start, period = float(model.start), float(model.period)
    end = start + periods * period if until is None else end_time(until, model)
    step = period / 52 if every is None else parse_number(every, "--every")
    if step <= 0:
        raise InputError(f"--every {every}: give a time above 0")
    if (end - start) / step > _MAX_ROWS:
        raise InputError(f"that is more than {_MAX_ROWS:,} rows; raise --every or lower --until")
    intervals = (end - start) / step
    if abs(intervals - round(intervals)) > 1e-6:
        note(f"the last row, at {end:g}, covers less time than the others")
    return np.append(start + step * np.arange(max(1, math.ceil(intervals - 1e-6))), end)


def _write_csv(columns: dict[str, list[Any]], path: str) -> None:
    with contextlib.ExitStack() as stack:
        file = sys.stdout
        if path != "-":
            scratch = stack.enter_context(atomic_path(path))
            file = stack.enter_context(scratch.open("w", encoding="utf-8", newline=""))
        csv.writer(file, lineterminator="\n").writerows(
            [columns, *zip(*columns.values(), strict=True)]
        )
