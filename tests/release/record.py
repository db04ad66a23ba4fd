"""Write `stores.zip` and `surface.json`. It needs release 0.1.0, on Python 3.11."""

import contextlib
import io
import json
import shutil
import tempfile
from pathlib import Path

import released_surface as surface
import released_sweeps as sweeps
import zarr

import seasonal_jax as sj

HERE = Path(__file__).parent.resolve()


def interrupt(store):
    """Leave a store of two chunks as a kill after the first does."""
    group = zarr.open_group(store)
    for name in json.loads(group.attrs["variables"]):
        (store / name / "c" / "1").unlink()
    del group.attrs["failed"], group.attrs["failures"]


def record_stores():
    sweeps.prepare()
    for name, make in (sweeps.SWEEPS | sweeps.SCRIPTED_SWEEPS).items():
        sj.sweep(*make(), store=f"stores/{name}", chunk=2)
    surface.run_command([*sweeps.COMMAND, "--store", "stores/command"])
    for store in Path("stores").iterdir():
        interrupt(store)
    shutil.make_archive(str(HERE / "stores"), "zip", "stores")


def record_surface():
    keys = {}
    for line in (line for group in surface.JSON_COMMANDS.values() for line in group):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            surface.run_command([*line.split(), "--json"])
        keys[line] = surface.json_keys(printed.getvalue())
    found = surface.python_surface() | {"commands": surface.command_surface(), "json": keys}
    parts = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(x)}" for name, x in entries.items())
        + "\n}"
        for part, entries in found.items()
    )
    (HERE / "surface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    assert sj.__version__ == "0.1.0", "only the release itself may write its record"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        record_stores()
        record_surface()
