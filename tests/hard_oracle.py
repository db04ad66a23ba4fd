"""Answers for a draw of `hard_census`, by SciPy's LSODA. Nothing here uses the library.

The equations are written out as Python from the form's own parts. The infected are followed as
shares and the logarithm of their sum, so no trough is too deep, and holding that sum at 1e-150
linearises them. Each integration stops at every event, and takes at least eight steps between two.
"""

import bisect
import itertools
import math
import warnings

import numpy as np
from scipy.integrate import ODEintWarning, odeint

FINE, COARSE = 1e-12, 3e-11
LOG_LINEAR = -345.0
MOST_PERIODS = 100


class UnsettledError(Exception):
    """The oracle has no answer."""


def _interpolated(phase, phases, values):
    k = bisect.bisect(phases, phase)
    begin, end = phases[k - 1], phases[k % len(phases)]
    share = (phase - begin) % 1 / ((end - begin) % 1)
    return (1 - share) * values[k - 1] + share * values[k % len(phases)]


FUNCTIONS = {name: getattr(math, name) for name in ("exp", "expm1", "sqrt", "sin", "cos", "pi")} | {
    "step": lambda x: float(x >= 0),
    "logistic": lambda x: 1 / (1 + math.exp(min(-x, 700))),
    "briere": lambda x, c, a, b: c * x * (x - a) * math.sqrt(b - x) if a < x < b else 0.0,
    "quadratic": lambda x, c, a, b: c * (x - a) * (b - x) if a < x < b else 0.0,
    "stepwise": lambda phase, breaks, levels: levels[bisect.bisect(breaks, phase) - 1],
    "interpolated": _interpolated,
}


def _source(part, uninfected):
    """The right-hand side for (uninfected, shares of the infected, log of their sum, cases)."""
    flows = [*part.infections.items(), *part.transitions.items(), *part.importations.items()]
    terms, cases = {name: ["0.0"] for name in [*part.initial, ""]}, []
    for k, (arrow, _) in enumerate(flows):
        source, target = (name.strip() for name in arrow.split("->"))
        is_case = k < len(part.infections) and target == part.infected[0]
        terms[source].append(f"- f{k}")
        terms[target].append(f"+ weight * f{k}" if is_case else f"+ f{k}")
        cases += [f"f{k}"] * is_case
    shares = [f"share_{name}" for name in part.infected]
    changes = [f"change_{name}" for name in part.infected]
    results = [" ".join(terms[name]) for name in uninfected]
    results += [f"change_{name} - growth * share_{name}" for name in part.infected]
    lines = [
        "def field(t, y, origin, low, high, weight, ceiling, rescaled):",
        "t = min(max(origin + t, low), high)",
        f"{', '.join([*uninfected, *shares])}, log_sum, _ = y.tolist()",
        f"scale = exp(min(max(log_sum, {LOG_LINEAR}), ceiling))",
        *(f"{name} = scale * share_{name}" for name in part.infected),
        *(f"{name} = {x if isinstance(x, str) else x[1]}" for name, x in part.definitions.items()),
        *(f"f{k} = {text}" for k, (_, text) in enumerate(flows)),
        *(f"change_{name} = ({' '.join(terms[name])}) / scale" for name in part.infected),
        f"growth = ({' + '.join(changes)}) / ({' + '.join(shares)}) if rescaled else 0.0",
        f"return {', '.join(results)}, growth, {' + '.join(cases)}",
    ]
    return "\n    ".join(lines).replace("^", "**")


class Oracle:
    """Each question returns its values at the tolerance `FINE`, and again at `COARSE`."""

    def __init__(self, draw):
        self.draw, self.part, self.numbers = draw, draw.form.part, draw.numbers
        self.period, self.start, self.hosts = (self.numbers[x] for x in ("period", "start", "N"))
        self.uninfected = [name for name in self.part.initial if name not in self.part.infected]
        self.count = len(self.uninfected)
        names = FUNCTIONS | {key.replace(".", "_"): x for key, x in self.numbers.items()}
        exec(_source(self.part, self.uninfected), names)
        self.field = names["field"]
        self.initial = {name: float(eval(text, names)) for name, text in self.part.initial.items()}

    def _edges(self, begin, end):
        yearly = np.concatenate([[], *(events(self.numbers) for events in self.part.yearly)])
        years = np.arange(begin // self.period, end // self.period + 1)[:, None]
        times = (yearly % self.period + self.period * years).ravel()
        times = np.concatenate([times, *(events(self.numbers) for events in self.part.once)])
        return [begin, *np.unique(times[(times > begin) & (times < end)]).tolist(), end]

    def _advance(self, y, begin, end, rtol, weight=1.0, ceiling=50.0, rescaled=True):
        people = 1e-6 * self.hosts
        floors = [1e-250 if name in self.part.reproducing else people for name in self.uninfected]
        # Infected vectors reproduce too, so noise in a tiny share of them would grow back.
        share = 1e-250 if self.part.reproducing else 1e-6
        floors += [share if rescaled else people] * len(self.part.infected) + [1.0, people]
        for a, b in itertools.pairwise(self._edges(begin, end)):
            margin = 1e-12 * self.period  # keeps the formulas on this side of a jump
            if b - a < margin:
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("error", ODEintWarning)
                try:
                    y = odeint(
                        self.field,
                        y,
                        [0, b - a],
                        (a, a + margin, b - margin, weight, ceiling, rescaled),
                        rtol=rtol,
                        atol=rtol * np.array(floors),
                        h0=1e-9 * (b - a),
                        hmax=min((b - a) / 8, self.period / 100),
                        mxstep=200_000,
                        tfirst=True,
                    )[-1]
                except ODEintWarning as failure:
                    raise UnsettledError(f"LSODA, from t = {a}: {failure}") from None
        return y

    def _first_state(self):
        infected = np.array([self.initial[name] for name in self.part.infected])
        scale = infected.sum() or 1.0
        uninfected = [self.initial[name] for name in self.uninfected]
        return np.array([*uninfected, *infected / scale, math.log(scale), 0.0])

    def _states(self, rtol):
        y, rows = self._first_state(), []
        for begin, end in itertools.pairwise([self.start, *self.draw.times]):
            y = self._advance(y, begin, end, rtol, rescaled=not self.part.importations)
            sizes = [*y[: self.count], *y[self.count : -2] * math.exp(y[-2])]
            named = dict(zip([*self.uninfected, *self.part.infected], sizes, strict=True))
            rows.append([named[name] for name in self.part.initial])
        return rows

    def run(self):
        """A row for each time, and a column for each compartment."""
        return self._states(FINE), self._states(COARSE)

    def _size(self, rtol):
        y = self._first_state()
        seeds = math.exp(y[-2])
        for k in range(MOST_PERIODS):
            begin, before = self.start + k * self.period, y
            y = self._advance(y, begin, begin + self.period, rtol)
            # The susceptible only fall, so later periods shrink the outbreak at least as fast.
            shrinks = -math.expm1(min(y[-2] - before[-2], 0))
            if k and y[-1] - before[-1] < 1e-10 * shrinks * (seeds + y[-1]):
                return (seeds + y[-1]) / self.hosts
        raise UnsettledError("the outbreak goes on")

    def final_size(self):
        return self._size(FINE), self._size(COARSE)

    def _cycle(self, rtol):
        """The disease-free cycle at the start, by Anderson's acceleration of the period map."""
        point = np.array([self.hosts if x == "S" else self.initial[x] for x in self.uninfected])
        rest, images, residuals = np.zeros(len(self.part.infected) + 2), [], []
        for _ in range(MOST_PERIODS):
            y = np.append(point, rest)
            image = self._advance(y, self.start, self.start + self.period, rtol, rescaled=False)
            images.append(image[: self.count])
            residuals.append((images[-1] - point) / self.hosts)
            if (abs(images[-1] - point) <= 20 * rtol * (abs(point) + 1e-5 * self.hosts)).all():
                return images[-1]
            slopes, moves = (np.diff(x[-3:], axis=0).T for x in (residuals, images))
            point = images[-1] - moves @ np.linalg.lstsq(slopes, residuals[-1], rcond=1e-8)[0]
        raise UnsettledError("no disease-free cycle")

    def _log_multiplier(self, rtol):
        """The log of the dominant multiplier, as a function of the log of what divides F."""
        cycle, shares = self._cycle(rtol), self._first_state()[self.count : -2]

        def at(log_divisor):
            nonlocal shares
            for _ in range(MOST_PERIODS):
                y, end = np.array([*cycle, *shares, 0, 0]), self.start + self.period
                y = self._advance(y, self.start, end, rtol, math.exp(-log_divisor), LOG_LINEAR)
                before, shares = shares, y[self.count : -2] / y[self.count : -2].sum()
                if (abs(shares - before) <= 1e3 * rtol * (abs(shares) + 1e-6)).all():
                    return y[-2]
            raise UnsettledError("the power iteration does not converge")

        return at

    def growth_rate(self):
        return tuple(self._log_multiplier(rtol)(0.0) / self.period for rtol in (FINE, COARSE))

    def r0(self, near):
        """By the secant method. There is one root, so `near` changes only the time it takes."""
        fine = self._log_multiplier(FINE)
        x, previous = math.log(near), math.log(near) + 1e-4
        before = fine(previous)
        for _ in range(30):
            now = fine(x)
            slope = (now - before) / (x - previous)
            previous, before, x = x, now, x - now / slope
            if abs(x - previous) < 1e-7:
                return math.exp(x), math.exp(x - self._log_multiplier(COARSE)(x) / slope)
        raise UnsettledError("the secant method does not converge")
