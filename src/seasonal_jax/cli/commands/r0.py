from typing import Any

import click

from seasonal_jax.cli.shared.threshold import report, threshold_options


@click.command("r0")
@threshold_options
def command(**options: Any) -> None:
    """The basic reproduction number, beside that of the time-averaged model.

    The figure shows how R0 changes as the seasons grow from nothing to their full strength.
    """
    report("R0", **options)
