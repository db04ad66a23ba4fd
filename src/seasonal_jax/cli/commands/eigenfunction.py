from typing import Any

import click

from seasonal_jax.cli.shared.eigenfunction import profile_options, report


@click.command("eigenfunction")
@profile_options
def command(**options: Any) -> None:
    """When in the period cases occur.

    The rows hold the new cases, scaled to a mean of 1, and the numbers infected that go with them.
    """
    import seasonal_jax as sj

    report(sj.eigenfunction, **options)
