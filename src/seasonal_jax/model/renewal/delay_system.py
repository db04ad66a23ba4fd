"""Linear delay differential equations with fixed delays."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx

from seasonal_jax.errors import InputError
from seasonal_jax.model.parameters import Condition, Parameterised
from seasonal_jax.model.renewal.model import MAX_TYPES, RenewalModel, never_negative, require_scalar


class Link(Parameterised):
    """One term of a `DelaySystem`: a flow from `source` to `target` at a per capita `rate`.

    The rate is a number or a season. The flow arrives after `delay`, if there is one.
    """

    source: str = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: Any
    delay: Any = None

    def conditions(self) -> list[Condition]:
        if not isinstance(self.source, str) or not isinstance(self.target, str | None):
            raise InputError('a Link joins compartments by name, as in Link("E", "I", rate)')
        found = [never_negative(self.rate, "rate", self.where)]
        if self.delay is None:
            return found
        require_scalar(self.delay, "delay", self.where)
        return [*found, (self.delay >= 0, "delay cannot be negative")]


class DelaySystem(RenewalModel):
    """The infected compartments of a model with fixed delays, linearised.

    Each of `infections` adds rate(t) · source(t − delay) to its target. Each of `transitions`
    removes rate(t) · source(t) from its source, and after its delay adds it to its target, if any.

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

    def conditions(self) -> list[Condition]:
        names, left = self.compartments, {link.source for link in self.transitions}
        if stuck := [name for name in names if name not in left]:
            raise InputError(
                f"{self.where}nobody leaves {stuck[0]!r}; add a transition such as "
                f'Link("{stuck[0]}", None, rate)'
            )
        return [
            *super().conditions(),
            (all(link.target for link in self.infections), "infections must each have a target"),
            (len(names) <= MAX_TYPES, f"compartments number more than the limit of {MAX_TYPES}"),
        ]
