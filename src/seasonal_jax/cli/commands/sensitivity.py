from pathlib import Path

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
from seasonal_jax.cli.shared.eigenfunction import answer_named, intervals_option, of_option


@click.command("sensitivity")
@model_options
@click.argument("name")
@of_option
@intervals_option
@driver_options
@rtol_option
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    name: str,
    of: str,
    intervals: int,
    drivers: list[tuple[str, str]],
    rtol: float | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """When in the period a change in the rate NAME moves R0 most.

    Raising the rate by 1% in one interval of every period raises R0 by that row's elasticity, in
    per cent. Adding a small h to it there adds h times the derivative.
    """
    import seasonal_jax as sj

    loaded = load_model(model, changes, drivers)
    table = sj.sensitivity(loaded, name, intervals=intervals, of=answer_named(of), rtol=rtol)
    if as_json:
        print_json({"parameter": name, "of": of, "rows": table.to_dict("records")})
    else:
        rows = [
            [f"{a:.6g}", f"{b:.6g}", f"{c: .5g}", f"{d: .5g}"] for a, b, c, d in table.to_numpy()
        ]
        print_table(list(table), rows)
    if plot:
        from seasonal_jax.plot import sensitivity
        from seasonal_jax.plot.style import panels, save, time_axis

        axes = panels(2)
        for ax, column in zip(axes, ("elasticity", "derivative"), strict=True):
            time_axis(sensitivity(table, column, ax=ax), loaded)
            ax.label_outer()
        save(axes[0], plot)
