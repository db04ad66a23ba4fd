import pytest

import seasonal_jax as sj
from seasonal_jax.catalog.load import CATALOG


def test_every_model_is_listed_with_its_source(cli):
    rows = cli("models", "--json").json["models"]
    assert [row["name"] for row in rows] == list(CATALOG)
    assert all(row["source"] for row in rows)
    assert [line.split()[0] for line in cli("models").out.splitlines()[1:]] == list(CATALOG)


@pytest.mark.parametrize("name", CATALOG)
def test_what_is_shown_loads_as_a_file(cli, written, name):
    shown, model = written(cli("models", name).out), sj.load(name)
    assert {key: p.tolist() for key, p in shown.parameters.items()} == {
        key: p.tolist() for key, p in model.parameters.items()
    }


def test_set_takes_arithmetic_lists_and_seasons(cli, tmp_path):
    changes = ["gamma=365/7", "beta={breaks=[0, 0.5], levels=[1, 2]}", "beta.levels=[3, 4]"]
    changes += ["beta.levels[1]=5", "i.amplitude=0.1"]
    figure = tmp_path / "seasons.png"
    shown = cli("models", "sir", *(f"--set={c}" for c in changes), "--json", "--plot", figure).json
    assert shown["parameters"]["gamma"] == 365 / 7
    assert shown["parameters"]["beta.levels"] == [3, 5]
    assert shown["parameters"]["i.mean"] == 1e-3
    assert shown["flows"][0] == {"kind": "infection", "arrow": "S -> I", "rate": "beta * S * I"}
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_a_season_is_read_from_a_file(cli, tmp_path):
    (tmp_path / "contact.csv").write_text("time,contact\n0,90\n0.25,120\n0.5,100\n0.75,80\n")
    shown = cli("models", "sir", "--season", f"beta={tmp_path / 'contact.csv'}", "--json").json
    assert shown["parameters"]["beta.values"] == [90, 120, 100, 80]


@pytest.mark.parametrize(
    ("change", "warning"),
    [("vectors.amplitude=0.95", "negative emergence"), ("vectors.peak=30", "30 means 0")],
)
def test_doubtful_values_get_a_warning(cli, change, warning):
    outcome = cli("models", "chikungunya", "--set", change)
    assert outcome.status == 0
    assert outcome.err.startswith("warning: ")
    assert warning in outcome.err
