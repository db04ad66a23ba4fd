"""A model by its catalog name, or from a file."""

import importlib
import inspect
import itertools
import logging
import os
import warnings
from pathlib import Path
from typing import Any

from seasonal_jax.errors import InputError, ModelWarning, suggest
from seasonal_jax.model.io.groups.notes import notes_on
from seasonal_jax.model.io.model_file import parse_model, read_model

_log = logging.getLogger("seasonal_jax")

# Each name's module in this package, and its class; or its model file.
CATALOG = {
    "sir": "closed_population.SIR",
    "seir": "closed_population.SEIR",
    "vector-sir": "vector_borne.VectorSIR",
    "ross": "vector_borne.Ross",
    "chikungunya": "vector_borne.Chikungunya",
    "dengue-temperature": "temperature_driven.DengueTemperature",
    "anderson-may": "vector_borne.AndersonMay",
    "ma-ma": "closed_population.MaMa",
    "cholera": "open_population.Cholera",
    "seirs-vaccination": "open_population.SEIRSVaccination",
    "sir-births": "open_population.SIRBirths",
    "measles": "open_population.Measles",
    "pulse-vaccination": "pulse_vaccination.toml",
    "rsv-ages": "rsv_ages.toml",
    "sir-patches": "sir_patches.toml",
    "seis-fixed-latency": "fixed_delays.SEISFixedLatency",
    "sir-fixed-period": "fixed_delays.SIRFixedPeriod",
    "sis-fixed-period": "fixed_delays.SISFixedPeriod",
}


def load(model: str | os.PathLike[str]) -> Any:
    """A model from the catalog, or from a model file.

    Args:
        model: A name that `seasonal-jax models` lists, or the path of a TOML file. Write `"./sir"`
            for a file that is named like a catalog model.

    Returns:
        The model.

    >>> float(sj.load("sir").beta.mean)
    104.0
    """
    found = find_model(model)
    if model not in CATALOG:
        if _log.isEnabledFor(logging.INFO):
            for note in notes_on(found):
                _log.info(note)
        for caution in found.cautions():
            warnings.warn(caution, ModelWarning, stacklevel=2)
    return found


def find_model(model: str | os.PathLike[str]) -> Any:
    """`load`, for a caller that changes the model before it asks for its cautions."""
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"load takes a catalog name or the path of a file, not {model!r:.40}")
    if model in CATALOG:
        if text := _file_text(str(model)):
            return parse_model(text, str(model))
        module, name = CATALOG[str(model)].split(".")
        return getattr(importlib.import_module(f"{__package__}.{module}"), name)()
    path = os.path.expanduser(model)
    if not os.path.exists(path):
        raise InputError(f"{path:.200}: {_missing(Path(path))}")
    return read_model(path)


def description(name: str) -> str:
    """A catalog model's docstring, or the comment that opens its file."""
    if text := _file_text(name):
        lines = itertools.takewhile(lambda line: line.startswith("#"), text.splitlines())
        return "\n".join(line[2:] for line in lines)
    return inspect.cleandoc(type(find_model(name)).__doc__ or "")


def _file_text(name: str) -> str | None:
    path = Path(__file__).with_name(CATALOG[name])
    return path.read_text(encoding="utf-8") if path.suffix == ".toml" else None


def _missing(path: Path) -> str:
    beside = sorted(map(str, path.parent.glob("*.toml"))) if os.path.isdir(path.parent) else []
    if path.suffix or path.parent != Path():
        return f"no such file; {suggest(str(path), beside) if beside else 'check the path'}"
    return f"no such file or catalog model; {suggest(str(path), [*CATALOG, *beside])}"
