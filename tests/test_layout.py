"""The package's layers, and what starting it costs."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import seasonal_jax as sj

PACKAGE = Path(sj.__file__).parent
LAYERS = [
    *("cli", "plot", "inference", "sweeps", "data", "stochastic", "endemic", "outbreak"),
    *("threshold", "catalog", "model", "numerics"),
]


def imports(path):
    """Every module that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: a relative import would escape this test"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def loaded_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stderr.split())


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_import_points_up(layer):
    shared = {path.stem for path in PACKAGE.glob("*.py")} | {"__version__"}
    shared |= {""} if layer == "cli" else set()  # the top layer may use the public names
    allowed = shared | set(LAYERS[LAYERS.index(layer) :])
    upward = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in (PACKAGE / layer).rglob("*.py")
        for name in imports(path)
        if name.split(".")[0] == "seasonal_jax" and [*name.split("."), ""][1] not in allowed
    ]
    assert not upward


def test_importing_and_loading_a_model_leave_out_the_heavy_libraries():
    loaded = loaded_after("import seasonal_jax as sj; sj.load('sir'); sj.r0")
    assert "jax" in loaded
    assert not loaded & {"matplotlib", "pandas", "xarray", "dask", "numpyro"}


def test_help_and_reading_cases_need_no_jax():
    loaded = loaded_after(
        "from seasonal_jax.cli.main import run\n"
        "assert run(['--help']) == run(['fit', '--help']) == 0\n"
        "assert run(['cases', 'example:chikungunya']) == 0"
    )
    assert "pandas" in loaded
    assert "jax" not in loaded


def test_every_public_name_loads_and_is_documented():
    for package in (sj, sj.plot):
        assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []
