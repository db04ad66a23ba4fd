"""Compiler options, and the `jit` that applies them.

On the CPU, XLA's older code generator compiles our loops in less than half the time. They
run as fast for one point, but slower for a wide batch. The choice is made call by call, because
`XLA_FLAGS` would reach the user's own code too.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from seasonal_jax.numerics.control_flow import is_transformed
from seasonal_jax.numerics.jaxprs.trace_cache import with_trace_cache
from seasonal_jax.numerics.xla import WORKAROUNDS
from seasonal_jax.progress import begin_compiling, end_compiling

P = ParamSpec("P")
T = TypeVar("T")

_OPTIONS = {"xla_cpu_parallel_codegen_split_count": 1, "xla_cpu_prefer_vector_width": 512}
_NARROW_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    # It makes two kernels of each sum over more than 32 groups, which run no faster.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_WIDE_OPTIONS = {
    "xla_cpu_use_fusion_emitters": True,
    # These keep a batch on one core, since the others have batches of their own.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


@functools.cache
def compiler_options(wide: bool = False) -> dict[str, Any]:
    """The options for `jax.jit`, less any that this version of XLA does not know."""
    if not WORKAROUNDS or jax.default_backend() != "cpu":
        return {}
    trivial = jax.jit(lambda: ()).lower()

    def known(option: tuple[str, Any]) -> bool:
        try:
            trivial.compile(dict([option]))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return dict(filter(known, (_OPTIONS | (_WIDE_OPTIONS if wide else _NARROW_OPTIONS)).items()))


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`eqx.filter_jit`; outside a transformation, with `compiler_options` and the trace cache."""
    inner = eqx.filter_jit(function)
    jit: Any = eqx.filter_jit  # its signature leaves out the options that it passes on
    kept = with_trace_cache(function)

    @functools.wraps(function)
    def traced(*arguments: P.args, **options: P.kwargs) -> T:
        begin_compiling()
        return kept(*arguments, **options)

    outermost = functools.cache(lambda: jit(traced, compiler_options=compiler_options()))

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        if is_transformed((arguments, options)):
            return inner(*arguments, **options)
        try:
            return outermost()(*arguments, **options)
        finally:
            end_compiling()

    return call
