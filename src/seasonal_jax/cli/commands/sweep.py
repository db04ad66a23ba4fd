import contextlib
import functools
import json
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import driver_files, driver_options
from seasonal_jax.cli.options.common import (
    json_option,
    load_model,
    model_options,
    plot_option,
    rtol_option,
    seed_option,
    spare_inputs,
    writable,
)
from seasonal_jax.cli.output.printing import note
from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.extras import require_extra

_ANSWERS = ("r0", "growth-rate", "final-size", "extinction")
_CONNECT_SECONDS = 10


@click.command("sweep")
@model_options
@click.option(
    "--answer",
    "answers",
    type=click.Choice(_ANSWERS),
    multiple=True,
    help="What to compute. Repeatable.  [default: r0]",
)
@click.option(
    "--grid",
    metavar="NAME=VALUES",
    multiple=True,
    help="An axis: LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or A,B,C. Repeatable.",
)
@click.option("--points", metavar="FILE", help="A CSV or xlsx table with one scenario a row.")
@click.option(
    "--range",
    "ranges",
    metavar="NAME=LOW:HIGH",
    multiple=True,
    help="A range for --sobol, --latin or --indices; add :log for a log scale. Repeatable.",
)
@click.option("--sobol", metavar="N", type=int, help="A Sobol design of N points, a power of 2.")
@click.option("--latin", metavar="N", type=int, help="A Latin hypercube of N points.")
@click.option(
    "--indices", metavar="N", type=int, help="Sobol indices, from N × (ranges + 2) points."
)
@seed_option
@click.option("--gradient", is_flag=True, help="Add the derivatives in the swept parameters.")
@click.option("--method", metavar="NAME[:SIZE]", help="The method for r0 and growth-rate.")
@driver_options
@rtol_option
@click.option("--output", metavar="FILE", help="Write .csv or .nc; - is CSV on standard output.")
@click.option("--store", metavar="FOLDER", help="Write to Zarr as it goes; run again to resume.")
@click.option("--chunk", metavar="N", type=int, help="The most points in a chunk of the store.")
@click.option("--cores", metavar="N", type=int, help="The cores to use.  [default: all]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@click.option("--progress/--no-progress", default=None, help="[default: shown in a terminal]")
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    answers: tuple[str, ...],
    grid: tuple[str, ...],
    points: str | None,
    ranges: tuple[str, ...],
    sobol: int | None,
    latin: int | None,
    indices: int | None,
    seed: int,
    gradient: bool,
    method: str | None,
    drivers: list[tuple[str, str]],
    rtol: float | None,
    output: str | None,
    scheduler: str | None,
    as_json: bool,
    plot: Path | None,
    **options: Any,
) -> None:
    """Answers at many parameter values: a grid, a table or a design.

    \b
    seasonal-jax sweep seir --grid beta.mean=20:120:101 --grid beta.amplitude=0:1:51 --plot map.png

    The figure is a curve over one parameter, or a map over two with the R0 = 1 contour.
    """
    sources = {"--points": points, "--sobol": sobol, "--latin": latin, "--indices": indices}
    _check_choices([key for key, x in sources.items() if x is not None], grid, ranges, gradient)
    if output == "-" and as_json:
        raise InputError("--output - and --json both print; give --output a file, or drop one")
    import seasonal_jax as sj
    from seasonal_jax.cli.shared import sweep as sweep_values
    from seasonal_jax.sweeps.export import table_suffix, write_csv
    from seasonal_jax.sweeps.point_files import read_point_file

    if output not in (None, "-"):
        table_suffix(writable(output, "--output"))
        spare_inputs(output, "--output", [points, *driver_files(drivers)])
    loaded = load_model(model, changes, drivers)
    axes, spans = sweep_values.parse_grid(grid), sweep_values.parse_ranges(ranges)
    rows = None if points is None else read_point_file(points, loaded)
    for size, design in ((sobol, "sobol_points"), (latin, "latin_hypercube")):
        rows = rows if size is None else getattr(sj, design)(spans, size, seed=seed)
    varying = sum(len(values) > 1 for values in axes.values())
    if plot and indices is None and varying not in ((1, 2) if rows is None else (0,)):
        raise InputError("--plot draws one or two --grid axes, or a table or design by itself")
    functions = _functions(
        answers or ("r0",), method, rtol, {*axes, *spans, *([] if rows is None else rows)}
    )

    with _connected(scheduler) as client:
        options["client"] = client
        if indices is None:
            table = sj.sweep(
                functions, loaded, axes or None, points=rows, gradient=gradient, **options
            )
        else:
            table = sj.sobol_indices(functions, loaded, spans, indices, seed=seed, **options)
    if indices is None:
        _require_a_result(table, functions, loaded)
    if output == "-":
        write_csv(table, sys.stdout)
    elif indices is None:
        sweep_values.print_sweep(table, as_json, kept=bool(output or options["store"]))
    else:
        sweep_values.print_indices(table, as_json)
    if output not in (None, "-"):
        sj.save_sweep(table, output)
    if plot:
        from seasonal_jax.plot import style, sweeps

        style.save((sweeps.sweep if indices is None else sweeps.sobol_indices)(table), plot)


def _check_choices(sources: list[str], grid: Any, ranges: Any, gradient: bool) -> None:
    if len(sources) > 1:
        raise InputError(f"{' and '.join(sources)} each give the points; keep one")
    designed = bool(sources) and sources != ["--points"]
    if designed and not ranges:
        raise InputError(f"{sources[0]} needs the ranges to fill, such as --range gamma=30:60")
    if ranges and not designed:
        raise InputError("--range needs a design; add --sobol N, --latin N or --indices N")
    if not (sources or grid):
        raise InputError("say what to sweep, such as --grid beta.amplitude=0:1:51")
    if sources == ["--indices"] and (grid or gradient):
        raise InputError("--indices takes neither --grid nor --gradient; leave them out")


def _functions(
    answers: tuple[str, ...], method: str | None, rtol: float | None, swept: set[str]
) -> dict[str, Any]:
    import seasonal_jax as sj

    if method is not None and not {"r0", "growth-rate"} & set(answers):
        raise InputError("--method applies to r0 and growth-rate only; leave it out")
    functions = {}
    for name in (answer.replace("-", "_") for answer in answers):
        settings: dict[str, Any] = {} if rtol is None else {"rtol": rtol}
        if method is not None and name in ("r0", "growth_rate"):
            from seasonal_jax.threshold.methods.registry import parse_method

            settings["method"] = parse_method(method)
        label = f"{name}_answer" if name in swept else name
        if label != name:
            note(f"{name} is also a swept parameter, so the answer is named {label}")
        function = getattr(sj, name)
        functions[label] = functools.partial(function, **settings) if settings else function
    return functions


def _require_a_result(table: Any, functions: dict[str, Any], model: Any) -> None:
    """Where an answer failed at every point, a plain call at the first says most about why."""
    for name, counts in json.loads(table.attrs["failures"]).items():
        status = table[f"{name}_status"]
        if sum(counts.values()) == status.size and "truncated" not in counts:
            first = status[(0,) * status.ndim].coords
            functions[name](model.replace({k: x.item() for k, x in first.items()}))
            raise ComputationError(f"{name} failed at every point")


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
