from typing import Any

import click

from seasonal_jax.cli.shared.threshold import report, threshold_options


@click.command("growth-rate")
@threshold_options
def command(**options: Any) -> None:
    """The rate at which a small outbreak grows over whole periods.

    It is per unit of the model's time. The figure shows how it changes as the seasons grow from
    nothing to their full strength.
    """
    report("GROWTH", **options)
