"""The package's layers, and what starting it costs."""

import ast
import collections
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import seasonal_jax as sj

PACKAGE = Path(sj.__file__).parent
LAYERS = [
    *("cli", "plot", "inference", "sweeps", "stochastic", "endemic", "outbreak"),
    *("threshold", "catalog", "model", "data", "numerics"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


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


def public_objects():
    return {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in (sj, sj.plot)
        for name in package.__all__
    }


def test_every_public_name_has_a_docstring_in_its_source():
    """`__doc__` would not do: dataclasses make one up from the signature."""
    definitions = {
        name: ast.parse(inspect.getsource(thing)) for name, thing in public_objects().items()
    }
    definitions = {
        x: tree if x.endswith(".plot") else tree.body[0] for x, tree in definitions.items()
    }
    assert [name for name, node in definitions.items() if not ast.get_docstring(node)] == []


def test_every_public_function_documents_its_arguments():
    missing = []
    for name, thing in public_objects().items():
        if inspect.isfunction(thing):
            section = inspect.getdoc(thing).partition("Args:\n")[2].partition("\n\n")[0]
            documented = re.findall(r"^    \**(\w+):", section, re.MULTILINE)
            if sorted(documented) != sorted(inspect.signature(thing).parameters):
                missing.append(name)
    assert missing == []


def test_no_class_name_is_used_twice():
    names = collections.Counter(
        node.name
        for path in MODULES.values()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, uses in names.items() if uses > 1] == []


def test_no_files_import_each_other_in_a_circle():
    def module_of(name):
        return name if name in MODULES else name.rpartition(".")[0]

    graph = {name: set(map(module_of, imports(path))) - {name} for name, path in MODULES.items()}
    graphlib.TopologicalSorter(graph).prepare()  # its error lists the circle


def test_no_folder_is_crowded():
    sizes = collections.Counter(path.parent for path in MODULES.values() if path.stem != "__init__")
    assert [folder for folder, size in sizes.items() if size > 15] == []


def test_the_architecture_page_maps_every_folder():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    folders = {path.parent.relative_to(PACKAGE).as_posix() for path in MODULES.values()}
    assert set(re.findall(r"^\| `([\w/]+)/` \|", page, re.MULTILINE)) == folders - {"."}
