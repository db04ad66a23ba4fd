import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from posterior_toys import DRAWS, GAMMA, GROWTH, TOWNS

import seasonal_jax as sj
from seasonal_jax.catalog.load import CATALOG
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.storage import fit_schema_v1 as fit_format
from seasonal_jax.inference.storage import load_fit as loading
from seasonal_jax.inference.storage.codecs import read_model, write_model


def flattened(node, path=()):
    if not isinstance(node, dict | list):
        return {path: node}
    items = node.items() if isinstance(node, dict) else enumerate(node)
    return {k: x for key, item in items for k, x in flattened(item, (*path, key)).items()}


def edited(source, path, value):
    node = document = json.loads(source.read_text())
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    return json.dumps(document)


@pytest.mark.parametrize("path", [GROWTH, TOWNS])
def test_format_1_opens_whole(path, tmp_path):
    fit, stored = sj.load_fit(path), json.loads(path.read_text())
    assert list(fit.parameters) == stored["order"]
    estimates = {name: x["value"] for name, x in stored["parameters"].items()}
    assert fit.likelihood(estimates) == pytest.approx(stored["log_likelihood"], abs=1e-6)
    sj.save_fit(fit, tmp_path / "again.json")
    again = flattened(json.loads((tmp_path / "again.json").read_text()))
    assert again == {
        path: pytest.approx(x, rel=1e-12) if isinstance(x, float) else x
        for path, x in flattened(stored).items()
    }


def test_format_1_of_a_posterior_opens_whole(tmp_path):
    found = sj.load_posterior(DRAWS)
    assert repr(found.fit) == repr(sj.load_fit(GROWTH))
    assert found.draws.sizes == {"chain": 2, "draw": 20}
    assert found.parameters["beta"].value == pytest.approx(0.3146545498581266, rel=1e-12)
    assert found.r0.value == pytest.approx(found.parameters["beta"].value / GAMMA)
    assert (found.r_hat, found.divergences) == (pytest.approx(1.09555886), 0)
    assert "gamma(8, 2)" in repr(found)
    assert "chains disagree" in found.warnings[0]
    sj.save_posterior(found, tmp_path / "again.nc")
    assert sj.load_posterior(tmp_path / "again.nc")._tree.identical(found._tree)


@pytest.mark.parametrize(
    ("definition", "number"),
    [('a = "logistic(gamma)"', 2), ('a = "2 * step (1)"', 2), ('step = "exp(gamma)"', 1)],
)
def test_only_a_call_of_an_added_function_takes_format_2(definition, number, tmp_path):
    lines = [*json.loads(GROWTH.read_text())["model"]["file"], "[definitions]", definition]
    fit = loading.parse_fit(edited(GROWTH, ["model", "file"], lines))
    sj.save_fit(fit, tmp_path / "fit.json")
    sj.save_posterior(dataclasses.replace(sj.load_posterior(DRAWS), fit=fit), tmp_path / "draws.nc")
    assert json.loads((tmp_path / "fit.json").read_text())["format"] == number
    with xr.open_datatree(tmp_path / "draws.nc", engine="h5netcdf") as tree:
        assert tree.attrs["format"] == number
    for loaded in (
        sj.load_fit(tmp_path / "fit.json"),
        sj.load_posterior(tmp_path / "draws.nc").fit,
    ):
        assert definition in write_model(loaded.model).file


def test_a_newer_posterior_and_other_files_are_refused(tmp_path):
    newer = xr.DataTree(xr.Dataset(attrs={"kind": "seasonal-jax posterior", "format": 3}))
    newer.to_netcdf(tmp_path / "newer.nc", engine="h5netcdf")
    for path, message in [
        (tmp_path / "newer.nc", "has format 3.*upgrade"),
        (tmp_path / "absent.nc", r"absent\.nc: cannot be read \(No such file"),
        (GROWTH, "is not a saved posterior"),
        (None, "give the path of a file"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            sj.load_posterior(path)


def test_a_path_may_start_at_home_and_must_name_a_file(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    fit = sj.load_fit(GROWTH)
    sj.save_fit(fit, "~/fit.json")
    assert repr(sj.load_fit("~/fit.json")) == repr(sj.load_fit(tmp_path / "fit.json"))
    for path, message in [("", "is a folder or a device"), (None, "give the path of a file")]:
        with pytest.raises(sj.InputError, match=message):
            sj.save_fit(fit, path)


def test_a_loaded_fit_has_its_models_and_rows():
    fit = sj.load_fit(TOWNS)
    town = fit.series["São Paulo"]
    assert town.model.births.values.tolist() == [1, 3]
    assert town.model.gamma.levels.tolist() == [0.2, 0.25]
    assert town.model.introduced == fit.parameters["introduced@São Paulo"].value
    assert town.table["start"][0] == pd.Timestamp("2024-01-08")
    assert np.isnan(town.table["cases"][3])
    assert fit.likelihood.bounds["β.mean"] == (0.1, np.inf)


def test_the_format_has_a_place_for_every_field():
    """A new field of these classes must be saved too, with a default for older files."""

    def fields(kind):
        return {field.name for field in dataclasses.fields(kind)}

    def stored(*kinds):
        return {name for kind in kinds for name in kind.__struct_fields__}

    whole = stored(fit_format.StoredFit, fit_format.StoredRequest, fit_format.StoredSeries)
    assert fields(Specification) - whole == {"tables"}
    assert fields(sj.Fit) - whole == {"_request", "_answers", "_means", "_covariance", "_noises"}
    assert {"fitted", "predictive"} <= whole  # these hold `_means` and `_noises`
    assert fields(sj.Interval) == stored(fit_format.StoredInterval)
    assert fields(sj.Serosurvey) < stored(fit_format.StoredSurvey)


@pytest.mark.parametrize("name", CATALOG)
def test_catalog_models_are_saved_with_their_equations(name):
    model = sj.load(name)
    loaded = read_model(write_model(model), None)
    np.testing.assert_equal(loaded.parameters, model.parameters)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_another_tool_is_the_same_fit(encoding, tmp_path):
    document = json.loads(TOWNS.read_text()) | {"a later key": 1}
    text = json.dumps(document, sort_keys=True, ensure_ascii=False, indent=4)
    (tmp_path / "fit.json").write_text(text, encoding=encoding, newline="\r\n")
    fit, original = sj.load_fit(tmp_path / "fit.json"), sj.load_fit(TOWNS)
    assert repr(fit) == repr(original)
    np.testing.assert_array_equal(fit._covariance, original._covariance)


class Growth(sj.CompartmentModel):
    beta: float
    gamma: float
    introduced: float
    infected = ("I",)

    def initial(self):
        return {"I": self.introduced}

    def flows(self, t, y):
        return [
            sj.Infection("-> I", jnp.abs(self.beta) * y["I"]),
            sj.Transition("I ->", self.gamma * y["I"]),
        ]


class Slower(Growth):
    def initial(self):
        return {"I": self.introduced / 2}


def test_a_model_that_is_code_must_be_given_and_is_checked(tmp_path):
    fit, path = sj.load_fit(GROWTH), tmp_path / "fit.json"
    spec = dataclasses.replace(fit._request, model=Growth(0.3, 0.2, 5, period=365))
    sj.save_fit(dataclasses.replace(fit, _request=spec), path)
    with pytest.raises(sj.InputError, match=r"Growth, is Python code.*model="):
        sj.load_fit(path)
    loaded = sj.load_fit(path, model=Growth(9, 9, 9, period=1))
    assert type(loaded.model) is Growth
    assert loaded.model.parameters == fit.model.parameters
    with pytest.raises(sj.InputError, match="give the Growth that was fitted"):
        sj.load_fit(path, model=Slower(9, 9, 9, period=1))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["format"], 3, "has format 3.*upgrade"),
        (["notes", 0], "\ud800", "is damaged"),
        (["kind"], "other", "not a saved fit"),
        (["log_likelihood"], "-3,5", r"damaged.*\$.log_likelihood"),
        (["log_likelihood"], float("nan"), "NaN is not a finite number"),
        (["series", 0, "cases"], [1], "differ in length"),
        (["series", 0, "start", 0], "2024-02-30", "does not exist"),
        (["series", 0, "start", 0], "08/01/2024", "nor a date like"),
        (["request", "separate"], ["introduced", "N"], "not of its free parameters"),
        (["parameters", "β.mean", "value"], 0.01, "outside its bounds"),
        (["correlations"], [[1]], "do not match"),
        (["model", "values", "births", "kind"], "os.system", "kind must be one of"),
        (["model", "file", 1], "period = \"__import__('os').getpid()\"", "towns.toml: period"),
    ],
)
def test_damage_is_named(path, value, message):
    with pytest.raises(sj.InputError, match=message):
        loading.parse_fit(edited(TOWNS, path, value))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TOWNS.read_bytes()[:900], "not whole, valid JSON"),
        (b"\x80\x04\x95", "not whole, valid JSON"),
        (b"[" * 100_000, "nested too deeply"),
        (b'{"format": 1, "format": 1}', "there twice"),
        (b" " * (2**20 + 1), "limit of 1 MB"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_other_files_are_refused(content, message, tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "MAX_BYTES", 2**20)
    (tmp_path / "fit.json").write_bytes(content)
    with pytest.raises(sj.InputError, match=f"fit.json: .*{message}"):
        sj.load_fit(tmp_path / "fit.json")


PLACES = sorted(
    {path[:n] for path in flattened(json.loads(TOWNS.read_text())) for n in range(1, 6)}, key=str
)
ODDITIES = [None, True, -1, 0, 10**400, "", "inf", "x", "2024-13-01", "\ud800", [], [[1], 2], {}]


@settings(max_examples=40)
@given(st.sampled_from(PLACES), st.sampled_from(ODDITIES))
def test_no_edit_gives_a_traceback(path, value):
    try:
        fit = loading.parse_fit(edited(TOWNS, path, value))
    except sj.InputError:
        return
    assert b"log-likelihood" in repr(fit).encode()


def test_a_failed_save_leaves_the_old_file(tmp_path):
    fit, path = sj.load_fit(GROWTH), tmp_path / "fit.json"
    path.write_text("old")
    spec = dataclasses.replace(fit._request, values={"gamma": sj.Periodic(jnp.cos)})
    with pytest.raises(sj.InputError, match="cannot save the Periodic"):
        sj.save_fit(dataclasses.replace(fit, _request=spec), path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]
