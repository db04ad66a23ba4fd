import functools
import os
import subprocess
import sys
import threading
import types

import jax
import numpy as np
import pytest

import seasonal_jax as sj
from seasonal_jax.sweeps.fingerprint import fingerprint


def defined(source, x):
    space = {"np": np, "jax": jax, "sj": sj, "functools": functools, "types": types, "x": x}
    exec(source, space)
    return space["f"]


@pytest.mark.parametrize(
    "source",
    [
        "def f(m): return x",
        "def f(m, y=x): return y",
        "def f(m, *, y=x): return y",
        "def f(m): return [x for _ in m]",
        "def g(m): return x + f(m)\ndef f(m): return g(m)",
        "f = (lambda y: lambda m: y)(np.full(5000, x))",
        "f = (lambda y: lambda m: y)(jax.random.key(x))",
        "f = jax.jit(lambda m: x)",
        "f = jax.vmap(jax.grad(lambda m: m), in_axes=x)",
        "f = jax.custom_jvp(lambda m: x)",
        "import equinox\nf = equinox.filter_jit(lambda m: x)",
        "f = functools.partial(sj.r0, rtol=10.0**-x)",
        "f = functools.partial(lambda m, season: season(0), season=sj.Cosine(x, 0.5))",
        "class A:\n def __init__(s, y): s.y = y\n def __call__(s, m): return s.y\nf = A(x)",
        "class A:\n @staticmethod\n def g(): return x\nf = lambda m: A.g()",
        "class A:\n @property\n def g(s): return x\na = A()\nf = lambda m: a.g",
        "s = types.ModuleType('s'); s.__file__ = 's.py'; s.y = x\nf = lambda m: s.y",
        "import pandas\nt = pandas.DataFrame({'a': [x, 0.5]})\nf = lambda m: t.a[0]",
    ],
)
def test_whatever_a_function_reaches_counts(source):
    one = fingerprint(defined(source, 1))
    assert one == fingerprint(defined("\n\n" + source, 1))
    assert one != fingerprint(defined(source, 2))


def test_the_body_counts_and_unpicklable_things_do_no_harm():
    lock = threading.Lock()
    assert fingerprint(lambda m: (lock, m + 1)) != fingerprint(lambda m: (lock, m - 1))


EVERY_MODEL = """
import seasonal_jax as sj
from seasonal_jax.catalog.load import CATALOG
from seasonal_jax.sweeps.fingerprint import fingerprint
class Mine(sj.Model):
    rate: float
    names = {"a", "b", "c", "d"}
print([fingerprint(sj.load(name)) for name in CATALOG], fingerprint(Mine(1, period=1)))
"""


@pytest.mark.slow
def test_digests_are_the_same_in_every_process():
    command = [sys.executable, "-c", EVERY_MODEL]
    seeds = [os.environ | {"PYTHONHASHSEED": seed} for seed in "12"]
    assert len({subprocess.check_output(command, env=environment) for environment in seeds}) == 1
