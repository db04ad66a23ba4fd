"""The decorators that make a function into a command."""

import functools
import os
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.case_options import driver_files, driver_options, load_drivers, take_drivers
from seasonal_jax.cli.labels import labels_of
from seasonal_jax.cli.options import json_option, plot_option, set_option
from seasonal_jax.cli.output import Output, note, show
from seasonal_jax.cli.parsing import parse_assignments
from seasonal_jax.cli.python_model import named_model, split_reference
from seasonal_jax.errors import InputError

Decorator = Callable[[Callable[..., Output]], click.Command]

_TYPED = "seasonal_jax.command"
_OUTPUT_FILES = ("save", "report", "csv", "hub", "output", "plot")


class _Command(click.Command):
    """A command that remembers how it was typed, and never writes over a file that it reads."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_TYPED] = f"{ctx.command_path} {shlex.join(args)}"
        left, given = super().parse_args(ctx, args), ctx.params
        outputs = {key: given[key] for key in _OUTPUT_FILES if given.get(key) not in (None, "-")}
        if not outputs:
            return left
        arguments = [given[str(x.name)] for x in self.params if isinstance(x, click.Argument)]
        used = [path for x in arguments for path in (x if isinstance(x, tuple) else [x])]
        used += (split_reference(given.get("model") or "") or ())[:1]
        used += [
            given.get("points"),
            *given.get("observed_files", ()),
            *driver_files(take_drivers(dict(given))),
        ]
        for name, path in outputs.items():
            if any(_same_file(path, other) for other in used if other):
                raise InputError(f"--{name} {path}: the command uses that file; name another")
            used.append(path)
        return left


def _same_file(one: str | Path, other: str | Path) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)  # only this is right where names ignore case
    return os.path.realpath(one) == os.path.realpath(other)


def command_line() -> str:
    """The running command, as it was typed."""
    return click.get_current_context().meta[_TYPED]


def plotting() -> bool:
    return click.get_current_context().params["plot"] is not None


def command(check: Callable[..., Any] | None = None) -> Decorator:
    """A command named after its function, with --json and --plot, that shows its `Output`.

    The docstring's first line is the summary in `--help`. `check` is called first with every
    option, to refuse a bad combination before any slow work.
    """

    def decorate(function: Callable[..., Output]) -> click.Command:
        @functools.wraps(function)
        def run(as_json: bool, plot: Path | None, **options: Any) -> int:
            if check:
                check(as_json=as_json, **options)
            return show(function(**options), as_json, plot)

        name, summary = function.__name__.replace("_", "-"), (run.__doc__ or "").partition("\n")[0]
        return plot_option(json_option(click.command(name, _Command, short_help=summary)(run)))

    return decorate


def model_command(check: Callable[..., Any] | None = None, rtol: str | None = "1e-8") -> Decorator:
    """A `command` with MODEL, --set, --season and --covariate, whose function gets the model.

    `rtol` is the default that the help of --rtol states, or None for a command without it.
    """

    def decorate(function: Callable[..., Output]) -> click.Command:
        @functools.wraps(function)
        def loading(model: str, changes: tuple[str, ...], **options: Any) -> Output:
            loaded = load_model(model, changes, take_drivers(options))
            output = function(loaded, **options)
            return output._replace(data={**output.data, **labels_of(loaded)})

        if rtol:
            text = f"Relative tolerance.  [default: {rtol}]"
            click.option("--rtol", type=float, help=text)(loading)
        return command(check)(click.argument("model")(set_option(driver_options(loading))))

    return decorate


def note_reading(model: Any) -> None:
    """Print how the model's tables were read, and refuse to write over one."""
    from seasonal_jax.model.io.groups.notes import files_of, notes_on

    given = click.get_current_context().params
    for name in _OUTPUT_FILES:
        if given.get(name) and any(_same_file(given[name], path) for path in files_of(model)):
            raise InputError(f"--{name} {given[name]}: the model reads that file; name another")
    for message in notes_on(model):
        note(message)


def load_model(name: str, changes: tuple[str, ...], drivers: list[tuple[str, str]]) -> Any:
    """The model with its drivers, then its changes. Prints its cautions."""
    from seasonal_jax.catalog.load import CATALOG

    model, values = named_model(name), parse_assignments(changes)
    if drivers:
        period = values.get("period", model.period)
        year = values.get("year", model.year or period)
        model = model.replace(load_drivers(drivers, year=year, period=period))
    elif name in CATALOG and not values:
        return model  # as published it needs no caution, and looking for one takes a compilation
    model = model.replace(values)
    note_reading(model)
    for caution in model.cautions():
        note(caution, label="warning")
    return model
