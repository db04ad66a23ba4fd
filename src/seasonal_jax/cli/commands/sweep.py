"""The command `sweep`."""

import contextlib
import functools
import json
import logging
import math
import sys
from collections.abc import Iterator
from typing import Any

import click

import seasonal_jax as sj
from seasonal_jax.cli.command import model_command, plotting
from seasonal_jax.cli.options import (
    parsed_option,
    repeatable_option,
    seed_option,
    solver_option,
    writable,
)
from seasonal_jax.cli.output import Output, note, table_text
from seasonal_jax.cli.parsing import parse_grid, parse_method, parse_ranges, with_solver
from seasonal_jax.errors import InputError
from seasonal_jax.extras import require_extra

_CONNECT_SECONDS = 10
_MAX_PRINTED, _MAX_IN_JSON = 50, 100_000
_HOW_TO_KEEP = "to keep every point, add --output FILE.csv, --output FILE.nc or --store FOLDER"


def _check_sweep(grid: Any, ranges: Any, answers: Any, output: Any, **options: Any) -> None:
    sources = [f"--{x}" for x in ("points", "sobol", "latin", "indices") if options[x] is not None]
    if len(sources) > 1:
        raise InputError(f"{' and '.join(sources)} each give the points; keep one")
    designed = bool(sources) and sources != ["--points"]
    if designed and not ranges:
        raise InputError(f"{sources[0]} needs the ranges to fill, such as --range gamma=30:60")
    if ranges and not designed:
        raise InputError("--range needs a design; add --sobol N, --latin N or --indices N")
    if not (sources or grid):
        raise InputError("say what to sweep, such as --grid beta.amplitude=0:1:51")
    if sources == ["--indices"] and (grid or options["gradient"]):
        raise InputError("--indices takes neither --grid nor --gradient; leave them out")
    if options["method"] is not None and answers and not {"r0", "growth-rate"} & set(answers):
        raise InputError("--method applies to r0 and growth-rate only; leave it out")
    if options["solver"] is not None and "extinction" in answers:
        raise InputError("--solver does not apply to extinction; leave it out")
    if output == "-" and options["as_json"]:
        raise InputError("--output - and --json both print; give --output a file, or drop one")
    if output not in (None, "-"):
        from seasonal_jax.sweeps.export import table_suffix

        table_suffix(output)


@model_command(_check_sweep)
@click.option(
    "--answer",
    "answers",
    type=click.Choice(["r0", "growth-rate", "final-size", "extinction"]),
    multiple=True,
    help="Quantity to compute. Repeatable.  [default: r0]",
)
@repeatable_option("--grid", "NAME=VALUES", "Grid axis: LOW:HIGH:COUNT[:log] or A,B,C.")
@click.option("--points", metavar="FILE", help="CSV or xlsx table with one scenario a row.")
@repeatable_option(
    "--range", "NAME=LOW:HIGH[:log]", "Range for --sobol, --latin or --indices.", "ranges"
)
@click.option("--sobol", metavar="N", type=int, help="Sobol sequence of N points, a power of 2.")
@click.option("--latin", metavar="N", type=int, help="Latin hypercube sample of N points.")
@click.option("--indices", metavar="N", type=int, help="Sobol indices, from N × (ranges + 2) runs.")
@seed_option
@click.option("--gradient", is_flag=True, help="Add the derivatives in the swept parameters.")
@parsed_option("--method", "NAME[:SIZE]", "Numerical method for r0 and growth-rate.", parse_method)
@solver_option
@parsed_option("--output", "FILE", "Write .csv or .nc; - is CSV on standard output.", writable)
@click.option("--store", metavar="FOLDER", help="Write to Zarr as it goes; run again to resume.")
@click.option("--chunk", metavar="N", type=int, help="Maximum points in a chunk of the store.")
@click.option("--cores", metavar="N", type=int, help="Number of cores to use.  [default: all]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@click.option(
    "--progress/--no-progress", default=None, help="Show a progress bar.  [default: in a terminal]"
)
def sweep(
    model: Any,
    answers: tuple[str, ...],
    grid: tuple[str, ...],
    points: str | None,
    ranges: tuple[str, ...],
    sobol: int | None,
    latin: int | None,
    indices: int | None,
    seed: int,
    gradient: bool,
    method: Any,
    solver: Any,
    rtol: float | None,
    output: str | None,
    scheduler: str | None,
    **options: Any,
) -> Output:
    """Results over a grid or sample of parameter values.

    \b
    seasonal-jax sweep seir --grid beta.mean=20:120:101 --grid beta.amplitude=0:1:51 --plot map.png

    The figure is a curve over one parameter, or a map over two with the R0 = 1 contour.
    """
    from seasonal_jax.sweeps.dataset import require_a_result
    from seasonal_jax.sweeps.export import write_csv
    from seasonal_jax.sweeps.point_files import read_point_file

    axes, spans = parse_grid(grid), parse_ranges(ranges)
    rows = None if points is None else read_point_file(points, model)
    for size, design in ((sobol, "sobol_points"), (latin, "latin_hypercube")):
        rows = rows if size is None else getattr(sj, design)(spans, size, seed=seed)
    varying = sum(len(values) > 1 for values in axes.values())
    if plotting() and indices is None and varying not in ((1, 2) if rows is None else (0,)):
        raise InputError("--plot draws one or two --grid axes, or a table or design by itself")
    swept = {*axes, *spans, *([] if rows is None else rows)}
    functions = _functions(answers or ("r0",), with_solver(method, solver), solver, rtol, swept)

    with _connected(scheduler) as client:
        options["client"] = client
        if indices is None:
            table = sj.sweep(
                functions, model, axes or None, points=rows, gradient=gradient, **options
            )
            require_a_result(table, functions, model)
        else:
            table = sj.sobol_indices(functions, model, spans, indices, seed=seed, **options)

    def draw() -> Any:
        return (sj.plot.sweep if indices is None else sj.plot.sobol_indices)(table)

    if output == "-":
        return Output({}, (), draw, lambda: write_csv(table, sys.stdout))
    if indices is None:
        data, text = _points_output(table, kept=bool(output or options["store"]))
    else:
        data, text = {"points": table.attrs["points"], **_arrays(table)}, _indices_text(table)
    return Output(
        data, text, draw, functools.partial(sj.save_sweep, table, output) if output else None
    )


def _functions(
    answers: Any, method: Any, solver: Any, rtol: float | None, swept: set[str]
) -> dict[str, Any]:
    functions = {}
    for name in (answer.replace("-", "_") for answer in answers):
        settings: dict[str, Any] = {} if rtol is None else {"rtol": rtol}
        if method is not None and name in ("r0", "growth_rate"):
            settings["method"] = method
        if solver is not None and name == "final_size":
            settings["solver"] = solver
        label = f"{name}_answer" if name in swept else name
        if label != name:
            note(f"{name} is also a swept parameter, so the answer is named {label}")
        function = getattr(sj, name)
        functions[label] = functools.partial(function, **settings) if settings else function
    return functions


@contextlib.contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = require_extra("distributed", "dask")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it logs tracebacks
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {address}: cannot connect ({error}); give the address that "
            "`dask scheduler` printed, such as tcp://127.0.0.1:8786"
        ) from error
    with client:
        if not client.nthreads():
            note("the scheduler has no workers yet; waiting for them")
        yield client


def _points_output(table: Any, kept: bool) -> tuple[dict[str, Any], Iterator[str]]:
    """Every row of a small table, and the extremes of a large one. `kept`: it is in a file too."""
    from seasonal_jax.sweeps.dataset import answers_in, extremes
    from seasonal_jax.sweeps.export import rows

    answers, failed = answers_in(table), table.attrs["failed"]
    size = table[f"{answers[0]}_status"].size
    data = {"points": size, "failed": failed, "failures": json.loads(table.attrs["failures"])}
    data["extremes"] = {name: extremes(table[name]) for name in answers}
    if size <= _MAX_IN_JSON:
        data |= _arrays(table)
    elif not kept:
        note(_HOW_TO_KEEP)

    def text() -> Iterator[str]:
        if size <= _MAX_PRINTED:
            frame = next(rows(table))
            yield from table_text(list(frame), [list(map(_cell, frame, x)) for x in frame.values])
            return
        yield f"{size:,} points, {failed:,} failed"
        for name, found in data["extremes"].items():
            for key, point in found.items():
                where = ", ".join(f"{label} = {x:.6g}" for label, x in point["at"].items())
                yield f"{key} {name}: {point['value']:.8g} at {where}"
        if size <= _MAX_IN_JSON and not kept:
            note(_HOW_TO_KEEP)

    return data, text()


def _indices_text(indices: Any) -> Iterator[str]:
    rows = []
    for name in [str(key) for key in indices if f"{key}_low" in indices]:
        for parameter in indices["parameter"].values:
            own = indices.sel(parameter=parameter)
            columns = (own[name + end].values for end in ("", "_low", "_high"))
            cells = [f"{x:.3f} ({a:.3f} to {b:.3f})" for x, a, b in zip(*columns, strict=True)]
            rows.append([name, parameter, *cells])
    yield from table_text(["answer", "parameter", "first order (95%)", "total (95%)"], rows)


def _arrays(table: Any) -> dict[str, Any]:
    return {
        key: {name: {"dims": x.dims, "values": x.values} for name, x in arrays.items()}
        for key, arrays in (("coordinates", table.coords), ("variables", table.data_vars))
    }


def _cell(column: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    return (
        "-" if math.isnan(value) else format(value, ".1e" if column.endswith("_error") else ".8g")
    )
