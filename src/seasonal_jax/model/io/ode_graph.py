"""Who moves between the compartments of a right-hand side, read from its Jacobian.

The equations give every rate of change, but not which compartments are hosts, nor where the
initially infected came from. What the Jacobian leaves in doubt is recorded, and never guessed.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.flow_graph import reachable
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.numerics.jaxprs.analysis import operations_on_arguments

Edges = tuple[tuple[str, str], ...]
# (t, y) -> the right-hand side and the new infections, each for every compartment
Sides = Callable[[Array, State], tuple[State, State]]

NAME_HOSTS = "list the compartments that hold the hosts, as in from_ode(..., hosts=['S', 'I', 'R'])"
_ROUNDING = 1e-6  # wide enough for single precision
# Their slopes can be infinite where their values are not.
_ROOTS = {"sqrt", "rsqrt", "cbrt", "pow", "log"}
# Lost immunity is followed through this many compartments.
_LONGEST_RETURN = 5


@dataclasses.dataclass(frozen=True)
class ODEGraph:
    infections: Edges  # from the susceptible to the infected
    moves: Edges
    cases: tuple[str, ...]
    doubt: str | None  # why the number of hosts is not known
    rate: float  # about the fastest per-capita rate
    size: float  # and the size of the largest compartment
    has_roots: bool = False
    refilled: tuple[str, ...] = ()  # the susceptible compartments that can be replenished

    def refill(self, change: Callable[[State], State], like: State, source: str) -> Array:
        """The inflow to an empty `source`, some Euler steps after only its cases are present.

        It is exactly 0 unless births or the infected themselves lead there.
        """
        seeds = {b for a, b in self.infections if a == source}
        y = {
            name: jnp.full(x.shape, self.size * (name in seeds), float) for name, x in like.items()
        }
        # Linearised steps divide by nothing that varies in time, which could be a pulse.
        first, slope = jax.linearize(change, y)
        rates, moved = first, jax.tree.map(jnp.zeros_like, y)
        for _ in range(min(len(like) - 2, _LONGEST_RETURN)):
            moved = {x: moved[x] + (x != source) / (4 * self.rate) * rates[x] for x in y}
            rates = jax.tree.map(jnp.add, first, slope(moved))
        return rates[source].sum()


def _joined(seeds: list[str], edges: Edges) -> set[str]:
    return reachable(seeds, [*edges, *((b, a) for a, b in edges)])


def _joins(hosts: tuple[str, ...], infected: tuple[str, ...], edges: Edges) -> Edges:
    """Links that join the hosts where no flow does, and lead no case back to the susceptible."""
    healthy, joins = [name for name in hosts if name not in infected], ()
    for name in hosts if healthy else ():
        if name not in _joined(healthy[:1], edges + joins):
            part = _joined([name], edges)
            joins += ((next((x for x in healthy if x in part), name), healthy[0]),)
    return joins


def infer_graph(
    sides: Sides,
    times: Array,
    initial: State,
    infected: tuple[str, ...],
    hosts: tuple[str, ...] | None,
) -> ODEGraph:
    """The graph, with the susceptible compartments that are replenished at any of `times`."""
    graph = _from_jacobian(sides, times, initial, infected, hosts)
    program = jax.make_jaxpr(lambda y: sides(times[0], y))(initial).jaxpr
    sources = list(dict.fromkeys(a for a, b in graph.infections if b in graph.cases))

    def inflows(t: Array) -> list[Array]:
        return [graph.refill(lambda y: sides(t, y)[0], initial, name) for name in sources]

    found = zip(sources, map(np.asarray, jax.jit(jax.vmap(inflows))(times)), strict=True)
    refilled = tuple(name for name, x in found if x.any() and np.isfinite(x).all())
    has_roots = bool(operations_on_arguments(program) & _ROOTS)
    return dataclasses.replace(graph, has_roots=has_roots, refilled=refilled)


def _from_jacobian(
    sides: Sides,
    times: Array,
    initial: State,
    infected: tuple[str, ...],
    hosts: tuple[str, ...] | None,
) -> ODEGraph:
    """The graph, from rates averaged over `times` with somebody in every compartment."""
    start, unravel = ravel_pytree(initial)
    start = np.asarray(start)
    owners = np.array([name for name in sorted(initial) for _ in range(initial[name].size)])
    sick = np.isin(owners, infected)

    @jax.jit
    def mean(flat: Array) -> tuple[Array, Array]:
        def both(flat: Array) -> Array:
            rows = jax.vmap(lambda t: ravel_pytree(sides(t, unravel(flat)))[0])(times)
            return rows.mean(axis=0).reshape(2, -1)

        return both(flat), jax.jacfwd(both)(flat)

    def at(flat: np.ndarray) -> list[np.ndarray]:
        return [np.nan_to_num(x, posinf=0, neginf=0) for x in mean(jnp.asarray(flat, start.dtype))]

    def named(matrix: np.ndarray) -> Edges:
        pairs = ((str(owners[j]), str(owners[i])) for i, j in np.argwhere(matrix))
        return tuple(dict.fromkeys((a, b) for a, b in pairs if a != b))

    few = 1e-3 * (start[start > 0].min() if (start > 0).any() else 1.0)
    probe = np.maximum(start, few)
    (_, new), (slopes, _) = at(probe)
    targets = [name for name in initial if new[owners == name].any()]
    for name in targets:
        if name not in infected:
            raise InputError(
                f"new_infections is not 0 for {name!r}; add it to `infected`, or return 0 for it"
            )
    if not targets:
        raise InputError("new_infections is 0 or undefined throughout; check it and the parameters")

    # The susceptible feed an infected compartment, and leave faster when infection is present.
    losses = np.diag(at(probe * ~sick)[1][0] - slopes)
    infects = (slopes > 0) & sick[:, None] & (~sick & (losses > 0))[None, :]
    infections = named(infects)

    # With nobody susceptible, what one compartment adds to others is movement, unless it is more
    # than the compartment loses: then some of it is shedding, births or a running total.
    whole, counted = at(np.where(infects.any(axis=0), 1e-9 * few, probe))[1]
    exits = -np.diag(whole - counted)
    gains = np.where(np.eye(start.size, dtype=bool), 0.0, whole - counted)
    feeds = gains > _ROUNDING * abs(exits)[None, :]
    # Powers of 2, so that models with equal equations and like numbers share compiled code.
    largest = (abs(np.diag(whole - counted)).max() or 1.0, probe.max())
    rate, size = (2.0 ** round(np.log2(x)) for x in largest)
    if hosts is not None:
        inside = np.isin(owners, hosts)
        feeds &= inside[:, None] == inside[None, :]
        cases = tuple(name for name in targets if name in hosts)
        if not cases:
            raise InputError(f"no new infections are among the hosts; add {targets[0]!r} to them")
        infections = tuple((a, b) for a, b in infections if (a in hosts) == (b in hosts))
        moves = named(feeds) + _joins(hosts, infected, infections + named(feeds))
        return ODEGraph(
            infections, moves, cases, _without_susceptible(cases, infections), rate, size
        )

    conserves = (gains * feeds).sum(axis=0) <= (1 + _ROUNDING) * exits
    moves = named(feeds & conserves[None, :])
    edges = infections + moves
    unsure = {b for a, b in named(feeds & ~conserves[None, :]) if b not in _joined([a], edges)}
    for name in infected:
        if name in unsure - {b for _, b in edges} and np.any(initial[name]):
            raise InputError(f"cannot tell whether {name!r} holds hosts; {NAME_HOSTS}")
    own, placed = _joined(targets[:1], edges), _joined(list(infected), edges)
    strays = [x for x in initial if x not in own and (x in {*targets, *unsure} or x not in placed)]
    doubt = _without_susceptible(tuple(targets), infections)
    if strays:
        doubt = f"cannot tell whether {targets[0]!r} and {strays[0]!r} are both hosts; {NAME_HOSTS}"
    return ODEGraph(infections, moves, tuple(targets), doubt, rate, size)


def _without_susceptible(cases: tuple[str, ...], infections: Edges) -> str | None:
    if set(cases) & {target for _, target in infections}:
        return None
    return (
        f"no compartment loses the hosts that {cases[0]!r} gains, so their number is not known; "
        "give the susceptible an equation"
    )
