"""A model from a right-hand side that is written with `jax.numpy`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.model.base import TIMES
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.evaluate_seasons import at_time, breakpoints_of
from seasonal_jax.model.io.compartment_file import FromFile
from seasonal_jax.model.io.ode_graph import ODEGraph, infer_graph
from seasonal_jax.model.io.ode_model import ODEEquations, ODEModel, RightHandSide
from seasonal_jax.model.parameters import as_floats
from seasonal_jax.numerics.control_flow import is_traced

_SAMPLES = 512
# While the graph is read, a parameter of 0 has this value, since `replace` may switch it on.
_SWITCHED_ON = 1e-3


def from_ode(
    rhs: Callable[[Any, Any, dict[str, Any]], Any],
    new_infections: Callable[[Any, Any, dict[str, Any]], Any],
    initial: Any,
    infected: Sequence[str | int],
    period: float,
    parameters: Mapping[str, Any],
    *,
    hosts: Sequence[str | int] | None = None,
) -> CompartmentModel:
    """A model from its differential equations, y′ = rhs(t, y, p), written with `jax.numpy`.

    It serves what needs only rates of change: R0, the growth rate, runs, the final size, endemic
    states, fits and sweeps. What needs each flow, such as extinction, refuses it.

    Args:
        rhs: `rhs(t, y, p)`, the rate of change. It and `y` have the form of `initial`, and `p` is
            the dict of parameters, each season replaced by its value at `t`.
        new_infections: `new_infections(t, y, p)`, the part of `rhs` that is new infections (van den
            Driessche and Watmough's 𝓕). A dict may leave out the compartments that have none.
        initial: The state at time 0: a dict of numbers or arrays, or one array, whose entries are
            then named `y0`, `y1` and so on. It may be a function of `p` that returns either.
        infected: The infected compartments, by name or position.
        period: The period of the forcing, in the unit of time that the rates use.
        parameters: Numbers, arrays, seasons and covariates, by name.
        hosts: The compartments that hold the hosts, where others hold vectors, a reservoir or a
            running total. Only infections of hosts are then cases.

    Returns:
        The model.

    >>> def new_infections(t, y, p):
    ...     return {"I": p["beta"] * y["S"] * y["I"]}
    >>> def rhs(t, y, p):
    ...     net = new_infections(t, y, p)["I"] - p["gamma"] * y["I"]
    ...     return {"S": -net, "I": net}
    >>> parameters = {"beta": sj.Cosine(30, 0.5), "gamma": 10}
    >>> model = sj.from_ode(rhs, new_infections, {"S": 0.99, "I": 0.01}, ["I"], 1, parameters)
    >>> round(float(sj.r0(model)), 6)
    3.0
    """
    with error_prefix("from_ode: "):
        if not (callable(rhs) and callable(new_infections)):
            raise InputError("rhs and new_infections must be functions of (t, y, p)")
        if not isinstance(parameters, Mapping):
            raise InputError('parameters must be a dict, such as {"gamma": 52}')
        for name in parameters:
            if not isinstance(name, str) or not name.isidentifier() or name in TIMES:
                raise InputError(f"a parameter cannot be named {name!r:.40}; rename it")
    values, order = dict(parameters), tuple(parameters)
    holder = FromFile(values, ODEEquations(None, None, order), period=period)
    with error_prefix("from_ode: "):
        try:
            stated, graph = _read(rhs, new_infections, initial, infected, hosts, holder)
        except KeyError as error:
            raise InputError(f"{error} is in neither `parameters` nor `initial`; add it") from error
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise InputError(
                "JAX cannot trace the equations; use jax.numpy in place of NumPy and math, and "
                "jnp.where in place of `if`"
            ) from error
    return ODEModel(values, ODEEquations(stated, graph, order), period=period)


def _read(
    rhs: Any, new_infections: Any, initial: Any, infected: Any, hosts: Any, holder: FromFile
) -> tuple[RightHandSide, ODEGraph]:
    holder = jax.lax.stop_gradient(holder)
    if is_traced((holder, initial, jnp.zeros(()) + 0)):
        raise InputError(
            "the equations are read at known values; make the model outside the JAX "
            "transformation, and change it inside with model.replace"
        )
    sizes: Any = initial(dict(at_time(holder, 0.0)._parameters)) if callable(initial) else initial
    positional = not isinstance(sizes, Mapping)
    if positional and not np.ndim(sizes if hasattr(sizes, "ndim") else as_floats(sizes)):
        raise InputError("initial must be a dict from names to sizes, or an array of sizes")
    state = {f"y{i}": x for i, x in enumerate(sizes)} if positional else dict(sizes)
    for name, size in state.items():
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"a compartment cannot be named {name!r:.40}; use letters and digits")
        if not hasattr(as_floats(size), "shape"):
            raise InputError(f"initial {name} must be a number or an array, not {size!r:.40}")
    names = tuple(state)
    start = initial if callable(initial) else tuple(map(_frozen, state.values()))
    sick = _chosen("infected", infected, names)
    stated = RightHandSide(rhs, new_infections, start, names, positional, sick)

    generic = {
        name: jnp.where(x == 0, _SWITCHED_ON, x) if eqx.is_inexact_array(x) else x
        for name, x in holder._parameters.items()
    }
    holder = FromFile(generic, holder._equations, period=holder.period)

    def sides(t: Array, y: State) -> tuple[State, State]:
        return stated.sides(t, y, dict(at_time(holder, t)._parameters))

    times = breakpoints_of(holder).quadrature(_SAMPLES)[0]
    y = {name: jnp.asarray(size, float) for name, size in state.items()}
    hosts = None if hosts is None else _chosen("hosts", hosts, names)
    return stated, infer_graph(sides, times, y, sick, hosts)


def _frozen(size: Any) -> Any:
    """Hashable, so that models with equal equations share compiled code."""
    return tuple(map(_frozen, size)) if np.ndim(size) else float(size)


def _chosen(what: str, given: Any, names: tuple[str, ...]) -> tuple[str, ...]:
    items: Any = [given] if isinstance(given, str) or not np.iterable(given) else given
    found = []
    for item in items:
        by_position = np.issubdtype(getattr(item, "dtype", type(item)), np.integer)
        name = names[item] if by_position and -len(names) <= item < len(names) else str(item)
        if name not in names:
            raise InputError(f"{what}: {name:.40} is not in `initial`; {suggest(name, names)}")
        found.append(name)
    if not found:
        raise InputError(f"{what} is empty; list compartments of `initial`")
    return tuple(dict.fromkeys(found))
