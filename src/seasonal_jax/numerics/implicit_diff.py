"""Implicit differentiation, in every mode and to second order, of what iterations found.

The iterations run on `stop_gradient(arguments)`. `with_derivatives_of` then gives their result the
derivatives of a surrogate: a function that need only be right to second order near the arguments,
such as a run to a horizon already found, or `implicit_newton_steps` on a root's equation.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from seasonal_jax.errors import InputError
from seasonal_jax.numerics.batching import PLAIN, Mode, in_chunks, sized_to_batch
from seasonal_jax.numerics.control_flow import is_traced, is_transformed
from seasonal_jax.numerics.ode.solver_choice import with_present_solver
from seasonal_jax.numerics.xla.compiler_options import compiled

T = TypeVar("T")

# surrogate(arguments, found, mode) -> like the value
Surrogate = Callable[[Any, Any, Mode], Any]
# jacobian(varied, fixed, found, mode) -> like the value, with a tree like `varied` for each leaf
Jacobian = Callable[[Any, Any, Any, Mode], Any]

HIGHEST_ORDER = 2
# An adjoint costs about as much as this many forward tangents, or this many unrolled ones.
_ADJOINT_COST, _WIDE_ADJOINT_COST = 12, 8


def stop_gradient(tree: T) -> T:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def implicit_newton_steps(correct: Callable[[T], T], root: T, order: int = HIGHEST_ORDER) -> T:
    """The implicit function theorem, as a surrogate.

    `correct` is a Newton step whose Jacobian is frozen at the root. It leaves the root's value
    alone, and each application makes one more order of its derivatives exact.
    """
    return lax.scan(lambda guess, _: (correct(guess), None), root, length=order)[0]


def with_derivatives_of(
    value: T,
    surrogate: Surrogate,
    arguments: Any,
    found: Any = None,
    jacobian: Jacobian | None = None,
) -> T:
    """`value`, with the derivatives of `surrogate` with respect to `arguments`.

    `found` holds the iterations' results, and is not differentiated. First derivatives come
    from `jacobian` if it is given. Otherwise they take forward mode for few parameters and an
    adjoint for many, so the surrogate must pass its mode on to its loops. Neither function may
    close over a traced value.
    """
    return _attach(value, surrogate, arguments, found, jacobian, order=1)


def with_forward_derivatives_of(
    value: T, surrogate: Callable[[Any, Any], T], arguments: Any, found: Any, serial: bool = False
) -> T:
    """`with_derivatives_of`, for a `surrogate(arguments, found)` that has no adjoint.

    If `serial`, a `vmap` takes the derivatives one point at a time, which bounds their memory.
    """

    def slopes(varied: Any, fixed: Any, found: Any) -> Any:
        return jax.jacfwd(lambda x: surrogate(eqx.combine(x, fixed), found))(varied)

    def jacobian(varied: Any, fixed: Any, found: Any, _: Mode) -> Any:
        given = (varied, fixed, found)
        return in_chunks(slopes, *given, chunk=1) if serial else slopes(*given)

    return with_derivatives_of(
        value, lambda given, found, _: surrogate(given, found), arguments, found, jacobian
    )


def jacobian_by_cheaper_mode(
    surrogate: Surrogate, varied: Any, fixed: Any, found: Any, mode: Mode, outputs: int
) -> Any:
    """By forward mode for few parameters, and by an adjoint for many."""
    adjoint = _size(varied) > (_WIDE_ADJOINT_COST if mode.wide else _ADJOINT_COST) * outputs
    mode, transform = mode._replace(reverse=adjoint), jax.jacrev if adjoint else jax.jacfwd
    return transform(lambda x: surrogate(eqx.combine(x, fixed), found, mode))(varied)


def is_plain(arguments: Any) -> bool:
    """Whether their values are known, as in a plain call or a plain `grad`."""
    return not is_transformed(stop_gradient(arguments) if is_traced(arguments) else ())


def with_own_gradient(
    value: Array, function: Callable[[Any, Any], Array], arguments: Any, found: Any
) -> Array:
    """In a plain `grad`, a known value with the derivatives of `function(arguments, found)`.

    The value's program is then that of a plain call, and only the gradient's is new. Neither is
    compiled inside the transformation, where `compiler_options` cannot be given.
    """
    if not is_traced(arguments):
        return value
    jacobian = functools.partial(_gradient, function)
    return with_derivatives_of(value, lambda x, y, _: function(x, y), arguments, found, jacobian)


@compiled
def _gradient(function: Any, varied: Any, fixed: Any, found: Any, _: Mode) -> Any:
    return jax.grad(lambda x: function(eqx.combine(x, fixed), found))(varied)


def refusing_derivatives(value: T, arguments: Any, message: str) -> T:
    """`value`, whose derivative in `arguments` is an error and not a silent 0."""

    def refuse(*_: Any) -> NoReturn:
        raise InputError(message)

    return with_derivatives_of(value, refuse, arguments)


def _size(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _attach(
    value: T,
    surrogate: Surrogate,
    arguments: Any,
    found: Any,
    jacobian: Jacobian | None,
    order: int,
) -> T:
    floats, rest = eqx.partition(arguments, eqx.is_inexact_array)
    constants, static = eqx.partition((rest, stop_gradient(found)), eqx.is_array)

    @jax.custom_jvp
    def carry(value: T, floats: Any, constants: Any) -> T:
        return value

    def rule(primals: Any, tangents: Any) -> tuple[T, T]:
        value, floats, constants = primals
        rest, found = eqx.combine(constants, static)
        arguments = eqx.combine(floats, rest)
        moved = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[1])
        direction = eqx.filter(tangents[1], moved)
        if not _size(direction):
            return carry(*primals), jax.tree.map(jnp.zeros_like, value)
        if order > HIGHEST_ORDER:
            raise InputError(
                f"derivatives go up to order {HIGHEST_ORDER}; take finite differences of those"
            )

        def split(arguments: Any) -> tuple[Any, Any]:
            floats, rest = eqx.partition(arguments, eqx.is_inexact_array)
            varied, fixed = eqx.partition(floats, moved)
            return varied, eqx.combine(fixed, rest)

        def differentiate(arguments: Any, found: Any, _: Mode) -> Any:
            varied, fixed = split(arguments)
            if order == 1 and jacobian is None:
                return jacobian_by_cheaper_mode(
                    surrogate, varied, fixed, found, PLAIN, _size(value)
                )
            return jax.jacfwd(lambda x: surrogate(eqx.combine(x, fixed), found, PLAIN))(varied)

        known, found = stop_gradient((arguments, found))
        if jacobian is None:
            slopes = differentiate(known, found, PLAIN)
        else:
            slopes = sized_to_batch(jacobian, *split(known), found)
        slopes = _attach(slopes, differentiate, arguments, found, None, order + 1)

        def along_direction(_: Any, slope: Any) -> Any:
            terms = jax.tree.map(lambda a, b: jnp.tensordot(a, b, b.ndim), slope, direction)
            return sum(jax.tree.leaves(terms))

        return carry(*primals), jax.tree.map(along_direction, value, slopes)

    carry.defjvp(with_present_solver(rule), symbolic_zeros=True)
    return carry(stop_gradient(value), floats, constants)
