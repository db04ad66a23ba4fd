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
from seasonal_jax.inference.bayes.nuts import MAX_DEPTH, Plan, sample
from seasonal_jax.inference.bayes.priors import Priors, priors_of
from seasonal_jax.inference.bayes.result import Posterior, import_arviz, variables_of
from seasonal_jax.inference.likelihood.map_draws import in_blocks
from seasonal_jax.inference.likelihood.observation import ANSWERS
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.mle.diagnostics import listed
from seasonal_jax.inference.mle.result import Fit
from seasonal_jax.inference.storage.save_fit import recorded
from seasonal_jax.model.arguments import MAX_SEED, whole_number
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.progress import Announce, stages

_MAX_NUMBERS = 20_000_000
MAX_R_HAT, _LEAST_EFFECTIVE = 1.01, 400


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

    The chains start round the fit's optimum, so they do not look for other optima. Reasons for
    doubt are issued as `ModelWarning`s.

    Args:
        fit: It gives the model, the data, the free parameters and their bounds.
        priors: By name, NumPyro distributions or text such as `"lognormal(log(52), 0.2)"`, in the
            parameter's own units. Bounds cut them short. The others get wide defaults.
        chains: They run side by side, on as many cores as there are.
        draws: Kept from each chain.
        warmup: Draws of each chain that tune the sampler and are dropped.
        target_accept: Nearer 1, steps are shorter and fewer of them diverge.
        seed: The same seed gives the same draws.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.
    """
    fit, plan = recorded(fit), Plan(chains, draws, warmup, target_accept, seed)
    _check(plan, len(fit.parameters))
    require_extra("numpyro", "bayes")
    arviz, chosen, problem = import_arviz(), priors_of(fit, priors), fit._problem
    with stages(progress) as announce:
        found = sample(problem, Priors(chosen, problem.space), fit._values, plan, announce)
        arrays = [*np.moveaxis(found.values, -1, 0), *_answers(fit, found.values, announce)]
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
    statistics = _dataset(found.statistics).assign_attrs(plan._asdict() | {"seed": str(seed)})
    tree = xr.DataTree.from_dict({"posterior": sampled, "sample_stats": statistics})
    doubts = (*_doubts(Posterior(fit, (), tree)), *(f"in the fit, {x}" for x in fit.warnings))
    for message in doubts:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return Posterior(fit, doubts, tree)


def _check(plan: Plan, free: int) -> None:
    whole_number(plan.chains, "chains", 64, least=2)
    whole_number(plan.draws, "draws", 100_000, least=10)
    whole_number(plan.warmup, "warmup", 100_000, least=50)
    whole_number(plan.seed, "seed", MAX_SEED, least=0)
    if not (isinstance(plan.target_accept, float) and 0 < plan.target_accept < 1):
        raise InputError(f"target_accept must be between 0 and 1, not {plan.target_accept!r:.40}")
    if plan.chains * (plan.warmup + plan.draws) * free > _MAX_NUMBERS:
        raise InputError(
            f"chains × draws × parameters is over the limit of {_MAX_NUMBERS:,}; take fewer draws"
        )


def _dataset(arrays: dict[str, Any]) -> xr.Dataset:
    chains, draws = next(iter(arrays.values())).shape
    coordinates = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return xr.Dataset({name: (tuple(coordinates), x) for name, x in arrays.items()}, coordinates)


@compiled
def _answers_at(problem: Problem, wanted: tuple[tuple[str, int], ...], points: Any) -> Any:
    def at(values: Array) -> list[Array]:
        series = problem.series_at(values)
        return [ANSWERS[key].compute(series[index].model).value for key, index in wanted]

    return lax.map(at, points)


def _answers(fit: Fit, values: Floats, announce: Announce) -> list[Floats]:
    """Each of the fit's answers at each draw; NaN where it cannot be computed."""
    wanted = tuple(variable.answer for variable in variables_of(fit) if variable.answer)
    if not wanted:
        return []
    compute = functools.partial(_answers_at, fit._problem, wanted)
    found = in_blocks(compute, np.concatenate(values), announce, "R0 and final size")
    return [answer.reshape(values.shape[:2]) for answer in found]


def _doubts(result: Posterior) -> Iterator[str]:
    rows, statistics = result._rows(), result._tree["sample_stats"]
    total = statistics["diverging"].size
    # An answer that no free parameter moves varies only by rounding.
    varied = [row for row in rows if row.prior or row.interval.high > 1.000001 * row.interval.low]
    if unmixed := [row.title for row in varied if not row.r_hat < MAX_R_HAT]:
        yield (
            f"the chains disagree on {listed(unmixed)} (R-hat is not below {MAX_R_HAT}), so do "
            "not use these draws; take more, with a longer warm-up, or give tighter priors"
        )
    if few := [row.title for row in varied if row.effective < _LEAST_EFFECTIVE]:
        yield (
            f"fewer than {_LEAST_EFFECTIVE} draws of {listed(few)} are effective, so the ends of "
            "their intervals are rough; take more draws"
        )
    if result.divergences:
        yield (
            f"{result.divergences} of {total} draws diverged, so part of the posterior may be "
            "missed; raise the target acceptance towards 1, or bound what makes the model fail"
        )
    if (longest := int((statistics["n_steps"].to_numpy() >= 2**MAX_DEPTH - 1).sum())) > total / 100:
        yield (
            f"{longest} of {total} draws took the most steps allowed; give tighter priors to "
            "parameters that the data cannot tell apart"
        )
    for row in rows:
        median, fitted = row.interval.value, row.fitted
        if failed := int(np.isnan(row.draws).sum()):
            outcome = (
                "its interval leaves them out" if row.interval.method else "it has no interval"
            )
            yield f"{row.title} cannot be computed at {failed} of {total} draws, so {outcome}"
        elif row.prior and (median < fitted.low or median > fitted.high):
            yield (
                f"the median of {row.title}, {median:.4g}, is outside the fit's interval, "
                f"{fitted.low:.4g} to {fitted.high:.4g}: check the priors, which overrule the data"
            )
