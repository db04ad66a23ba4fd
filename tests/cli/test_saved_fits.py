import dataclasses
import json
import shutil
from html.parser import HTMLParser

import pandas as pd
import pytest
from posterior_toys import GROWTH, TOWNS

import seasonal_jax as sj


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_a_fit_is_saved_with_its_command_and_shown_again(cli, tmp_path):
    model, data, saved, page = (tmp_path / x for x in ("m.toml", "a b.csv", "f.json", "f.html"))
    model.write_text("\n".join(json.loads(GROWTH.read_text())["model"]["file"]))
    sj.load_fit(GROWTH).table.drop(columns="fitted").to_csv(data, index=False)
    options = ["--free", "beta,introduced", "--likelihood", "poisson", "--json"]
    first = cli("fit", model, data, *options, "--save", saved, "--report", page).json
    model.unlink()
    assert cli("report", saved, "--json").json == first
    command = sj.load_fit(saved).command
    assert command.startswith("seasonal-jax fit ")
    assert "a b.csv' --free beta,introduced" in command
    assert command in Page(page).text


def test_the_report_stands_alone_and_escapes_names(tmp_path):
    hostile = "</pre><script>alert(1)</script> $\\bad$"
    fit = dataclasses.replace(sj.load_fit(TOWNS), warnings=(hostile,), command=hostile)
    sj.write_report(fit, tmp_path / "fit.html")
    page = Page(tmp_path / "fit.html")
    assert not page.tags & {"script", "b", "link"}
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"]
    assert page.text.count(hostile) == 2
    for name, found in fit.parameters.items():
        assert name + "{}{} to {}".format(*found._texts()) in page.text


def test_forecast(cli, tmp_path):
    table, page = tmp_path / "rows.csv", tmp_path / "rows.html"
    changes = ["--change", "25:beta*=1/2", "--change", "17: beta = 0.5"]
    outputs = ["--csv", table, "--report", page, "--json"]
    found = cli("forecast", GROWTH, "--until", 30, "--draws", 200, *changes, *outputs).json
    same = [sj.Change(25, scale={"beta": 0.5}), sj.Change(17, values={"beta": 0.5})]
    expected = sj.forecast(sj.load_fit(GROWTH), 30, same, draws=200).table
    assert [row["high"] for row in found["rows"]] == expected["high"].tolist()
    pd.testing.assert_frame_equal(pd.read_csv(table), expected, check_dtype=False)
    assert [row["scenario"] for row in found["totals"]] == ["unchanged", "changed", "averted"]
    assert len(Page(page).sources) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["forecast", "fit.csv", "--change", "beta=1"], "write DATE:NAME=VALUE"),
        (["forecast", "fit.csv", "--change", "21:beta*=-1"], "0 or more"),
        (["forecast", "fit.csv", "--csv", "./fit.csv"], "the command uses that file"),
        (["posterior", "fit.csv", "--prior", "normal(0, 1)"], "give each name once"),
        (["posterior", "fit.csv", "--save", "draws.json"], "end the name with .nc"),
        (["report", "fit.csv", "--report", "nowhere/fit.html"], "folder that exists"),
        (["report", "missing.json"], "missing.json: cannot be read"),
    ],
)
def test_refusals(cli, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(GROWTH, "fit.csv")
    outcome = cli(*arguments)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert message in outcome.err
