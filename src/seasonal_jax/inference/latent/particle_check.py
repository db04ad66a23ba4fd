"""Checking the moment filter's likelihood against a particle filter's."""

import dataclasses
import os
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from seasonal_jax.errors import ComputationError, InputError, ModelWarning, suggest
from seasonal_jax.inference.display import PrintsAsTable, as_json, as_text
from seasonal_jax.inference.filtering.particle_filter import filter_particles
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.mle.result import Fit, FitDetails, details_of, recorded
from seasonal_jax.model.arguments import MAX_SEED, whole_number
from seasonal_jax.numerics.status import first_status
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.progress import stages
from seasonal_jax.threads import map_in

_MAX_PARTICLES, _REPLICATES = 1_000_000, 4
# The two may differ by this much, and by so much more for each count above 0, before that matters.
_ALLOWED, _ALLOWED_PER_ROW = 3.0, 0.01
_DEGENERATE = 2.0  # effective particles


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ParticleCheck(PrintsAsTable):
    """A particle filter's log-likelihood, beside the approximation that a fit maximised.

    Attributes:
        log_likelihood: The log of the mean likelihood of four independent filters.
        error: Its standard error, by the jackknife.
        approximation: The moment filter's log-likelihood at the same values.
        agrees: Whether the two are close enough to rely on the fit.
        warnings: Where they are not, or where the particle filter itself is in doubt.
    """

    log_likelihood: float
    error: float
    approximation: float
    agrees: bool
    warnings: tuple[str, ...]


@as_text.register
def _(check: ParticleCheck) -> str:
    verdict = "agree" if check.agrees else "DIFFER"
    return (
        f"particle filter: log-likelihood {check.log_likelihood:.1f} ± {check.error:.1f}, against "
        f"{check.approximation:.1f} by the moment filter; they {verdict}"
    )


@as_json.register
def _(check: ParticleCheck) -> dict[str, Any]:
    return dataclasses.asdict(check)


@compiled
def _replicate(problem: Problem, values: Any, key: Array, size: int) -> Any:
    return filter_particles(problem.series_at(values), key, size)


def require_noise(has_noise: bool) -> None:
    if not has_noise:
        raise InputError("without process noise the likelihood is exact; fit with --noise to check")


def check_particles(particles: int) -> None:
    whole_number(particles, "particles", _MAX_PARTICLES, least=10)


def particle_filter(
    fit: Fit,
    particles: int = 2000,
    *,
    values: Mapping[str, float] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> ParticleCheck:
    """The exact log-likelihood of a fit with process noise, up to Monte Carlo error.

    It warns where the moment filter's approximation fails, as when infection fades out.

    Args:
        fit: A fit of a model with noise.
        particles: The number in each of four independent filters.
        values: Other values for some free parameters, in place of their estimates.
        seed: The random seed.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.

    Returns:
        A `ParticleCheck`.
    """
    details = details_of(recorded(fit))
    problem, names = details.problem, details.problem.space.names
    require_noise(problem.has_noise)
    check_particles(particles)
    whole_number(seed, "seed", MAX_SEED, least=0)
    for name in values or ():
        if name not in names:
            raise InputError(f"{name!r} is not free; {suggest(name, names)}")
    at = np.array([(values or {}).get(x, fit.parameters[x].value) for x in names], float)
    problem.series_at(at)  # refuses what the model cannot take
    with stages(progress) as announce, ThreadPoolExecutor(os.cpu_count()) as pool:
        finished = announce("filtering particles", _REPLICATES)

        def run(key: Array) -> Any:
            found = jax.device_get(_replicate(problem, at, key, particles))
            finished()
            return found

        first, *others = jax.random.split(jax.random.key(seed), _REPLICATES)
        terms, sizes, status = zip(run(first), *map_in(pool, run, others), strict=True)
    if failure := first_status(np.array(status)):
        raise ComputationError(f"cannot run the particle filter: {failure.reason}")

    # Separate epidemics are independent, so each has its own mean over the filters.
    sums = np.array([[rows.sum() for rows in own] for own in terms])
    epidemics = np.array([one.epidemic for one in problem.series])
    totals = sums @ (epidemics[:, None] == np.unique(epidemics))
    left_out = [_log_mean(np.delete(totals, k, axis=0)) for k in range(_REPLICATES)]
    value, error = _log_mean(totals), float(np.sqrt(_REPLICATES - 1) * np.std(left_out))
    approximation = float(fit.likelihood(at)) if values else fit.log_likelihood
    rows = sum(int(np.sum(one.counts > 0)) for one in problem.series)
    allowed = _ALLOWED + _ALLOWED_PER_ROW * rows
    agrees = bool(abs(value - approximation) <= allowed + 2 * min(error, allowed))
    cautions = list(_about_degeneracy(details, sizes))
    if not agrees:
        cautions.append(
            f"the particle filter gives a log-likelihood of {value:.1f} ± {error:.1f} and the "
            f"moment filter {approximation:.1f}, so the estimates may be biased; try more "
            "particles, and if the gap stays, as where infection fades out, use sj.to_pomp for "
            "iterated filtering"
        )
    for message in cautions:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return ParticleCheck(value, error, approximation, agrees, tuple(cautions))


def _log_mean(totals: np.ndarray) -> float:
    return float(np.sum(np.asarray(logsumexp(totals, axis=0)) - np.log(len(totals))))


def _about_degeneracy(details: FitDetails, sizes: Any) -> Iterator[str]:
    for index, one in enumerate(details.problem.series):
        rows = np.flatnonzero(np.median([own[index] for own in sizes], axis=0) < _DEGENERATE)
        if rows.size:
            labels = ", ".join(details.spec.label(float(one.begins[row])) for row in rows[:3])
            whose = f" of {one.name}" * (len(details.problem.series) > 1)
            yield (
                f"hardly any particle explains {rows.size} of the rows{whose} ({labels}"
                f"{', ...' * (rows.size > 3)}), so the particle filter's value may be too low; "
                "check those counts, or take more particles"
            )
