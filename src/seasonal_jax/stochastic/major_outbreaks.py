"""A summary of the stochastic runs that took off."""

from typing import Any, NamedTuple

import numpy as np

from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.stochastic.ensemble import Ensemble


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
