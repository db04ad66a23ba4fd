"""Models with stages of fixed length."""

import math
from typing import Any, ClassVar

import equinox as eqx

from seasonal_jax.errors import InputError
from seasonal_jax.model.parameters import Condition, require
from seasonal_jax.model.renewal.epidemic import RenewalEpidemic, RenewalEpidemicModel
from seasonal_jax.model.renewal.kernels import Delay, Exponential, Window, convolve
from seasonal_jax.model.renewal.model import never_negative
from seasonal_jax.model.seasons import Cosine

_HALVING_MONTHLY = 12 * math.log(2)
# A window has a length above 0, and a latency need not.
_INSTANT = 1e-30
# Parts of each `renewal_table`, which states the model as a file does.
_INFECTIOUS = "convolve(delay(latency), exponential(gamma))"
_FIXED_PERIOD = {
    "contact": "beta",
    "kernel": "window(duration)",
    "introduced": "i",
    "compartments": {"I": "window(duration)"},
}


def _check(model: RenewalEpidemicModel, positive: tuple[str, ...], others: tuple[str, ...]) -> None:
    """Refuse a parameter under its own name, before a kernel does under another."""
    require([never_negative(model.get("beta"), "beta", model.where)], model.where)
    for name in (*positive, *others):
        value = model.get(name)
        if not eqx.is_inexact_array(value) or value.ndim:
            raise InputError(f"{model.where}{name} must be one number; only beta has seasons")
        holds, wanted = (value > 0, "above 0") if name in positive else (value >= 0, "0 or more")
        require([(holds, f"{name} must be {wanted}")], model.where)


class SEISFixedLatency(RenewalEpidemicModel):
    """SEIS with seasonal contact and a latency of fixed length, in years.

    S, E and I are shares of the population, and a share e has just been infected at the start.

    Source: Bacaër & Ouifki (2007), Math. Biosci. 210:647, §4.2, whose c, a and L are beta, gamma
    and latency. The rates are those of its figure 1, in which the latency and amplitude vary.
    """

    beta: Any = Cosine(1.2 * _HALVING_MONTHLY, 0.5)
    gamma: Any = _HALVING_MONTHLY
    latency: Any = 0.1
    e: Any = 1e-3

    period = 1
    renewal_table: ClassVar = {
        "contact": "beta",
        "kernel": _INFECTIOUS,
        "introduced": "e",
        "recovery": f"gamma * {_INFECTIOUS}",
        "compartments": {"E": f"window(latency + {_INSTANT})", "I": _INFECTIOUS},
    }

    def epidemic_form(self) -> RenewalEpidemic:
        infectious = convolve(Delay(self.latency), Exponential(self.gamma))
        return RenewalEpidemic(
            self.beta,
            infectious,
            self.period,
            introduced=self.e,
            recovery=self.gamma * infectious,
            compartments={"E": Window(self.latency + _INSTANT), "I": infectious},
        )

    def conditions(self) -> list[Condition]:
        _check(self, ("gamma", "e"), ("latency",))
        return super().conditions()


class SIRFixedPeriod(RenewalEpidemicModel):
    """SIR with seasonal contact and an infectious period of fixed length, in years.

    S, I and R are shares of the population. A share i has just been infected at the start, and r
    is immune.

    Source: Bacaër (2007), Bull. Math. Biol. 69:1067, equation 47, whose a and τ are beta and
    duration. It gives no values: these are those of `sir`.
    """

    beta: Any = Cosine(104, 0.5, peak=0.25)
    duration: Any = 1 / 52
    i: Any = 1e-3
    r: Any = 0

    period = 1
    start = 0.5
    renewal_table: ClassVar = _FIXED_PERIOD | {"immune": "r"}

    def epidemic_form(self) -> RenewalEpidemic:
        ill = Window(self.duration)
        return RenewalEpidemic(
            self.beta, ill, self.period, introduced=self.i, immune=self.r, compartments={"I": ill}
        )

    def conditions(self) -> list[Condition]:
        _check(self, ("duration", "i"), ("r",))
        return super().conditions()


class SISFixedPeriod(RenewalEpidemicModel):
    """SIS with seasonal contact and an infectious period of fixed length, in years.

    S and I are shares of the population, and a share i has just been infected at the start.

    Source: Bacaër (2007), Bull. Math. Biol. 69:1067, equation 47, whose a and τ are beta and
    duration. It gives no values: these are illustrative.
    """

    beta: Any = Cosine(18, 0.5)
    duration: Any = 1 / 12
    i: Any = 1e-3

    period = 1
    renewal_table: ClassVar = _FIXED_PERIOD | {"recovery": "delay(duration)"}

    def epidemic_form(self) -> RenewalEpidemic:
        ill, back = Window(self.duration), Delay(self.duration)
        return RenewalEpidemic(
            self.beta, ill, self.period, introduced=self.i, recovery=back, compartments={"I": ill}
        )

    def conditions(self) -> list[Condition]:
        _check(self, ("duration", "i"), ())
        return super().conditions()
