"""The command as a process: its streams, its signals and its cache."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import pytest

import seasonal_jax as sj

COMMAND = [sys.executable, "-m", "seasonal_jax"]
pytestmark = pytest.mark.slow


def run(arguments, **environment):
    own = {key: x for key, x in (os.environ | environment).items() if x is not None}
    return subprocess.run(arguments, env=own, capture_output=True, timeout=300)


def test_a_model_file_survives_a_cp1252_stream(tmp_path):
    done = run([*COMMAND, "models", "seir"], PYTHONIOENCODING="cp1252")
    assert done.returncode == 0 and done.stdout.isascii()
    (tmp_path / "mine.toml").write_bytes(done.stdout)
    assert sj.load(tmp_path / "mine.toml").parameters == sj.load("seir").parameters
    assert run([*COMMAND, "outbreak", "--help"], PYTHONIOENCODING="ascii").returncode == 0


@pytest.mark.skipif(os.name != "posix", reason="needs SIGINT")
@pytest.mark.parametrize("delay", [0.2, 4])
def test_ctrl_c_ends_a_fit_with_130_and_leaves_no_file(tmp_path, delay):
    fit = ["fit", "chikungunya", "example:chikungunya", "--free", "vectors", "--save", "fit.json"]
    with subprocess.Popen(
        [*COMMAND, *fit],
        cwd=tmp_path,
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stderr.readline()
        time.sleep(delay)
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().endswith(b"error: interrupted\n")
    assert process.returncode == 130 and not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="needs XDG_CACHE_HOME")
def test_a_truncated_entry_of_the_cache_is_rebuilt(tmp_path):
    environment = {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": None}
    command = [*COMMAND, "growth-rate", "sir", "--json"]
    first = run(command, **environment)
    entry = max(tmp_path.glob("*/*-cache"), key=lambda path: path.stat().st_size)
    traced = max(tmp_path.glob("*/traced/*"), key=lambda path: path.stat().st_size)
    os.truncate(entry, 1000)
    os.truncate(traced, 1000)
    second = run(command, **environment)
    assert (second.stdout, second.stderr) == (first.stdout, b"")
    assert entry.stat().st_size > 1000 and traced.stat().st_size > 1000


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_is_told_of_compilation_and_the_notice_is_wiped():
    ours, theirs = os.openpty()
    command = [*COMMAND, "growth-rate", "sir", "--json"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=theirs, timeout=300)
    os.close(theirs)
    shown = os.read(ours, 10_000).decode().split("\r")
    os.close(ours)
    assert done.returncode == 0 and shown[0].startswith("compiling")
    assert shown[-2:] == [" " * len(shown[0]), ""]


DIGEST = """
import jax.numpy as jnp
from jax.nn import softplus
from seasonal_jax.sweeps.fingerprint import fingerprint
print(jnp.__file__, fingerprint(lambda model: softplus(jnp.sum(model))))
"""


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_jax_on_pythonpath_is_known_by_its_name(tmp_path):
    (tmp_path / "jax").symlink_to(Path(jax.__file__).parent)
    path = os.pathsep.join([str(tmp_path), *os.environ.get("PYTHONPATH", "").split(os.pathsep)])
    moved, usual = (run([sys.executable, "-c", DIGEST], **x) for x in ({"PYTHONPATH": path}, {}))
    assert moved.stdout.startswith(bytes(tmp_path))
    assert moved.stdout.split()[-1] == usual.stdout.split()[-1]


def test_float64_that_was_asked_for_too_late_is_warned_of():
    code = "import os, jax; os.environ['JAX_ENABLE_X64'] = '1'; import seasonal_jax"
    assert b"JAX is in float32" in run([sys.executable, "-c", code], JAX_ENABLE_X64=None).stderr
    assert not run([sys.executable, "-c", code], JAX_ENABLE_X64="1").stderr
