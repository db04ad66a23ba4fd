"""What the commands `simulate` and `final-size` share."""

from pathlib import Path
from typing import Any

from seasonal_jax.cli.options.common import parse_number
from seasonal_jax.errors import InputError

_MAX_PERIODS = 100_000


def end_time(until: str, model: Any) -> float:
    end, start = parse_number(until, "--until"), float(model.start)
    if end <= start:
        raise InputError(f"--until {until}: the model starts at {start:g}; give a later time")
    if end - start > _MAX_PERIODS * model.period:
        raise InputError(
            f"--until {until}: that is more than the limit of {_MAX_PERIODS:,} periods; give the "
            f"time in the model's unit, in which a period is {float(model.period):g}"
        )
    return end


def draw_run(run: Any, model: Any, path: Path, *, with_cases: bool = True) -> None:
    """The cases, the infected and the others, each on a scale of its own."""
    from seasonal_jax.plot import compartments, new_cases
    from seasonal_jax.plot.style import panels, save, time_axis

    infected = [name for name in run.states if name in getattr(model, "infected", ())]
    others = [name for name in run.states if name not in infected]
    groups = [group for group in (infected if with_cases else [], others) if group]
    axes = panels(max(1, len(groups) + with_cases))
    if with_cases:
        new_cases(run, ax=axes[0])
    for ax, group in zip(axes[with_cases:], groups, strict=False):
        compartments(run, group, ax=ax)
    for ax in axes:
        time_axis(ax, model)
        ax.label_outer()
    save(axes[0], path)
