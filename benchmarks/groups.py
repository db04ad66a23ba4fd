"""How compilation, a run, R0 and its gradient in a whole contact matrix grow with the groups.

The contact matrix has n² entries, so no method can do better than the square of n.
"""

import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from harness import Row, require_agreement, timed
from scipy.integrate import solve_ivp

import seasonal_jax as sj
from seasonal_jax.model.io.model_file import parse_model

FEW, MANY = 25, 200
WAVE = "in a ring, each with its own peak"
RECOVERY = 52.0
AUTHORS = 25_038.0  # seconds, for the 100 points of Yang & Zhang's example 3


class Patches(sj.CompartmentModel):
    contact: np.ndarray
    season: sj.Season

    period = 1
    infected = ("I",)
    cases = ("I",)

    def initial(self) -> dict:
        everyone = np.ones(len(self.contact))
        return {"S": 0.999 * everyone, "I": 0.001 * everyone}

    def flows(self, t: float, y: dict) -> list:
        return [
            sj.Infection("S -> I", self.season * y["S"] * (self.contact @ y["I"])),
            sj.Transition("I ->", RECOVERY * y["I"]),
        ]


def patches(size: int, layout: str) -> Patches:
    """Patches of unequal transmission, with some of their contacts made elsewhere."""
    random, home = np.random.default_rng(size), np.eye(size)
    if layout == "well-mixed":
        mixing = 0.7 * home + 0.3 * random.dirichlet(np.ones(size), size)
    else:
        mixing = 0.9 * home + 0.05 * (np.roll(home, 1, 0) + np.roll(home, -1, 0))
    peaks = 0.1 * (layout == WAVE) * np.sin(2 * np.pi * np.arange(size) / size)
    contact = RECOVERY * random.uniform(1.5, 1.8, (size, 1)) * mixing
    return Patches(contact, sj.Cosine(1, 0.5, peaks))


def multiplier(model: Patches, r0: float) -> float:
    """The dominant Floquet multiplier by SciPy, which is 1 at the true R0."""
    size = len(model.contact)

    def field(t: float, flat: np.ndarray) -> np.ndarray:
        season = 1 + 0.5 * np.cos(2 * np.pi * (t - model.season.peak))
        x = flat.reshape(size, size)
        return ((season[:, None] * model.contact / r0) @ x - RECOVERY * x).ravel()

    first = np.eye(size).ravel()
    run = solve_ivp(field, (0, 1), first, "DOP853", [1], rtol=1e-10, atol=1e-14)
    return np.linalg.eigvals(run.y.reshape(size, size)).real.max()


value = jax.jit(lambda model: sj.r0(model).value)
gradient = jax.jit(jax.grad(lambda model: sj.r0(model).value))


def measure(size: int, layout: str) -> dict[str, float]:
    """Seconds for R0 and, where that is quick, for its gradient."""
    model = patches(size, layout)
    first = timed(lambda: value(model), 1 if layout == WAVE else 5)
    # An error in R0 shows in the multiplier, about RECOVERY times larger.
    require_agreement(multiplier(model, float(first.result)), 1.0, 1e-8 * RECOVERY)
    if layout == WAVE:
        return {"R0": first.warm}
    second = timed(lambda: gradient(model), 5)
    # R0 is proportional to the contact matrix.
    require_agreement(np.sum(second.result.contact * model.contact), first.result, 1e-6)
    return {"R0": first.warm, "Gradient of R0": second.warm}


def ages(count: int) -> sj.CompartmentModel:
    """Five compartments in each of this many ages, or for 1 with no groups. R0 is the same."""
    axis, contact, force = "", "contact = 1", "contact * (A + I)"
    if count > 1:
        mixing = np.random.default_rng(count).dirichlet(np.ones(count), count).tolist()
        axis, force = f"[groups.age]\nlabels = {list(range(count))}", "(contact @ (A + I))"
        contact = f'contact = {{ by = ["age", "age"], values = {mixing} }}'
    return parse_model(
        f"""period = 365
        infected = ["E", "A", "I"]
        {axis}
        [parameters]
        beta = {{ mean = 0.3, amplitude = 0.3 }}
        {contact}
        [initial]
        S = 0.999
        E = 0.001
        A = 0
        I = 0
        R = 0
        [infections]
        "S -> E" = "beta * S * {force}"
        [transitions]
        "E -> A" = "E / 3"
        "A -> I" = "A / 2"
        "I -> R" = "I / 4"
        """
    )


def first_r0(count: int) -> tuple[float, float]:
    """The seconds that it takes in a new process, and its value."""
    done = subprocess.run([sys.executable, __file__, str(count)], capture_output=True, check=True)
    seconds, found = map(float, done.stdout.split())
    return seconds, found


def compile_row() -> Row:
    (few, plain), (many, grouped) = (min(first_r0(n) for _ in range(3)) for n in (1, 20))
    job = "First R0 of 100 compartments in groups"
    agreement = require_agreement(grouped, plain, 2e-8)
    return Row(job, many, few, "5 compartments", 1.5, 1.1, agreement=agreement, cost=True)


def run_row() -> Row:
    weeks, models = np.arange(0.0, 730, 7), (ages(16), ages(160))
    few, many = (timed(lambda model=model: sj.simulate(model, weeks)) for model in models)
    agreement = require_agreement(many.result.cases / 160, few.result.cases / 16, 1e-7)
    job = "A run of 160 ages"
    return Row(job, many.warm, few.warm, "16 ages", 100, None, many.compile, agreement, cost=True)


def diffusion_row() -> Row:
    """Compilation included, against the time that the authors report for their own curve."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/diffusion_convergence.py"))
    grid = {"c": np.linspace(0, 0.95, 100)}

    def curve() -> np.ndarray:
        models = map(example["with_cells"], (10, 20))
        answers = [[sj.r0(x.replace({"c": c}), rtol=1e-6).value for c in grid["c"]] for x in models]
        return example["extrapolated"](answers)

    found = timed(curve, 0)
    agreement = require_agreement(found.result[[0, -1]], [1.70782513, 2.15553278], 5e-5)
    job, minute = "R0 with diffusion, 100 points", AUTHORS / 60
    return Row(job, found.first, AUTHORS, "Yang & Zhang's report", minute, agreement=agreement)


def rows() -> list[Row]:
    found, square = [compile_row(), run_row(), diffusion_row()], (MANY / FEW) ** 2
    for layout in ("well-mixed", "in a ring", WAVE):
        few, many = measure(FEW, layout), measure(MANY, layout)
        # Patches that mix slowly and differ in season need the whole monodromy matrix.
        target = {"aim" if layout == WAVE else "must": square}
        for what in few:
            job = f"{what}, {MANY} patches {layout}"
            found.append(Row(job, many[what], few[what], f"{FEW} patches", cost=True, **target))
    return found


if __name__ == "__main__":
    model, r0 = ages(int(sys.argv[1])), sj.r0
    first = timed(lambda: r0(model), 0)
    print(first.first, float(first.result))
