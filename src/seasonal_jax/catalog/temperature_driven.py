"""Models whose rates are thermal responses. Each is a model file, so that it shows as one."""

from seasonal_jax.model.io.compartment_file import FileModel
from seasonal_jax.model.io.model_file import parse_model

_DENGUE = """
period = 365
infected = ["Ev", "Iv", "E", "I"]
cases = ["E"]

[parameters]
average = 25
swing = 5
N = 10000
capacity = 19164.734619

[definitions]
T = "average + swing * sin(2 * pi * t / period)"
bite = "briere(T, 2.02e-4, 13.35, 40.08)"
eggs = "briere(T, 8.56e-3, 14.58, 34.61)"
hatching = "quadratic(T, 5.99e-3, 13.56, 38.29)"
maturing = "briere(T, 7.86e-5, 11.36, 39.17)"
to_host = "briere(T, 8.49e-4, 17.05, 35.83)"
to_vector = "briere(T, 4.91e-4, 12.22, 37.46)"
incubating = "briere(T, 6.65e-5, 10.68, 45.90)"
mu = "1 / max(quadratic(T, 0.148, 9.16, 37.73), 0.01)"
K = "capacity * exp(-0.05 * (T - 29)^2 / (8.617e-5 * (T + 273) * 302))"
K_average = "capacity * exp(-0.05 * (average - 29)^2 / (8.617e-5 * (average + 273) * 302))"
V = "Sv + Ev + Iv"
births = "eggs * hatching * maturing * V"

[initial]
Sv = "0.985 * K_average"
Ev = 0
Iv = "0.015 * K_average"
S = "N - 1"
E = 0
I = 1
R = 0

[infections]
"Sv -> Ev" = "bite * to_vector * I / N * Sv"
"S -> E" = "bite * to_host * Iv / N * S"

[transitions]
"-> Sv" = "births"
"Sv ->" = "births * V / K + mu * Sv"
"Ev -> Iv" = "incubating * Ev"
"Ev ->" = "mu * Ev"
"Iv ->" = "mu * Iv"
"E -> I" = "E / 5.9"
"I -> R" = "I / 5"
"""


class DengueTemperature(FileModel):
    """Dengue in Aedes aegypti under a seasonal temperature, in days.

    The temperature T, in °C, goes `swing` above and below `average`, and sets every rate of the
    mosquitoes Sv, Ev and Iv. Their carrying capacity K is `capacity` at 29 °C. The N people are
    SEIR.

    Source: Huber et al. (2018), PLoS Negl. Trop. Dis. 12:e0006451, with the thermal responses of
    Mordecai et al. (2017).
    """

    __repr__ = FileModel.__repr__

    def __init__(self) -> None:
        for name, value in vars(parse_model(_DENGUE, "dengue-temperature")).items():
            setattr(self, name, value)
