"""Outbreaks in a closed population."""

from typing import Any

from seasonal_jax.model.compartments.flows import Flow, Infection, State, Transition
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.seasons import Cosine


class SIR(CompartmentModel):
    """SIR with seasonal contact and initial immunity, in years.

    S, I and R are shares of the population. A share i is infected at the start, and r is immune.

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

    At the start, shares e, i and r of the population are latent, infectious and immune.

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
