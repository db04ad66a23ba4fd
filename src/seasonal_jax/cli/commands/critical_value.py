from pathlib import Path

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import (
    json_option,
    load_model,
    model_options,
    parse_ends,
    plot_option,
    rtol_option,
)
from seasonal_jax.cli.output.printing import print_estimate


@click.command("critical-value")
@model_options
@click.argument("name")
@click.option(
    "--between",
    metavar="LOW:HIGH",
    help="The range to search.  [default: outward from the present value]",
)
@driver_options
@rtol_option
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    name: str,
    between: str | None,
    drivers: list[tuple[str, str]],
    rtol: float | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """The value of the parameter NAME at which R0 = 1."""
    import seasonal_jax as sj

    loaded = load_model(model, changes, drivers)
    ends = None if between is None else parse_ends(between, "--between", "LOW:HIGH, such as 0:1")
    result = sj.critical_value(loaded, name, ends, rtol=rtol)
    present = float(loaded.get(name))
    print_estimate(result, as_json, parameter=name, present=present)
    if not as_json:
        change = f"; that is a change of {float(result) / present - 1:+.1%}" if present else ""
        click.echo(f"present value: {present:.8g}{change}")
    if plot:
        from seasonal_jax.plot import critical_value
        from seasonal_jax.plot.style import save

        save(critical_value(loaded, name, result), plot)
