"""The commands that show a model or a case file as it is read."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import click

import seasonal_jax as sj
from seasonal_jax.cli.case_options import (
    case_options,
    driver_options,
    take_drivers,
    take_read_options,
)
from seasonal_jax.cli.command import command, load_model, plotting
from seasonal_jax.cli.labels import labels_of
from seasonal_jax.cli.options import set_option
from seasonal_jax.cli.output import Output, note, table_text
from seasonal_jax.cli.streams import printable_toml
from seasonal_jax.errors import InputError, ModelWarning


@command()
@click.argument("model", required=False)
@set_option
@driver_options
def models(model: str | None, changes: tuple[str, ...], **options: Any) -> Output:
    """List the catalog, or show a model as a model file.

    `seasonal-jax models sir > mine.toml` starts a model of your own. The figure shows the model's
    seasonal forcing.
    """
    drivers = take_drivers(options)
    if model is not None:
        return _one_model(model, load_model(model, changes, drivers))
    if changes or drivers or plotting():
        raise InputError("only --json goes without a MODEL; name one, as in `models sir --set i=0`")
    from seasonal_jax.catalog.load import CATALOG

    rows = [{"name": name, **_summary_and_source(name)} for name in CATALOG]
    text = table_text(["name", "model"], [[row["name"], row["summary"]] for row in rows])
    return Output({"models": rows}, text, None)


def _summary_and_source(name: str) -> dict[str, Any]:
    from seasonal_jax.catalog.load import description

    paragraphs = [" ".join(text.split()) for text in description(name).split("\n\n")]
    sources = (text.removeprefix("Source: ") for text in paragraphs if text.startswith("Source: "))
    return {"summary": paragraphs[0], "source": next(sources, None)}


def _one_model(name: str, model: Any) -> Output:
    from seasonal_jax.catalog.load import CATALOG, description
    from seasonal_jax.model.io.class_to_equations import equations_of
    from seasonal_jax.model.io.model_file import model_text
    from seasonal_jax.model.io.toml import inline

    file = model_text(model)
    data = {"name": name, **(_summary_and_source(name) if name in CATALOG else {})}
    data |= {"parameters": model.parameters, "file": file} | labels_of(model)
    if equations := equations_of(model):
        data["flows"] = [
            {"kind": kind.__name__.lower(), "arrow": arrow, "rate": rate.text}
            | equations.extended.options_of(index, lambda date: date.text)
            for index, (kind, arrow, rate) in enumerate(equations.flows)
        ]

    def text() -> Iterator[str]:
        if name in CATALOG:
            yield "".join(f"# {line}".rstrip() + "\n" for line in description(name).splitlines())
        if file is None:
            yield from (f"{key} = {inline(value)}" for key, value in model.parameters.items())
            note("no model file can state this model, so these are only its parameters")
        else:
            yield file.removesuffix("\n")

    return Output(data, map(printable_toml, text()), lambda: sj.plot.seasons(model))


@command()
@click.argument("data")
@case_options
def cases(data: str, **options: Any) -> Output:
    """Show how a case file is read, and each assumption made.

    DATA is a CSV, TSV, xlsx or Parquet file of up to 50 MB, which may be packed by zip or gzip.
    Each row runs from its start up to, but not including, its end. The figure is the epidemic
    curve.
    """
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        table = sj.read_cases(data, **take_read_options(options))
    notes, doubts = table.attrs["notes"], table.attrs["warnings"]
    for message in sorted(notes, key=doubts.__contains__):
        note(message, label="warning" if message in doubts else "note")
    rows = [
        {"start": _json_cell(start), "end": _json_cell(end), "cases": _json_cell(count)}
        for start, end, count in table.itertuples(index=False)
    ]

    def text() -> Iterator[str]:
        counts, cells = table["cases"], [list(map(_text_cell, row.values())) for row in rows]
        yield from table_text(list(table.columns), cells)
        yield (
            f"\n{counts.sum():.12g} cases from {cells[0][0]} to {cells[-1][1]}; "
            f"rows: {counts.count()} with a count, {counts.isna().sum()} missing"
        )

    found = {"rows": rows, "notes": notes, "warnings": doubts}
    return Output(found, text(), lambda: sj.plot.epidemic_curve(table))


def _json_cell(value: Any) -> str | int | float | None:
    if hasattr(value, "date"):
        return value.date().isoformat()
    if math.isnan(value):
        return None
    return int(value) if value.is_integer() else value


def _text_cell(value: str | float | None) -> str:
    return "missing" if value is None else value if isinstance(value, str) else f"{value:.12g}"
