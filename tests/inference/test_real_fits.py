"""The fits of docs/real-fits.md, from their default starts."""

from pathlib import Path

import numpy as np
import pytest

import seasonal_jax as sj

REUNION = "vectors.mean,vectors.amplitude,vectors.peak,introduced,reporting"


@pytest.fixture
def reunion(cli, reference, shared_data):
    files = (reference / "models" / "chikungunya.toml", shared_data / "reunion_chik_2024-25.csv")
    return lambda free: cli("fit", *files, "--set", "P=880000", "--free", free, "--json").json


@pytest.mark.slow
def test_reunion_reaches_the_optimum_of_differential_evolution(reunion):
    result = reunion(REUNION)
    assert result["converged"]
    assert result["log_likelihood"] == pytest.approx(-172.746, abs=1e-3)
    found = [estimate["value"] for estimate in result["parameters"].values()]
    np.testing.assert_allclose(found, [423050, 0.7630, 0.1904, 100.9, 0.05957, 30.6], rtol=2e-3)
    assert result["r0"]["value"] == pytest.approx(4.671, abs=1e-3)
    assert result["final_size"]["value"] == pytest.approx(0.996, abs=5e-4)
    assert any("infecting nearly everyone" in text for text in result["warnings"])
    assert not any("identifiable" in text for text in result["warnings"])


@pytest.mark.exhaustive
def test_reunion_with_a_free_population_names_what_is_not_identifiable(reunion):
    result = reunion(REUNION + ",P")
    wanted = "vectors.mean, introduced, reporting and P are not separately identifiable"
    assert any(text.startswith(wanted) for text in result["warnings"])
    assert result["parameters"]["P"]["high"] is None
    assert [result["r0"][end] for end in ("low", "high")] == pytest.approx([3.49, 5.80], abs=0.02)


@pytest.mark.exhaustive
def test_london_measles_comes_every_other_year(shared_data):
    model = sj.load(Path(__file__).parents[2] / "examples" / "london_measles.toml")
    years = {"since": "1950-01-01", "until": "1963-12-31"}
    cases = sj.read_cases(shared_data / "ew_measles_weekly_1944-65.csv", column="London", **years)
    free = "contact,holiday,susceptible,infectious,reporting"
    with pytest.warns(sj.ModelWarning):
        result = sj.fit(model, cases, free, observe="E -> I", intervals=False)
    assert result.converged
    rows = result.table[result.table["start"].dt.month <= 4]
    springs = rows.groupby(rows["start"].dt.year)[["cases", "fitted"]].sum().to_numpy()
    assert (springs[1::2] > 3 * springs[::2]).all()
    assert result.final_size is None
