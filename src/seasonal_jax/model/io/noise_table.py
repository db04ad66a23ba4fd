"""The `[noise]` table of a model file, and noise added to any compartment model."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx

from seasonal_jax.errors import InputError, error_prefix
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.flows import parse_arrow, write_arrow
from seasonal_jax.model.compartments.model import require_compartments
from seasonal_jax.model.io.compartment_file import FileModel
from seasonal_jax.model.io.ode_model import require_flows
from seasonal_jax.model.io.values import check_keys, read_number
from seasonal_jax.model.noise.dynamics import check_noise
from seasonal_jax.model.noise.terms import (
    DEMOGRAPHIC,
    NOISE,
    REPORTING,
    NoiseTerm,
    ProcessNoise,
    noise_of,
)

MAX_TERMS = 50


def noise_key(text: str) -> str:
    """A parameter's name, or an arrow in its usual spelling."""
    is_arrow = "->" in text.replace("→", "->")
    return write_arrow(*parse_arrow(text[:1000])) if is_arrow else text.strip()


def read_noise(table: dict[str, Any]) -> ProcessNoise:
    if len(table) > MAX_TERMS:
        raise InputError(f"[noise] has more than the limit of {MAX_TERMS} entries")
    demographic, terms = table.get(DEMOGRAPHIC, False), {}
    if not isinstance(demographic, bool):
        raise InputError(f"[noise] {DEMOGRAPHIC} must be true or false, not {demographic!r:.40}")
    for text, entry in table.items():
        if text != DEMOGRAPHIC:
            with error_prefix(f"[noise] {text:.70}: "):
                if (key := noise_key(text)) in terms:
                    raise InputError("is there twice; keep one")
                terms[key] = _term(entry, "->" in key)
    return ProcessNoise(terms, demographic)


def _term(entry: Any, of_flow: bool) -> NoiseTerm:
    if not isinstance(entry, dict) or "sd" not in entry:
        example = "{ sd = 0.08 }" if of_flow else "{ sd = 0.2, memory = 28 }"
        raise InputError(f"must be a table with an sd, such as {example}")
    check_keys(entry, ("sd", "memory", "white"))
    white = entry.get("white", of_flow)
    if not isinstance(white, bool):
        raise InputError(f"white must be true or false, not {white!r:.40}")
    if of_flow and ("memory" in entry or not white):
        raise InputError("noise on a flow is white; for a memory, put it on a parameter")
    if white and "memory" in entry:
        raise InputError("white noise has no memory; leave out one of the two")
    return NoiseTerm(
        *(read_number(entry[key]) for key in ("sd", "memory") if key in entry), white=white
    )


def write_noise(noise: ProcessNoise) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for name, term in noise.children().items():
        table[name] = {key: float(value) for key, value in term.children().items()}
        table[name] |= {"white": True} if term.white and "->" not in name else {}
    return table | ({DEMOGRAPHIC: True} if noise.demographic else {})


def with_noise(model: Any, noise: ProcessNoise) -> Any:
    """A copy of the model with this noise in place of any that it had."""
    require_compartments(model, "process noise")
    require_flows(model, "process noise")
    if noise_of(model) is None and NOISE in model.children():
        raise InputError(f"{model.where}a parameter is named {NOISE}; rename it to add noise")
    check_noise(model, noise)
    if isinstance(model, FileModel):
        equations = model._equations.extended
        names = tuple(dict.fromkeys([*equations.parameters, NOISE]))
        fields = {
            "_equations": dataclasses.replace(equations, parameters=names),
            "_parameters": model._parameters | {NOISE: noise},
        }
        return _instance(FileModel, vars(model) | fields)
    kind = type(model) if noise_of(model) else _with_noise_field(type(model))
    return _instance(kind, vars(model) | {NOISE: noise})


def with_guessed_noise(model: Model, names: Iterable[str]) -> Model:
    """The model with noise on each of these. What it has already keeps its numbers."""
    had, period = noise_of(model) or ProcessNoise({}), float(model.period)
    keys = set(map(noise_key, names))

    def guess(key: str) -> NoiseTerm:
        if "->" in key:
            return NoiseTerm(0.05 * math.sqrt(period), white=True)
        return NoiseTerm(0.2, period / 2 if key == REPORTING else period / 13)

    terms = {key: guess(key) for key in sorted(keys - {DEMOGRAPHIC})} | had.terms
    return with_noise(model, ProcessNoise(terms, had.demographic or DEMOGRAPHIC in keys))


def _instance(kind: type, fields: dict[str, Any]) -> Any:
    made = object.__new__(kind)
    vars(made).update(fields)
    return made


def _restored(base: type, fields: dict[str, Any]) -> Any:
    return _instance(_with_noise_field(base), fields)


@functools.cache
def _with_noise_field(base: Any) -> type:
    """A subclass, since a field on every class would alter the digests in users' stores."""
    members = {
        "__annotations__": {NOISE: Any},
        "__module__": base.__module__,
        "__reduce_ex__": lambda self, _: (_restored, (base, copy.copy(vars(self)))),
        NOISE: eqx.field(kw_only=True, default=None),
    }
    return type(base)(base.__name__, (base,), members)
