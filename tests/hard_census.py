"""Seeded draws of the forms in `hard_forms`, and the library's answers judged by `hard_oracle`."""

import functools
import hashlib
import json
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import hard_oracle
import numpy as np
from hard_forms import FORMS, YEAR, Form, Number

import seasonal_jax as sj

TOLERANCE = 1e-6


class Draw(NamedTuple):
    name: str
    form: Form
    question: str
    numbers: dict  # by dotted name
    times: list  # at which a run reports

    def text(self):
        """The model file."""
        part, numbers = self.form.part, dict(self.numbers)
        settings = {name: numbers.pop(name) for name in ("period", "start")}
        settings |= {"infected": part.infected, "cases": part.infected[:1]}
        spelt = {name: x if isinstance(x, str) else x[0] for name, x in part.definitions.items()}
        tables = {
            "parameters": numbers,
            "definitions": {name: text for name, text in spelt.items() if text},
            "initial": part.initial,
        } | {x: getattr(part, x) for x in ("infections", "transitions", "importations")}

        def lines(table):
            keys = (json.dumps(key) if "->" in key else key for key in table)
            return "".join(
                f"{k} = {json.dumps(x)}\n" for k, x in zip(keys, table.values(), strict=True)
            )

        return lines(settings) + "".join(f"\n[{k}]\n{lines(x)}" for k, x in tables.items() if x)

    def key(self):
        """Changes with anything that the oracle's answer depends on."""
        source = Path(hard_oracle.__file__).read_text(encoding="utf-8")
        given = (self.text(), self.form.part.definitions, self.question, self.times, source)
        return hashlib.sha256(repr(given).encode()).hexdigest()[:24]


def draw(name, seed):
    form, random = FORMS[name], np.random.default_rng([zlib.crc32(name.encode()), seed])
    part, period = form.part, float(form.period)
    numbers = {"period": period, "start": 0.0 if part.once else period * random.uniform()}
    for key, number in part.parameters.items():
        if isinstance(number, Number):
            numbers[key] = np.multiply(
                number.draw(random), (period / YEAR) ** number.power
            ).tolist()
        else:
            numbers[key] = number(numbers)
    times = numbers["start"] + period * np.sort([*random.uniform(0, 1.5, 4), 1.5])
    return Draw(name, form, form.questions[seed % len(form.questions)], numbers, times.tolist())


@functools.cache
def _loaded(name):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"{name}.toml"
        path.write_text(draw(name, 0).text(), encoding="utf-8")
        return sj.load(path)


def ask(case):
    """The library's values at default settings, and the errors that it gives for them."""
    model = _loaded(case.name).replace(case.numbers)
    if case.question != "run":
        found = getattr(sj, case.question)(model)
        return np.asarray(found.value), np.asarray(found.error)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.ModelWarning)  # it repeats what `error` says
        run = sj.simulate(model, case.times)
    values = np.stack([run.states[name] for name in case.form.part.initial], axis=1)
    return values, np.asarray(run.error)[:, None] * abs(values)


def _scale(case, true):
    """What an error is relative to: the value itself, unless that is next to nothing.

    An infected compartment has a floor of a millionth of all the infected, however few those are.
    Vectors that reproduce have one of 1e-100 of the hosts, and other compartments of 1e-8.
    """
    if case.question != "run":
        return np.maximum(abs(true), (case.question == "growth_rate") / case.numbers["period"])
    part = case.form.part
    infected = np.isin([*part.initial], () if part.importations else part.infected)
    others = np.where(np.isin([*part.initial], part.reproducing), 1e-100, 1e-8) * case.numbers["N"]
    floors = np.where(infected, 1e-6 * true[:, infected].sum(axis=1, keepdims=True), others)
    return np.maximum(abs(true), floors + 1e-240)


class Verdict(NamedTuple):
    """`outcome` is "right", "wrong", "refused", or "unsettled" if the oracle cannot tell."""

    outcome: str
    miss: float = 0.0  # the relative distance from the oracle
    note: str = ""


def judge(case, values, errors, fine, coarse):
    """Wrong is further from the oracle than both `TOLERANCE` and the answer's own error."""
    true = np.array(fine)
    scale, doubt, miss = _scale(case, true), abs(true - coarse), abs(values - true)
    worst = np.unravel_index(np.argmax(miss / scale), true.shape)
    note = f"{values[worst]:.12g} ± {errors[worst]:.1e}"
    note += f", oracle {true[worst]:.12g} ± {doubt[worst]:.1e}"
    if worst:
        note = f"{[*case.form.part.initial][worst[1]]}({case.times[worst[0]]!r}) = {note}"
    if not (miss <= np.maximum(errors, TOLERANCE * scale) + doubt).all():
        outcome = "wrong"
    else:
        outcome = "right" if (doubt <= TOLERANCE * scale).all() else "unsettled"
    return Verdict(outcome, float((miss / scale)[worst]), note)


def verdict(case, known):
    """Ask the library, then the oracle. `known` keeps the oracle's values under the draw's key."""
    try:
        values, errors = ask(case)
    except (sj.InputError, sj.ComputationError) as error:
        return Verdict("refused", note=str(error))
    if (key := case.key()) not in known:
        near = [float(values) if values > 0 else 1.0] if case.question == "r0" else []
        try:
            known[key] = getattr(hard_oracle.Oracle(case), case.question)(*near)
        except hard_oracle.UnsettledError as error:
            return Verdict("unsettled", note=str(error))
    return judge(case, values, errors, *known[key])
