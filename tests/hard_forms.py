"""Model files as researchers write them, with ranges for their numbers. All numbers are invented.

A form is a sum of parts: a population, a contact rate, and any interventions. Each part knows in
closed form when its formulas jump, kink or change fast. Nothing here uses the library.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

YEAR, HOUR, MINUTE = 365.0, 1 / 24, 1 / 1440


class Number(NamedTuple):
    draw: Callable  # from a NumPy generator to a value, in days
    power: int = 0  # of the unit of time


def spread(low, high, power=0):
    return Number(lambda random: low * (high / low) ** random.uniform(), power)


def uniform(low, high, power=0):
    return Number(lambda random: random.uniform(low, high), power)


def rate(shortest, longest):
    """One over a duration in days."""
    return spread(1 / longest, 1 / shortest, -1)


@dataclasses.dataclass
class Part:
    """A definition is its text, or (the file's text, the oracle's) where the first is noisy.

    A season of the file has dotted parameters, and None as the file's text of its definition.
    """

    parameters: dict = dataclasses.field(default_factory=dict)
    definitions: dict = dataclasses.field(default_factory=dict)
    initial: dict = dataclasses.field(default_factory=dict)
    infections: dict = dataclasses.field(default_factory=dict)
    transitions: dict = dataclasses.field(default_factory=dict)
    importations: dict = dataclasses.field(default_factory=dict)
    infected: tuple = ()  # the first holds the cases
    reproducing: tuple = ()  # uninfected compartments that grow back from any level
    yearly: tuple = ()  # functions from the numbers to times of events that repeat
    once: tuple = ()  # and to those that do not

    def __add__(self, other):
        def merged(name):
            mine, theirs = getattr(self, name), getattr(other, name)
            if isinstance(mine, tuple):
                return mine + theirs
            shared = mine.keys() & theirs.keys()
            assert name == "transitions" or not shared, shared
            return mine | theirs | {key: f"{mine[key]} + {theirs[key]}" for key in shared}

        return Part(**{field.name: merged(field.name) for field in dataclasses.fields(self)})


# Populations. Each reads the contact rate `beta`, which scales with `b0`.


def _hosts(durations, ratios, names):
    """`ratio` is about R0."""
    return Part(
        {
            "ratio": spread(*ratios),
            "gamma": rate(*durations),
            "N": Number(lambda random: random.choice([1.0, 1e4, 1e6, 1e8])),
            "seed": spread(1e-7, 1e-3),
        },
        {"b0": "ratio * gamma"},
        {"S": "N * (1 - seed)"} | dict.fromkeys(names, "0") | {names[0]: "N * seed", "R": "0"},
    )


def sir(durations=(2, 20), ratios=(0.6, 3)):
    return _hosts(durations, ratios, ["I"]) + Part(
        infections={"S -> I": "beta * S * I / N"},
        transitions={"I -> R": "gamma * I"},
        infected=("I",),
    )


def seir(latencies=(1, 15), durations=(2, 20), ratios=(0.6, 4)):
    return _hosts(durations, ratios, ["I", "E"]) + Part(
        {"sigma": rate(*latencies)},
        infections={"S -> E": "beta * S * I / N"},
        transitions={"E -> I": "sigma * E", "I -> R": "gamma * I"},
        infected=("E", "I"),
    )


def chain(stages, durations=(5, 30), latent=False):
    """An Erlang infectious period, or an Erlang latency, written out."""
    names = [f"{'E' if latent else 'I'}{k + 1}" for k in range(stages)]
    infectious, speed = (["I"], "sigma") if latent else (names, "gamma")
    moves = zip(names, [*names[1:], "I" if latent else "R"], strict=True)
    infected = names + ["I"] * latent
    return _hosts((2, 20) if latent else durations, (0.7, 3), infected) + Part(
        {"sigma": rate(*durations)} if latent else {},
        infections={f"S -> {names[0]}": f"beta * S * ({' + '.join(infectious)}) / N"},
        transitions={f"{a} -> {b}": f"{stages} * {speed} * {a}" for a, b in moves}
        | ({"I -> R": "gamma * I"} if latent else {}),
        infected=tuple(infected),
    )


def waterborne(survival=(1, 30)):
    return _hosts((2, 10), (0.6, 4), ["I", "B"]) + Part(
        {"decay": rate(*survival), "shed": spread(1, 1e6, -1), "dose": spread(0.01, 10)},
        {
            "K": "dose * N * shed / decay",
            "response": ("1 - exp(-B / K)", "-expm1(-B / K)"),
        },
        infections={"S -> I": "beta * dose * S * response"},
        transitions={"I -> R": "gamma * I", "-> B": "shed * I", "B ->": "decay * B"},
        infected=("I", "B"),
    )


def vector_borne(emergence, lives=(2, 15), death="mu"):
    """Vectors emerge in proportion to `emergence`, and vanish where that is 0."""
    return _hosts((3, 15), (1, 8), ["I", "Iv"]) + Part(
        {"mu": rate(*lives), "density": spread(0.5, 5)},
        initial={"Sv": "0.01 * N"},
        infections={"S -> I": "beta * Iv * S / N", "Sv -> Iv": "mu * Sv * I / N"},
        transitions={
            "I -> R": "gamma * I",
            "-> Sv": f"density * mu * N * {emergence}",
            "Sv ->": f"{death} * Sv",
            "Iv ->": f"{death} * Iv",
        },
        infected=("I", "Iv"),
    )


def mosquitoes(means, swings, written_out):
    """Vectors that reproduce, with thermal responses of the shape in Huber et al. (2018), in days.

    Below 9.16 degrees and above 37.73 they die at the rate of 100 a day.
    """
    traits = {
        "bite": (2.02e-4, 13.35, 40.08),
        "eggs": (8.56e-3, 14.58, 34.61),
        "maturing": (7.86e-5, 11.36, 39.17),
        "competence": (8.49e-4, 17.05, 35.83),
        "incubating": (6.65e-5, 10.68, 45.9),
    }
    form = "{} * T * max(T - {}, 0) * sqrt(max({} - T, 0))"
    form = form if written_out else "briere(T, {}, {}, {})"
    shortest = np.roots([-0.148, 0.148 * (9.16 + 37.73), -0.148 * 9.16 * 37.73 - 0.01])
    levels = [13.56, 38.29, *shortest, *(x for _, *ends in traits.values() for x in ends)]
    return (
        temperature(lambda _: levels, means, swings, formula=written_out)
        + _hosts((3, 8), (0.5, 3), ["I"])
        + Part(
            definitions={name: form.format(*numbers) for name, numbers in traits.items()}
            | {
                "mu": "1 / max(0.148 * (T - 9.16) * (37.73 - T), 0.01)",
                "V": "Sv + Ev + Iv",
                "births": "eggs * quadratic(T, 5.99e-3, 13.56, 38.29) * maturing * V",
            },
            initial={"Sv": "ratio * N", "Ev": "seed * N", "Iv": "seed * N"},
            infections={
                "S -> I": "bite * competence * Iv * S / N",
                "Sv -> Ev": "bite * competence * I * Sv / N",
            },
            transitions={
                "-> Sv": "births",
                "Sv ->": "(births / (ratio * N) + mu) * Sv",
                "Ev -> Iv": "incubating * Ev",
                "Ev ->": "mu * Ev",
                "Iv ->": "mu * Iv",
                "I -> R": "gamma * I",
            },
            infected=("I", "Ev", "Iv"),
            reproducing=("Sv",),
        )
    )


def births(*names):
    deaths = {f"{name} ->": f"turnover * {name}" for name in names}
    return Part(
        {"turnover": rate(5 * YEAR, 80 * YEAR)}, transitions={"-> S": "turnover * N"} | deaths
    )


def waning(name):
    return Part({"wane": rate(60, 30 * YEAR)}, transitions={f"{name} -> S": f"wane * {name}"})


# Functions of time.


def cosine(name="season", means=(1, 1), amplitudes=(0, 0.6)):
    value = f"{name}_mean * (1 + {name}_amplitude * cos(2 * pi * (t / period - {name}_peak)))"
    numbers = {"mean": uniform(*means), "amplitude": uniform(*amplitudes), "peak": uniform(0, 1)}
    return Part({f"{name}.{key}": x for key, x in numbers.items()}, {name: (None, value)})


def piecewise(phases, values, function):
    """`Steps` or a `Table`, two of whose five values are 0, with a piece as short as an hour."""

    def knots(random):
        found = np.sort(random.uniform(0.001, 0.999, 4))
        return np.sort([*found, found[1] + spread(HOUR / YEAR, 1e-3).draw(random)])

    def levels(random):
        return np.roll([0, 0, *random.uniform(0.5, 3, 3)], random.integers(5))

    return Part(
        {f"season.{phases}": Number(knots), f"season.{values}": Number(levels)},
        {"season": (None, f"{function}(t / period % 1, season_{phases}, season_{values})")},
        yearly=(lambda p: p["period"] * np.array(p[f"season.{phases}"]),),
    )


def temperature(levels, means=(10, 25), swings=(0.2, 0.7), formula=False):
    """T, which has events wherever it crosses one of `levels`."""
    part, dot = cosine("T", means, swings), "_" if formula else "."
    if formula:
        numbers = {name.replace(".", "_"): x for name, x in part.parameters.items()}
        part = Part(numbers, {"T": part.definitions["T"][1]})

    def crossings(p):
        mean, amplitude, peak = (p[f"T{dot}{key}"] for key in ("mean", "amplitude", "peak"))
        heights = (np.array(levels(p)) / mean - 1) / amplitude
        turns = np.arccos(heights[abs(heights) < 1]) / (2 * math.pi)
        return p["period"] * (peak + np.append(turns, -turns))

    return part + Part(yearly=(crossings,))


def warm_spell(response, shortest=HOUR):
    """`warm`, a `response` to T above a threshold that it passes for `spell`; about 1 at most."""

    def threshold(p):
        return [p["T.mean"] * (1 + p["T.amplitude"] * math.cos(math.pi * p["spell"] / p["period"]))]

    # A file cannot read a season's fields, so the threshold is a parameter, drawn after them.
    numbers = {
        "spell": spread(shortest, 250, 1),
        "Tmin": lambda p: threshold(p)[0],
        "excess": lambda p: p["T.mean"] * (1 + p["T.amplitude"]) - p["Tmin"],
    }
    return temperature(threshold) + Part(numbers, {"warm": response})


_BOX = [(0.5, k) for k in (-20, -4, 0, 4, 20)]
_BELL = [(k, 0) for k in (1, 3, 9)]
# Each pulse in x, the time from its middle, and the x of its events as (widths, edges).
SHAPES = {
    "gaussian": ("exp(-0.5 * (x / w)^2)", _BELL),
    "lorentzian": ("1 / (1 + (x / w)^2)", [(4**k, 0) for k in range(9)]),
    "tanh": (("0.5 * (1 - tanh((x - w / 2) / edge))", "logistic((w - 2 * x) / edge)"), _BOX),
    "logistic": ("logistic((w / 2 - x) / edge)", [*_BOX, (0.5, 40)]),
    "step": ("step(w / 2 - x)", [(0.5, 0)]),
    "triangle": ("max(0, 1 - x / w)", [(1, 0)]),
    "trapezoid": ("max(0, min(1, (w / 2 - x) / edge))", [(0.5, 0), (0.5, -1)]),
    "dome": ("sqrt(max(0, 1 - (x / w)^2))", [(1, 0)]),
    "von-mises": (
        (
            "exp((cos(2 * pi * (t - day) / period) - 1) * (period / (2 * pi * w))^2)",
            "exp(-0.5 * (x / w)^2)",
        ),
        _BELL,
    ),
    "two-steps": ("step(t - day + w / 2) - step(t - day - w / 2)", [(0.5, 0)]),
}


def pulse(shape, once=False):
    """`pulse`, a rate whose integral is about `size`. One in eight is narrower than an hour."""
    text, offsets = SHAPES[shape]
    # The cosine's rounding, over the square of the width, would leave the answer undefined.
    narrowest = HOUR if shape == "von-mises" else MINUTE

    def width(random):
        narrow = random.uniform() < 1 / 8
        return (spread(narrowest, HOUR) if narrow else spread(HOUR, 90)).draw(random)

    def events(p):
        x = np.array([0, *(p["w"] * (a + b * p["sharpness"]) for a, b in offsets)])
        if not once:
            sines = x * math.pi / p["period"]
            x = np.append(np.arcsin(sines[abs(sines) < 1]) / math.pi, 0.5) * p["period"]
        return p["day"] + np.append(x, -x)

    return Part(
        {
            "day": uniform(0, YEAR, 1),
            "w": Number(width, 1),
            "sharpness": spread(0.005, 0.2),
            "size": spread(0.1, 5),
        },
        {
            "x": "abs(t - day)" if once else "period / pi * abs(sin(pi * (t - day) / period))",
            "edge": "sharpness * w",
            "shape": text,
            "pulse": "size / w * shape",
        },
        **{"once" if once else "yearly": (events,)},
    )


RAMPS = {
    "linear": "max(0, min(1, (t - begin) / rise))",
    "tanh": ("0.5 * (1 + tanh((t - begin) / rise))", "logistic(2 * (t - begin) / rise)"),
    "exponential": ("1 - exp(-max(0, t - begin) / rise)", "-expm1(-max(0, t - begin) / rise)"),
}


def ramp(shape):
    return Part(
        {"begin": uniform(0, YEAR, 1), "rise": spread(HOUR, 60, 1)},
        {"ramp": RAMPS[shape]},
        once=(lambda p: p["begin"] + p["rise"] * np.array([-20, -4, 0, 1, 4, 20]),),
    )


# What those do.


def contact(text="b0", **numbers):
    return Part(numbers, {"beta": text})


def flow(arrow, text, **numbers):
    """A transition. Its target, if that is V or D, starts empty."""
    target = arrow[-1]
    return Part(numbers, initial={target: "0"} if target in "VD" else {}, transitions={arrow: text})


def imports(target):
    numbers = {"arrivals": spread(1e-6, 1e-4)}
    return Part(numbers, importations={f"S -> {target}": "arrivals * pulse * S"})


def nobody_infected(part):
    return dataclasses.replace(part, parameters=part.parameters | {"seed": uniform(0, 0)})


class Form(NamedTuple):
    kind: str
    questions: tuple  # the draws take them in turn
    part: Part
    period: float = YEAR  # 365 for days, 1 for years


def _forms():
    r0, run, both = ("r0",), ("run",), ("r0", "run")
    growth, size = ("r0", "growth_rate"), ("run", "final_size")
    seasonal = cosine() + contact("b0 * season")
    gathering = contact("b0 + pulse")
    campaign = flow("S -> V", "pulse * S") + waning("V")
    rollout = flow("S -> V", "v * ramp * S", v=rate(20, 1000))
    spraying = flow("Sv ->", "pulse * Sv") + flow("Iv ->", "pulse * Iv")
    beds, outbreak, fast = spread(1e-4, 0.1), (1.3, 4), (MINUTE, 2 * HOUR)
    overflow = flow("I -> D", "0.1 * gamma * max(0, I - beds * N)", beds=beds)
    linear, switch = "max(0, T - Tmin) / excess", "step(T - Tmin)"
    warm = contact("b0 + boost * warm / spell", boost=spread(0.1, 20))
    steps = piecewise("breaks", "levels", "stepwise")
    survey = piecewise("phases", "values", "interpolated")
    # fmt: off
    return {
        "yearly pulses": {
            "gaussian-gathering": (both, sir() + pulse("gaussian") + gathering),
            "step-gathering": (growth, seir() + pulse("step") + gathering, 1),
            "von-mises-gathering": (r0, seir() + pulse("von-mises") + gathering),
            "triangle-gathering": (size, sir(ratios=outbreak) + pulse("triangle") + gathering, 1),
            "tanh-campaign": (both, sir() + contact() + pulse("tanh") + campaign),
            "logistic-campaign": (
                r0, seir() + seasonal + pulse("logistic") + campaign + births(*"SEIRV"), 1),
            "lorentzian-treatment": (
                growth, sir() + seasonal + pulse("lorentzian") + flow("I -> R", "pulse * I")),
            "dome-gathering": (both, sir() + pulse("dome") + gathering + waning("R")),
        },
        "one-off events and ramps": {
            "two-steps-gathering": (run, seir() + pulse("two-steps", True) + gathering),
            "gaussian-campaign": (run, sir() + seasonal + pulse("gaussian", True) + campaign, 1),
            "linear-rollout": (run, sir() + seasonal + ramp("linear") + rollout),
            "tanh-rollout": (run, seir() + seasonal + ramp("tanh") + rollout, 1),
            "exponential-rollout": (
                run, sir() + seasonal + ramp("exponential") + rollout + overflow),
            "triangle-importation": (
                run, nobody_infected(sir()) + seasonal + pulse("triangle", True) + imports("I")),
            "step-importation": (
                run, nobody_infected(seir()) + seasonal + pulse("step") + imports("E"), 1),
        },
        "thresholds in a season": {
            "degree-days": (both, sir() + warm_spell(linear) + warm),
            "warm-switch": (growth, seir() + warm_spell(switch) + warm, 1),
            "school-terms": (both, seir() + steps + contact("b0 * season") + births(*"SEIR"), 1),
            "mosquitoes": (both, mosquitoes((23, 27), (0.02, 0.22), written_out=False)),
        },
        "thresholds in the state": {
            "overflow": (size, sir(ratios=outbreak) + seasonal + overflow),
            "lockdown": (run, seir(ratios=outbreak) + cosine() + contact(
                "b0 * season * (1 - cut * step(R - beds * N))", cut=uniform(0.2, 0.9), beds=beds)),
            "limited-treatment": (both, sir(ratios=(1.5, 6)) + seasonal + flow(
                "I -> R", "gamma * min(I, beds * N)", beds=beds), 1),
            "limited-doses": (run, sir() + seasonal + ramp("linear") + flow(
                "S -> V", "ramp * min(v * N, gamma * S)", v=rate(50, 1000))),
        },
        "saturation and troughs": {
            "dose-response": (both, waterborne() + seasonal),
            "caution": (run, sir(ratios=outbreak) + cosine() + waning("R") + contact(
                "b0 * season / (1 + (I / (beds * N))^2)", beds=beds), 1),
            "deep-troughs": (both, sir((0.4, 2), (0.9, 1.5)) + cosine(amplitudes=(0.6, 1))
                             + contact("b0 * season") + births(*"SIR")),
            "decades": (growth, seir((YEAR, 30 * YEAR), (30, 3 * YEAR), (1, 10)) + seasonal
                        + pulse("trapezoid") + flow("E -> R", "0.1 * pulse * E")
                        + births(*"SEIR"), 1),
        },
        "vanishing vectors": {
            "diapause": (both, vector_borne("warm") + contact() + warm_spell(linear, 20)),
            "survey": (size, vector_borne("season") + contact() + survey, 1),
            "spraying": (r0, vector_borne("warm") + contact() + warm_spell(switch, 20)
                         + pulse("trapezoid") + spraying),
        },
        "chains": {
            "10-stages": (both, chain(10) + pulse("step") + gathering),
            "30-stages": (run, chain(30, (8, 30), latent=True) + seasonal + ramp("tanh")
                          + rollout, 1),
            "100-stages": (run, chain(100, (20, 60)) + seasonal),
        },
        "stiff": {
            "fast-latency": (both, seir(fast) + seasonal + births(*"SEIR")),
            "fast-latency-gathering": (growth, seir(fast) + pulse("gaussian") + gathering, 1),
            "fast-latency-overflow": (size, seir(fast, ratios=outbreak) + seasonal + overflow),
            "fast-bacteria": (run, waterborne(fast) + seasonal + ramp("linear") + rollout, 1),
            "fast-stages": (run, chain(5, (5 * MINUTE, 5 * HOUR), latent=True) + seasonal),
            "frost": (both, vector_borne("warm", death="(mu + frost * step(Tmin - T))")
                      + contact(frost=rate(*fast)) + warm_spell(linear, 60)),
            "cold-mosquitoes": (run, mosquitoes((14, 28), (0.2, 0.6), written_out=True)),
        },
    }
    # fmt: on


FORMS = {
    name: Form(kind, *rest) for kind, forms in _forms().items() for name, rest in forms.items()
}
