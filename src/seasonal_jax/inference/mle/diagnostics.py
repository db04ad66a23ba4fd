"""What a user must hear before trusting a fit."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc

from seasonal_jax.inference.likelihood.distributions import FAMILIES, GAUSSIAN
from seasonal_jax.inference.likelihood.parameter_transforms import Floats, Space
from seasonal_jax.inference.likelihood.problem import ObservedSeries
from seasonal_jax.inference.mle.intervals import WIDE, Interval
from seasonal_jax.inference.mle.multistart import SAME
from seasonal_jax.inference.mle.profile_likelihood import CUT
from seasonal_jax.inference.mle.trust_region import LocalOptimum

# Each test of the residuals speaks this often when the model is right.
_FALSE_ALARMS, _FALSE_ALARM_DEVIATE = 0.005, 2.576


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def about_starts(summits: Sequence[LocalOptimum], best: float) -> Iterator[str]:
    ends = [summit.point.value for summit in summits if summit.converged]
    lower = list(dict.fromkeys(f"{end:.2f}" for end in ends if end < best - SAME))
    agreeing = max(1, sum(summit.point.value >= best - SAME for summit in summits))
    if lower:
        rival = float(lower[0]) > best - CUT**2 / 2
        yield (
            f"the starts ended in different optima: {agreeing} of {len(summits)} reached the best "
            f"log-likelihood, {best:.2f}, and others stopped at {listed(lower[:4])}; "
            + ("the second fits about as well, and the intervals span both" if rival else "")
            + ("" if rival else "more starts would show whether a better one exists")
        )
    elif agreeing == 1 and len(summits) > 1:
        yield (
            f"only 1 of {len(summits)} starts reached this optimum, so a better one may exist; "
            "try more starts, or a closer first guess"
        )


def entangled(information: Floats, covariance: Floats) -> list[list[int]]:
    """Groups of parameters that are uncertain only because each can make up for the others."""
    variances = np.diag(covariance)
    correlation = abs(covariance) / np.sqrt(np.outer(variances, variances))
    inflated = variances * np.diag(information) > 100
    loose = inflated & (variances > (WIDE / CUT) ** 2)
    members = np.flatnonzero(loose | (inflated & (correlation[loose] > 0.95).any(axis=0)))
    if not len(members):
        return []
    count, labels = connected_components(correlation[np.ix_(members, members)] > 0.3)
    groups = [members[labels == label].tolist() for label in range(count)]
    return [group for group in groups if len(group) > 1]


def about_parameters(
    space: Space, summit: LocalOptimum, covariance: Floats, found: Mapping[str, Interval]
) -> Iterator[str]:
    groups = entangled(summit.point.information, covariance)
    for group in groups:
        yield (
            f"{listed([space.names[i] for i in group])} cannot be told apart: a change in one is "
            "made up by the others, so their estimates mean little; set one from other knowledge"
        )
    at, (low, high) = summit.point.at, space.box
    lows, highs = (
        space.coordinates(np.array([getattr(found[name], end) for name in space.names]))
        for end in ("low", "high")
    )
    whole = np.where(space.wraps, 1 / np.maximum(space.unit, 1e-9), high - low)
    vague = []
    for i, free in enumerate(space.free):
        estimate = found[free.name]
        if free.target == "dispersion" and not free.of_model:
            continue
        if at[i] <= low[i] or at[i] >= high[i]:
            side = "lower" if at[i] <= low[i] else "upper"
            yield (
                f"{free.name} sits on its {side} bound, {estimate.value:g}: the data would take it "
                "further, so its interval is one-sided and the model or the bound may be wrong"
            )
        elif at[i] >= summit.box[1][i]:
            yield (
                f"{free.name} keeps rising, and the search stopped it at {estimate.value:.3g} "
                "because runs grow slow; set it, bound it, or give it a larger first guess"
            )
        elif lows[i] == -np.inf and estimate.value < 1e-4 * estimate.high < np.inf:
            yield f"{free.name} runs down to its lower bound, 0; the data give only an upper limit"
        elif not any(i in group for group in groups):
            widest = 0.99 * whole[i] if space.unit[i] else min(WIDE, 0.99 * whole[i])
            vague += [free.name] * bool(highs[i] - lows[i] >= widest)
    if vague:
        yield f"the data do not fix {listed(vague)}; read the interval and not the estimate"


def about_residuals(
    series: ObservedSeries, means: Floats, fitted: int, named: bool
) -> Iterator[str]:
    """`fitted` is the number of free parameters."""
    whose = f" of {series.name}" if named else ""
    variances = FAMILIES[series.family].variance(means, series.noise)
    with np.errstate(all="ignore"):
        residuals = (series.counts - means) / np.sqrt(variances)
    if series.is_survey:
        if abs(residuals[0]) > 3:
            yield (
                f"the {series.name} found {series.counts[0] / series.noise:.1%} positive, but the "
                f"fit gives {means[0] / series.noise:.1%}; the model cannot match it and the cases"
            )
        return
    # Where far less than one case is expected, a residual is a constant or a rare spike.
    usable = np.isfinite(residuals) & ((means > 0.5) | (series.family == GAUSSIAN))
    paired = usable[1:] & usable[:-1] & (np.diff(series.first_edge) == 1)
    total, freedom = float(np.sum(residuals[usable] ** 2)), int(usable.sum()) - fitted
    if paired.sum() >= 8 and total > 0.01 * usable.sum():
        # Capped, so that one wild count cannot hide a pattern in all the others.
        cap = np.quantile(abs(residuals[usable]), 0.9) or np.inf
        capped = np.clip(residuals, -cap, cap)
        before, after = capped[:-1][paired], capped[1:][paired]
        lag = before @ after / np.sqrt((before @ before) * (after @ after))
        if lag > max(0.2, _FALSE_ALARM_DEVIATE / np.sqrt(paired.sum())):
            factor = np.sqrt((1 + lag) / max(1 - lag, 1 / paired.sum()))
            yield (
                f"the residuals{whose} are correlated ({lag:.2f} from one row to the next): the "
                f"model misses part of the pattern, and intervals may be {factor:.1f} times "
                "too narrow"
            )
    if freedom > 0 and total > 2 * freedom and chdtrc(freedom, total) < _FALSE_ALARMS:
        yield (
            f"the counts{whose} vary {total / freedom:.1f} times as much as the likelihood allows, "
            "so intervals are too narrow; use the negative binomial with its dispersion estimated"
        )


def about_exhaustion(final_sizes: Sequence[Interval]) -> Iterator[str]:
    if any(0.95 < size.value <= 1 for size in final_sizes):
        yield (
            "the fitted outbreak ends only by infecting nearly everyone; if uneven mixing, earlier "
            "immunity or control ended the real one, these are not estimates to publish"
        )
