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


class _FixedDelayModel(RenewalEpidemicModel):
    """Refuses a parameter under its own name, before a kernel does under another."""

    _constants: ClassVar[tuple[str, ...]]

    def conditions(self) -> list[Condition]:
        require([never_negative(self.get("beta"), "beta", self.where)], self.where)
        for name in self._constants:
            value = self.get(name)
            if not eqx.is_inexact_array(value) or value.ndim:
                raise InputError(f"{self.where}{name} must be one number; only beta has seasons")
            if name in ("latency", "r"):
                require([(value >= 0, f"{name} must be 0 or more")], self.where)
            else:
                require([(value > 0, f"{name} must be above 0")], self.where)
        return super().conditions()


class SEISFixedLatency(_FixedDelayModel):
    """SEIS with seasonal contact and a latency of fixed length, in years.

    S, E and I are fractions of the population, and e has just been infected at the start.

    Source: Bacaër & Ouifki (2007), Math. Biosci. 210:647, §4.2, whose c, a and L are beta, gamma
    and latency. The rates are those of its figure 1, in which the latency and amplitude vary.
    """

    beta: Any = Cosine(1.2 * _HALVING_MONTHLY, 0.5)
    gamma: Any = _HALVING_MONTHLY
    latency: Any = 0.1
    e: Any = 1e-3

    period = 1
    _constants = ("gamma", "e", "latency")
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


class SIRFixedPeriod(_FixedDelayModel):
    """SIR with seasonal contact and an infectious period of fixed length, in years.

    S, I and R are fractions of the population. At the start, i has just been infected and r is
    immune.

    Source: Bacaër (2007), Bull. Math. Biol. 69:1067, equation 47, whose a and τ are beta and
    duration. It gives no values: these are those of `sir`.
    """

    beta: Any = Cosine(104, 0.5, peak=0.25)
    duration: Any = 1 / 52
    i: Any = 1e-3
    r: Any = 0

    period = 1
    start = 0.5
    _constants = ("duration", "i", "r")
    renewal_table: ClassVar = _FIXED_PERIOD | {"immune": "r"}

    def epidemic_form(self) -> RenewalEpidemic:
        ill = Window(self.duration)
        return RenewalEpidemic(
            self.beta, ill, self.period, introduced=self.i, immune=self.r, compartments={"I": ill}
        )


class SISFixedPeriod(_FixedDelayModel):
    """SIS with seasonal contact and an infectious period of fixed length, in years.

    S and I are fractions of the population, and i has just been infected at the start.

    Source: Bacaër (2007), Bull. Math. Biol. 69:1067, equation 47, whose a and τ are beta and
    duration. It gives no values: these are illustrative.
    """

    beta: Any = Cosine(18, 0.5)
    duration: Any = 1 / 12
    i: Any = 1e-3

    period = 1
    _constants = ("duration", "i")
    renewal_table: ClassVar = _FIXED_PERIOD | {"recovery": "delay(duration)"}

    def epidemic_form(self) -> RenewalEpidemic:
        ill, back = Window(self.duration), Delay(self.duration)
        return RenewalEpidemic(
            self.beta, ill, self.period, introduced=self.i, recovery=back, compartments={"I": ill}
        )
