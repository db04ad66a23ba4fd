"""Models in which births or lost immunity replenish the susceptible hosts."""

from typing import Any

from seasonal_jax.model.compartments.flows import Flow, Infection, State, Transition
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.seasons import Cosine, Steps


class Cholera(CompartmentModel):
    """Cholera with a reservoir of bacteria in water, in days.

    B is the density of bacteria, and K the density at which half of all contacts infect. Contact,
    shedding and decay may each be seasonal. The recovered among the H people are left out.

    Source: the form of Codeço (2001), discussed in Bacaër (2007), Bull. Math. Biol. 69:1067, §5.1.
    The values are illustrative.
    """

    contact: Any = 1
    K: Any = 1e6
    shedding: Any = 10
    decay: Any = Cosine(0.33, 0.7, peak=0.6)
    recovery: Any = 0.2
    turnover: Any = 1e-4
    H: Any = 10_000
    introduced: Any = 1

    period = 365
    infected = ("I", "B")

    def initial(self) -> dict[str, Any]:
        return {"S": self.H - self.introduced, "I": self.introduced, "B": 0}

    def flows(self, t: Any, y: State) -> list[Flow]:
        return [
            Infection("S -> I", self.contact * y["B"] / (self.K + y["B"]) * y["S"]),
            Transition("-> S", self.turnover * self.H),
            Transition("S ->", self.turnover * y["S"]),
            Transition("I ->", self.recovery * y["I"]),
            Transition("-> B", self.shedding * y["I"]),
            Transition("B ->", self.decay * y["B"]),
        ]


class SEIRSVaccination(CompartmentModel):
    """SEIRS with a yearly vaccination campaign and waning immunity, in years.

    Source: the kind of model of Moneim & Greenhalgh (2005), Math. Biosci. Eng. 2:591, whose R0 is
    not that of its averaged rates (Bacaër 2007, §5.1). The values are illustrative.
    """

    beta: Any = Cosine(150, 0.4)
    vaccination: Any = Steps([0, 0.75, 0.9], [0, 6, 0])
    waning: Any = 1
    sigma: Any = 60
    gamma: Any = 73
    i: Any = 1e-3

    period = 1
    infected = ("E", "I")

    def initial(self) -> dict[str, Any]:
        return {"S": 1 - self.i, "E": 0, "I": self.i, "R": 0}

    def flows(self, t: Any, y: State) -> list[Flow]:
        return [
            Infection("S -> E", self.beta * y["S"] * y["I"]),
            Transition("S -> R", self.vaccination * y["S"]),
            Transition("E -> I", self.sigma * y["E"]),
            Transition("I -> R", self.gamma * y["I"]),
            Transition("R -> S", self.waning * y["R"]),
        ]


class SIRBirths(CompartmentModel):
    """SIR with births and deaths, in years.

    It starts near its endemic equilibrium, with fractions s susceptible and i infected. It has no
    seasonal forcing until a rate is given some, as with beta.amplitude.

    Source: Libotte & Almeida (2022), lecture slides on the SIR model with demography, with their
    values.
    """

    beta: Any = 520
    gamma: Any = 365 / 7
    mu: Any = 1 / 70
    s: Any = 0.1
    i: Any = 2.5e-4

    period = 1
    infected = ("I",)

    def initial(self) -> dict[str, Any]:
        return {"S": self.s, "I": self.i, "R": 1 - self.s - self.i}

    def flows(self, t: Any, y: State) -> list[Flow]:
        return [
            Infection("S -> I", self.beta * y["S"] * y["I"]),
            Transition("I -> R", self.gamma * y["I"]),
            Transition("-> S", self.mu),
            *(Transition(f"{name} ->", self.mu * y[name]) for name in ("S", "I", "R")),
        ]


class Measles(CompartmentModel):
    """Measles with births and school terms, in years.

    Contact is high in term and low in the holidays. It starts endemic, with fractions s, e and i
    susceptible, latent and infectious.

    Source: the standard SEIR model with term-time forcing. The values are illustrative: 8 days
    latent, 5 days infectious, 50 years of life and four holidays a year.
    """

    beta: Any = Steps(
        breaks=[0, 0.019, 0.274, 0.315, 0.548, 0.690, 0.822, 0.841, 0.975],
        levels=[750, 1400, 750, 1400, 750, 1400, 750, 1400, 750],
    )
    sigma: Any = 45.6
    gamma: Any = 73
    mu: Any = 0.02
    s: Any = 0.06
    e: Any = 4e-4
    i: Any = 3e-4

    period = 1
    infected = ("E", "I")

    def initial(self) -> dict[str, Any]:
        return {"S": self.s, "E": self.e, "I": self.i, "R": 1 - self.s - self.e - self.i}

    def flows(self, t: Any, y: State) -> list[Flow]:
        return [
            Infection("S -> E", self.beta * y["S"] * y["I"]),
            Transition("E -> I", self.sigma * y["E"]),
            Transition("I -> R", self.gamma * y["I"]),
            Transition("-> S", self.mu * (y["S"] + y["E"] + y["I"] + y["R"])),
            *(Transition(f"{name} ->", self.mu * y[name]) for name in ("S", "E", "I", "R")),
        ]
