"""The entry point: finds the commands, and turns errors into one line and an exit status."""

import importlib
import pkgutil
import sys
import warnings
from collections.abc import Sequence

import click

from seasonal_jax import __version__
from seasonal_jax.cli import commands
from seasonal_jax.cli.environment import configure
from seasonal_jax.cli.output.printing import note
from seasonal_jax.errors import ComputationError, InputError, suggest


class _Commands(click.Group):
    """Each module of `commands` holds one `command`, named after the module."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [found.name.replace("_", "-") for found in pkgutil.iter_modules(commands.__path__)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        names = self.list_commands(ctx)
        if cmd_name not in names:
            raise InputError(f"no command {cmd_name!r}; {suggest(cmd_name, names)}")
        return importlib.import_module(f"{commands.__name__}.{cmd_name.replace('-', '_')}").command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="seasonal-jax")
def _cli() -> None:
    """Epidemics with seasons. MODEL is a catalog name (see `models`) or a model file."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 for a result, 2 for bad input, 1 for a failed one."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: note(str(message), label="warning")
        try:
            return _cli.main(arguments, prog_name="seasonal-jax", standalone_mode=False) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            return 2
        except click.UsageError as error:
            return _fail(_with_advice(error), 2)
        except click.ClickException as error:
            return _fail(error.format_message(), 2)
        except InputError as error:
            return _fail(str(error), 2)
        except ComputationError as error:
            return _fail(str(error), 1)
        except click.Abort:
            return _fail("interrupted", 130)


def _with_advice(error: click.UsageError) -> str:
    message = error.format_message()
    if error.ctx is None or (isinstance(error, click.BadParameter) and error.message):
        return message
    return f"{message.rstrip('.')}; see `{error.ctx.command_path} --help`".replace("?;", "? Or")


def _fail(message: str, status: int) -> int:
    note(" ".join(message.splitlines()), label="error")
    return status


def main() -> None:
    configure()
    sys.exit(run())
