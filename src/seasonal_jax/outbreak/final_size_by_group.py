"""The final size in each group of hosts."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.explicit_first import explicit_first
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.validation import validity
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.groups.axes import Axes, Dims, entry_names
from seasonal_jax.model.io.ode_model import require_flows
from seasonal_jax.model.parameters import Condition, all_hold, require
from seasonal_jax.numerics.batching import PLAIN, Mode
from seasonal_jax.numerics.control_flow import coarse_and_fine, is_traced
from seasonal_jax.numerics.estimate import Estimate, epsilon, estimate, tolerance
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_derivatives_of
from seasonal_jax.numerics.status import Status, first_failure, raise_on_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.ode.stopping_rule import diagnose_ending, outbreak_end
from seasonal_jax.outbreak.ode.trajectory import trajectory

# Hosts that add up to less than this are fractions of a population, and not people.
FRACTIONS = 1.5


class EstimateByGroup(Estimate):
    """An `Estimate` over named axes, which prints a line for each group."""

    _axes: Axes = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.value) != len(self._axes):
            return Estimate.__repr__(self)
        names = entry_names(self.name, self.value.shape, self._axes)
        numbers = (
            map(np.asarray, np.broadcast_to(x, self.value.shape).ravel())
            for x in (self.value, self.error, self.status)
        )
        return "\n".join(
            repr(Estimate(value, error, status, name))
            for name, value, error, status in zip(names, *numbers, strict=True)
        )


def axes_of_size(size: Any) -> Axes:
    return size._axes if isinstance(size, EstimateByGroup) else ()


class Group(NamedTuple):
    cases: tuple[str, ...]
    members: tuple[str, ...]
    shape: tuple[int, ...]
    dims: Dims | None  # None without named axes, where `shape` is how the members' shapes begin


@explicit_first
def final_size_by_group(
    model: CompartmentModel, *, rtol: float | None = None
) -> dict[str, Estimate]:
    """The attack rate in each group: its initially infected and later cases, over its own hosts.

    Args:
        model: A compartment model. A compartment belongs to the group that the fewest flows
            separate it from.
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        An entry for each compartment of `cases`, with an array for an array compartment. Those
        that draw on the same susceptible hosts, as strains do, share an entry such as "I1_I2".
    """
    require_compartments(model, "final_size_by_group")
    require_flows(model, "final_size_by_group")
    require(_conditions(stop_gradient(model)), model.where)
    sizes = _sizes(model, tolerance(rtol))
    for size in sizes.values():
        raise_on_failure(size, "the final size", lambda status: diagnose_ending(model, status))
    structure = Structure.of(model)
    return {name: _labelled(sizes[name], structure, x) for name, x in groups_of(structure).items()}


def _labelled(size: Estimate, structure: Structure, group: Group) -> Estimate:
    axes = tuple(axis for axis in structure.layout.axes if axis.name in (group.dims or ()))
    return EstimateByGroup(size.value, size.error, size.status, size.name, axes) if axes else size


def groups_of(structure: Structure) -> dict[str, Group]:
    cores: list[set[str]] = []
    for flow in filter(structure.is_case, structure.flows):
        ends = {end for end in (flow.source, flow.target) if end}
        cores = [core for core in cores if not core & ends] + [
            ends.union(*(core for core in cores if core & ends))
        ]
    arrows = [{flow.source, flow.target} - {None} for flow in structure.flows]
    regions: list[set[Any]] = [set(core) for core in cores]
    for _ in structure.shapes:
        taken = set().union(*regions)
        regions = [own.union(*(ends - taken for ends in arrows if ends & own)) for own in regions]
    groups = {}
    for region in regions:
        cases = tuple(name for name in structure.cases if name in region)
        shared = set().union(*(other for other in regions if other is not region))
        members = tuple(name for name in structure.shapes if name in region - shared)
        groups["_".join(cases)] = _group(structure, cases, members)
    return dict(sorted(groups.items(), key=lambda item: structure.cases.index(item[1].cases[0])))


def _group(structure: Structure, cases: tuple[str, ...], members: tuple[str, ...]) -> Group:
    layout = structure.layout
    if not layout.axes:
        axes = zip(*(layout.shapes[name] for name in members), strict=False)
        shape = [sizes[0] for sizes in itertools.takewhile(lambda s: len(set(s)) == 1, axes)]
        return Group(cases, members, tuple(shape), None)
    # A total over the groups, such as one of deaths, belongs to none of them.
    dims = layout.shared_dims([*cases, *(x for name in cases for x in structure.origins(name))])
    members = tuple(name for name in members if set(dims) <= set(layout.dims(name)))
    return Group(cases, members, tuple(x.size for x in layout.axes if x.name in dims), dims)


def _sum(structure: Structure, y: State, names: Any, group: Group) -> Array:
    layout, totals = structure.layout, structure.layout.totals(y)
    if group.dims is None:
        parts = (totals[name].reshape(*group.shape, -1).sum(-1) for name in names)
    else:
        parts = (layout.pooled(y, [name], group.dims) for name in names)
    return sum(parts, jnp.zeros(group.shape))


def in_one_unit(dynamics: Dynamics) -> Condition:
    """Rates per individual are known only if no population is in shares of its own total."""
    structure, y = dynamics.structure, dynamics.initial
    groups = [g for g in groups_of(structure).values() if set(g.members) - set(structure.infected)]
    mixed = jnp.bool_(False)
    if groups:
        sizes = jnp.concatenate(
            [_sum(structure, y, group.members, group).ravel() for group in groups]
        )
        mixed = jnp.all(abs(sizes - 1) < 0.01) & (sizes.size > 1)
    if set(structure.infected) - set(structure.hosts):
        # Where the susceptible hosts are left out, only part of a person shows fractions.
        hosts = dynamics.population()
        mixed |= hosts < FRACTIONS if groups else (hosts > 0) & (hosts < 1)
    return ~mixed, (
        "with hosts in fractions beside other groups or vectors, the model does not say how many "
        "individuals of one there are to each of another; write every compartment in numbers"
    )


def _populations(dynamics: Dynamics) -> State:
    groups, model = groups_of(dynamics.structure), dynamics.model
    stated = dynamics.stated_population()
    if stated is None:
        return {
            name: _sum(dynamics.structure, dynamics.initial, g.members, g)
            for name, g in groups.items()
        }
    if [group.shape for group in groups.values()] != [jnp.shape(stated)]:
        raise InputError(
            f"{model.where}`population` does not say how many hosts each group has; leave it out "
            "and give every host a compartment, or return an array with the shape of the groups"
        )
    return dict.fromkeys(groups, jnp.asarray(stated, float))


@compiled
def _conditions(model: CompartmentModel) -> list[Condition]:
    dynamics = Dynamics(model)
    placed = {name for group in groups_of(dynamics.structure).values() for name in group.members}
    return [
        (jnp.all(hosts > 0), f"a group of {name} has no hosts at the start; check [initial]")
        for name, hosts in _populations(dynamics).items()
    ] + [
        (
            jnp.all(dynamics.initial[name] == 0),
            f"the hosts that start in {name} could belong to several groups; give each its own",
        )
        for name in dynamics.structure.hosts
        if name not in placed
    ]


def _run(
    model: CompartmentModel, found: tuple[Array, Array, Array], mode: Mode
) -> tuple[State, Array]:
    (duration, step_tolerance, status), dynamics = found, Dynamics(model)
    structure, hosts = dynamics.structure, _populations(dynamics)
    run = trajectory(
        dynamics, (dynamics.start + duration)[None], step_tolerance, mode, status=status
    )
    cases, sizes = {name: rows[0] for name, rows in run.integrals.items()}, {}
    for name, group in groups_of(structure).items():
        infected = [name for name in group.members if name in structure.infected]
        first = _sum(structure, dynamics.initial, infected, group)
        sizes[name] = (first + _sum(structure, cases, group.cases, group)) / hosts[name]
    return sizes, run.status


@compiled
def _sizes(model: CompartmentModel, rtol: Any) -> dict[str, Estimate]:
    fixed, rtol = stop_gradient((model, rtol))
    dynamics = Dynamics(fixed)
    shares = jax.tree.map(lambda hosts: hosts / dynamics.population(), _populations(dynamics))
    smallest = jnp.stack([share.min() for share in shares.values()]).min()
    # All the cases after the end might fall in the smallest group.
    ending = outbreak_end(fixed, jnp.maximum(rtol * smallest / 4, 1e4 * epsilon()), validity(fixed))
    status = first_failure(
        ending.status, status_unless(all_hold(_conditions(fixed)), Status.INVALID_MODEL)
    )
    duration = ending.horizon - dynamics.start
    (rough, rough_status), (precise, precise_status) = coarse_and_fine(
        lambda share: _run(fixed, (duration, share * ending.step_tolerance, status), PLAIN),
        1,
        1 / 16,
    )
    status = first_failure(status, rough_status, precise_status)
    found = (duration, ending.step_tolerance, status)
    sizes = with_derivatives_of(precise, lambda *given: _run(*given)[0], model, found)
    results = {}
    for name, fine in precise.items():
        error = abs(fine - rough[name]) + ending.error / shares[name]
        close = status_unless(error <= rtol * jnp.maximum(fine, ending.size), Status.NOT_CONVERGED)
        results[name] = estimate(
            f"final size of {name}", sizes[name], error, first_failure(status, close)
        )
    return results
