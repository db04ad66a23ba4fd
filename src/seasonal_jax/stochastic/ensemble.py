"""Stochastic runs, and the probabilities that they estimate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import ComputationError
from seasonal_jax.model.arguments import number
from seasonal_jax.model.parameters import require
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Estimate, Result, estimate
from seasonal_jax.numerics.status import Status, first_failure, status_unless


class Ensemble(Result):
    """Stochastic runs, one a row.

    Attributes:
        times: The times of the columns.
        states: Each compartment at `times`, in whole individuals.
        cases: The incidence: new cases between successive times.
        sizes: The outbreak sizes: the initially infected hosts and all cases up to the last time.
        gone_at: The extinction times; infinite while somebody is still infected.
        takeoff: The size from which an outbreak has taken off, and counts as major.
        stopped_at_takeoff: Whether the runs stopped there.
        status: A `Status` code.
    """

    times: Array
    states: dict[str, Array]
    cases: Array
    sizes: Array
    gone_at: Array
    takeoff: Array
    stopped_at_takeoff: Array
    status: Array

    @property
    def took_off(self) -> Array:
        return self.sizes >= self.takeoff[..., None]

    @property
    def undecided(self) -> Array:
        """The runs that at the last time had neither taken off nor died out."""
        return ~self.took_off & jnp.isinf(self.gone_at)

    def extinction(self) -> Estimate:
        """The share of runs that died out without taking off. Its error is a standard error."""
        minor = ~self.took_off & jnp.isfinite(self.gone_at)
        return _proportion("extinction", minor, jnp.ones_like(minor), self.status)

    def fade_out(self, begin: ArrayLike | None = None, end: ArrayLike | None = None) -> Estimate:
        """Of the runs that take off and still have infection at `begin`, the share that have none
        at `end`. By default these are the start and the last time. Its error is a standard error.
        """
        last = self.times[..., -1]
        first = -jnp.inf if begin is None else number(begin, "begin")
        until = last if end is None else number(end, "end")
        conditions = [
            (~self.stopped_at_takeoff, "the runs stopped at take-off, so none could fade out"),
            ((first < until) & (until <= last), "the dates must ascend, and end by the last time"),
        ]
        require(((holds.all(), f"fade-out: {message}") for holds, message in conditions))
        persisting = self.took_off & (self.gone_at > first)
        valid = status_unless(conditions[0][0] & conditions[1][0], Status.INVALID_MODEL)
        gone = self.gone_at <= jnp.asarray(until)[..., None]
        result = _proportion("fade-out", gone, persisting, first_failure(self.status, valid))
        if not is_traced(result) and not persisting.any():
            raise ComputationError("no run took off and was still going; make more runs")
        return result

    def __repr__(self) -> str:
        if is_traced(self) or self.sizes.ndim != 1:
            return f"Ensemble(sizes of shape {self.sizes.shape})"
        return (
            f"{len(self.sizes)} runs: {int(self.took_off.sum())} took off "
            f"({float(self.takeoff):g} cases or more), {int(self.undecided.sum())} undecided, "
            f"{self.extinction()}"
        )


def _proportion(name: str, happened: Array, among: Array, status: Array) -> Estimate:
    trials, hits = among.sum(axis=-1), (happened & among).sum(axis=-1)
    # Agresti and Coull's centre keeps the error above 0 when all runs agree.
    centre = (hits + 2) / (trials + 4)
    return estimate(name, hits / trials, jnp.sqrt(centre * (1 - centre) / (trials + 4)), status)


class MajorOutbreaks(NamedTuple):
    runs: int
    size_quantiles: Any  # 5%, 50% and 95%; None unless some run took off and was run to the end
    at_risk: int  # the runs that still had infection when the window of fade-out began
    fade_out: Estimate | None


def major_outbreaks(runs: Ensemble, begin: float, end: float) -> MajorOutbreaks:
    sizes = np.asarray(runs.sizes)[np.asarray(runs.took_off)]
    if not sizes.size or runs.stopped_at_takeoff:
        return MajorOutbreaks(sizes.size, None, 0, None)
    quantiles = np.quantile(sizes, (0.05, 0.5, 0.95), method="nearest")
    at_risk = int((runs.took_off & (runs.gone_at > begin)).sum())
    fade_out = runs.fade_out(begin, end) if at_risk else None
    return MajorOutbreaks(sizes.size, quantiles, at_risk, fade_out)
