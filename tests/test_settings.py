"""Answers in single precision, and with the XLA workarounds off."""

import json
import math
import os
import subprocess
import sys

import pytest
import subprocess_answers
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import seasonal_jax as sj


def answers(names, **environment):
    command = [sys.executable, subprocess_answers.__file__, *names]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def test_single_precision_meets_its_own_default_tolerance():
    i = float(sj.load("sir").i)
    expected = {
        "r0": 3.388917586,
        "growth_rate": 52,
        "gradient": -2 / 52,
        "final_size": brentq(lambda z: 1 - z - (1 - i) * math.exp(-2 * z), 0.1, 1),
        "simulate": subprocess_answers.ANSWERS["simulate"](),
        "extinction": 0.5,
        "renewal": 1.338017,
    }
    for name, (value, dtype) in answers(expected, JAX_ENABLE_X64="0").items():
        assert dtype == "float32"
        assert_allclose(value, expected[name], rtol=1e-3, err_msg=name)


@pytest.mark.slow
def test_answers_agree_with_the_xla_workarounds_off():
    names = ["r0", "gradient", "renewal", "r0_sweep", "size_sweep", "renewal_sweep"]
    for name, (value, _) in answers(names, SEASONAL_JAX_XLA_WORKAROUNDS="0").items():
        assert_allclose(value, subprocess_answers.ANSWERS[name](), rtol=1e-9, err_msg=name)


TRACES_OF_WORKAROUNDS = """
import os, jax, jax.numpy as jnp, seasonal_jax as sj
from seasonal_jax.numerics.xla import set_process_flags
from seasonal_jax.numerics.xla.barriers import materialise
from seasonal_jax.numerics.xla.compiler_options import compiler_options
from seasonal_jax.numerics.xla.reciprocals import with_reciprocals
from seasonal_jax.numerics.xla.small_matrices import product

def uses(name, function, x=1.0):
    return f"= {name}" in str(jax.make_jaxpr(function)(x))

os.environ.pop("XLA_FLAGS", None)
options = compiler_options()
set_process_flags()
print(
    bool(options),
    "XLA_FLAGS" in os.environ,
    not uses("sin", sj.Cosine(1, 0.5)),
    uses("div", lambda x: materialise(x, x)),
    uses("mul", with_reciprocals(lambda x: x / 3.0, 1.0)),
    not uses("dot_general", lambda x: product(x, x), jnp.eye(2)),
)
"""


@pytest.mark.parametrize(("switch", "shown"), [("1", "True"), ("0", "False")])
def test_the_switch_reaches_the_workarounds(switch, shown):
    environment = os.environ | {"SEASONAL_JAX_XLA_WORKAROUNDS": switch, "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output(
        [sys.executable, "-c", TRACES_OF_WORKAROUNDS], env=environment
    )
    assert printed.decode().split() == [shown] * 6
