"""The warnings and notes of a fit: convergence, identifiability and residual checks."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy

from seasonal_jax.inference.likelihood.distributions import (
    GAUSSIAN,
    LOGNORMAL,
    NEGATIVE_BINOMIAL,
    POISSON,
)
from seasonal_jax.inference.likelihood.parameter_names import OBSERVATION, PREFIX
from seasonal_jax.inference.likelihood.parameter_transforms import Floats, Space
from seasonal_jax.inference.likelihood.problem import ObservedSeries
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.mle.intervals import WIDE, Interval
from seasonal_jax.inference.mle.multistart import SAME_OPTIMUM
from seasonal_jax.inference.mle.profile_likelihood import Z_95
from seasonal_jax.inference.mle.result import FitDetails
from seasonal_jax.inference.mle.trust_region import LocalOptimum
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.io.ode_model import ODEModel
from seasonal_jax.model.seasons import covariates_in

# The significance level of each test of the residuals, and its normal deviate.
_SIGNIFICANCE, _CRITICAL_Z = 0.005, 2.576


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def about_starts(optima: Sequence[LocalOptimum], best: float) -> Iterator[str]:
    ends = [optimum.point.value for optimum in optima if optimum.converged]
    lower = list(dict.fromkeys(f"{end:.2f}" for end in ends if end < best - SAME_OPTIMUM))
    agreeing = max(1, sum(optimum.point.value >= best - SAME_OPTIMUM for optimum in optima))
    if lower:
        advice = "more starts would show whether a better one exists"
        if float(lower[0]) > best - Z_95**2 / 2:
            advice = "the second fits about as well, and the intervals span both"
        yield (
            f"the starts ended in different optima: {agreeing} of {len(optima)} reached the best "
            f"log-likelihood, {best:.2f}, and others stopped at {listed(lower[:4])}; " + advice
        )
    elif agreeing == 1 and len(optima) > 1:
        yield (
            f"only 1 of {len(optima)} starts reached this optimum, so a better one may exist; "
            "try more starts, or a closer first guess"
        )


def unidentifiable_groups(information: Floats, covariance: Floats) -> list[list[int]]:
    """Groups of parameters that are uncertain only because each can offset the others."""
    variances = np.diag(covariance)
    correlation = abs(covariance) / np.sqrt(np.outer(variances, variances))
    inflated = variances * np.diag(information) > 100
    loose = inflated & (variances > (WIDE / Z_95) ** 2)
    members = np.flatnonzero(loose | (inflated & (correlation[loose] > 0.95).any(axis=0)))
    if not len(members):
        return []
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    count, labels = connected_components(correlation[np.ix_(members, members)] > 0.3)
    groups = [members[labels == label].tolist() for label in range(count)]
    return [group for group in groups if len(group) > 1]


def about_parameters(
    space: Space, optimum: LocalOptimum, covariance: Floats, found: Mapping[str, Interval]
) -> Iterator[str]:
    groups = unidentifiable_groups(optimum.point.information, covariance)
    for group in groups:
        yield (
            f"{listed([space.names[i] for i in group])} are not separately identifiable: a "
            "change in one is offset by the others, so their estimates mean little; fix one of them"
        )
    at, (low, high) = optimum.point.at, space.box
    lows, highs = (
        space.coordinates(np.array([getattr(found[name], end) for name in space.names]))
        for end in ("low", "high")
    )
    whole = np.where(space.wraps, 1 / np.maximum(space.unit, 1e-9), high - low)
    vague = []
    for i, free in enumerate(space.free):
        estimate = found[free.name]
        if free.is_dispersion:
            continue
        if at[i] <= low[i] or at[i] >= high[i]:
            side = "lower" if at[i] <= low[i] else "upper"
            yield (
                f"{free.name} sits on its {side} bound, {estimate.value:g}: the data would take it "
                "further, so its interval is one-sided and the model or the bound may be wrong"
            )
        elif at[i] >= optimum.box[1][i]:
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
        yield f"the data barely identify {listed(vague)}; report the interval and not the estimate"


def about_residuals(details: FitDetails, series: ObservedSeries, means: Floats) -> Iterator[str]:
    whose = f" of {series.name}" * (len(details.derived) > 1)
    (family, noise), fitted = details.predictive(series.name), len(details.parameters)
    with np.errstate(all="ignore"):
        residuals = (series.counts - means) / np.sqrt(np.asarray(family.variance(means, noise)))
        if series.family == LOGNORMAL:
            residuals = np.log(series.counts / means) / noise
    if series.is_survey:
        # With process noise, it has the information of only `noise` tests.
        spread = np.sqrt(means * (series.noise - means) / noise)
        residuals = (series.counts - means) / np.maximum(spread, 1e-300)
        if abs(residuals[0]) > 3:
            yield (
                f"the {series.name} found {series.counts[0] / series.noise:.1%} positive, but the "
                f"fit gives {means[0] / series.noise:.1%}; the model cannot match it and the cases"
            )
        return
    # Where far less than one case is expected, a residual is a constant or a rare spike.
    usable = np.isfinite(residuals) & ((means > 0.5) | (series.family in (GAUSSIAN, LOGNORMAL)))
    paired = usable[1:] & usable[:-1] & (np.diff(series.first_edge) == 1)
    total, freedom = float(np.sum(residuals[usable] ** 2)), int(usable.sum()) - fitted
    if paired.sum() >= 8 and total > 0.01 * usable.sum():
        # Capped, so that one wild count cannot hide a pattern in all the others.
        cap = np.quantile(abs(residuals[usable]), 0.9) or np.inf
        capped = np.clip(residuals, -cap, cap)
        before, after = capped[:-1][paired], capped[1:][paired]
        lag = before @ after / np.sqrt((before @ before) * (after @ after))
        if lag > max(0.2, _CRITICAL_Z / np.sqrt(paired.sum())):
            factor = np.sqrt((1 + lag) / max(1 - lag, 1 / paired.sum()))
            yield (
                f"the residuals{whose} are autocorrelated ({lag:.2f} at a lag of one row): the "
                f"model misses part of the pattern, and intervals may be {factor:.1f} times "
                f"too narrow; {_remedy(details)}"
            )
    if freedom > 0 and total > 2 * freedom and scipy.special.chdtrc(freedom, total) < _SIGNIFICANCE:
        yield (
            f"the counts{whose} are overdispersed, with {total / freedom:.1f} times the variance "
            "assumed, so intervals are too narrow; use a negative binomial with free dispersion"
        )


def _remedy(details: FitDetails) -> str:
    model = details.spec.model
    if details.problem.has_noise:
        return "add --noise with a memory, on a rate or on reporting"
    if not isinstance(model, CompartmentModel) or isinstance(model, ODEModel):
        return "--noise would allow for that, if the model were stated by its flows"
    return 'allow for process noise with --noise, on a rate or on a flow (noise=["beta"])'


def about_coverage(spec: Specification, series: ObservedSeries) -> Iterator[str]:
    """Of covariates that begin or end within the counts, by more than one of their own steps."""
    counted = np.isfinite(series.counts)
    if not counted.any():
        return
    first, last = series.begins[counted].min(), series.ends[counted].max()
    for name, child in {**series.model.children(), **series.observation}.items():
        for times in (np.asarray(covariate.times) for covariate in covariates_in(child)):
            steps = np.diff(times) if len(times) > 1 else np.zeros(1)
            slack = np.maximum(steps[[0, -1]], np.median(series.ends - series.begins) / 2)
            if times[0] - slack[0] > first or times[-1] + slack[1] < last:
                known, wanted = (
                    " to ".join(map(spec.label, x)) for x in (times[[0, -1]], [first, last])
                )
                yield (
                    f"{name} does not cover the counts: it runs from {known} and is constant "
                    f"beyond, and they run from {wanted}; extend it, keep the rows that it covers "
                    "with --from and --to (since=, until=), or repeat it yearly with --season"
                )


def fit_warnings(
    details: FitDetails, optimum: LocalOptimum, optima: Sequence[LocalOptimum], cut_short: bool
) -> Iterator[str]:
    space = details.problem.space
    if optimum.converged:
        yield from about_parameters(space, optimum, details.covariance, details.parameters)
    elif not cut_short:
        yield (
            "the fit did not converge, so these values are not estimates and have no intervals; "
            "give a closer first guess, bounds that keep the model valid, or fewer free parameters"
        )
    yield from about_starts(optima, optimum.point.value)
    for one, means in details.fitted:
        yield from about_residuals(details, one, means)
        if one.family in (NEGATIVE_BINOMIAL, POISSON) and (one.counts % 1 > 0).any():
            yield (
                f"some counts are not whole numbers, as the {one.family} likelihood assumes; "
                "for rates or averages use the gaussian one"
            )
        yield from one.model.cautions()
        yield from about_coverage(details.spec, one)
    sizes = [own["final_size"] for own in details.derived.values()]
    if any(size and 0.95 < size.value <= 1 for size in sizes):
        yield (
            "the fitted outbreak ends only by infecting nearly everyone; if uneven mixing, earlier "
            "immunity or control ended the real one, these are not estimates to publish"
        )


def fit_notes(details: FitDetails) -> Iterator[str]:
    spec, problem, parameters = details.spec, details.problem, details.parameters
    if spec.model._axes():
        seen = (
            f"{one.name} observes {one.observed}" for one, _ in details.fitted[: len(spec.tables)]
        )
        if any("[" in str(text) for text in spec.observe.values()):
            yield "; ".join(seen)
        elif len(spec.tables) > 1:
            yield "no series is named after a group, so each observes all the groups together"
    for one, _ in details.fitted[: len(spec.tables)]:
        whose, start = f" of {one.name}" * problem.separate_models, float(one.model.start)
        when = f"on {spec.label(start)}, at " if spec.clock else "at "
        yield f"the run{whose} begins {when}t = {start:.6g}"
    if problem.has_noise:
        yield "the likelihood is that of a Gaussian moment filter; --check tests it by particles"
    if any(own["r0"] for own in details.derived.values()):
        model = details.fitted[0][0].model
        if names := [name for name, x in model.children().items() if covariates_in(x)]:
            yield (
                f"R0 is that of the climatology of {listed(names)}: a year that repeats, with the "
                "mean at each date over the years of the counts"
            )
    for free, limit in zip(problem.space.free, problem.space.high, strict=True):
        if free.is_dispersion and parameters[free.name].high >= limit:
            yield f"{free.name} has no upper limit: the counts show no overdispersion"
    for name in sorted({*OBSERVATION} & {*spec.model.children()} - {"population"}):
        yield f"{name} is the model's parameter; that of the observation is {PREFIX}{name}"
    for name, found in details.rows():
        if found.method and found.high - found.low <= 1e-6 * abs(found.value):
            if name not in parameters:
                yield f"{name} hardly depends on the free parameters: the fixed ones decide it"
        elif not found.method and any(other.method for other in parameters.values()):
            yield f"{name} has no interval: it cannot be computed close to the estimates"
