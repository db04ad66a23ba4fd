"""The commands that say which parameters, and which times of the period, determine R0."""

import math
from typing import Any

import click

import seasonal_jax as sj
from seasonal_jax.cli.command import model_command
from seasonal_jax.cli.labels import compartment_columns
from seasonal_jax.cli.options import parsed_option, stacked
from seasonal_jax.cli.output import Output, fields, table_text, value_and_error
from seasonal_jax.cli.parsing import parse_ends

_interval_options = stacked(
    click.option(
        "--of",
        type=click.Choice(["r0", "growth-rate"]),
        default="r0",
        show_default=True,
        help="Quantity to analyse.",
    ),
    click.option(
        "--intervals",
        type=click.IntRange(1, 366),
        default=52,
        show_default=True,
        help="Number of equal intervals in a period.",
    ),
)


def _function(of: str) -> Any:
    return sj.r0 if of == "r0" else sj.growth_rate


@model_command()
def elasticities(model: Any, rtol: float | None) -> Output:
    """Elasticity of R0 and the growth rate to each parameter.

    An elasticity is the per cent change for a 1% rise in the parameter. A date, such as a peak, has
    none: read its derivative.
    """
    table: Any = sj.elasticities(model, rtol=rtol)
    order = table["r0"].abs().round(4).sort_values(ascending=False, kind="stable").index
    rows = (
        [name, f"{value:.6g}", *map(_elasticity, (r0, r)), f"{d_r0: .4g}", f"{d_r: .4g}"]
        for name, value, r0, r, d_r0, d_r in _rounded(table, rtol).loc[order].itertuples()
    )
    text = table_text(["parameter", "value", "R0", "growth rate", "dR0/dp", "dr/dp"], rows)
    return Output({"parameters": table.to_dict("index")}, text, lambda: sj.plot.elasticities(table))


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


@model_command()
@click.argument("name")
@_interval_options
def sensitivity(model: Any, name: str, of: str, intervals: int, rtol: float | None) -> Output:
    """Sensitivity of R0 to a rate, at each time of the period.

    Raising the rate NAME by 1% in one interval of every period raises R0 by that row's elasticity,
    in per cent. Adding a small h to it there adds h times the derivative.
    """
    table = sj.sensitivity(model, name, intervals=intervals, of=_function(of), rtol=rtol)
    rows = ([f"{a:.6g}", f"{b:.6g}", f"{c: .5g}", f"{d: .5g}"] for a, b, c, d in table.to_numpy())

    def draw() -> Any:
        from seasonal_jax.plot.style import panels

        axes = panels(2)
        for ax, column in zip(axes, ("elasticity", "derivative"), strict=True):
            sj.plot.time_axis(sj.plot.sensitivity(table, column, ax=ax), model)
            ax.label_outer()
        return axes[0]

    data = {"parameter": name, "of": of, "rows": table.to_dict("records")}
    return Output(data, table_text(list(table), rows), draw)


@model_command()
@click.argument("name")
@parsed_option(
    "--between",
    "LOW:HIGH",
    "Range to search.  [default: outward from the present value]",
    lambda text, flag: parse_ends(text, flag, "LOW:HIGH, such as 0:1"),
)
def critical_value(model: Any, name: str, between: Any, rtol: float | None) -> Output:
    """Value of the parameter NAME at which R0 = 1."""
    result = sj.critical_value(model, name, between, rtol=rtol)
    present = float(model.get(name))
    change = f"; that is a change of {float(result) / present - 1:+.1%}" if present else ""
    return Output(
        value_and_error(result, parameter=name, present=present),
        [repr(result), f"present value: {present:.8g}{change}"],
        lambda: sj.plot.critical_value(model, name, result),
    )


@model_command(rtol="1e-6")
@_interval_options
def eigenfunction(model: Any, **options: Any) -> Output:
    """Eigenfunction of R0: when in the period cases occur.

    The rows hold the incidence, scaled to a mean of 1, and the prevalence that goes with it.
    """
    return _profile(sj.eigenfunction, model, **options)


@model_command(rtol="1e-6")
@_interval_options
def reproductive_value(model: Any, **options: Any) -> Output:
    """Reproductive value: when a new case matters most.

    This is the adjoint eigenfunction. The rows hold the reproductive value of a new case, and of
    one individual in each infected compartment. That of the average case is 1.
    """
    return _profile(sj.reproductive_value, model, **options)


def _profile(function: Any, model: Any, of: str, intervals: int, rtol: float | None) -> Output:
    import numpy as np

    times = model.period * np.linspace(0, 1, intervals + 1)
    curve = function(model, times, of=_function(of), rtol=rtol)

    def text() -> Any:
        columns = compartment_columns(model, curve.compartments)
        rows = np.column_stack([times, curve.value, *columns.values()])
        yield from table_text(["t", "cases", *columns], ([f"{x:.6g}" for x in row] for row in rows))

    return Output(
        {"of": of} | fields(curve, "times", "value", "compartments", "error"),
        text(),
        lambda: sj.plot.time_axis(sj.plot.profile(curve), model),
    )
