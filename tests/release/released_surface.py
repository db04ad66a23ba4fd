"""The public surface as plain data, read with no knowledge of the private modules."""

import dataclasses
import functools
import inspect
import json
import os
import sys
import typing
from importlib.metadata import entry_points
from unittest import mock

import click

import seasonal_jax as sj

SIR = "sir --set beta.mean=65 --set i=1e-6"
MEASLES = "measles --set beta={mean=1250,amplitude=0.03}"
FIT = "chikungunya example:chikungunya --free vectors.mean,vectors.amplitude --starts 2"
# Each group runs in order in one folder.
JSON_COMMANDS = {
    "inputs": ["models", "models sir", "models sir-fixed-period", "cases example:chikungunya"],
    "thresholds": [
        "r0 seir --compare",
        "growth-rate sir",
        "r0-from-growth sir --rate 40 --at 0.1",
        "critical-value sir r",
        "elasticities sir",
        "sensitivity sir beta",
        "eigenfunction sir",
        "reproductive-value sir",
    ],
    "outbreaks": [
        f"final-size {SIR} --population 1e6",
        "final-size sir --until 0.75",
        "final-size sir-fixed-period",
        "simulate sir --until 0.6",
        "simulate sir --disease-free",
        "outbreak sir --population 1e6 --waves --effective-r 3 --groups --size-bound",
        "outbreak sir --set beta.amplitude=0 --formula --seroprevalence 0.5",
        "outbreak sir --set i=1e-6 --observed 0.4 --vary beta.mean=53:100",
    ],
    "stochastic": [
        "extinction sir --introduced 1 --curve 4",
        "stochastic sir --population 10000 --set i=1e-3 --runs 20 --until 1",
    ],
    "endemic": [
        "endemic sir-births",
        f"endemic {MEASLES}",
        f"endemic {MEASLES} --doubling beta.amplitude=0:0.2",
        f"bifurcation {MEASLES} --grid beta.amplitude=0.01:0.1:2 --transient 20 --samples 16",
    ],
    "sweeps": [
        "sweep sir --grid gamma=40,50 --gradient",
        "sweep sir --range gamma=40:60 --range beta.mean=80:120 --indices 16",
    ],
    "inference": [
        f"fit {FIT} --save fit.json",
        "report fit.json",
        "forecast fit.json --until 700 --draws 100 --change 630:vectors.mean=1000",
        "posterior fit.json --chains 2 --draws 20 --warmup 50 --save draws.nc",
    ],
}


def _entry_point():
    (script,) = entry_points(group="console_scripts", name="seasonal-jax")
    return script.load()


def run_command(arguments):
    """Run the installed command in this process, and require it to succeed."""
    with mock.patch.dict(os.environ), mock.patch.object(sys, "argv", ["seasonal-jax", *arguments]):
        try:
            _entry_point()()
        except SystemExit as end:
            # Chains this short do not converge, and `posterior` prints its result all the same.
            allowed = (0, 1) if arguments[0] == "posterior" else (0,)
            assert end.code in allowed, f"{arguments} ended with status {end.code}"


def json_keys(text):
    """Every path to a value, with `[]` for the elements of a list."""

    def paths(value, path):
        yield path
        if isinstance(value, dict):
            for key, item in value.items():
                yield from paths(item, f"{path}/{key}")
        elif isinstance(value, list):
            for item in value:
                yield from paths(item, f"{path}[]")

    return sorted(set(paths(json.loads(text), "")) - {""})


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    plain = isinstance(value, type(None) | bool | int | float | str | tuple)
    return repr(value) if plain else "object"


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {_default(p.default)}" for p in parameters]


def _own_classes(annotation):
    if isinstance(annotation, type) and annotation.__module__.startswith("seasonal_jax"):
        return [annotation]
    return [found for part in typing.get_args(annotation) for found in _own_classes(part)]


def _annotations(thing):
    try:
        return typing.get_type_hints(thing)
    except NameError:  # imported only for the type checker
        return {}


def _members(kind):
    """Each public attribute, with its signature if it is a method."""
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = {}
    for name in sorted({*dir(kind), *fields}):
        if not name.startswith("_") or name in ("__call__", "__float__"):
            value = inspect.getattr_static(kind, name, None)
            method = callable(value) and not isinstance(value, property | functools.cached_property)
            own = getattr(value, "__module__", "") or ""
            found[name] = _signature(getattr(kind, name)) if method and "seasonal" in own else None
    return found


def python_surface():
    """`name(...)` stands for what a function returns, whose type may have no public name."""
    signatures, members = {}, {}

    def add_result(path, annotation, depth=0):
        for kind in _own_classes(annotation):
            if kind not in public:
                members.setdefault(path, {}).update(_members(kind))
                for field, inner in _annotations(kind).items():
                    if depth < 2 and not field.startswith("_"):
                        add_result(f"{path}.{field}", inner, depth + 1)

    things = {name: getattr(sj, name) for name in sj.__all__ if name != "plot"}
    things |= {f"plot.{name}": getattr(sj.plot, name) for name in sj.plot.__all__}
    public = [things[name] for name in ("Estimate", "Fit", "Run", "Profile", "Posterior")]
    for name, thing in things.items():
        if isinstance(thing, type):
            members[name] = _members(thing)
            signatures[name] = [] if issubclass(thing, Exception) else _signature(thing)
        else:
            signatures[name] = _signature(thing)
            add_result(f"{name}(...)", _annotations(thing).get("return"))
    return {"signatures": signatures, "members": members}


def command_surface():
    module = sys.modules[_entry_point().__module__]
    (group,) = (value for value in vars(module).values() if isinstance(value, click.Group))
    context, found = click.Context(group), {}
    for name in group.list_commands(context):
        found[name] = {"arguments": [], "options": {}}
        for parameter in group.get_command(context, name).params:
            info = parameter.to_info_dict()
            described = {key: info.get(key) for key in ("required", "nargs", "multiple", "is_flag")}
            described["default"] = _default(info["default"])
            described["choices"] = list(info["type"].get("choices", ()))
            if isinstance(parameter, click.Argument):
                found[name]["arguments"].append(described)
            else:
                found[name]["options"] |= dict.fromkeys(info["opts"], described)
                found[name]["options"] |= dict.fromkeys(info["secondary_opts"], described)
    return found
