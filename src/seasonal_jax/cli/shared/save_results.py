"""Printing, --save and --report, for the commands that fit, sample and forecast."""

import shlex
from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.common import spare_inputs, writable
from seasonal_jax.cli.output.printing import print_json
from seasonal_jax.errors import InputError

_COMMAND = "seasonal_jax.command"


class Recorded(click.Command):
    """A command that remembers how it was typed, and never writes over a file that it reads."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_COMMAND] = f"{ctx.command_path} {shlex.join(args)}"
        left = super().parse_args(ctx, args)
        given = [
            ctx.params[x.name] for x in self.params if isinstance(x, click.Argument) and x.name
        ]
        taken = [p for x in given for p in (x if isinstance(x, tuple) else [x])]
        for name in ("save", "report", "csv", "plot"):
            if path := ctx.params.get(name):
                spare_inputs(path, f"--{name}", taken)
                taken.append(path)
        return left


def output_option(flag: str, text: str, *suffixes: str) -> Any:
    """An option that names a file to write, which is checked before the work is done."""

    def checked(_: click.Context, __: click.Parameter, path: str | None) -> Path | None:
        if path is not None and Path(path).suffix.lower() not in suffixes:
            raise InputError(f"{flag} {path}: end the name with {suffixes[0]}")
        return None if path is None else writable(path, flag)

    return click.option(flag, metavar=f"FILE{suffixes[0]}", callback=checked, help=text)


save_option = output_option("--save", "Save the fit, for posterior, forecast and report.", ".json")
report_option = output_option("--report", "Write a self-contained page.", ".html", ".htm")


def show(result: Any, as_json: bool) -> None:
    """Print a fit, a posterior or a forecast."""
    if as_json:
        print_json(result._summary())
    else:
        click.echo(result._text())


def keep(result: Any, save: Path | None, report: Path | None) -> None:
    """Write the files asked for, with the command. Only a fit or a posterior can be saved."""
    if save is None and report is None:
        return
    from seasonal_jax.inference.mle.result import Fit
    from seasonal_jax.inference.storage.save_fit import recorded, save_fit

    command = click.get_current_context().meta[_COMMAND]
    if isinstance(result, Fit):
        result = recorded(result, command)
    if save is not None and isinstance(result, Fit):
        save_fit(result, save)
    elif save is not None:
        from seasonal_jax.inference.storage.posterior_netcdf import save_posterior

        save_posterior(result, save)
    if report is not None:
        from seasonal_jax.plot.report import write_page

        write_page(result, report, command)
