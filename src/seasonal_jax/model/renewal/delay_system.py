"""Linear delay differential equations whose delays are fixed or vary over the year."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx

from seasonal_jax.errors import InputError
from seasonal_jax.model.parameters import Condition, Parameterised
from seasonal_jax.model.renewal.model import MAX_TYPES, RenewalModel, rate_conditions
from seasonal_jax.model.renewal.season_breaks import with_found_breaks
from seasonal_jax.model.renewal.varying_delay import VaryingDelay
from seasonal_jax.model.seasons import Season


class Link(Parameterised):
    """One term of a `DelaySystem`: a flow from `source` to `target` at a per capita `rate`.

    The rate and the `delay`, if there is one, are numbers or seasons. What arrives at t left at
    t − delay(t). With `conserving` the arrivals carry the factor 1 − delay′(t), so that all who
    leave arrive: use it where the delay is a stage that people pass through.

    >>> incubation = sj.Link("E", "I", 0.5, delay=sj.Cosine(12, 0.4), conserving=True)
    >>> round(float(incubation.delay(0.5)), 9)
    7.2
    """

    source: str = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: Any
    delay: Any = None
    conserving: bool = eqx.field(static=True, default=False, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        # A sweep store knows a Link by this state, and release 0.1.0 had no `conserving`.
        return {name: x for name, x in vars(self).items() if name != "conserving" or x}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, conserving=state.get("conserving", False))

    def conditions(self) -> list[Condition]:
        if not isinstance(self.source, str) or not isinstance(self.target, str | None):
            raise InputError('a Link joins compartments by name, as in Link("E", "I", rate)')
        if not isinstance(self.conserving, bool):
            raise InputError(
                f"{self.where}conserving must be True or False, not {self.conserving!r:.40}"
            )
        found = rate_conditions(self.rate, "rate", self.where)
        if self.delay is None:
            return found
        return found + rate_conditions(self.delay, "delay", self.where)


class DelaySystem(RenewalModel):
    """The infected compartments of a model with delays, linearised.

    Each of `infections` adds rate(t) · source(t − delay) to its target. Each of `transitions`
    removes rate(t) · source(t) from its source, and after its delay adds it to its target, if any.
    A delay may be a season: see `Link`.

    This is example 4 of Yang & Zhang (2019), doi:10.3934/dcdsb.2019166:

    >>> infections = [
    ...     sj.Link("u2", "u1", sj.Cosine(0.35, 0.8)),
    ...     sj.Link("u1", "u2", sj.Cosine(0.5, 0.8, peak=0.25), delay=2),
    ... ]
    >>> losses = [sj.Link("u1", None, 0.2), sj.Link("u2", None, 0.3)]
    >>> round(float(sj.r0(sj.DelaySystem(infections, losses, period=12))), 6)
    1.593459
    """

    infections: tuple[Link, ...]
    transitions: tuple[Link, ...]

    def __init__(
        self,
        infections: Sequence[Link],
        transitions: Sequence[Link],
        period: Any = 1.0,
        *,
        start: Any = 0.0,
        year: Any = None,
    ) -> None:
        for name, links in (("infections", infections), ("transitions", transitions)):
            if not isinstance(links, list | tuple) or {type(link) for link in links} != {Link}:
                raise InputError(f"DelaySystem: {name} must be a list of one Link or more")
        self.infections, self.transitions = tuple(infections), tuple(transitions)
        self.period, self.start, self.year = period, start, year

    @property
    def compartments(self) -> list[str]:
        links = self.infections + self.transitions
        return list(dict.fromkeys(end for x in links for end in (x.source, x.target) if end))

    def renewal_form(self) -> "DelaySystem":
        return self

    def varying_delay(self, link: Link) -> VaryingDelay | None:
        """The delay of one of the links, if it is a season."""
        if link.target and isinstance(link.delay, Season):
            return VaryingDelay(with_found_breaks(link.delay), self.period, link.conserving)
        return None

    def conditions(self) -> list[Condition]:
        names, left = self.compartments, {link.source for link in self.transitions}
        if stuck := [name for name in names if name not in left]:
            raise InputError(
                f"{self.where}nobody leaves {stuck[0]!r}; add a transition such as "
                f'Link("{stuck[0]}", None, rate)'
            )
        return [
            *super().conditions(),
            *(
                (holds, f"{kind}.{index}.delay {message}")
                for kind in ("infections", "transitions")
                for index, link in enumerate(getattr(self, kind))
                if (delay := self.varying_delay(link)) is not None
                for holds, message in delay.conditions()
            ),
            (all(link.target for link in self.infections), "infections must each have a target"),
            (len(names) <= MAX_TYPES, f"compartments number more than the limit of {MAX_TYPES}"),
        ]
