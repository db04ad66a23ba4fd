"""Having XLA compile a loop as one function, and not as a call for each operation in it.

That takes half or more off the time of a batch on the CPU. JAX 0.12.1 does it unasked, and JAX 0.10
and 0.12.2 for a call that bears a mark. Where 0.12.2 cannot, it makes an ordinary call. But 0.10
aborts the process if the call has an argument that it never uses, and fails if it needs a library,
as a sort or a long sum does. So only loops of plain operations on small arrays are marked, and
only in those versions, where it has been tried.
"""

from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from seasonal_jax.numerics.xla import WORKAROUNDS

_PLAIN = frozenset(
    {
        *("abs", "add", "add_any", "div", "exp", "floor", "integer_pow", "log", "max", "min"),
        *("mul", "neg", "pow", "rem", "round", "sign", "sqrt", "square", "sub"),
        *("and", "eq", "ge", "gt", "is_finite", "le", "le_to", "lt", "lt_to", "ne", "not", "or"),
        *("clamp", "select_n", "shift_right_arithmetic", "stop_gradient", "unvmap_any"),
        *("reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"),
        *("bitcast_convert_type", "broadcast_in_dim", "concatenate", "convert_element_type"),
        *("copy", "dynamic_slice", "gather", "iota", "reshape", "slice", "split", "squeeze"),
        *("stack", "transpose", "custom_jvp_call", "jit", "scan", "while"),
    }
)
_TOLERATES_MARK = jax.__version_info__ == (0, 12, 2)
_NEEDS_MARK = _TOLERATES_MARK or jax.__version_info__ < (0, 11)
# Where a mark can do no harm, the loops of reverse mode get one too. They write a tape.
_MARKED = (
    _PLAIN | {"dynamic_update_slice", "pad", "scatter", "scatter-add"}
    if _TOLERATES_MARK
    else _PLAIN
)
_MAX_ELEMENTS = 2**16 if _TOLERATES_MARK else 2048


def with_whole_loops(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same program for the CPU, with its plain loops marked where that is needed."""
    return _marked(program) if WORKAROUNDS and _NEEDS_MARK else program


def _marked(part: Any) -> Any:
    if isinstance(part, Jaxpr):  # first, since in later versions the two are one class
        return part.replace(eqns=list(map(_marked_equation, part.eqns)))
    if isinstance(part, ClosedJaxpr):
        return part.replace(jaxpr=_marked(part.jaxpr))
    return tuple(map(_marked, part)) if type(part) is tuple else part


def _marked_equation(equation: JaxprEqn) -> JaxprEqn:
    if not (equation.primitive is lax.while_p and _is_plain(equation)):
        return equation.replace(params={key: _marked(x) for key, x in equation.params.items()})

    @jax.jit
    def loop(*operands: Any) -> Any:
        # Returning the operands keeps each in use, even if XLA finds that the loop ignores it.
        return lax.optimization_barrier((lax.while_p.bind(*operands, **equation.params), operands))

    types = [x.aval for x in equation.invars]
    # Traced under the mark, the loop's own operations would carry it too.
    unmarked = jaxpr_as_fun(jax.make_jaxpr(loop)(*types))

    @jax.jit
    def marked(*operands: Any) -> Any:
        # Or XLA would copy constant operands into the call, and leave their arguments unused.
        operands = lax.optimization_barrier(operands)
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            returned = unmarked(*operands)
        # Or JAX would prune the returned operands.
        return lax.optimization_barrier(returned)[: len(equation.outvars)]

    (call,) = jax.make_jaxpr(marked)(*types).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _is_plain(equation: JaxprEqn) -> bool:
    arrays: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    return (
        equation.primitive.name in _MARKED
        and not equation.effects
        and all(array.size <= _MAX_ELEMENTS for array in arrays)
        and all(_is_plain(x) for inner in jaxprs_in_params(equation.params) for x in inner.eqns)
    )
