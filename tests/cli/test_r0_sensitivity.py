"""The commands that say why R0 is what it is."""

import numpy as np
import pytest
from scipy.integrate import simpson


@pytest.fixture
def drawn(cli, tmp_path):
    """The JSON of a command, which must also draw its figure."""

    def call(*arguments):
        figure = tmp_path / f"{arguments[0]}.png"
        found = cli(*arguments, "--json", "--plot", figure).json
        assert figure.read_bytes().startswith(b"\x89PNG")
        return found

    return call


@pytest.mark.slow
def test_cases_times_their_worth_is_the_elasticity_to_transmission(cli, drawn):
    """The eigenfunctions and the gradient share no more than the solver."""
    cases, worth = (
        np.array(drawn(command, "sir", "--intervals", 104)["value"])
        for command in ("eigenfunction", "reproductive-value")
    )
    rows = drawn("sensitivity", "sir", "beta")["rows"]
    wanted = [simpson((cases * worth)[k : k + 3], dx=1 / 104) for k in range(0, 104, 2)]
    np.testing.assert_allclose([row["elasticity"] for row in rows], wanted, rtol=1e-5)
    np.testing.assert_allclose([row["derivative"] for row in rows], 1 / 52 / 52, rtol=1e-5)
    assert len(cli("sensitivity", "sir", "beta").out.splitlines()) == 53
    assert cli("eigenfunction", "sir", "--intervals", 104).out.split()[:3] == ["t", "cases", "I"]


def test_elasticities(cli, drawn):
    found = drawn("elasticities", "sir")["parameters"]
    assert found["beta.mean"]["growth_rate"] == pytest.approx(2, rel=1e-6)
    assert found["start"]["r0"] is None
    first = cli("elasticities", "sir").out.splitlines()[1]
    assert first.split() == ["beta.mean", "104", "1.0000", "2.0000", "0.01923", "1"]


def test_critical_value(cli, drawn):
    assert drawn("critical-value", "sir", "r")["value"] == pytest.approx(0.5, rel=1e-8)
    assert "+150.0%" in cli("critical-value", "sir", "r", "--set", "r=0.2").out
    assert cli("critical-value", "sir", "r", "--between", "0:1/4").status == 1


def test_r0_from_growth(drawn):
    found = drawn("r0-from-growth", "sir", "--doubling-time", "log(2)/104", "--at", "2024-04-01")
    assert found["at"] == pytest.approx(91 / 366)
    assert found["frozen"] == pytest.approx(3, rel=1e-8)
    assert found["value"] == pytest.approx(3 / (1 + 0.5 * np.sin(2 * np.pi * 91 / 366)), rel=1e-8)
