"""The instantaneous reproduction number of a fit."""

from typing import TYPE_CHECKING

from jax import Array

from seasonal_jax.inference.latent.states import bands
from seasonal_jax.inference.likelihood.series import ObservedSeries
from seasonal_jax.inference.mle.result import Fit, details_of, recorded
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.progress import stages

if TYPE_CHECKING:
    import pandas as pd


def _measure(one: ObservedSeries, t: Array, y: State) -> dict[str, Array]:
    return {"Rt": simulator_of(one.model).instantaneous_r(t, y)}


def rt(fit: Fit, *, progress: bool | None = None) -> "pd.DataFrame":
    """The instantaneous reproduction number Rt: the spectral radius of F V⁻¹ at each date.

    It is the number of cases that one would cause if the rates and the susceptible hosts of that
    date lasted. With process noise, the state is estimated from all counts, earlier and later.

    Args:
        fit: The result of `fit`, with or without noise.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.

    Returns:
        The median `value` and the 95% band from `low` to `high`, by `date` (or `time`) at the edges
        of the rows; and by `series` first, if each has its own run.
    """
    with stages(progress) as announce:
        return bands(details_of(recorded(fit)).estimated, _measure, announce).droplevel(0, axis=1)
