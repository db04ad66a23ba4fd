"""Whether a prescribed population of vectors could exist (Bacaër 2007, §4.2).

An infection out of no compartment, at the rate c · (p(t) − e − i), draws on a population p that the
model does not follow. If its members die at the rate μ, they must emerge at the rate p′ + μp, which
cannot be negative. Both p and μ are read off the flows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import FlowModel, Infection
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.xla.compiler_options import compiled

_POINTS = 1024


def negative_emergence(model: FlowModel) -> list[str]:
    """A caution for each prescribed population that falls faster than its members die."""
    if is_traced(model):
        return []
    structure, cautions = Structure.of(model), []
    for index, flow in enumerate(structure.flows):
        if not isinstance(flow, Infection) or flow.source or structure.shapes[str(flow.target)]:
            continue
        size, deaths, prescribed = map(np.asarray, _implied_population(model, index))
        if not prescribed.any():
            continue
        step = float(model.period) / _POINTS
        survivors = size[:-1] * np.exp(-step * (deaths[:-1] + deaths[1:]) / 2)
        short = prescribed[:-1] & prescribed[1:] & (size[1:] < (1 - 64 * epsilon()) * survivors)
        if short.any():
            phase = np.argmax(np.where(short, survivors - size[1:], 0)) / _POINTS
            turnover = deaths[prescribed].mean() * float(model.period)
            cautions.append(
                f"{model.where}the population that {flow.label} draws on falls faster than its "
                f"members die, most at phase {phase:.2f}, so it would need negative emergence; "
                f"keep a cosine's amplitude within {turnover / np.hypot(turnover, 2 * np.pi):.3f}, "
                "or make emergence the season"
            )
    return cautions


@compiled
def _implied_population(model: FlowModel, index: int) -> tuple[Array, Array, Array]:
    """Over one period: p, μ, and whether the flow has the form that implies them."""
    dynamics = Dynamics(model)
    structure = dynamics.structure
    target = str(structure.flows[index].target)
    own = structure.joined_to([target])
    # Everyone else is present, so that the infection runs.
    y = {name: (size + 1) * (name not in own) for name, size in dynamics.initial.items()}

    def at(t: Array) -> tuple[Array, Array, Array]:
        def rates(infected: Array) -> tuple[Array, Array]:
            flows = dynamics.flows_at(t, y | {target: infected})
            deaths = [flow.rate for flow in flows if (flow.source, flow.target) == (target, None)]
            return flows[index].rate, sum(deaths, jnp.zeros(()))

        (rate, _), (slope, deaths) = jax.jvp(rates, (jnp.zeros(()),), (jnp.ones(()),))
        size = -rate / jnp.where(slope < 0, slope, -1.0)
        stops_when_full = abs(rates(size)[0]) <= epsilon() ** 0.5 * rate
        return size, deaths, (slope < 0) & stops_when_full

    return jax.vmap(at)(model.period * jnp.linspace(0.0, 1.0, _POINTS + 1))
