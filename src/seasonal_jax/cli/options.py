"""Options that several commands share."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.parsing import parse_number, parse_solver
from seasonal_jax.errors import InputError, error_prefix

_MAX_PERIODS = 100_000


def parsed_option(
    flag: str, metavar: str, text: str, parse: Any = parse_number, **settings: Any
) -> Any:
    """An option whose value is `parse(its text, flag)`, or None if it is not given."""

    def callback(_: click.Context, __: click.Parameter, given: Any) -> Any:
        return None if given in (None, ()) else parse(given, flag)

    return click.option(flag, metavar=metavar, help=text, callback=callback, **settings)


def repeatable_option(flag: str, metavar: str, text: str, *name: str) -> Any:
    return click.option(flag, *name, metavar=metavar, multiple=True, help=f"{text} Repeatable.")


def output_option(flag: str, text: str, *suffixes: str) -> Any:
    """An option that names a file to write, which is checked before the work is done."""

    def checked(path: str, flag: str) -> Path:
        if Path(path).suffix.lower() not in suffixes:
            choice = f"{'one of ' * (len(suffixes) > 1)}{', '.join(suffixes)}"
            raise InputError(f"{flag} {path}: end the name with {choice}")
        return Path(writable(path, flag))

    return parsed_option(flag, "FILE", text, checked)


def writable(path: str, flag: str) -> str:
    """Refuse an output that has nowhere to go. `-` is standard output."""
    if path != "-" and (os.path.isdir(path) or not os.path.isdir(Path(path).parent)):
        raise InputError(f"{flag} {path}: give the name of a file in a folder that exists")
    return path


def stacked(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Several options as one decorator."""

    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
plot_option = output_option(
    "--plot", "Save a figure: .png, .pdf or .svg.", ".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"
)
set_option = repeatable_option(
    "--set", "NAME=VALUE", "Set a parameter, as in beta.amplitude=0.3 or mu=1/30.", "changes"
)
seed_option = click.option("--seed", default=0, show_default=True, help="Random seed.")
population_option = click.option(
    "--population", type=float, help="Host population size, for a model in fractions."
)
on_cycle_option = click.option(
    "--on-cycle",
    is_flag=True,
    help="Start on the disease-free cycle, with the infected of [initial].",
)
solver_option = parsed_option(
    "--solver",
    "NAME",
    "Adaptive Diffrax solver, such as Tsit5 or Kvaerno5.  [default: chosen by stiffness]",
    parse_solver,
)
until_option = parsed_option(
    "--until", "TIME", "End time, in the model's unit.  [default: two periods after the start]"
)


def end_time(until: float | None, model: Any, periods: int = 2) -> float:
    """The value of --until, checked against the model; by default `periods` after the start."""
    from seasonal_jax.model import arguments

    start, period = float(model.start), float(model.period)
    if until is None:
        return start + periods * period
    with error_prefix(f"--until {until:g}: "):
        arguments.end_time(until, model)
        if until - start > _MAX_PERIODS * period:
            raise InputError(
                f"that is more than the limit of {_MAX_PERIODS:,} periods; give the time in the "
                f"model's unit, in which a period is {period:g}"
            )
    return until
