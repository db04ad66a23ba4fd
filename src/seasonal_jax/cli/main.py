"""The entry point: lists the commands, and turns errors into one line and an exit status."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Sequence

import click

from seasonal_jax import __version__
from seasonal_jax.cache import drops_damaged_entry, use_cache
from seasonal_jax.cli import interrupt
from seasonal_jax.cli.commands import (
    endemic,
    forecast,
    inference,
    inputs,
    outbreak,
    sensitivity,
    stochastic,
    sweep,
    threshold,
)
from seasonal_jax.cli.output import note
from seasonal_jax.cli.streams import spell_out_missing_letters
from seasonal_jax.errors import ComputationError, InputError, suggest
from seasonal_jax.numerics.xla import set_process_flags
from seasonal_jax.progress import announce_compilation

_TASKS = {
    "Models and data": [inputs.models, inputs.cases],
    "Epidemic threshold": [threshold.r0, threshold.growth_rate, threshold.r0_from_growth],
    "Sensitivity analysis": [
        sensitivity.elasticities,
        sensitivity.sensitivity,
        sensitivity.critical_value,
        sensitivity.eigenfunction,
        sensitivity.reproductive_value,
    ],
    "Outbreaks": [outbreak.simulate, outbreak.final_size, outbreak.outbreak],
    "Stochastic outbreaks": [stochastic.extinction, stochastic.stochastic],
    "Endemic dynamics": [endemic.endemic, endemic.bifurcation],
    "Inference": [inference.fit, inference.rt, inference.posterior, inference.report],
    "Forecasts": [forecast.forecast, forecast.backtest],
    "Parameter sweeps": [sweep.sweep],
}


class _TaskGroup(click.Group):
    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in self.commands:
            raise InputError(f"no command {cmd_name!r}; {suggest(cmd_name, sorted(self.commands))}")
        return self.commands[cmd_name]

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for task, commands in _TASKS.items():
            with formatter.section(task):
                formatter.write_dl([(f"{x.name:{width}}", str(x.short_help)) for x in commands])


@click.group(
    cls=_TaskGroup,
    commands=[command for commands in _TASKS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="seasonal-jax")
def _cli() -> None:
    """Epidemic models with seasonal forcing.

    MODEL is a catalog name (see `models`), a model file, or FILE.py:NAME for a model or its class
    in a Python file, which is run. `seasonal-jax COMMAND --help` lists a command's options.
    """


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 for a result, 2 for bad input, 1 for a failed one."""
    spell_out_missing_letters()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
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
            return _fail("interrupted", interrupt.STATUS)


def _with_advice(error: click.UsageError) -> str:
    message = error.format_message()
    if error.ctx is None or (isinstance(error, click.BadParameter) and error.message):
        return message
    return f"{message.rstrip('.')}; see `{error.ctx.command_path} --help`".replace("?;", "? Or")


def _fail(message: str, status: int) -> int:
    note(" ".join(message.splitlines()), label="error")
    return status


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not drops_damaged_entry(str(message)):
        note(str(message), label="warning")


def _log_progress() -> None:
    """Where there is no terminal for a bar, as in a job's log, progress comes in lines."""
    if sys.stderr is not None and not sys.stderr.isatty():
        logger, handler = logging.getLogger("seasonal_jax.progress"), logging.StreamHandler()
        handler.setFormatter(logging.Formatter("progress: %(message)s"))
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False


def main() -> None:
    # Settings that suit our own process, and that a library must not impose on its user's.
    # They precede the import of JAX, and leave alone whatever the user has set.
    interrupt.exit_on_interrupt()
    set_process_flags()
    with contextlib.suppress(InputError):  # without a cache the command is only slower
        use_cache()
    _log_progress()
    announce_compilation()
    sys.exit(run())
