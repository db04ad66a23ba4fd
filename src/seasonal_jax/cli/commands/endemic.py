"""The commands about equilibria, cycles and chaos."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import click

import seasonal_jax as sj
from seasonal_jax.cli.command import model_command
from seasonal_jax.cli.options import parsed_option
from seasonal_jax.cli.output import Output, fields, note, table_text, value_and_error
from seasonal_jax.cli.parsing import parse_assignments, parse_grid, parse_span
from seasonal_jax.errors import InputError, suggest

_DIAGRAM_VALUES, _MAX_PRINTED = 61, 6
_NOT_ENDEMIC = "infection does not persist: R0 is too low, or nothing renews the susceptible"
_EQUILIBRIUM_LABELS = {
    "damped_period": "period of oscillation",
    "damping_rate": "damping rate",
    "age_at_infection": "mean age at infection",
    "r0_from_age": "R0 from that age, 1 + lifespan / age",
}


def _parse_doubling(text: str, flag: str) -> tuple[str, tuple[float, float]]:
    name, (first, last) = parse_span(text, flag, "NAME=FROM:TO, such as beta.amplitude=0:0.2")
    if first == last:
        raise InputError(f"{flag} {text!r:.60}: the two ends must differ")
    return name, (first, last)


@model_command()
@click.option("--periods", metavar="K", type=int, help="Find a cycle of K periods.  [default: 1]")
@parsed_option(
    "--guess",
    "COMPARTMENT=SIZE",
    "Initial guess of the cycle's state at the start. Repeatable.",
    parse_assignments,
    multiple=True,
)
@parsed_option(
    "--doubling",
    "NAME=FROM:TO",
    "Find instead the first period-doubling bifurcation in this range of a parameter.",
    _parse_doubling,
)
def endemic(model: Any, periods: int | None, guess: Any, doubling: Any, rtol: Any) -> Output:
    """Equilibria, endemic cycles and their stability.

    Equilibria are those of the time-averaged model, and cycles those of the model with its seasonal
    forcing. See also `bifurcation`.
    """
    from seasonal_jax.endemic.long_term import long_term_states
    from seasonal_jax.model.compartments.model import require_compartments

    require_compartments(model, "endemic")
    if doubling:
        return _period_doubling(model, doubling, 1 if periods is None else periods, guess, rtol)
    found = long_term_states(model, periods, guess, rtol)
    for message in found.notes:
        note(message)
    keys = ("stable", "neutral", "error")
    equilibria = [
        {"endemic": found.is_endemic(x)}
        | fields(x, "state", *keys, "slowest_decay", *_EQUILIBRIUM_LABELS)
        | {"eigenvalues": _complex_pairs(x.eigenvalues, x.neutral)}
        for x in found.equilibria
    ]
    cycle = found.cycle and (
        fields(found.cycle, "periods", "state", *keys, "modulus")
        | {"multipliers": _complex_pairs(found.cycle.multipliers, found.cycle.neutral)}
        | fields(found.cycle, "times", "states")
    )
    data = {"endemic": found.persists, "equilibria": equilibria, "cycle": cycle}
    draw = functools.partial(_draw_states, found) if cycle or equilibria else None
    return Output(data, _states_text(found), draw)


def _period_doubling(model: Any, span: Any, periods: int, guess: Any, rtol: Any) -> Output:
    import numpy as np

    name, (first, last) = span
    result = sj.period_doubling(model, name, (first, last), periods=periods, guess=guess, rtol=rtol)

    def draw() -> Any:
        diagram = sj.bifurcation_diagram(model, name, np.linspace(first, last, _DIAGRAM_VALUES))
        return _draw_diagram(diagram, _shown_compartment(model, None), mark=float(result))

    text = [repr(result), f"there a Floquet multiplier of the {periods}-period cycle passes -1"]
    return Output(value_and_error(result, parameter=name, periods=periods), text, draw)


def _not_neutral(values: Any, neutral: Any) -> list[complex]:
    return values.tolist()[: len(values) - int(neutral)]


def _complex_pairs(values: Any, neutral: Any) -> list[dict[str, float]]:
    return [{"real": z.real, "imaginary": z.imag} for z in _not_neutral(values, neutral)]


def _spectrum_text(values: Any, neutral: Any) -> str:
    values = _not_neutral(values, neutral)
    rounding = 1e-12 * max(map(abs, values), default=0)
    values = [0j if abs(z) < rounding else z for z in values]
    words = [f"{z.real:.7g}" + f" ± {z.imag:.7g}i" * (z.imag > 0) for z in values if z.imag >= 0]
    text = ", ".join(words[:_MAX_PRINTED]) + (", ..." if len(words) > _MAX_PRINTED else "")
    return text + (f" (and {int(neutral)} neutral)" if neutral else "")


def _size_text(value: Any) -> str:
    total = float(value.sum())
    return "grows for ever" if math.isinf(total) else f"{total:.7g}"


def _totals(rows: Any) -> list[float]:
    """The sum over the groups, in each row."""
    return rows.reshape(len(rows), -1).sum(axis=1).tolist()


def _stability(result: Any) -> str:
    return "stable" if result.stable else "unstable"


def _equilibrium_title(found: Any, equilibrium: Any, remark: str = "") -> str:
    kind = "endemic" if found.is_endemic(equilibrium) else "disease-free"
    return f"{kind} equilibrium{remark}: {_stability(equilibrium)}"


def _states_text(found: Any) -> Iterator[str]:
    from seasonal_jax.model.compartments.flow_graph import Structure

    for x in found.equilibria:
        yield _equilibrium_title(found, x, ", with each season at its mean" * found.seasonal)
        yield "  " + ", ".join(f"{name} = {_size_text(y)}" for name, y in x.state.items())
        if found.is_endemic(x):
            yield from _group_rows(found.model, x.state)
        yield f"  eigenvalues: {_spectrum_text(x.eigenvalues, x.neutral)}"
        for key, label in _EQUILIBRIUM_LABELS.items():
            if math.isfinite(value := float(getattr(x, key))):
                yield f"  {label}: {value:.7g}"
        yield ""
    if found.cycle is not None:
        yield from _cycle_text(found.cycle)
        yield from _group_rows(found.model, found.cycle.state)
    if not found.persists:
        yield f"no endemic {'cycle' if found.sought_cycle else 'equilibrium'}; {_NOT_ENDEMIC}"
    if any(Structure.of(found.model).layout.shapes.values()) and not found.model._axes():
        note("array compartments are printed as totals; --json has each group")


def _group_rows(model: Any, state: Any) -> Iterator[str]:
    """A row for each group, in a table for each set of axes."""
    from seasonal_jax.model.groups.axes import group_names

    own = {name: tuple(axis for axis in model._axes() if axis.holds(name)) for name in state}
    for axes in filter(None, dict.fromkeys(own.values())):
        names = [name for name in state if own[name] == axes]
        rows = zip(group_names((), axes), *(state[x].ravel().tolist() for x in names), strict=True)
        cells = ([f"  {group}", *(f"{x:.7g}" for x in sizes)] for group, *sizes in rows)
        yield from table_text(["  " + ", ".join(axis.name for axis in axes), *names], cells)


def _cycle_text(cycle: Any) -> Iterator[str]:
    periods, rows = int(cycle.periods), []
    yield f"endemic cycle of {periods} period{'s' * (periods > 1)}: {_stability(cycle)}"
    yield f"  Floquet multipliers: {_spectrum_text(cycle.multipliers, cycle.neutral)}"
    for name, states in cycle.states.items():
        sizes = _totals(states)
        # Two digits, since the extremes fall between the samples.
        extremes = (f"{float(f'{x:.2g}'):g}" for x in (min(sizes), max(sizes)))
        rows.append((f"  {name}", f"{sizes[0]:.7g}", *extremes))
    yield from table_text(("", f"at time {float(cycle.times[0]):g}", "least", "greatest"), rows)
    if not cycle.stable:
        note("runs leave this cycle; other --periods, or `bifurcation`, show where they go")


def _draw_states(found: Any) -> Any:
    from seasonal_jax.plot.style import panels

    if found.cycle is not None:
        above, below = panels(2, share_x=False)
        sj.plot.time_axis(sj.plot.endemic_cycle(found.cycle, ax=above), found.model)
        return sj.plot.eigenvalues(found.cycle, ax=below)
    axes = panels(len(found.equilibria), share_x=False)
    for equilibrium, ax in zip(found.equilibria, axes, strict=True):
        sj.plot.eigenvalues(equilibrium, ax=ax).set_title(_equilibrium_title(found, equilibrium))
    return axes[0]


def _parse_axis(texts: tuple[str, ...], flag: str) -> tuple[str, Any]:
    if len(texts) > 1:
        raise InputError(f"{flag} is given more than once; a diagram has one parameter")
    return parse_grid(texts).popitem()


@model_command(rtol=None)
@parsed_option(
    "--grid",
    "NAME=VALUES",
    "Bifurcation parameter and its values: LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or A,B,C.",
    _parse_axis,
    required=True,
    multiple=True,
)
@click.option("--transient", default=400, show_default=True, help="Periods to discard first.")
@click.option("--samples", default=128, show_default=True, help="Periods to record after those.")
@click.option("--show", metavar="COMPARTMENT", help="What to show.  [default: the last infected]")
def bifurcation(model: Any, grid: tuple[str, Any], show: str | None, **lengths: int) -> Output:
    """Bifurcation diagram and Lyapunov exponents.

    Finds the attractor, which is what a long run settles into, at each value of a parameter.

    \b
    seasonal-jax bifurcation sir-births --grid beta.amplitude=0:0.3:61 --plot diagram.png
    """
    from seasonal_jax.model.compartments.model import require_compartments

    require_compartments(model, "bifurcation")
    name = _shown_compartment(model, show)
    diagram = sj.bifurcation_diagram(model, *grid, **lengths)
    keys = ("parameter", "values", "periods", "lyapunov", "error", "states")
    header = (diagram.parameter, "attractor", "Lyapunov", f"least {name}", f"greatest {name}")
    return Output(
        {"endemic": diagram.ok} | fields(diagram, *keys),
        table_text(header, _diagram_rows(diagram, name)),
        lambda: _draw_diagram(diagram, name),
    )


def _shown_compartment(model: Any, name: str | None) -> str:
    from seasonal_jax.model.compartments.flow_graph import Structure

    structure = Structure.of(model)
    if name is None:
        return [other for other in structure.infected if other in structure.hosts][-1]
    if name not in structure.shapes:
        raise InputError(f"--show: no compartment {name!r}; {suggest(name, structure.shapes)}")
    return name


def _diagram_rows(diagram: Any, name: str) -> Iterator[tuple[str, ...]]:
    import numpy as np

    columns = diagram.values, diagram.periods, diagram.lyapunov, diagram.error, diagram.states[name]
    for value, periods, exponent, error, states in zip(*map(np.asarray, columns), strict=True):
        if np.isnan(exponent):
            yield f"{value:.6g}", "dies out", "", "", ""
            continue
        sizes = _totals(states)
        aperiodic = "chaos" if exponent > 3 * error else "no cycle found"
        kind = f"cycle of {periods}" if periods else aperiodic
        lyapunov = f"{exponent:.6g}" if periods else f"{exponent:.2g} ± {error:.1g}"
        yield f"{value:.6g}", kind, lyapunov, f"{min(sizes):.4g}", f"{max(sizes):.4g}"


def _draw_diagram(diagram: Any, name: str, mark: float | None = None) -> Any:
    from seasonal_jax.plot.style import GREY, panels

    top, bottom = panels(2)
    sj.plot.bifurcation_diagram(diagram, name, ax=top).set_xlabel("")
    sj.plot.lyapunov(diagram, ax=bottom)
    if mark is not None:
        top.set_title(f"the period doubles at {mark:.6g}")
        for ax in (top, bottom):
            ax.axvline(mark, color=GREY, linestyle=":", linewidth=1)
    return top
