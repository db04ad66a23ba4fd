"""How a sweep scales: with cores, with the size of the grid, and to 10^8 points.

    python benchmarks/scaling.py cores    two cores against one
    python benchmarks/scaling.py size     10^6 against 10^7 points: time a point and peak memory
    python benchmarks/scaling.py huge     10^8 points into a store (1.6 GB in the temporary folder)

`--scale 0.01` shrinks every grid, to try the script. Each measurement is a fresh process, confined
to its cores before JAX starts, so its peak memory is its own. Two that are compared take turns, so
that a slow spell of the machine falls on both. The machine should be idle.
"""

import argparse
import contextlib
import functools
import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from subprocess import PIPE
from typing import Any

from harness import Row, require_agreement

_JOBS = {
    "renewal": "R0 of the chikungunya renewal model",
    "floquet": "R0 of the chikungunya compartment model",
    "final-size": "final size of the SIR model",
}
_POINTS_FOR_CORES = {"renewal": 4_000_000, "floquet": 65_536, "final-size": 65_536}


def _problem(job: str, points: int) -> tuple[Any, Any, dict[str, Any]]:
    import numpy as np

    import seasonal_jax as sj

    first = math.isqrt(points)
    amplitudes, scales = np.linspace(0, 0.9, first), np.linspace(0.5, 1.5, points // first)
    if job == "final-size":
        return sj.final_size, sj.load("sir"), {"beta.amplitude": amplitudes, "gamma": 52 * scales}
    if job == "floquet":
        grid = {"vectors.amplitude": amplitudes, "mu": scales / 30}
        return functools.partial(sj.r0, method=sj.Floquet()), sj.load("chikungunya"), grid
    # The stages of a human-to-human generation, in days: latent and infectious, in each host.
    stages = [sj.Exponential(1 / days) for days in (4, 7, 5.7, 30)]
    model = sj.Renewal(sj.Cosine(7e-4, 0.5), sj.convolve(*stages), period=364)
    return sj.r0, model, {"contact.amplitude": amplitudes, "kernel.stages.3.rate": scales / 30}


def _measure_here(job: str, points: int, stored: bool, repeats: int) -> dict[str, Any]:
    import seasonal_jax as sj

    function, model, grid = _problem(job, points)
    name, seconds = "value", []
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        store = Path(folder, "first.zarr") if stored else None
        sj.sweep({name: function}, model, _problem(job, 4096)[2], store=store, progress=False)
        first = time.perf_counter() - began
    for _ in range(repeats):
        input("waiting for a turn\n")
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "sweep.zarr") if stored else None
            began = time.perf_counter()
            table = sj.sweep({name: function}, model, grid, store=store, progress=False)
            seconds.append(time.perf_counter() - began)
            if table.attrs["failed"]:
                raise SystemExit(f"points failed, so there is no figure: {table.attrs['failures']}")
            last = table[name][-1, -1]
            size, value = table[name].size, float(last)
            del table
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    plain = function(model.replace({key: values[-1] for key, values in grid.items()}))
    return {
        "points": size,
        "seconds": min(seconds),
        "first": first,
        "megabytes": peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
        "agreement": require_agreement(value, float(plain), 2e-8),
    }


def measure(
    job: str, cases: list[tuple[float, int | None]], stored: bool = False, repeats: int = 15
) -> list[dict[str, Any]]:
    """One result for each case, which is a number of points and of cores."""
    with contextlib.ExitStack() as stack:
        children, lines = [], []
        for points, cores in cases:
            request = json.dumps([cores, job, max(1024, int(points)), stored, repeats])
            command = [sys.executable, __file__, "--measure", request]
            child = subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True)
            children.append(stack.enter_context(child))
            _next_line(child)
        for _ in range(repeats):
            lines = []
            for child in children:
                print(file=child.stdin, flush=True)
                lines.append(_next_line(child))
    return [
        found | {"each": found["seconds"] / found["points"]} for found in map(json.loads, lines)
    ]


def _next_line(child: subprocess.Popen) -> str:
    return child.stdout.readline() or sys.exit("a measurement failed, so there is no figure")


def _confine(cores: int | None) -> None:
    """Take that many cores, whatever the parent process was pinned to."""
    if not hasattr(os, "sched_setaffinity"):
        if cores is not None:
            raise SystemExit("this system cannot confine a process to some of its cores")
        return
    os.sched_setaffinity(0, range(os.cpu_count() or 1))
    available = sorted(os.sched_getaffinity(0))
    if len(available) < (cores or 1):
        raise SystemExit(f"this needs {cores} cores")
    os.sched_setaffinity(0, available[:cores])


def rows(scale: float = 1.0, jobs: Any = tuple(_JOBS)) -> list[Row]:
    found = []
    for job in jobs:
        one, two = measure(job, [(scale * _POINTS_FOR_CORES[job], cores) for cores in (1, 2)])
        found.append(
            Row(
                f"Sweep on two cores: {_JOBS[job]}, {two['points']:,} points",
                ours=two["each"],
                reference=one["each"],
                against="one core",
                must=1.7,
                aim=1.95,
                compile=two["first"],
                agreement=max(one["agreement"], two["agreement"]),
            )
        )
    return found


def _line(found: dict[str, Any]) -> str:
    return (
        f"{found['points']:,} points in {found['seconds']:.3g} s, {found['each'] * 1e9:.1f} ns a "
        f"point, peak {found['megabytes']:.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=["cores", "size", "huge"], help="default: all")
    parser.add_argument("--job", choices=list(_JOBS), help="default: all for cores, else renewal")
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        cores, *request = json.loads(arguments.measure)
        _confine(cores)
        print(json.dumps(_measure_here(*request)), flush=True)
        sys.stdin.read()  # exiting is work, which would fall on the other's last turn
        return
    scale, job = arguments.scale, arguments.job or "renewal"
    if arguments.part in (None, "cores"):
        for row in rows(scale, [arguments.job] if arguments.job else _JOBS):
            times = f"{row.ours * 1e6:.3g} µs a point against {row.reference * 1e6:.3g}"
            print(f"{row.job}: {row.ratio:.2f}× ({times})")
    if arguments.part in (None, "size"):
        for stored, where in ((False, "in memory"), (True, "with a store")):
            small, large = measure(job, [(scale * n, None) for n in (1e6, 1e7)], stored, repeats=5)
            changes = [f"{large[key] / small[key] - 1:+.0%}" for key in ("each", "megabytes")]
            print(f"{where}:\n  {_line(small)}\n  {_line(large)}")
            print(f"  time a point {changes[0]}, peak memory {changes[1]}")
    if arguments.part in (None, "huge"):
        (huge,) = measure(job, [(scale * 1e8, None)], stored=True, repeats=1)
        print(f"with a store: {_line(huge)}")


if __name__ == "__main__":
    main()
