import math
from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import (
    json_option,
    load_model,
    model_options,
    plot_option,
    rtol_option,
)
from seasonal_jax.cli.output.printing import print_json, print_table


@click.command("elasticities")
@model_options
@driver_options
@rtol_option
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    drivers: list[tuple[str, str]],
    rtol: float | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """How R0 and the growth rate respond to every parameter.

    An elasticity is the per cent change for a 1% rise in the parameter. A date, such as a peak, has
    none: read its derivative.
    """
    import seasonal_jax as sj

    table = sj.elasticities(load_model(model, changes, drivers), rtol=rtol)
    if as_json:
        print_json({"parameters": table.to_dict("index")})
    else:
        sizes: Any = table["r0"]
        order = sizes.abs().round(4).sort_values(ascending=False, kind="stable").index
        print_table(
            ["parameter", "value", "R0", "growth rate", "dR0/dp", "dr/dp"],
            [
                [name, f"{value:.6g}", *map(_elasticity, (r0, r)), f"{d_r0: .4g}", f"{d_r: .4g}"]
                for name, value, r0, r, d_r0, d_r in _rounded(table, rtol).loc[order].itertuples()
            ],
        )
    if plot:
        from seasonal_jax.plot import elasticities
        from seasonal_jax.plot.style import save

        save(elasticities(table), plot)


def _rounded(table: Any, rtol: float | None) -> Any:
    """The table with 0 for each derivative that is lost in the errors of the largest."""
    table, sizes = table.copy(), table["value"].abs()
    for column in ("d_r0", "d_growth_rate"):
        effects = table[column].abs() * sizes
        lost = (effects < 100 * (rtol or 1e-8) * effects.max()) & (table[column].abs() < 1e-4)
        table.loc[lost & (sizes > 0), column] = 0.0
    return table


def _elasticity(value: float) -> str:
    return " -" if math.isnan(value) else f"{value: z.4f}"
