"""The limits that end every fit, and its progress for a log."""

import contextlib
import logging
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from seasonal_jax.errors import InputError

_EVALUATIONS, _PER_PARAMETER = 10_000, 1000
_LOG_EVERY = 30.0  # seconds
_log = logging.getLogger("seasonal_jax.progress")


class BudgetSpentError(Exception):
    """Its text names the limit."""


class Budget:
    """Evaluations of the likelihood, and seconds from now."""

    def __init__(self, parameters: int, time_limit: Any = None) -> None:
        is_number = isinstance(time_limit, int | float | np.number)
        if time_limit is not None and not (is_number and time_limit > 0):
            raise InputError(f"time_limit must be seconds above 0, not {time_limit!r:.40}")
        self.evaluations = _EVALUATIONS + _PER_PARAMETER * parameters
        self.seconds = math.inf if time_limit is None else float(time_limit)
        self.used, self._share = 0, 1.0
        self._began = self._logged = time.monotonic()

    @contextlib.contextmanager
    def limited_to(self, share: float) -> Iterator[None]:
        before, self._share = self._share, share
        try:
            yield
        finally:
            self._share = before

    def spend(self, evaluations: int, best: float) -> None:
        now = time.monotonic()
        if now - self._logged >= _LOG_EVERY and self.used:
            found = f"the best log-likelihood is {best:.2f}" if best > -math.inf else "no run ended"
            _log.info(f"after {now - self._began:.0f} s and {self.used:,} evaluations, {found}")
            self._logged = now
        if now - self._began > self._share * self.seconds:
            raise BudgetSpentError(f"the time limit of {self.seconds:g} s")
        if self.used >= self._share * self.evaluations:
            raise BudgetSpentError(f"the budget of {self.evaluations:,} evaluations")
        self.used += evaluations
