import pytest

import seasonal_jax as sj
from seasonal_jax.model.compartments.validation import diagnose

MODEL = """
    period = 1
    infected = ["E", "I"]
    [parameters]
    beta = { mean = 100, cos = [0.5, 0.2], sin = [0.1] }
    reinfection = 1
    spillover = 0
    waning = 1
    drain = 0
    power = 1
    size = 1
    frequency = 1
    [initial]
    S = "size - 0.01"
    E = 0
    I = 0.01
    R = 0
    [infections]
    "S -> E" = "beta * S * I^power + spillover * S"
    "R -> E" = "reinfection * R * I"
    [transitions]
    "E -> I" = "50 * E + drain * I"
    "I -> R" = "(50 + sin(2 * pi * frequency * t / period)) * I"
    "R -> S" = "waning * R"
"""


def test_a_sound_model_passes(written):
    assert diagnose(written(MODEL)) is None


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"beta.cos.0": 1.3}, '"S -> E" is negative'),
        ({"reinfection": -1}, '"R -> E" is negative'),
        ({"waning": -1}, '"R -> S" is negative'),
        ({"spillover": 0.1}, '"S -> E" runs while nobody is infected'),
        ({"power": 0.9}, '"S -> E" has no finite slope'),
        ({"drain": 1}, '"E -> I" runs while its source is empty'),
        ({"size": 0}, r"\[initial\] S is negative"),
        ({"frequency": 0.5}, '"I -> R" does not repeat'),
    ],
)
def test_the_fault_is_named(written, changes, fault):
    with pytest.raises(sj.InputError, match=fault):
        diagnose(written(MODEL).replace(changes))


def test_a_plain_run_needs_less(written):
    model = written(MODEL).replace({"spillover": 0.1, "power": 0.9, "frequency": 0.5})
    assert diagnose(model, periodic=False) is None
