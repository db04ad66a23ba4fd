"""First answers, in new processes with empty caches; and the second run of a command."""

import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from harness import Row, require_agreement, timed

_PUBLISHED = 3.388917586
_MAP = {"vectors.amplitude": np.linspace(0, 0.9, 20), "mu": 1 / np.linspace(10, 40, 20)}


def _first_call(job: str) -> tuple[float, list[float]]:
    """Its seconds once the model is loaded, and some R0s."""
    if job == "scipy":
        from references_scipy import chikungunya_r0

        point = json.loads(sys.argv[2])
        grid = [dict(zip(_MAP, x, strict=True)) for x in itertools.product(*_MAP.values())]
        return 0.0, [chikungunya_r0(point | own, "LSODA", 1e-8, 1e-10) for own in grid]
    import equinox as eqx

    import seasonal_jax as sj

    model, r0, free = sj.load("chikungunya"), sj.r0, ["vectors.mean", "vectors.amplitude"]
    # As for R0, imports and reading files come before the call that is timed.
    fit = job == "fit" and functools.partial(sj.fit, model, sj.read_cases("example:chikungunya"))
    calls = {
        "r0": lambda: r0(model).value,
        "grad": lambda: eqx.filter_value_and_grad(lambda x: r0(x).value)(model)[0],
        "fit": lambda: fit(free).r0.value,
        "map": lambda: sj.sweep(r0, model, _MAP)["r0"].values,
    }
    with warnings.catch_warnings(action="ignore"):
        found = timed(calls[job], 0)
    return found.first, np.ravel(found.result).tolist()


def _new_process(*arguments: str) -> tuple[float, float, list[float]]:
    """The seconds of the whole process, and then what `_first_call` gives."""
    began = time.perf_counter()
    done = subprocess.run([sys.executable, __file__, *arguments], capture_output=True, check=True)
    return time.perf_counter() - began, *json.loads(done.stdout)


def _first_rows() -> list[Row]:
    import seasonal_jax as sj

    model = sj.load("chikungunya")
    point = {name: float(model.get(name)) for name in [*model.parameters, "start", "period"]}
    # In turn, so that a slow spell of the machine does not fall on one side of a ratio.
    rounds = [list(map(_new_process, ("r0", "grad", "fit"))) for _ in range(3)]
    plain, grad, fit = (min(runs, key=lambda run: run[1]) for runs in zip(*rounds, strict=True))
    ours = _new_process("map")
    theirs = _new_process("scipy", json.dumps(point))
    agreement = require_agreement(ours[2], theirs[2], 1e-8)
    require_agreement(plain[2] + grad[2], _PUBLISHED, 1e-8)
    job, against = "A 20 × 20 map of R0, the whole process", "the first plain R0"
    return [
        Row(job, ours[0], theirs[0], "SciPy LSODA", 1, 3, agreement=agreement),
        Row("First gradient of R0", grad[1], plain[1], against, 2.5, 1.5, cost=True),
        Row("First fit of the bundled example", fit[1], plain[1], against, 4, 2, cost=True),
    ]


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"XDG_CACHE_HOME": folder}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        run = functools.partial(subprocess.run, env=environment, capture_output=True, check=True)
        importing = timed(lambda: run([sys.executable, "-c", "import diffrax"]), 3)
        command = [sys.executable, "-m", "seasonal_jax", "r0", "chikungunya", "--json"]
        ours = timed(lambda: run(command), 3)
    agreement = require_agreement(json.loads(ours.result.stdout)["value"], _PUBLISHED, 1e-8)
    job, against = "`seasonal-jax r0 chikungunya`, second run", "`import diffrax`"
    second = Row(job, ours.warm, importing.warm, against, 4, 1.5, ours.compile, agreement, True)
    return [*_first_rows(), second]


if __name__ == "__main__":
    print(json.dumps(_first_call(sys.argv[1])))
