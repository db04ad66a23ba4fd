"""Sweeps as users of release 0.1.0 wrote them. Run them in a folder that `prepare` has filled."""

import functools
from pathlib import Path

import seasonal_jax as sj

FILES = {
    "flu.toml": """
period = 365
infected = ["I"]
population = "N"
[parameters]
beta = { mean = 0.4, amplitude = 0.3, peak = 0.05 }
gamma = "1/3"
N = 1e6
[definitions]
force = "beta * I / N"
[initial]
S = "N - 10"
I = 10
R = 0
[infections]
"S -> I" = "force * S"
[transitions]
"I -> R" = "gamma * I"
""",
    "delays.toml": """
period = 365
[parameters]
beta = { mean = 0.4, amplitude = 0.2 }
days = 5
[renewal]
contact = "beta"
kernel = "convolve(delay(2), window(days))"
population = 1e6
introduced = 10
""",
}
FILES["linear.toml"] = FILES["delays.toml"].partition("population")[0]

# A user's script. Its digest holds bytecode, which each version of Python writes differently.
SCRIPT = """
import jax.numpy as jnp
import pandas as pd
import seasonal_jax as sj
from seasonal_jax import Infection, growth_rate

class SIS(sj.CompartmentModel):
    beta: float | sj.Season
    gamma: float
    infected = ("I",)
    period = 1

    def initial(self):
        return {"S": 0.99, "I": 0.01}

    def flows(self, t, y):
        return [
            Infection("S -> I", self.beta * y["S"] * y["I"]),
            sj.Transition("I -> S", self.gamma * y["I"]),
        ]

model = SIS(sj.Periodic(lambda phase: 30 + 10 * phase * (1 - phase)), 10)
baseline = sj.Estimate(2.0, 0.0, 0)

def relative_growth(model):
    return growth_rate(model).value / baseline.value

counts = pd.DataFrame({"start": [0, 0.02, 0.04], "end": [0.02, 0.04, 0.06], "cases": [3, 8, 20]})
likelihood = sj.log_likelihood(sj.load("sir"), counts, ["beta.mean"], values={"population": 1e5})

def contacts(t, x):
    return jnp.exp(-x) * jnp.ones((2, 2))

def start(model, others):
    return model.start

def scaled(model):
    return model.gamma * len(likelihood.names)
"""
SCRIPT_PYTHON = (3, 11)

CATALOG = (
    *("sir", "seir", "vector-sir", "ross", "chikungunya", "anderson-may", "ma-ma", "cholera"),
    *("seirs-vaccination", "sir-births", "measles"),
    *("seis-fixed-latency", "sir-fixed-period", "sis-fixed-period"),
)
SEASONS = {
    "steps": lambda: sj.Steps([0, 0.5], [150, 60]),
    "table": lambda: sj.Table([0, 0.5], [150, 60]),
    "harmonics": lambda: sj.Harmonics(100, [0.1], [0.2]),
    "covariate": lambda: sj.Covariate([0, 1], [150, 60]),
}
START = {"start": [0.0, 0.1, 0.2, 0.3]}
COMMAND = ["sweep", "flu.toml", "--grid", "beta.mean=0.2:0.6:4", "--rtol", "1e-6", "--chunk", "2"]


def prepare():
    for name, text in FILES.items():
        Path(name).write_text(text, encoding="utf-8", newline="\n")


def script():
    names = {"__name__": "__main__"}
    exec(compile(SCRIPT, "script.py", "exec", dont_inherit=True), names)
    return names


def _start_of(build):
    """A library function that costs nothing to compile, for sweeps that test a model's identity."""
    return lambda: ({"when": functools.partial(sj.Model.get, name="start")}, build(), START)


def _kernel():
    stages = sj.convolve(sj.Delay(0.1), 2 * sj.Exponential(12) + sj.Window(0.1), sj.Gamma(2, 30))
    return stages + sj.Tabulated([0, 0.1], [1, 0])


def _with_season(season):
    return lambda: sj.load("sir").replace({"beta": season()})


def _scripted(function):
    names = script()
    return names[function], names["model"], {"gamma": [5.0, 10.0, 15.0, 20.0]}


def _methods():
    methods = [sj.Fourier(2), sj.Floquet(), sj.ContinuedFraction(), sj.Series(2)]
    others = [*methods, sj.Discretisation(12), sj.extinction, sj.critical_value, sj.simulate]
    return {"when": functools.partial(script()["start"], others=others)}


# name -> (functions, model, grid). Each grid has four points, of which the store has the first two.
SWEEPS = {
    "catalog-r0": lambda: (sj.r0, sj.load("sir"), {"beta.mean": [60.0, 80.0, 100.0, 120.0]}),
    "file-final-size": lambda: (
        sj.final_size,
        sj.load("flu.toml"),
        {"gamma": [0.1, 0.2, 0.25, 0.3]},
    ),
    "method": lambda: (
        functools.partial(sj.r0, method=sj.Fourier(4), rtol=1e-3),
        sj.Renewal(sj.Cosine(2, 0.1), sj.Exponential(1)),
        {"contact.mean": [2.0, 3.0, 4.0, 5.0]},
    ),
    **{name: _start_of(functools.partial(sj.load, name)) for name in (*CATALOG, *FILES)},
    **{name: _start_of(_with_season(season)) for name, season in SEASONS.items()},
    "averaged": _start_of(lambda: sj.load("chikungunya").averaged()),
    "renewal-form": _start_of(lambda: sj.renewal_form(sj.load("chikungunya"))),
    "kernels": _start_of(lambda: sj.Renewal(sj.Cosine(2, 0.5), _kernel())),
    "epidemic": _start_of(lambda: sj.RenewalEpidemic(3, sj.Window(1), introduced=1e-3)),
    "delay-system": _start_of(
        lambda: sj.DelaySystem([sj.Link("I", "I", 2.0, delay=0.1)], [sj.Link("I", None, 1.0)])
    ),
}
SCRIPTED_SWEEPS = {
    "script": lambda: _scripted("relative_growth"),
    "script-with-likelihood": lambda: _scripted("scaled"),
    "script-with-matrix-kernel": _start_of(lambda: sj.MatrixKernel(script()["contacts"])),
    "script-with-methods": lambda: (_methods(), sj.load("sir"), START),
}
