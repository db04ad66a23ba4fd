"""The interface through which every analysis runs a model, whatever its kind."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Generic, Literal, NamedTuple, TypeVar

from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.model.compartments.flows import State
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.estimate import Estimate, Result

M = TypeVar("M")


class Run(Result):
    """A model's trajectory at `times`.

    `states[name]` has one row a time, and `cases` holds the new cases between consecutive times.
    `error` estimates, at each time, the largest relative error of a compartment or of the cases.
    Where a run fails under a JAX transformation, `ok` is false and its numbers are NaN.
    """

    times: Array
    states: dict[str, Array]
    cases: Array
    error: Array
    status: Array


class Observed(NamedTuple):
    """The model's cases, the sum of some flows or compartments, or a share of the hosts.

    A share with no names is that of the hosts who are no longer susceptible.
    """

    kind: Literal["cases", "flow", "level", "share"]
    names: tuple[str, ...] = ()

    @property
    def accumulates(self) -> bool:
        """Whether a row holds an integral over its interval, and not a value at its start."""
        return self.kind in ("cases", "flow")

    def __str__(self) -> str:
        return " + ".join(self.names) or self.kind


class Observations(NamedTuple):
    values: Array  # (observed, times): the integral since the time before, or the value then
    steps: Array
    status: Array
    states: State  # one row a time


class Simulator(abc.ABC, Generic[M]):
    """One kind of model over time. `model_kinds.simulator_of` finds a model's own."""

    resumable: ClassVar[bool]  # whether the compartments at one time determine the rest of a run
    has_waves: ClassVar[bool]  # whether `waves` applies

    def __init__(self, model: M) -> None:
        self.model = model

    @property
    @abc.abstractmethod
    def reinfects(self) -> bool:
        """Whether one host can be a case twice."""

    @abc.abstractmethod
    def hosts(self) -> tuple[Array, Array]:
        """The numbers of hosts, and of infected hosts, at `start`."""

    @abc.abstractmethod
    def run(self, times: Array, rtol: Array, on_cycle: bool) -> Run:
        """`sj.simulate`, with its arguments checked."""

    @abc.abstractmethod
    def final_size(self, rtol: Array) -> Estimate:
        """`sj.final_size`, with its arguments checked."""

    @abc.abstractmethod
    def observable(self, text: str | None, share: bool = False) -> Observed:
        """Parse what a series observes, such as `"I -> D"` or `"E + I"`; for a survey, a share."""

    @abc.abstractmethod
    def observe(
        self,
        observed: Sequence[Observed],
        times: Array,
        tolerance: ArrayLike,
        mode: Mode,
        initial: State | None = None,
    ) -> Observations:
        """One run through ascending times. It never raises. `initial` needs `resumable`."""

    @abc.abstractmethod
    def diagnose(self) -> None:
        """Raise the error that explains why a run has the status INVALID_MODEL."""
