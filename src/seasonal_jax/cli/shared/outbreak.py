"""The parts of the command `outbreak`: each computes, and can be printed or drawn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import seasonal_jax as sj
from seasonal_jax.cli.options.common import parse_span
from seasonal_jax.outbreak.waves import last_time

_CURVE_POINTS = 400


class Part(NamedTuple):
    data: Any  # for --json
    text: str
    draw: Callable[[Any], Any]  # on some axes


def _data(estimate: sj.Estimate) -> dict[str, Any]:
    return {"value": estimate.value, "error": estimate.error}


def waves(
    model: Any, until: float | None, population: float | None, dip: float, rtol: float | None
) -> Part:
    most = _most_waves(model, until)
    found = sj.waves(model, until, population=population, dip=dip, most=most, rtol=rtol)
    columns = {
        "date": found.dates,
        "height": found.heights,
        "trough": found.troughs,
        "trough_date": found.trough_dates,
    }
    rows = [
        {key: {"value": c.value[k], "error": c.error[k]} for key, c in columns.items()}
        for k in range(int(found.count))
    ]
    return Part(
        rows, repr(found), lambda ax: sj.plot.waves(model, found, population=population, ax=ax)
    )


def _most_waves(model: Any, until: float | None) -> int:
    periods = 0 if until is None else (until - model.start) / model.period
    return 64 if periods <= 5 else 1024 if periods <= 80 else 10_000


def effective_r(model: Any, until: float | None, count: int, rtol: float | None) -> Part:
    times = np.linspace(model.start, last_time(model) if until is None else until, count)
    found = sj.effective_r(model, times, rtol=rtol)
    lines = [f"{t:<15.7g}{r:.7g}" for t, r in zip(times, np.asarray(found.value), strict=True)]
    return Part(
        {"times": times, **_data(found)},
        "\n".join([f"{'t':<15}effective R", *lines]),
        lambda ax: sj.plot.time_axis(sj.plot.effective_r(times, found, ax=ax), model),
    )


def groups(model: Any, rtol: float | None) -> Part:
    sizes = sj.final_size_by_group(model, rtol=rtol)
    data = {name: _data(size) for name, size in sizes.items()}
    text = "\n".join(map(repr, sizes.values()))
    return Part(data, text, lambda ax: sj.plot.group_sizes(sizes, ax=ax))


def _beside_the_model(found: sj.Estimate, label: str, answer: Callable[[], sj.Estimate]) -> Part:
    def draw(ax: Any) -> None:
        own = answer()
        bars = ax.barh([label, "the model's own"], [float(found), float(own)], height=0.5)
        ax.bar_label(bars, fmt="%.4g", padding=3)
        ax.set_xlabel(own.name)
        ax.margins(x=0.15)

    return Part(_data(found), repr(found), draw)


def formula(model: Any) -> Part:
    found = sj.final_size_formula(model)
    return _beside_the_model(found, "by the formula", lambda: sj.final_size(model))


def size_bound(model: Any, rtol: float | None) -> Part:
    found = sj.final_size_bound(model, rtol=rtol)
    return _beside_the_model(found, "lower bound", lambda: sj.final_size(model))


def r0_bound(model: Any, seroprevalence: float) -> Part:
    found = sj.r0_bound(model, seroprevalence)
    return _beside_the_model(found, "upper bound", lambda: sj.r0(model))


def matches(model: Any, observed: float, vary: str, rtol: float | None) -> Part:
    name, (low, high) = parse_span(vary, "--vary", "NAME=LOW:HIGH, such as gamma=40:60")
    found = sj.match_final_size(model, observed, name, (low, high), most=256, rtol=rtol)

    def draw(ax: Any) -> None:
        decades = low > 0 and high > 100 * low
        values = (np.geomspace if decades else np.linspace)(low, high, _CURVE_POINTS)
        sizes = jax.lax.map(
            lambda x: sj.final_size(model.replace({name: x}), rtol=1e-5).value, values
        )
        sj.plot.size_curve(values, sizes, observed=observed, matches=found, ax=ax)
        ax.set_xscale("log" if decades else "linear")

    lines = [repr(jax.tree.map(lambda leaf, k=k: leaf[k], found)) for k in range(len(found.value))]
    return Part(
        {"parameter": name, "observed": observed, **_data(found)},
        "\n".join(lines)
        or f"no {name} from {low:g} to {high:g} gives a final size of {observed:g}",
        draw,
    )
