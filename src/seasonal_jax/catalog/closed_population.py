"""Outbreaks in a closed population."""

import math
from typing import Any

from seasonal_jax.model.compartments.flows import Flow, Infection, State, Transition
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.seasons import Cosine


class SIR(CompartmentModel):
    """SIR with seasonal contact and initial immunity, in years.

    S, I and R are fractions of the population. At the start, i is infected and r is immune.

    Source: Bacaër & Gomes (2009), Bull. Math. Biol. 71:1954, equation 1, with the values of its
    figure 1a. A peak at 0.25 is their sine.
    """

    beta: Any = Cosine(104, 0.5, peak=0.25)
    gamma: Any = 52
    i: Any = 1e-3
    r: Any = 0

    period = 1
    start = 0.5
    infected = ("I",)

    def initial(self) -> dict[str, Any]:
        return {"S": 1 - self.i - self.r, "I": self.i, "R": self.r}

    def flows(self, t: Any, y: State) -> list[Flow]:
        return [
            Infection("S -> I", self.beta * y["S"] * y["I"]),
            Transition("I -> R", self.gamma * y["I"]),
        ]


class SEIR(CompartmentModel):
    """SEIR with seasonal contact and initial immunity, in years.

    At the start, fractions e, i and r of the population are latent, infectious and immune.

    Source: Bacaër & Gomes (2009), Bull. Math. Biol. 71:1954, §3.2, whose δ is sigma. It gives no
    values: these are those of `sir`, with an illustrative latency of two days.
    """

    beta: Any = Cosine(104, 0.5, peak=0.25)
    sigma: Any = 182
    gamma: Any = 52
    e: Any = 0
    i: Any = 1e-3
    r: Any = 0

    period = 1
    start = 0.5
    infected = ("E", "I")

    def initial(self) -> dict[str, Any]:
        return {"S": 1 - self.e - self.i - self.r, "E": self.e, "I": self.i, "R": self.r}

    def flows(self, t: Any, y: State) -> list[Flow]:
        return [
            Infection("S -> E", self.beta * y["S"] * y["I"]),
            Transition("E -> I", self.sigma * y["E"]),
            Transition("I -> R", self.gamma * y["I"]),
        ]


class MaMa(CompartmentModel):
    """An SEIR model that is below threshold, although its average is above.

    The linearisation is E′ = a2(t) I − b1 E and I′ = a1 E − b2 I, so a1 cannot exceed b1.

    Source: Ma & Ma (2006), §4, as quoted in Bacaër (2007), Bull. Math. Biol. 69:1067, §5.1. That
    gives the linear system and its values, in no stated unit; the depletion of S, and the initial
    state, are added here and do not affect R0.
    """

    a1: Any = 0.3
    a2: Any = Cosine(1, 0.8)
    b1: Any = 0.3
    b2: Any = 0.99
    introduced: Any = 1e-3

    period = 2 * math.pi
    infected = ("E", "I")

    def initial(self) -> dict[str, Any]:
        return {"S": 1 - self.introduced, "E": 0, "I": self.introduced, "R": 0}

    def flows(self, t: Any, y: State) -> list[Flow]:
        return [
            Infection("S -> E", self.a2 * y["S"] * y["I"]),
            Transition("E -> I", self.a1 * y["E"]),
            Transition("E -> R", (self.b1 - self.a1) * y["E"]),
            Transition("I -> R", self.b2 * y["I"]),
        ]
