from typing import Any

import click

from seasonal_jax.cli.shared.eigenfunction import profile_options, report


@click.command("reproductive-value")
@profile_options
def command(**options: Any) -> None:
    """When in the period an introduced case matters most.

    The rows hold the worth of a new case, and of one individual in each infected compartment. The
    average case is worth 1.
    """
    import seasonal_jax as sj

    report(sj.reproductive_value, **options)
