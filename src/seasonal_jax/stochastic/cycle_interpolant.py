"""The disease-free cycle as piecewise polynomials, to be read at any time.

The cycle attracts, so integrating it backwards beside the branching process would be unstable.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.model.compartments.disease_free import Cycle, along_cycle
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.vector_field import Dynamics, subset, total
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.chebyshev import interpolation, series_at

_SPANS = 48  # polynomials in a period, shared among the pieces of the schedule
_NODES, _TO_SERIES = interpolation(16)


class CycleTable(NamedTuple):
    state: State
    series: State  # Chebyshev coefficients of the moving compartments: piece, span, degree, group
    error: Array  # relative


def _first_piece(dynamics: Dynamics) -> Array:
    """The table covers one period from the beginning of this piece."""
    return dynamics.breakpoints.piece_at(dynamics.start) + 1


def _bounds(dynamics: Dynamics, piece: Array) -> tuple[Array, Array]:
    breakpoints = dynamics.breakpoints
    if not breakpoints.size:
        return dynamics.start, breakpoints.period
    return breakpoints.end_of(piece - 1), breakpoints.end_of(piece) - breakpoints.end_of(piece - 1)


def _edges(dynamics: Dynamics) -> np.ndarray:
    """Where spans end, as shares of a piece. They crowd after a break, where a transient is."""
    pieces = dynamics.breakpoints.size
    even = np.linspace(0, 1, max(3, _SPANS // max(pieces, 1)) + 1)
    return even**2 if pieces else even


def tabulate(
    dynamics: Dynamics, cycle: Cycle, tolerance: Array, mode: Mode
) -> tuple[CycleTable, Array]:
    """The table, and a status."""
    structure, edges = dynamics.structure, _edges(dynamics)
    if not structure.varying_uninfected:
        return CycleTable(cycle.state, {}, cycle.error), cycle.status
    shares = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES[None] + 1) / 2
    pieces = _first_piece(dynamics) + jnp.arange(max(dynamics.breakpoints.size, 1))
    begins, lengths = jax.vmap(lambda piece: _bounds(dynamics, piece))(pieces)
    times = begins[:, None, None] + lengths[:, None, None] * shares[None]
    states, status = along_cycle(dynamics, cycle.state, times.ravel(), tolerance, mode)

    series, error = {}, cycle.error
    for name, rows in subset(states, structure.varying_uninfected).items():
        values = rows.reshape(*times.shape, -1)
        series[name] = jnp.einsum("dn,psng->psdg", _TO_SERIES, values)
        floor = 1e-3 * total(cycle.state, sorted(structure.joined_to([name])))
        size = jnp.maximum(values.max(), floor) + jnp.finfo(values.dtype).tiny
        error += jnp.abs(series[name][:, :, -1]).max() / size
    status = jnp.where(cycle.status == 0, status, cycle.status)
    return CycleTable(cycle.state, series, lax.stop_gradient(error)), status


def reader(dynamics: Dynamics, table: CycleTable, piece: Array) -> Callable[[Array], State]:
    """The cycle as a function of the time within one piece of the schedule."""
    if not table.series:
        return lambda _: table.state
    pieces, edges = dynamics.breakpoints.size, jnp.asarray(_edges(dynamics))
    row = (piece - _first_piece(dynamics)) % max(pieces, 1)
    begin, length = _bounds(dynamics, piece)

    def at(t: Array) -> State:
        share = (t - begin) / jnp.where(length > 0, length, 1.0)
        share = share if pieces else share % 1
        span = jnp.sum(edges[1:-1] <= share)
        x = 2 * (share - edges[span]) / (edges[span + 1] - edges[span]) - 1
        return table.state | {
            name: series_at(series[row, span], x).reshape(table.state[name].shape)
            for name, series in table.series.items()
        }

    return at
