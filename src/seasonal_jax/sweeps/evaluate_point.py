"""One point of a sweep: from what the functions return to named arrays with a status."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from seasonal_jax.errors import InputError
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.groups.axes import Axes
from seasonal_jax.model.parameters import all_hold
from seasonal_jax.numerics.deferral import Deferral, Tier, deferring
from seasonal_jax.numerics.estimate import Estimate, Result
from seasonal_jax.numerics.status import Status, first_failure, nan_if_failed, status_unless
from seasonal_jax.numerics.xla.barriers import materialise
from seasonal_jax.outbreak.final_size_by_group import axes_of_size
from seasonal_jax.outbreak.simulator import Run, axes_in
from seasonal_jax.sweeps.job import NamedFunction
from seasonal_jax.sweeps.points import inner_dims
from seasonal_jax.threshold.r0 import growth_rate, r0

PARAMETER = "parameter"


class Variable(NamedTuple):
    """An array of the result, with the dimensions that it has at each point."""

    name: str
    output: str
    role: str  # value, error, gradient or status
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str


class _Output(NamedTuple):
    name: str
    value: Array
    error: Array | None
    status: Array
    used: Array | bool = True  # false in the NaN padding of a list of solutions
    axes: Axes = ()  # of the value's last dimensions


class _ByGroup(NamedTuple):
    value: Array
    axes: Axes


def evaluate_point(
    functions: Iterable[NamedFunction],
    model: Model,
    gradient: Sequence[str],
    point: dict[str, Any],
    tier: Tier,
) -> tuple[list[Variable], list[Array], Array | None]:
    """Every variable at one point, what each is, and `Deferral.needed`."""
    with deferring(tier, jnp.ravel(next(iter(point.values())))[0]) as deferral:
        variables, arrays = _variables(functions, model.replace(point), gradient, deferral)
    return variables, arrays, deferral.needed()


def _variables(
    functions: Iterable[NamedFunction], model: Model, gradient: Sequence[str], deferral: Deferral
) -> tuple[list[Variable], list[Array]]:
    validity = status_unless(all_hold(model.all_conditions()), Status.INVALID_MODEL)
    variables, arrays = [], []
    for named in functions:
        for output, partials in _with_derivatives(named, model, gradient):
            # A function's own status says why; a NaN that it leaves unexplained is a failure too.
            # With two uses, this keeps derivatives out of the stacking, which is not vectorised.
            partials = materialise(partials, output.value)
            missing = functools.reduce(jnp.logical_or, map(jnp.isnan, [output.value, *partials]))
            gradients = jnp.stack(partials, axis=-1) if partials else None
            finite = status_unless(~jnp.any(missing & output.used), Status.NOT_FINITE)
            status = first_failure(validity, output.status, finite)
            # Derivatives may be too stiff for the explicit method where the values are not.
            if deferral.flags and isinstance(model, CompartmentModel):
                deferral.flag(status == int(Status.NOT_FINITE), Tier.STIFF)
            dims = inner_dims(output.name, output.value.ndim - len(output.axes))
            dims += tuple(axis.name for axis in output.axes)
            for role, array, own_dims in (
                ("value", nan_if_failed(output.value, validity), dims),
                ("error", nan_if_failed(output.error, validity), dims),
                ("gradient", nan_if_failed(gradients, validity), (*dims, PARAMETER)),
                ("status", status.astype(jnp.int8), ()),
            ):
                if array is not None:
                    name = output.name if role == "value" else f"{output.name}_{role}"
                    kind = array.dtype.name
                    variables.append(Variable(name, output.name, role, own_dims, array.shape, kind))
                    arrays.append(array)
    return variables, arrays


def _with_derivatives(
    named: NamedFunction, model: Model, gradient: Sequence[str]
) -> list[tuple[_Output, list[Array]]]:
    if not gradient:
        return [(output, []) for output in _outputs(named, model)]
    names: list[tuple[str, Axes]] = []

    def values(shifts: list[Array]) -> tuple[list[Array], Any]:
        moved = model
        for name, shift in zip(gradient, shifts, strict=True):
            moved = moved.replace({name: moved.get(name) + shift})
        outputs = _outputs(named, moved)
        names[:] = [(output.name, output.axes) for output in outputs]
        return [output.value for output in outputs], [output[1:-1] for output in outputs]

    zeros = [jnp.zeros(())] * len(gradient)
    # These give one number, whose whole gradient is one reverse pass.
    single = any(getattr(named.function, "func", named.function) is f for f in (r0, growth_rate))
    jacobian = jax.jacrev if single else jax.jacfwd
    try:
        gradients, rest = jacobian(values, has_aux=True)(zeros)
    except (TypeError, NotImplementedError):  # it has reverse mode alone, as Diffrax by default
        gradients, rest = jax.jacrev(values, has_aux=True)(zeros)
    each = zip(names, rest, gradients, strict=True)
    return [(_Output(name, *own)._replace(axes=axes), slopes) for (name, axes), own, slopes in each]


def _outputs(named: NamedFunction, model: Model) -> list[_Output]:
    try:
        result = named.function(model)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"cannot compile the function for {named.name!r}: it uses a parameter or an answer as "
            "a plain number; write jax.numpy for numpy and math, jnp.where for `if`, and "
            "`.value` for float()"
        ) from error
    prefix = "" if isinstance(result, Mapping) and not named.explicit else named.name
    outputs = list(_flatten(prefix, result, jnp.int32(Status.OK), model._axes()))
    if not outputs:
        raise InputError(f"the function for {named.name!r} returns no number; return one or more")
    for output in outputs:
        if not (isinstance(output.name, str) and output.name.isidentifier()):
            raise InputError(
                f"{output.name!r} cannot name a result; use letters, digits and underscores"
            )
    return outputs


def _flatten(name: str, result: Any, status: Array, model_axes: Axes) -> Iterator[_Output]:
    if isinstance(result, Estimate):
        value = _real(name, result.value)
        error = jnp.broadcast_to(_real(name, result.error), value.shape)
        used = jnp.asarray(result.status) != int(Status.UNUSED)
        status = first_failure(status, _first_nonzero(result.status * used))
        yield _Output(name, value, error, status, used, axes_of_size(result))
    elif isinstance(result, _ByGroup):
        yield _Output(name, _real(name, result.value), None, status, axes=result.axes)
    elif eqx.is_array_like(result):
        yield _Output(name, _real(name, result), None, status)
    else:
        parts = _parts(result)
        if not isinstance(result, Mapping) and eqx.is_array(parts.get("status")):
            status = first_failure(status, _first_nonzero(parts.pop("status")))
        if isinstance(result, Result):
            parts |= _parts_by_group(result, model_axes)
        for key, part in parts.items():
            yield from _flatten(f"{name}_{key}" if name else key, part, status, model_axes)


def _parts_by_group(result: Result, model_axes: Axes) -> dict[str, Any]:
    """A result's compartments, which are its dicts, and a run's cases, each with its axes."""

    def labelled(value: Array, axes: Axes) -> Any:
        # The function may have run some other model.
        sizes = tuple(axis.size for axis in axes)
        fits = axes and set(axes) <= set(model_axes) and jnp.shape(value)[-len(axes) :] == sizes
        return _ByGroup(value, axes) if fits else value

    found: dict[str, Any] = {
        key: {
            name: labelled(value, tuple(axis for axis in model_axes if axis.holds(name)))
            for name, value in part.items()
        }
        for key, part in _parts(result).items()
        if isinstance(part, dict)
    }
    if isinstance(result, Run) and (axes := axes_in(result, None)):
        found["cases_by_group"] = labelled(result.cases_by_group, axes)
    return found


def _parts(result: Any) -> dict[Any, Any]:
    if isinstance(result, Mapping):
        return dict(result)
    if isinstance(result, tuple | list):
        return dict(zip(getattr(result, "_fields", range(len(result))), result, strict=True))
    if dataclasses.is_dataclass(result):
        fields = [f.name for f in dataclasses.fields(result) if not f.metadata.get("static")]
        return {name: getattr(result, name) for name in fields if not name.startswith("_")}
    return {}


def _first_nonzero(statuses: Array) -> Array:
    codes = jnp.ravel(statuses)
    return codes[0] if codes.size == 1 else codes[jnp.argmax(codes != 0)]


def _real(name: str, value: Any) -> Array:
    if jnp.iscomplexobj(value):
        raise InputError(f"{name} is complex; return its real and imaginary parts, or its modulus")
    if not jnp.size(value):
        raise InputError(f"{name} is an empty array; return at least one number")
    return jnp.asarray(value, float)
