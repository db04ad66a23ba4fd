import inspect
from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import json_option, load_model, plot_option, set_option
from seasonal_jax.cli.output.printing import note, print_json, print_table
from seasonal_jax.errors import InputError


@click.command("models")
@click.argument("model", required=False)
@set_option
@driver_options
@json_option
@plot_option
def command(
    model: str | None,
    changes: tuple[str, ...],
    drivers: list[tuple[str, str]],
    as_json: bool,
    plot: Path | None,
) -> None:
    """List the catalog, or show a model's parameters and flows.

    A model is shown as a model file, so `seasonal-jax models sir > mine.toml` starts one of your
    own. The figure shows its seasons.
    """
    if model is not None:
        _show(model, load_model(model, changes, drivers), as_json, plot)
    elif changes or drivers or plot:
        raise InputError("only --json goes without a MODEL; name one, as in `models sir --set i=0`")
    else:
        _list(as_json)


def _about(model: Any) -> list[str]:
    """The paragraphs of a catalog model's docstring: a summary first, and its source among them."""
    return inspect.cleandoc(type(model).__doc__ or "").split("\n\n")


def _described(model: Any) -> dict[str, str | None]:
    paragraphs = [" ".join(text.split()) for text in _about(model)]
    sources = (text.removeprefix("Source: ") for text in paragraphs if text.startswith("Source: "))
    return {"summary": paragraphs[0], "source": next(sources, None)}


def _list(as_json: bool) -> None:
    from seasonal_jax.catalog.load import CATALOG, find_model

    rows = [{"name": name, **_described(find_model(name))} for name in CATALOG]
    if as_json:
        print_json({"models": rows})
    else:
        print_table(["name", "model"], [[row["name"], row["summary"]] for row in rows])


def _show(name: str, model: Any, as_json: bool, plot: Path | None) -> None:
    from seasonal_jax.catalog.load import CATALOG
    from seasonal_jax.model.io.class_to_equations import equations_of
    from seasonal_jax.model.io.model_file import model_text
    from seasonal_jax.model.io.toml import inline

    text = model_text(model)
    if as_json:
        result = {"name": name, **(_described(model) if name in CATALOG else {})}
        result |= {"parameters": model.parameters, "file": text}
        if equations := equations_of(model):
            result["flows"] = [
                {"kind": kind.__name__.lower(), "arrow": arrow, "rate": rate.text}
                for kind, arrow, rate in equations.flows
            ]
        print_json(result)
    else:
        if name in CATALOG:
            lines = "\n\n".join(_about(model)).splitlines()
            click.echo("".join(f"# {line}".rstrip() + "\n" for line in lines))
        values = "".join(f"{key} = {inline(value)}\n" for key, value in model.parameters.items())
        click.echo(text or values, nl=False)
        if text is None:
            note("no model file can state this model, so these are only its parameters")
    if plot:
        from seasonal_jax.plot import seasons
        from seasonal_jax.plot.style import save

        save(seasons(model), plot)
