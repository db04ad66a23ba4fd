"""Labels in the commands' output, and fits to counts by age."""

import csv
import io
import json
import runpy
from pathlib import Path

import pandas as pd
import pytest

import seasonal_jax as sj
from seasonal_jax.inference.likelihood.by_group import observing_groups, read_groups

AGES = ["under 1", "1-4", "5-17", "18+"]


def test_a_run_is_written_and_drawn_by_group(cli, tmp_path):
    arguments = [
        "simulate",
        "sir-patches",
        "--until",
        70,
        "--every",
        35,
        "--set",
        "introduced.south=5",
    ]
    first, _, last = csv.DictReader(io.StringIO(cli(*arguments, "--csv", "-").out))
    assert (first["I"], first["I[south]"], first["cases[north]"]) == ("15.0", "5.0", "")
    shown = cli(*arguments, "--json", "--plot", tmp_path / "run.png").json
    assert shown["labels"] == {"patch": ["north", "centre", "south"]}
    assert shown["axes"]["I"] == ["patch"]
    assert shown["cases_by_group"][1][1] == float(last["cases[centre]"])
    assert sum(shown["cases_by_group"][1]) == pytest.approx(float(last["cases"]))


def test_a_command_does_not_write_over_a_models_table(cli, reference, tmp_path):
    text = (reference / "groups" / "rsv_ages.toml").read_text().partition("[pulses]")[0]
    (tmp_path / "m.toml").write_text(text)
    table = tmp_path / "contacts.csv"
    table.write_bytes((reference / "groups" / "contacts.csv").read_bytes())
    outcome = cli("simulate", tmp_path / "m.toml", "--csv", table)
    assert (outcome.status, "the model reads that file" in outcome.err) == (2, True)


@pytest.mark.parametrize(
    "text",
    [
        "week,Age group,n\n" + "".join(
            f"2020-01-{day},{age},{10 * k + day}\n"
            for day in (13, 20, 27)
            for k, age in [(3, "18 +"), (0, "Under 1"), (2, "05-17"), (1, "1 to 4"), (9, "Total")]
        ),
        "date,18+,under 1,5-17,1-4\n" + "".join(
            f"2020-01-{day},{30 + day},{day},{20 + day},{10 + day}\n" for day in (13, 20, 27)
        ),
        "date,age_under_1,age_1_4,age_5_17,age_18+,total\n" + "".join(
            f"2020-01-{day},{day},{10 + day},{20 + day},{30 + day},99\n" for day in (13, 20, 27)
        ),
        "age,2020-01-13,2020-01-20,2020-01-27\n" + "".join(
            f"{age},{10 * k + 13},{10 * k + 20},{10 * k + 27}\n" for k, age in enumerate(AGES)
        ),
    ],
    ids=["long", "wide", "prefixed", "dates across"],
)  # fmt: skip
def test_series_are_matched_to_labels(tmp_path, text):
    (tmp_path / "counts.csv").write_text(text)
    tables = read_groups(sj.load("rsv-ages"), tmp_path / "counts.csv", "age")
    assert {name: x["cases"][0] for name, x in tables.items()} == dict(
        zip(AGES, [13, 23, 33, 43], strict=True)
    )


TWO_AXES = """period = 1
infected = ["I"]
groups.age.labels = ["0-4", "5+"]
groups.town.labels = ["St Ives", "Leeds"]
parameters.beta = { mean = 2, amplitude = 0.5, peak = { by = "town", values = [0.25, 0.5] } }
initial.I = 1
infections."-> I" = "beta * I"
"""


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("town,age,n", ["Leeds,5+,4", "Leeds,0-4,2", "St Ives,0-4,1", "St Ives,5+,3"]),
        ("town,0-4,5+", ["Leeds,2,4", "St Ives,1,3"]),
        ("0-4/St Ives,leeds_0_4,St Ives age 5+,5+ / Leeds,total", ["1,2,3,4,10"]),
    ],
)
def test_series_by_two_axes(written, tmp_path, header, rows):
    lines = [f"2020-01-{day},{row}" for day in (13, 20, 27) for row in rows]
    (tmp_path / "counts.csv").write_text("\n".join([f"date,{header}", *lines]))
    model = written(TWO_AXES)
    tables = read_groups(model, tmp_path / "counts.csv", "age,town")
    assert list(tables) == ["0-4/St Ives", "0-4/Leeds", "5+/St Ives", "5+/Leeds"]
    assert [table["cases"][0] for table in tables.values()] == [1, 2, 3, 4]
    assert observing_groups(model, dict.fromkeys(tables))["5+/Leeds"] == "cases[5+, Leeds]"


def test_a_heading_that_could_be_two_groups_is_refused(written):
    model = written(TWO_AXES.replace('"St Ives", "Leeds"', "1, 2").replace('"0-4", "5+"', "1, 2"))
    table = pd.DataFrame({"time": [0, 7], "1/2": [1, 2]})
    with pytest.raises(sj.InputError, match=r"'1/2' could be .* as in 'age 1/town 1'"):
        read_groups(model, table, "age,town")
    table = table.rename(columns={"1/2": "town 1/age 2"})
    assert list(read_groups(model, table, "age,town")) == ["2/1"]


def test_seasons_are_drawn_by_group(written):
    lines = sj.plot.seasons(written(TWO_AXES)).lines[:2]
    peaks = {line.get_label(): line.get_xdata()[line.get_ydata().argmax()] for line in lines}
    assert peaks == {"beta[St Ives]": 0.25, "beta[Leeds]": 0.5}


def test_labels_that_are_numbers_may_head_the_columns(written, tmp_path):
    model = written(
        f'period = 1\ninfected = ["I"]\n[groups.age]\nlabels = {list(range(8))}\n[initial]\nI = 1\n'
        '[infections]\n"-> I" = "I"'
    )
    rows = [
        f"2020-01-{day}," + ",".join(str(day + 3 * k) for k in range(8)) for day in (13, 20, 27)
    ]
    (tmp_path / "counts.csv").write_text("\n".join(["date,0,1,2,3,4,5,6,7", *rows]))
    assert read_groups(model, tmp_path / "counts.csv", "age")["5"]["cases"].tolist() == [28, 35, 42]


def test_counts_that_match_no_group_are_refused():
    model = sj.load("rsv-ages")
    table = pd.DataFrame({"time": [0, 0, 7, 7], "age": ["1-4", "65+"] * 2, "cases": [1, 2, 3, 4]})
    with pytest.raises(sj.InputError, match=r"'65\+' in 'age' is no label of age"):
        sj.log_likelihood(model, table, series="age")
    with pytest.raises(sj.InputError, match="the series 'old' is no group of the model"):
        observing_groups(model, {"1-4": None, "old": None})
    wanted = {"18+": "E -> I[18+] + R[18+] ->", "total": "E -> I + R ->"}
    assert observing_groups(model, dict.fromkeys(wanted, "E -> I + R ->")) == wanted


@pytest.mark.slow
def test_a_fit_by_age_recovers_its_parameters_and_reloads(cli, tmp_path):
    truth = runpy.run_path(Path(__file__).parents[2] / "examples" / "simulate_rsv_ages.py")
    wanted = truth["TRUTH"] | {f"reporting@{age}": x for age, x in truth["REPORTING"].items()}
    free = ["--free", "q,dispersion", "--separate", "reporting", "--set", "reporting=0.05"]
    saved = tmp_path / "fit.json"
    outcome = cli(
        "fit", "rsv-ages", "example:rsv-ages", "--series", "age", *free, "--starts", 2,
        "--no-intervals", "--json", "--save", saved,
    )  # fmt: skip
    assert "is simulated" in outcome.err
    stored = json.loads(saved.read_text())
    errors = dict(zip(stored["order"], stored["standard_errors"], strict=True))
    for name, value in wanted.items():
        assert abs(outcome.json["parameters"][name]["value"] - value) < 3 * errors[name] < value / 8
    assert stored["format"] == 2
    fit = sj.load_fit(saved)
    assert fit.model.get("contact.1-4.18+") == 6.2
    assert fit.series["1-4"].table["fitted"].sum() == pytest.approx(
        fit.series["1-4"].table["cases"].sum(), rel=0.05
    )
