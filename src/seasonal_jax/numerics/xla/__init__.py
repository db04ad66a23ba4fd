"""Workarounds for XLA on the CPU. Each changes speed, and none changes an answer beyond rounding.

`SEASONAL_JAX_XLA_WORKAROUNDS=0` in the environment turns them all off. This module needs no JAX.
"""

import os

WORKAROUNDS = os.environ.get("SEASONAL_JAX_XLA_WORKAROUNDS") != "0"


def set_process_flags() -> None:
    """Have XLA compile a loop over small arrays as one function, unless the user has set flags.

    Call it before JAX is imported, and only in a process of our own: it reaches all code there.
    """
    if WORKAROUNDS:
        threshold = "xla_cpu_small_while_loop_byte_threshold=1000000"
        os.environ.setdefault("XLA_FLAGS", f"--xla_backend_extra_options={threshold}")
