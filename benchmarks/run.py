"""Measure every benchmark, and print the figures of docs/performance.md beside their targets.

Each topic runs in a process of its own, on one core, with no compilation cache. The exit status is
1 if a ratio misses its "must".
"""

import argparse
import dataclasses
import importlib
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from harness import Row, pin_to_one_core

TOPICS = ("renewal", "odes", "forms", "climate", "fit", "scaling", "startup", "groups", "accuracy")
PLOT = Path("time-against-accuracy.png")


def _measure_here(topic: str, results: Path) -> None:
    pin_to_one_core()
    module = importlib.import_module(topic)
    if topic == "accuracy":
        module.draw(PLOT)
    rows = [] if topic == "accuracy" else module.rows()
    whom = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = max(resource.getrusage(who).ru_maxrss for who in whom)
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    results.write_text(json.dumps([[dataclasses.asdict(row) for row in rows], megabytes]))


def _measure(topic: str) -> tuple[list[Row], float]:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as folder:
        results = Path(folder, "rows.json")
        command = [sys.executable, __file__, topic, "--results", results]
        subprocess.run(command, stdout=sys.stderr, env=environment, check=True)
        rows, megabytes = json.loads(results.read_text())
    return [Row(**row) for row in rows], megabytes


def _figure(number: float) -> str:
    return f"{float(f'{number:.3g}'):,g}"


def _time(seconds: float) -> str:
    unit, size = next(
        pair
        for pair in (("µs", 1e-6), ("ms", 1e-3), ("s", 1))
        if seconds < 1e3 * pair[1] or pair[1] == 1
    )
    return f"{_figure(seconds / size)} {unit}"


def _line(row: Row, megabytes: float) -> str:
    def target(ratio: float | None) -> str:
        sign, verdict = "≤ " if row.cost else "", "" if row.meets(ratio) else ", missed"
        return "" if ratio is None else f"{sign}{_figure(ratio)}×{verdict}"

    cells = [
        row.job,
        _time(row.ours),
        f"{row.against}: {_time(row.reference)}",
        f"{_figure(row.ratio)}× {'the cost' if row.cost else 'as fast'}",
        target(row.must),
        target(row.aim),
        "" if row.agreement is None else f"{row.agreement:.0e}",
        "" if row.compile is None else f"{row.compile:.1f} s",
        f"{megabytes:.0f} MB",
    ]
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"some of {', '.join(TOPICS)}; default: all")
    parser.add_argument("--results", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - set(TOPICS):
        parser.error(f"no topic {unknown.pop()!r}; choose from {', '.join(TOPICS)}")
    if arguments.results:
        return _measure_here(arguments.topics[0], arguments.results)
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "diffrax", "scipy", "numba"))
    print(f"Python {platform.python_version()}, {packages}, {os.cpu_count()} cores\n")
    print("| Job | Ours | Against | Ratio | Must | Aim | Agreement | Compiling | Peak memory |")
    print("|---" * 9 + "|", flush=True)
    missed = False
    for topic in arguments.topics or TOPICS:
        rows, megabytes = _measure(topic)
        for row in rows:
            print(_line(row, megabytes), flush=True)
            missed |= not row.meets(row.must)
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
