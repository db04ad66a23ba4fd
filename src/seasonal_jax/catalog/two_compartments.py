"""Two models that linearise to x1′ = a2(t) x2 − b1 x1 and x2′ = a1 x1 − b2 x2."""

import math
from typing import Any

from seasonal_jax.model.compartments.flows import Flow, Infection, State, Transition
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.seasons import Cosine


class AndersonMay(CompartmentModel):
    """Malaria with seasonal transmission, in years.

    Lower-case compartments are shares of the mosquitoes, and upper-case ones of the people.

    Source: Anderson & May (1991), Infectious Diseases of Humans, p. 404, as quoted in Bacaër
    (2007), Bull. Math. Biol. 69:1067, §5.1. That gives the linear system and its values; the
    depletion of s and S, and the initial state, are added here and do not affect R0.
    """

    a1: Any = 20
    a2: Any = Cosine(500, 0.6)
    b1: Any = 50
    b2: Any = 4
    introduced: Any = 1e-3

    period = 1
    infected = ("i", "I")
    cases = ("I",)

    def initial(self) -> dict[str, Any]:
        return {"s": 1, "i": 0, "S": 1 - self.introduced, "I": self.introduced}

    def flows(self, t: Any, y: State) -> list[Flow]:
        return [
            Infection("s -> i", self.a2 * y["s"] * y["I"]),
            Infection("S -> I", self.a1 * y["S"] * y["i"]),
            Transition("i -> s", self.b1 * y["i"]),
            Transition("I -> S", self.b2 * y["I"]),
        ]


class MaMa(CompartmentModel):
    """An SEIR model that is below threshold, although its average is above.

    The latent leave E at the rate b1, of which a1 is progression, so a1 cannot exceed b1.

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
