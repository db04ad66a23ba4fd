import gc
import json
import os
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

import seasonal_jax as sj
from seasonal_jax.cli.main import run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Most of the tests' time is compilation. JAX reads these on import, and subprocesses inherit them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
if version("jax").startswith("0.10."):  # later versions abort on a flag that they do not know
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        " --xla_cpu_parallel_codegen_split_count=1",
    )
gc.set_threshold(100_000, 50, 1000)  # tracing makes many objects, and few cycles
MODELS = {path.stem for path in Path(__file__).parent.glob("reference/*/*.toml")}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker takes all tests of a reference model, or else of a file, and traces it once."""
    for item in items:
        if item.get_closest_marker("exhaustive"):
            item.add_marker(pytest.mark.slow)
        given = item.callspec.params.values() if hasattr(item, "callspec") else ()
        named = [value for value in given if isinstance(value, str) and value in MODELS]
        item.add_marker(
            pytest.mark.xdist_group(
                named[0] if named else f"{item.path.parent.name}.{item.path.stem}"
            )
        )


@pytest.fixture(scope="session")
def reference():
    """The folder of reference models and their expected values."""
    return Path(__file__).parent / "reference"


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real surveillance files are not distributed with the project")
    return folder


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run the command in this process, so that compiled code is shared between tests."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def model_file(reference):
    """Load a reference model by name, with changes."""
    return lambda name, changes=None: sj.load(reference / "models" / f"{name}.toml").replace(
        changes or {}
    )


@pytest.fixture
def written(tmp_path):
    """Load a model from the text of a file."""

    def load(text):
        path = tmp_path / "model.toml"
        path.write_text(text, encoding="utf-8")
        return sj.load(path)

    return load
