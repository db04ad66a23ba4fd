"""Steering the compiler.

On the CPU, XLA's older code generator compiles our loops in less than half the time. They
run as fast for one point, but slower for a wide batch. The choice is made call by call, because
`XLA_FLAGS` would reach the user's own code too.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from seasonal_jax.numerics.estimate import is_transformed

P = ParamSpec("P")
T = TypeVar("T")

_WISHES = {
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_prefer_vector_width": 512,
}
_NARROW_WISHES = {"xla_cpu_use_fusion_emitters": False}
_WIDE_WISHES = {
    "xla_cpu_use_fusion_emitters": True,
    # These keep a batch on one core, since the others have batches of their own.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


@functools.cache
def compiler_options(wide: bool = False) -> dict[str, Any]:
    """The options for `jax.jit`, less any that this version of XLA does not know."""
    if jax.default_backend() != "cpu":
        return {}
    trivial = jax.jit(lambda: ()).lower()

    def known(option: tuple[str, Any]) -> bool:
        try:
            trivial.compile(dict([option]))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return dict(filter(known, (_WISHES | (_WIDE_WISHES if wide else _NARROW_WISHES)).items()))


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`eqx.filter_jit`, with `compiler_options` unless the caller's own `jit` decides them."""
    inner = eqx.filter_jit(function)
    jit: Any = eqx.filter_jit  # its signature leaves out the options that it passes on
    outermost = functools.cache(lambda: jit(function, compiler_options=compiler_options()))

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        transformed = is_transformed((arguments, options))
        return (inner if transformed else outermost())(*arguments, **options)

    return call


def materialise(tree: Any, per_point: Array) -> Any:
    """`tree` unchanged, but computed once and kept in memory.

    XLA on the CPU drops `optimization_barrier` before it fuses, and then recomputes early stages
    inside every later one. It never duplicates a division, so this divides by a 1 that XLA cannot
    see through and LLVM can, which makes it free. `per_point` is any value that the batch maps.
    """
    one = ((per_point > 0).astype(jnp.int32) | 1).astype(per_point.dtype)
    return jax.tree.map(lambda leaf: leaf / one, tree)
