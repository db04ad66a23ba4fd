"""Vector-borne diseases. Each counts the infections of hosts, so R0 is from host to host."""

from typing import Any

from seasonal_jax.model.compartments.flows import Flow, Infection, State, Transition
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.seasons import Cosine

# The paper's fit: at most 1.2 bites a person a week, and 6% of that at least.
_MAX_VECTORS = 1.2 / 7 * 785_000 / 0.25


class VectorSIR(CompartmentModel):
    """SIR hosts and a prescribed seasonal population of vectors, in years.

    S, I and R are fractions of the H hosts, and J of the vectors are infected. beta and
    beta_vector are the biting rate times the probability of transmission to a host and to a vector,
    and delta is the vectors' death rate.

    Source: Bacaër & Gomes (2009), Bull. Math. Biol. 71:1954, §3.3. It gives no values: these are
    illustrative.
    """

    vectors: Any = Cosine(100_000, 0.5, peak=0.25)
    beta: Any = 36
    beta_vector: Any = 36
    gamma: Any = 52
    delta: Any = 12
    H: Any = 100_000
    i: Any = 1e-3
    r: Any = 0
    j: Any = 0

    period = 1
    infected = ("I", "J")
    cases = ("I",)

    def initial(self) -> dict[str, Any]:
        return {"S": 1 - self.i - self.r, "I": self.i, "R": self.r, "J": self.j}

    def flows(self, t: Any, y: State) -> list[Flow]:
        return [
            Infection("S -> I", self.beta * y["S"] * y["J"] / self.H),
            Infection("-> J", self.beta_vector * (self.vectors - y["J"]) * y["I"]),
            Transition("I -> R", self.gamma * y["I"]),
            Transition("J ->", self.delta * y["J"]),
        ]


class Ross(CompartmentModel):
    """Ross's malaria model with seasonal emergence of mosquitoes, in years.

    Lower-case compartments are mosquitoes. A bite infects a person with probability q, and a
    mosquito with probability q_vector.

    Source: Bacaër (2007), Bull. Math. Biol. 69:1067, §4.1. It gives no values: these are
    illustrative.
    """

    emergence: Any = Cosine(30_000, 0.9, peak=0.4)
    bite: Any = 60
    q: Any = 0.1
    q_vector: Any = 0.3
    mu: Any = 26
    alpha: Any = 4
    P: Any = 500
    mosquitoes: Any = 100
    introduced: Any = 1

    period = 1
    infected = ("i", "I")
    cases = ("I",)

    def initial(self) -> dict[str, Any]:
        return {"s": self.mosquitoes, "i": 0, "S": self.P - self.introduced, "I": self.introduced}

    def flows(self, t: Any, y: State) -> list[Flow]:
        return [
            Infection("S -> I", self.bite * self.q * y["i"] * y["S"] / self.P),
            Infection("s -> i", self.bite * self.q_vector * y["s"] * y["I"] / self.P),
            Transition("-> s", self.emergence),
            Transition("s ->", self.mu * y["s"]),
            Transition("i ->", self.mu * y["i"]),
            Transition("I -> S", self.alpha * y["I"]),
        ]


class AndersonMay(CompartmentModel):
    """Malaria with seasonal transmission, in years.

    Lower-case compartments are fractions of the mosquitoes, and upper-case ones of the people.
    The linearisation is i′ = a2(t) I − b1 i and I′ = a1 i − b2 I.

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


class Chikungunya(CompartmentModel):
    """Chikungunya on Réunion in 2005–06, in days.

    Of the prescribed vectors, e are latent and i infectious; the P people are SEIR. A year is 52
    weeks and a month 30 days. One person arrives infected in the fifth week.

    Source: Bacaër (2007), Bull. Math. Biol. 69:1067, §4.2, with the values of its table 1 and fit.
    """

    vectors: Any = Cosine(_MAX_VECTORS * 1.06 / 2, 0.94 / 1.06, peak=1 / 12)
    bite: Any = 1 / 4
    gamma: Any = 1 / 7
    mu: Any = 1 / 30
    delta: Any = 1 / 4
    alpha: Any = 1 / 7
    P: Any = 785_000
    introduced: Any = 1

    period = 364
    start = 28
    infected = ("e", "i", "E", "I")
    cases = ("E",)

    def initial(self) -> dict[str, Any]:
        return {"S": self.P - self.introduced, "E": self.introduced, "I": 0, "R": 0, "e": 0, "i": 0}

    def flows(self, t: Any, y: State) -> list[Flow]:
        return [
            Infection("S -> E", self.bite * y["i"] * y["S"] / self.P),
            Infection("-> e", self.bite * (self.vectors - y["e"] - y["i"]) * y["I"] / self.P),
            Transition("E -> I", self.delta * y["E"]),
            Transition("I -> R", self.alpha * y["I"]),
            Transition("e -> i", self.gamma * y["e"]),
            Transition("e ->", self.mu * y["e"]),
            Transition("i ->", self.mu * y["i"]),
        ]
