"""The commands r0, growth-rate, final-size and simulate."""

import csv
import io
import shlex

import numpy as np
import pytest
from scipy.integrate import solve_ivp


def test_r0_beside_the_averaged_model(cli, tmp_path):
    found = cli("r0", "chikungunya", "--json", "--plot", tmp_path / "r0.svg").json
    assert abs(found["value"] - 3.388917586) <= found["error"] + 5e-10
    assert found["averaged"] == pytest.approx(3.868, abs=5e-4)
    assert found["counted"] == 'infections "S -> E", and not "-> e"'
    assert "<svg" in (tmp_path / "r0.svg").read_text()
    text = cli("r0", "chikungunya")
    assert text.out.startswith("R0 = 3.3889176 ± ")
    assert text.err == ""


def test_a_distant_disease_free_cycle_is_noted(cli):
    outcome = cli("r0", "seirs-vaccination", "--json")
    assert outcome.json["value"] == pytest.approx(1.06797769, rel=1e-8)
    assert outcome.json["averaged"] == pytest.approx(150 / 73 / 1.9, rel=1e-8)
    assert "far from [initial]" in outcome.err


def test_a_method_with_a_size_gives_the_truncation_of_the_paper(cli):
    found = cli("r0", "chikungunya", "--method", "series:2", "--json").json
    assert found["value"] == pytest.approx(3.461, abs=5e-4)
    assert found["error"] >= found["value"] - 3.388917586 - 1e-8
    assert found["ok"] is False


@pytest.mark.slow
def test_every_method_that_applies_is_compared(cli):
    methods = cli("r0", "chikungunya", "--compare", "--json").json["methods"]
    assert list(methods) == ["floquet", "fourier", "continued-fraction", "series", "discretisation"]
    for found in methods.values():
        assert abs(found["value"] - 3.388917586) <= found["error"] + 5e-10
    assert cli("r0", "chikungunya", "--compare").out.count(" 3.388917") == 6


def test_a_renewal_file(cli, tmp_path):
    """It is SIR, so R0 is the mean contact over the rate of recovery."""
    path = tmp_path / "renewal.toml"
    contact = "[parameters]\nbeta = { mean = 10, amplitude = 0.5 }\n"
    path.write_text(f'period = 1\n{contact}[renewal]\ncontact = "beta"\nkernel = "exponential(8)"')
    assert cli("r0", path, "--json").json["value"] == pytest.approx(1.25, rel=1e-8)
    found = cli("r0-from-growth", path, "--rate", 4, "--at", 0.5, "--json").json
    assert (found["value"], found["frozen"]) == pytest.approx((3, 1.5), rel=1e-8)
    assert cli("simulate", path).status == 2


def test_growth_rate(cli):
    assert cli("growth-rate", "sir", "--json").json["value"] == pytest.approx(52, rel=1e-8)
    assert "halving time: 0.02666" in cli("growth-rate", "sir", "--set", "beta.mean=26").out


def sir_by_scipy(beta, i, times):
    """S and log I."""

    def field(t, y):
        contact = beta * (1 + 0.5 * np.sin(2 * np.pi * t))
        return [-contact * y[0] * np.exp(y[1]), contact * y[0] - 52]

    first = [1 - i, np.log(i)]
    return solve_ivp(field, (0.5, times[-1]), first, "DOP853", times, rtol=1e-12, atol=1e-13).y


@pytest.mark.slow
def test_final_size_and_its_trough(cli, tmp_path):
    changes = ["--set", "beta.mean=65", "--set", "i=1e-6", "--population", 1e6]
    outcome = cli("final-size", "sir", *changes, "--json", "--plot", tmp_path / "run.png")
    assert outcome.json["value"] == pytest.approx(0.4936588782, rel=1e-8)
    times = np.linspace(0.5, 1.2, 7001)
    infected = 1e6 * np.exp(sir_by_scipy(65, 1e-6, times)[1])
    assert outcome.json["trough"]["value"] == pytest.approx(infected.min(), rel=1e-4)
    assert outcome.json["trough"]["date"] == pytest.approx(times[infected.argmin()], abs=1e-4)
    assert "below one person" in outcome.err
    assert (tmp_path / "run.png").exists()
    text = cli("final-size", "sir", *changes).out
    assert f"lowest prevalence before one: {infected.min():.4g}" in text


@pytest.mark.slow
def test_one_wave_from_the_start_has_no_trough(cli):
    outcome = cli("final-size", "sir", "--set", "start=0.2", "--population", 1e6, "--json")
    assert (outcome.json["waves"], outcome.json["trough"], outcome.err) == (1, None, "")


@pytest.mark.slow
def test_size_up_to_a_time(cli):
    found = cli("final-size", "sir", "--until", 0.75, "--json").json
    assert found["value"] == pytest.approx(1 - sir_by_scipy(104, 1e-3, [0.75])[0, 0], rel=1e-8)


def test_simulate_as_json_and_csv(cli, tmp_path):
    arguments = ["simulate", "sir", "--until", 1.5, "--every", "1/4"]
    found = cli(*arguments, "--json", "--csv", tmp_path / "run.csv").json
    susceptible = sir_by_scipy(104, 1e-3, found["times"])[0]
    np.testing.assert_allclose(found["times"], [0.5, 0.75, 1, 1.25, 1.5])
    np.testing.assert_allclose(found["states"]["S"], susceptible, rtol=1e-8)
    np.testing.assert_allclose(found["cases"], -np.diff(susceptible), rtol=1e-8)
    text = (tmp_path / "run.csv").read_text()
    assert text == cli(*arguments, "--csv", "-").out
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [float(row["cases"]) for row in rows[1:]] == found["cases"]
    assert cli(*arguments).out.split()[:5] == ["t", "S", "I", "R", "cases"]


def test_simulate_spares_the_model_file(cli, tmp_path):
    path, text = tmp_path / "mine.toml", cli("models", "sir").out
    path.write_text(text, encoding="utf-8")
    assert cli("simulate", path, "--csv", path).status == 2
    assert path.read_text(encoding="utf-8") == text


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("r0 sri", "did you mean 'sir'?"),
        ("r0 absent.toml", "absent.toml: no such file"),
        ("r0 sir --set gama=3", "did you mean 'gamma'?"),
        ("r0 sir --set gamma", "write NAME=VALUE"),
        ("r0 sir --set gamma=nan", "--set gamma: 'nan' is not a number"),
        ("r0 sir --set gamma=exit(1)", "'exit' is not a function"),
        ("r0 sir --set gamma=-1", '"I -> R" is negative'),
        ("r0 sir --set i=2", "[initial] S is negative"),
        ("r0 sir --set beta.mean 3", "see `seasonal-jax r0 --help`"),
        ("r0 sir --set beta.amplitude=1.5", "amplitude cannot exceed 1"),
        ("r0 measles --set beta.breaks.1=0.5", "breaks are out of order"),
        ("r0 sir --method fourrier", "did you mean 'fourier'?"),
        ("r0 sir --rtol 0", "rtol must be a number between 0 and 1"),
        ("r0 sir --plot figure.txt", "end the name with one of .png"),
        ("r0 sir --plot absent/figure.png", "a folder that exists"),
        ("final-size measles", "replenishes the susceptible hosts"),
        ("final-size measles", "--until TIME"),
        ("final-size sis-fixed-period", "--until TIME"),
        ("final-size sir --population 0", "--population must be above 0"),
        ("simulate sir --until 0.1", "after the model's start at 0.5"),
        ("simulate sir --until 2025-01-01", "not a date"),
        ("simulate sir --until 1e9", "limit of 100,000 periods"),
        ("simulate sir --every 0", "give a time above 0"),
        ("simulate sir --every 1e-9", "more than 1,000,000 rows"),
        ("simulate sir --csv - --json", "both print the rows"),
        ("models --set i=0", "without a MODEL"),
        ("r0-from-growth sir --at 0", "one of --rate and --doubling-time"),
        ("r0-from-growth sir --at 10/2/2025 --rate 1", "is not a date"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(cli, command, message):
    outcome = cli(*shlex.split(command))
    assert (outcome.status, outcome.out) == (2, "")
    assert outcome.err.startswith("error: ")
    assert outcome.err.count("\n") == 1
    assert message in outcome.err


def test_an_r0_that_suggests_a_missing_division_is_questioned(cli):
    assert "very large" in cli("r0", "sir", "--set", "beta.mean=1e8").err
    assert "very large" not in cli("r0", "sir").err
