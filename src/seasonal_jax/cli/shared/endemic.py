"""Printing and drawing endemic states."""

from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from seasonal_jax.cli.output.printing import note, print_json, print_table
from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.scale_seasonality import has_seasons

_MAX_PRINTED = 6
_NONE = "infection does not persist: R0 is too low, or nothing renews the susceptible"


def shown_compartment(model: Any, name: str | None) -> str:
    structure = Structure.of(model)
    if name is None:
        return [other for other in structure.infected if other in structure.hosts][-1]
    if name not in structure.shapes:
        raise InputError(f"--show: no compartment {name!r}; {suggest(name, structure.shapes)}")
    return name


def _own(values: Any, neutral: Any) -> np.ndarray:
    return np.asarray(values)[: len(values) - int(neutral)]


def _pairs(values: np.ndarray) -> list[dict[str, float]]:
    return [{"real": float(value.real), "imaginary": float(value.imag)} for value in values]


def _spectrum(values: Any, neutral: Any) -> str:
    own = _own(values, neutral)
    # Beside the largest, what is this small is rounding.
    own = np.where(abs(own) < 1e-12 * abs(own).max(initial=0), 0, own)
    words = [f"{z.real:.7g}" + (f" ± {z.imag:.7g}i" if z.imag else "") for z in own if z.imag >= 0]
    text = ", ".join(words[:_MAX_PRINTED]) + (", ..." if len(words) > _MAX_PRINTED else "")
    return text + (f" (and {int(neutral)} neutral)" if neutral else "")


def _size(value: Any) -> str:
    total = np.sum(np.asarray(value))
    return "grows for ever" if np.isinf(total) else f"{total:.7g}"


def _roughly(value: float) -> str:
    """Two digits, since the extremes fall between the samples."""
    return f"{float(f'{value:.2g}'):g}"


def _verdict(result: Any) -> str:
    return "stable" if result.stable else "unstable"


class Findings(NamedTuple):
    model: Any
    equilibria: list[Any]
    cycle: Any  # or None
    cycling: bool  # whether a cycle was looked for

    def _infected(self, equilibrium: Any) -> bool:
        return any(np.any(equilibrium.state[name]) for name in Structure.of(self.model).infected)

    @property
    def persists(self) -> bool:
        return self.cycle is not None if self.cycling else any(map(self._infected, self.equilibria))

    def as_json(self) -> dict[str, Any]:
        numbers = ("stable", "neutral", "error")
        timing = ("slowest_decay", "damped_period", "damping_rate")
        ages = ("age_at_infection", "r0_from_age")
        equilibria = [
            {"endemic": self._infected(rest)}
            | {key: getattr(rest, key) for key in ("state", *numbers, *timing, *ages)}
            | {"eigenvalues": _pairs(_own(rest.eigenvalues, rest.neutral))}
            for rest in self.equilibria
        ]
        cycle = self.cycle and (
            {key: getattr(self.cycle, key) for key in ("periods", "state", *numbers, "modulus")}
            | {"multipliers": _pairs(_own(self.cycle.multipliers, self.cycle.neutral))}
            | {"times": self.cycle.times, "states": self.cycle.states}
        )
        return {"endemic": self.persists, "equilibria": equilibria, "cycle": cycle}

    def print(self) -> None:
        averaged = ", with each season at its mean" if has_seasons(self.model) else ""
        for rest in self.equilibria:
            kind = "endemic" if self._infected(rest) else "disease-free"
            click.echo(f"{kind} equilibrium{averaged}: {_verdict(rest)}")
            click.echo("  " + ", ".join(f"{name} = {_size(y)}" for name, y in rest.state.items()))
            click.echo(f"  eigenvalues: {_spectrum(rest.eigenvalues, rest.neutral)}")
            for label, value in (
                ("period of oscillation", rest.damped_period),
                ("its rate of damping", rest.damping_rate),
                ("mean age at infection", rest.age_at_infection),
                ("R0 from that age, 1 + lifespan / age", rest.r0_from_age),
            ):
                if np.isfinite(value):
                    click.echo(f"  {label}: {float(value):.7g}")
            click.echo()
        if self.cycle is not None:
            self._print_cycle()
        if not self.persists:
            click.echo(f"no endemic {'cycle' if self.cycling else 'equilibrium'}; {_NONE}")
        if any(Structure.of(self.model).shapes.values()):
            note("array compartments are printed as totals; --json has each group")

    def _print_cycle(self) -> None:
        cycle, periods = self.cycle, int(self.cycle.periods)
        click.echo(f"endemic cycle of {periods} period{'s' * (periods > 1)}: {_verdict(cycle)}")
        click.echo(f"  multipliers: {_spectrum(cycle.multipliers, cycle.neutral)}")
        totals = {
            name: np.asarray(rows).reshape(len(rows), -1).sum(axis=1)
            for name, rows in cycle.states.items()
        }
        print_table(
            ("", f"at time {float(cycle.times[0]):g}", "least", "greatest"),
            [
                (f"  {k}", f"{y[0]:.7g}", _roughly(y.min()), _roughly(y.max()))
                for k, y in totals.items()
            ],
        )
        if not cycle.stable:
            note("runs leave this cycle; other --periods, or `bifurcation`, show where they go")

    def draw(self, path: Path) -> None:
        from seasonal_jax.plot import endemic, style

        if self.cycle is not None:
            course, spectrum = style.panels(2, share_x=False)
            endemic.endemic_cycle(self.cycle, ax=course)
            style.time_axis(course, self.model)
            style.save(endemic.eigenvalues(self.cycle, ax=spectrum), path)
        elif self.equilibria:
            panels = style.panels(len(self.equilibria), share_x=False)
            for rest, ax in zip(self.equilibria, panels, strict=True):
                kind = "endemic" if self._infected(rest) else "disease-free"
                endemic.eigenvalues(rest, ax=ax).set_title(f"{kind} equilibrium: {_verdict(rest)}")
            style.save(panels[0], path)
        else:
            note(f"there is neither an equilibrium nor a cycle to draw, so {path} is not written")


def print_diagram(diagram: Any, name: str, as_json: bool) -> None:
    if as_json:
        keys = ("parameter", "values", "periods", "lyapunov", "error", "states")
        print_json({"endemic": diagram.ok} | {key: getattr(diagram, key) for key in keys})
        return
    columns = (
        diagram.values,
        diagram.periods,
        diagram.lyapunov,
        diagram.error,
        diagram.states[name],
    )
    rows = []
    for value, periods, exponent, error, states in zip(*map(np.asarray, columns), strict=True):
        if np.isnan(exponent):
            rows.append((f"{value:.6g}", "dies out", "", "", ""))
            continue
        sizes = states.reshape(len(states), -1).sum(axis=1)
        chaotic = "chaos" if exponent > 3 * error else "no cycle found"
        kind = f"cycle of {periods}" if periods else chaotic
        lyapunov = f"{exponent:.6g}" if periods else f"{exponent:.2g} ± {error:.1g}"
        rows.append((f"{value:.6g}", kind, lyapunov, f"{sizes.min():.4g}", f"{sizes.max():.4g}"))
    header = (diagram.parameter, "settles into", "Lyapunov", f"least {name}", f"greatest {name}")
    print_table(header, rows)


def draw_diagram(diagram: Any, name: str, path: Path, mark: float | None = None) -> None:
    from seasonal_jax.plot import endemic, style

    top, bottom = style.panels(2)
    endemic.bifurcation_diagram(diagram, name, ax=top).set_xlabel("")
    endemic.lyapunov(diagram, ax=bottom)
    if mark is not None:
        top.set_title(f"the period doubles at {mark:.6g}")
        for ax in (top, bottom):
            ax.axvline(mark, color=style.GREY, linestyle=":", linewidth=1)
    style.save(top, path)
