"""`use_cache`: a later process traces nothing, and never gets a stale program."""

import functools
import json
import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import seasonal_jax as sj
from seasonal_jax.numerics.jaxprs import trace_cache

SCRIPT = """
import json, sys
import jax
import seasonal_jax as sj
from seasonal_jax.numerics.ode import integrate

sj.use_cache("cache")
traces, adapt = [], integrate._adapt
integrate._adapt = lambda *given, **options: traces.append(1) or adapt(*given, **options)
gamma, scale = map(float, sys.argv[1:])

class Own(sj.CompartmentModel):
    beta: float
    period = 1
    infected = ("I",)

    def initial(self):
        return {"S": 1.0, "I": 0.0}

    def flows(self, t, y):
        return [
            sj.Infection("S -> I", scale * self.beta * y["S"] * y["I"]),
            sj.Transition("I ->", 10 * y["I"]),
        ]

model = sj.load("model.toml").replace({"gamma": gamma})
table = sj.sweep(sj.growth_rate, model, {"beta.mean": [30.0, 40.0]})
found = {"file": float(sj.growth_rate(model)), "sweep": table["growth_rate"].values.tolist()}
found["traces"] = len(traces)
print(json.dumps(found | {"own": float(sj.growth_rate(Own(20.0)))}))
"""
MODEL = """
period = 1
infected = ["I"]
[parameters]
beta = {{ mean = 30, amplitude = 0.5 }}
gamma = 1
[initial]
S = 1
I = 0
[infections]
"S -> I" = "beta * S * I"
[transitions]
"I ->" = "{exit}"
"""


@pytest.mark.slow
def test_programs_are_reused_for_new_values_but_not_for_new_code(tmp_path):
    def run(exit, gamma, scale):
        (tmp_path / "model.toml").write_text(MODEL.format(exit=exit))
        own = {key: x for key, x in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
        command = [sys.executable, "-c", SCRIPT, str(gamma), str(scale)]
        done = subprocess.run(command, cwd=tmp_path, env=own, capture_output=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    first, second = run("gamma * I", 10, 1), run("gamma * I", 12, 2)
    third = run("2 * gamma * I", 12, 2)
    assert first["traces"] and not second["traces"] and third["traces"]
    assert list(tmp_path.glob("cache/*-cache"))
    # The growth rate is the mean of transmission less recovery.
    for found, recovery, own in ((first, 10, 10), (second, 12, 30), (third, 24, 30)):
        assert found["file"] == pytest.approx(30 - recovery, rel=1e-8)
        assert found["sweep"] == pytest.approx([30 - recovery, 40 - recovery], rel=1e-8)
        assert found["own"] == pytest.approx(own, rel=1e-8)


@functools.cache
def remembered(model):
    return model.gamma


@pytest.mark.parametrize("own", [remembered, jax.jit(remembered), functools.partial(remembered)])
def test_wrapped_code_of_the_user_gets_no_key(own):
    assert trace_cache._pickled(functools.partial(sj.r0, method=sj.Floquet()))
    with pytest.raises(pickle.PicklingError, match="may change between runs"):
        trace_cache._pickled(own)


def test_the_oldest_programs_make_room_and_other_files_stay(tmp_path, monkeypatch):
    content = trace_cache._traced(abs, *jax.tree.flatten(((np.ones(2),), {})))
    monkeypatch.setattr(trace_cache, "_BYTES", 2 * len(content))
    (tmp_path / "notes.txt").write_bytes(bytes(10 * len(content)))
    for age, name in enumerate("abc"):
        trace_cache._written(path := tmp_path / (name + trace_cache._SUFFIX), content)
        os.utime(path, (age, age))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["b", "c", "notes"]


def test_a_folder_that_cannot_be_used_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(sj.InputError, match="choose a folder that you can write"):
        sj.use_cache(tmp_path / "file" / "cache")
    with pytest.raises(sj.InputError, match="on this machine"):
        sj.use_cache("gs://bucket/cache")
