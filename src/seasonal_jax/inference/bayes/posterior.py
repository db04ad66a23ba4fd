"""The posterior of a fit's free parameters, of R0 and of the final size."""

import functools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from jax import Array, lax

from seasonal_jax.errors import InputError, ModelWarning
from seasonal_jax.extras import require_extra
from seasonal_jax.inference.bayes.nuts import MAX_DEPTH, Settings, sample
from seasonal_jax.inference.bayes.priors import Priors, priors_of
from seasonal_jax.inference.bayes.result import (
    Posterior,
    import_arviz,
    summary_rows,
    tree_of,
    variables_of,
)
from seasonal_jax.inference.likelihood.map_draws import in_blocks
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.mle.derived_quantities import DERIVED, model_at
from seasonal_jax.inference.mle.diagnostics import listed
from seasonal_jax.inference.mle.result import Fit, details_of, recorded
from seasonal_jax.model.arguments import MAX_SEED, whole_number
from seasonal_jax.numerics.ode.solver_choice import using
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.progress import Announce, stages

_MAX_NUMBERS = 20_000_000
MAX_R_HAT, _MIN_ESS = 1.01, 400


def posterior(
    fit: Fit,
    priors: Mapping[str, Any] | None = None,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    target_accept: float = 0.9,
    seed: int = 0,
    progress: bool | None = None,
) -> Posterior:
    """Sample p(θ | counts) ∝ likelihood × prior with NumPyro's NUTS. It needs the extra `bayes`.

    The chains start near the fit's optimum, so they do not look for other optima. Reasons for
    doubt are issued as `ModelWarning`s.

    Args:
        fit: It gives the model, the data, the free parameters and their bounds.
        priors: By name, NumPyro distributions or text such as `"lognormal(log(52), 0.2)"`, in the
            parameter's own units. Bounds truncate them. The others get wide defaults.
        chains: The number of chains, which run in parallel on the cores available.
        draws: The number kept from each chain.
        warmup: Draws of each chain that tune the sampler and are dropped.
        target_accept: The target acceptance probability. Nearer 1, fewer transitions diverge.
        seed: The random seed.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.

    Returns:
        A `Posterior` of the free parameters, R0 and the final size.
    """
    fit, settings = recorded(fit), Settings(chains, draws, warmup, target_accept, seed)
    _check(settings, len(fit.parameters))
    require_extra("numpyro", "bayes")
    arviz, details = import_arviz(), details_of(fit)
    chosen = priors_of(details, priors)
    with stages(progress) as announce:
        found = sample(details, Priors(chosen, details.problem.space), settings, announce)
        arrays = [*np.moveaxis(found.values, -1, 0), *_derived(fit, found.values, announce)]
    names = [variable.name for variable in variables_of(fit)]
    sampled = _dataset(dict(zip(names, arrays, strict=True)))
    filled = sampled.fillna(sampled.median()).fillna(0)
    with warnings.catch_warnings(action="ignore"):  # a constant has no R-hat
        checks = {
            "r_hat": arviz.rhat(filled),
            "ess_bulk": arviz.ess(filled, method="bulk"),
            "ess_tail": arviz.ess(filled, method="tail", prob=(0.05, 0.95)),
        }
    for name in names:
        sampled[name].attrs = {key: float(values[name]) for key, values in checks.items()}
    for name, prior in zip(names, chosen, strict=False):
        sampled[name].attrs["prior"] = prior.text
    statistics = _dataset(found.statistics).assign_attrs(settings._asdict() | {"seed": str(seed)})
    tree = xr.DataTree.from_dict({"posterior": sampled, "sample_stats": statistics})
    cautions = (*_cautions(Posterior(fit, (), tree)), *(f"in the fit, {x}" for x in fit.warnings))
    for message in cautions:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return Posterior(fit, cautions, tree)


def _check(settings: Settings, free: int) -> None:
    whole_number(settings.chains, "chains", 64, least=2)
    whole_number(settings.draws, "draws", 100_000, least=10)
    whole_number(settings.warmup, "warmup", 100_000, least=50)
    whole_number(settings.seed, "seed", MAX_SEED, least=0)
    if not (isinstance(settings.target_accept, float) and 0 < settings.target_accept < 1):
        raise InputError(
            f"target_accept must be between 0 and 1, not {settings.target_accept!r:.40}"
        )
    if settings.chains * (settings.warmup + settings.draws) * free > _MAX_NUMBERS:
        raise InputError(
            f"chains × draws × parameters is over the limit of {_MAX_NUMBERS:,}; take fewer draws"
        )


def _dataset(arrays: dict[str, Any]) -> xr.Dataset:
    chains, draws = next(iter(arrays.values())).shape
    coordinates = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return xr.Dataset({name: (tuple(coordinates), x) for name, x in arrays.items()}, coordinates)


@compiled
def _derived_at(problem: Problem, wanted: tuple[tuple[str, int, bool], ...], points: Any) -> Any:
    def at(values: Array) -> list[Array]:
        with using(problem.series[0].solver):
            return [
                DERIVED[key].compute(model_at(problem, values, index, mean)).value
                for key, index, mean in wanted
            ]

    return lax.map(at, points)


def _derived(fit: Fit, values: Floats, announce: Announce) -> list[Floats]:
    """Each derived quantity at each draw; NaN where it cannot be computed."""
    problem = details_of(fit).problem
    wanted = tuple(
        (key, index, DERIVED[key].on_climatology(problem.series[index].model))
        for key, index in filter(None, (variable.derived for variable in variables_of(fit)))
    )
    if not wanted:
        return []
    compute = functools.partial(_derived_at, problem, wanted)
    found = in_blocks(compute, np.concatenate(values), announce, "R0 and final size")
    return [draws.reshape(values.shape[:2]) for draws in found]


def _cautions(result: Posterior) -> Iterator[str]:
    rows, statistics = summary_rows(result), tree_of(result)["sample_stats"]
    total = statistics["diverging"].size
    # A derived quantity that no free parameter moves varies only by rounding.
    varied = [row for row in rows if row.prior or row.interval.high > 1.000001 * row.interval.low]
    if unmixed := [row.title for row in varied if not row.r_hat < MAX_R_HAT]:
        yield (
            f"the chains disagree on {listed(unmixed)} (R-hat is not below {MAX_R_HAT}), so do "
            "not use these draws; take more, with a longer warm-up, or give tighter priors"
        )
    if few := [row.title for row in varied if row.ess < _MIN_ESS]:
        yield (
            f"the effective sample size (ESS) of {listed(few)} is below {_MIN_ESS}, so the ends "
            "of the credible intervals are imprecise; take more draws"
        )
    if result.divergences:
        yield (
            f"{result.divergences} of {total} draws diverged, so part of the posterior may be "
            "missed; raise the target acceptance towards 1, or bound what makes the model fail"
        )
    if (longest := int((statistics["n_steps"].to_numpy() >= 2**MAX_DEPTH - 1).sum())) > total / 100:
        yield (
            f"{longest} of {total} draws reached the maximum tree depth; give tighter priors to "
            "parameters that are not separately identifiable"
        )
    for row in rows:
        median, fitted = row.interval.value, row.fitted
        if failed := int(np.isnan(row.draws).sum()):
            outcome = "its interval omits them" if row.interval.method else "it has no interval"
            yield f"{row.title} cannot be computed at {failed} of {total} draws, so {outcome}"
        elif row.prior and (median < fitted.low or median > fitted.high):
            yield (
                f"the median of {row.title}, {median:.4g}, is outside its confidence interval, "
                f"{fitted.low:.4g} to {fitted.high:.4g}: check the priors, which overrule the data"
            )
