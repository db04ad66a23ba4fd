"""The interface through which every analysis runs a model, whatever its kind."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, Generic, Literal, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.groups.axes import Axes
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Estimate, Result

if TYPE_CHECKING:
    import xarray as xr

M = TypeVar("M")


class Run(Result):
    """A model's trajectory at `times`.

    `states[name]` has one row a time, and `cases` holds the new cases between consecutive times.
    A compartment has the axes of its groups last, and is the total of its stages.
    `error` estimates, at each time, the largest relative error of a compartment or of the cases.
    Where a run fails under a JAX transformation, `ok` is false and its numbers are NaN.
    """

    times: Array
    states: dict[str, Array]
    cases: Array
    error: Array
    status: Array

    @property
    def cases_by_group(self) -> Array:
        """`cases`, with the axes of the groups last."""
        return self.cases

    def to_xarray(self) -> "xr.Dataset":
        """The run over `time` and the axes of its groups, with their labels.

        `cases` and `cases_by_group` hold those since the time before, and are NaN at the first.

        >>> sj.simulate(sj.load("sir"), [0.5, 1.0]).to_xarray()["I"].dims
        ('time',)
        """
        import xarray as xr

        if is_traced(self) or self.times.ndim != 1:
            raise InputError("to_xarray takes one run; call it outside jit and vmap, or use sweep")
        axes = {axis.name: axis for name in (None, *self.states) for axis in axes_in(self, name)}
        time = "t" if "time" in {*axes, *self.states} else "time"
        taken = {*axes, *self.states}
        variables = {}
        for name, owner, rows in (
            *((name, name, rows) for name, rows in self.states.items()),
            ("cases", "", self.cases),
            ("cases_by_group", None, self.cases_by_group),
            ("error", "", self.error),
        ):
            dims = [axis.name for axis in axes_in(self, owner)]
            dims = dims or [f"{name}_dim_{k}" for k in range(rows.ndim - 1)]
            before = np.full((len(self.times) - len(rows), *rows.shape[1:]), np.nan)
            clashes = name in (axes if owner else taken)
            variables[name + "_" * clashes] = ((time, *dims), np.concatenate([before, rows]))
        labels = {name: list(axis.labels) for name, axis in axes.items()}
        return xr.Dataset(variables, {time: np.asarray(self.times), **labels})


class GroupedRun(Run):
    """A `Run` whose compartments are arrays."""

    _by_group: Array
    _axes: tuple[tuple[str | None, Axes], ...] = eqx.field(static=True)  # None: of the cases

    @property
    def cases_by_group(self) -> Array:
        return self._by_group


def axes_in(run: Run, name: str | None) -> Axes:
    """The named axes of a compartment, or for None of `cases_by_group`."""
    return dict(run._axes).get(name, ()) if isinstance(run, GroupedRun) else ()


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

    def __init__(self, model: M) -> None:
        self.model = model

    @property
    def has_waves(self) -> bool:
        """Whether `waves` applies."""
        return False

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
    def states_at(self, times: Array, tolerance: ArrayLike) -> tuple[State, Array]:
        """The compartments, with one row a time, and a status. It never raises."""

    @abc.abstractmethod
    def instantaneous_r(self, t: Array, y: State) -> Array:
        """The cases that one would cause, if the rates and the susceptible hosts of now lasted."""

    @abc.abstractmethod
    def diagnose(self) -> None:
        """Raise the error that explains why a run has the status INVALID_MODEL."""
