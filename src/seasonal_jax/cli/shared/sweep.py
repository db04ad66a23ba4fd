"""The values that the command `sweep` is given, and what it prints."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import click
import numpy as np
import xarray as xr

from seasonal_jax.cli.options.common import parse_number
from seasonal_jax.cli.output.printing import note, print_json, print_table
from seasonal_jax.errors import InputError
from seasonal_jax.sweeps.dataset import answers_in
from seasonal_jax.sweeps.export import rows
from seasonal_jax.sweeps.points import boxes

_MAX_VALUES = 10**8
_MAX_PRINTED, _MAX_IN_JSON = 50, 100_000
_GRID = "NAME=LOW:HIGH:COUNT, NAME=LOW:HIGH:COUNT:log or NAME=A,B,C"


def _assignments(texts: Iterable[str], option: str, form: str) -> Iterator[tuple[str, list[str]]]:
    seen = set()
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"{option} {text!r:.60}: write {form}")
        if name in seen:
            raise InputError(f"{option} names {name} twice; keep one")
        seen.add(name)
        yield name, [part.strip() for part in value.split(":")]


def _ends(parts: list[str], where: str, log: bool) -> tuple[float, float]:
    low, high = (parse_number(part, where) for part in parts[:2])
    if log and min(low, high) <= 0:
        raise InputError(f"{where}: on a log scale both ends must be above 0")
    return low, high


def parse_grid(texts: Iterable[str]) -> dict[str, np.ndarray]:
    grid = {}
    for name, parts in _assignments(texts, "--grid", _GRID):
        where, log = f"--grid {name}", parts[3:] == ["log"]
        if len(parts) == 1:
            grid[name] = np.array([parse_number(part, where) for part in parts[0].split(",")])
            continue
        if len(parts) != 3 + log:
            raise InputError(f"{where}: write {_GRID}")
        count = parse_number(parts[2], where)
        if count % 1 or not 2 <= count <= _MAX_VALUES:
            raise InputError(
                f"{where}: the third part is the number of values, from 2 to 10^8, not {parts[2]}"
            )
        grid[name] = (np.geomspace if log else np.linspace)(*_ends(parts, where, log), int(count))
    return grid


def parse_ranges(texts: Iterable[str]) -> dict[str, Any]:
    from scipy.stats import loguniform

    ranges, form = {}, "NAME=LOW:HIGH or NAME=LOW:HIGH:log"
    for name, parts in _assignments(texts, "--range", form):
        where, log = f"--range {name}", parts[2:] == ["log"]
        if len(parts) != 2 + log:
            raise InputError(f"{where}: write {form}")
        low, high = _ends(parts, where, log)
        if not low < high:
            raise InputError(f"{where}: the lower end comes first, and the ends must differ")
        ranges[name] = loguniform(low, high) if log else (low, high)
    return ranges


def _extremes(values: xr.DataArray) -> dict[str, Any]:
    """The least and greatest value and where they are, without loading a whole store."""
    best: dict[str, tuple[float, dict[str, int]]] = {}
    for box in boxes(values.shape, 2**20):
        block = values.variable[box].values
        for key, sign in (("least", 1), ("greatest", -1)):
            signed = np.where(np.isnan(block), np.inf, sign * block)
            place = np.unravel_index(signed.argmin(), block.shape)
            if signed[place] < best.get(key, (np.inf,))[0]:
                sides = zip(values.dims, box, place, strict=True)
                best[key] = signed[place], {str(dim): side.start + i for dim, side, i in sides}
    points = {key: values.isel(place) for key, (_, place) in best.items()}
    return {
        key: {"value": x.item(), "at": {name: label.item() for name, label in x.coords.items()}}
        for key, x in points.items()
    }


def print_sweep(table: xr.Dataset, as_json: bool, kept: bool) -> None:
    """Every row of a small table, and the extremes of a large one. `kept`: it is in a file too."""
    answers = answers_in(table)
    size = table[f"{answers[0]}_status"].size
    if size <= _MAX_PRINTED and not as_json:
        frame = next(rows(table))
        print_table(list(frame), [list(map(_cell, frame, row)) for row in frame.values])
        return
    extremes = {name: _extremes(table[name]) for name in answers}
    if as_json:
        result = {"points": size, "failed": table.attrs["failed"]}
        result |= {"failures": json.loads(table.attrs["failures"]), "extremes": extremes}
        print_json(result | (_arrays(table) if size <= _MAX_IN_JSON else {}))
    else:
        click.echo(f"{size:,} points, {table.attrs['failed']:,} failed")
        for name, found in extremes.items():
            for key, point in found.items():
                where = ", ".join(f"{label} = {x:.6g}" for label, x in point["at"].items())
                click.echo(f"{key} {name}: {point['value']:.8g} at {where}")
    if not kept and (size > _MAX_IN_JSON or not as_json):
        note("to keep every point, add --output FILE.csv, --output FILE.nc or --store FOLDER")


def print_indices(indices: xr.Dataset, as_json: bool) -> None:
    if as_json:
        print_json({"points": indices.attrs["points"], **_arrays(indices)})
        return
    lines = []
    for name in [str(key) for key in indices if f"{key}_low" in indices]:
        for parameter in indices["parameter"].values:
            columns = [
                indices[name + end].sel(parameter=parameter) for end in ("", "_low", "_high")
            ]
            cells = [f"{x:.3f} ({a:.3f} to {b:.3f})" for x, a, b in np.transpose(columns)]
            lines.append([name, parameter, *cells])
    print_table(["answer", "parameter", "first order (95%)", "total (95%)"], lines)


def _arrays(table: xr.Dataset) -> dict[str, Any]:
    return {
        key: {name: {"dims": x.dims, "values": x.values} for name, x in arrays.items()}
        for key, arrays in (("coordinates", table.coords), ("variables", table.data_vars))
    }


def _cell(column: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    return (
        "-" if np.isnan(value) else f"{value:.1e}" if column.endswith("_error") else f"{value:.8g}"
    )
