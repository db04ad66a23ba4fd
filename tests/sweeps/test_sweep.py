import functools
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sweep_toys import GRID, MODEL, curve, expected_ratio, ratio

import seasonal_jax as sj
from seasonal_jax.numerics.status import Status
from seasonal_jax.sweeps import compiled_batch
from seasonal_jax.sweeps.chunks import Span, boxes
from seasonal_jax.sweeps.points import read_points


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 3), st.integers(1, 700))
def test_every_point_lands_under_its_labels(rows, columns, cores, chunk):
    grid = {"beta.mean": np.linspace(5, 1, rows), "gamma": np.geomspace(1, 9, columns)}
    table = sj.sweep(ratio, MODEL, grid, cores=cores, chunk=chunk)
    assert_allclose(table["ratio"], expected_ratio(grid), rtol=1e-14)
    assert_allclose(table["ratio_error"], 1e-12 * expected_ratio(grid), rtol=1e-14)
    assert_array_equal(table["gamma"], grid["gamma"])
    assert table["ratio"].dims == ("beta.mean", "gamma")
    assert table.attrs["failed"] == 0


def test_a_grid_of_many_calls():
    grid = {"beta.mean": np.linspace(1, 5, 701), "gamma": np.linspace(1, 2, 303)}
    assert_allclose(sj.sweep(ratio, MODEL, grid)["ratio"], expected_ratio(grid), rtol=1e-14)


@given(st.lists(st.integers(1, 7), max_size=4), st.integers(1, 200))
def test_boxes_cover_an_array_in_order(shape, most):
    numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    parts = [np.ravel(numbers[box]) for box in boxes(tuple(shape), most)]
    assert max(map(len, parts)) <= most
    assert_array_equal(np.concatenate(parts), numbers.ravel())


def test_rows_of_a_table_meet_the_whole_grid():
    rows = pd.DataFrame({"beta.mean": [1, 2, 4], "beta.amplitude": [0, 0.5, 1]}, index=[7, 3, 5])
    table = sj.sweep(ratio, MODEL, {"gamma": [1, 2]}, points=rows)
    assert table["ratio"].dims == ("point", "gamma")
    assert_allclose(table["ratio"], [[1, 0.5], [3, 1.5], [8, 4]])
    assert_array_equal(table["beta.mean"], [1, 2, 4])


def test_arrays_and_their_elements_can_be_swept():
    def total(model):
        return model.weights @ jnp.array([1, 10])

    assert_allclose(sj.sweep(total, MODEL, {"weights": [[1, 2], [3, 4]]})["total"], [21, 43])
    assert_allclose(sj.sweep(total, MODEL, {"weights[1]": [5, 6]})["total"], [51, 61])


def test_results_are_named_after_functions_or_keys():
    def summary(model):
        return {"fast": model.gamma > 1, "both": (model.gamma, 7)}

    table = sj.sweep([functools.partial(ratio), curve, summary], MODEL, {"gamma": [1, 2]})
    assert_allclose(table["ratio"], [4.5, 2.25])
    assert_allclose(table["curve"], [[0, 1, 2], [0, 2, 4]])
    assert_allclose([table["fast"], table["both_0"], table["both_1"]], [[0, 1], [1, 2], [7, 7]])
    assert "mine_fast" in sj.sweep({"mine": summary}, MODEL, {"gamma": [1]})


def test_gradients_match_closed_forms():
    table = sj.sweep([ratio, curve], MODEL, GRID, gradient=True)
    slopes = table["ratio_gradient"]
    assert_allclose(slopes.sel(parameter="beta.mean"), table["ratio"] / table["beta.mean"])
    assert_allclose(slopes.sel(parameter="gamma"), -table["ratio"] / table["gamma"])
    assert_allclose(table["curve_gradient"][4, 5], [[0, 0], [0, 1], [0, 2]])
    other = sj.sweep(ratio, MODEL, {"gamma": [1, 2]}, gradient="beta.amplitude")
    assert_allclose(other["ratio_gradient"], [[3], [1.5]])


def test_gradients_of_a_function_that_has_only_reverse_mode():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, slope: (3 * x**2 * slope,))
    table = sj.sweep(lambda model: cube(model.gamma), MODEL, {"gamma": [1, 2]}, gradient=True)
    assert_allclose(table["value_gradient"], [[3], [12]])


def test_failed_points_are_marked_counted_and_harm_no_other():
    grid = {"beta.amplitude": [0.5, 1.5], "gamma": [-1, 2, np.nan]}
    with pytest.warns(sj.ModelWarning) as heard:
        table = sj.sweep([ratio, lambda m: jnp.sqrt(m.gamma)], MODEL, grid, gradient=True)
    invalid = [Status.INVALID_MODEL]
    assert_array_equal(table["ratio_status"], [[Status.NO_CYCLE, 0, *invalid], invalid * 3])
    assert_array_equal(table["value_status"], [[Status.NOT_FINITE, 0, *invalid], invalid * 3])
    assert_allclose(table["ratio"], [[np.nan, 2.25, np.nan], [np.nan] * 3])
    assert table["ratio_gradient"].count() == table["value_gradient"].count() == 2
    assert table.attrs["failed"] == 5
    assert json.loads(table.attrs["failures"])["ratio"] == {"invalid_model": 4, "no_cycle": 1}
    assert any("4 of 6" in str(w.message) and "must be finite" in str(w.message) for w in heard)


@pytest.fixture
def compilations(monkeypatch):
    sj.sweep(ratio, MODEL, GRID)  # the first of a process also tries out the compiler's options
    sj.sweep(ratio, MODEL, {"gamma": [1]})
    seen, compile_ = [], jax.stages.Lowered.compile

    def counted(*arguments, **options):
        seen.append(1)
        return compile_(*arguments, **options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", counted)
    return seen


def test_one_trace_and_one_compilation_serve_other_grids_and_values(compilations):
    traces = []

    def watched(model):
        traces.append(1)
        return model.beta.mean * model.beta.amplitude

    sj.sweep(watched, MODEL, GRID, chunk=256)
    other = {"beta.mean": np.arange(500.0), "gamma": [1, 2]}
    table = sj.sweep(watched, MODEL.replace({"beta.amplitude": 0.25}), other)
    assert_allclose(table["watched"][:, 0], np.arange(500) / 4)
    assert len(traces) == len(compilations) == 1


def test_a_changed_global_is_never_served_from_the_cache(compilations):
    notebook = {"factor": 2}
    for factor in (2, 2, 3):
        notebook["factor"] = factor
        exec("def scaled(model): return factor * model.gamma", notebook)
        assert sj.sweep(notebook["scaled"], MODEL, {"gamma": [5]})["scaled"] == 5 * factor
    assert len(compilations) == 2


@pytest.mark.parametrize("cores", [1, 2])
def test_cores_is_the_number_of_threads_at_work(cores, monkeypatch):
    threads, together, call = set(), threading.Barrier(cores), compiled_batch.CompiledBatch.call

    def meeting(*arguments):
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            together.wait(60)
        return call(*arguments)

    monkeypatch.setattr(compiled_batch.CompiledBatch, "call", meeting)
    sj.sweep(ratio, MODEL, GRID, cores=cores, batch=128)
    assert len(threads) == cores


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.data())
def test_any_span_of_points_is_numbered_as_numpy_numbers_them(shape, data):
    grid = {f"x{k}": np.arange(2 * size).reshape(size, 2) for k, size in enumerate(shape)}
    points = read_points(grid, None)
    start = data.draw(st.integers(0, points.size - 1))
    span = Span(start, data.draw(st.integers(start + 1, points.size)))
    for name, places in zip(grid, np.unravel_index(np.arange(*span), shape), strict=True):
        assert_array_equal(points.at(span)[name], grid[name][places])


def test_the_bar_shows_the_time_left_on_request(capsys):
    sj.sweep(ratio, MODEL, GRID)
    assert capsys.readouterr() == ("", "")
    sj.sweep(ratio, MODEL, GRID, progress=True)
    out, err = capsys.readouterr()
    assert not out and "391/391" in err and "<00:00" in err


def test_replacing_a_season_by_a_constant_is_announced():
    with pytest.warns(sj.ModelWarning, match=r"replaces its Cosine.*beta\.mean"):
        assert sj.sweep(lambda model: model.beta, MODEL, {"beta": [4]})["value"] == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": None}, "give the values"),
        ({"grid": {}}, "empty"),
        ({"grid": [1, 2]}, "must map names"),
        ({"grid": {"gama": [1]}}, "did you mean 'gamma'"),
        ({"grid": {"gamma": 1}}, "list or array"),
        ({"grid": {"gamma": ["1"]}}, "list or array"),
        ({"grid": {"gamma": []}}, "empty"),
        ({"grid": {"gamma": [[1, 2]]}}, "one number"),
        ({"grid": {"weights": [1, 2]}}, r"weights\.0"),
        ({"grid": {"beta.mean": [1], "beta": [2]}}, "same parameter"),
        ({"grid": {"weights[0]": [1], "weights.0": [2]}}, "same parameter"),
        ({"points": {"gamma": [1]}}, "same parameter"),
        ({"points": {"start": [1], "period": [1, 2]}}, "differ in length"),
        ({"grid": dict.fromkeys(["gamma", "start", "period"], range(1, 10**4))}, "a store"),
        ({"grid": dict.fromkeys(["gamma", "start", "period"], range(10**5))}, "limits"),
        ({"functions": "r0"}, "must be a function"),
        ({"functions": []}, "no function"),
        ({"functions": [ratio, ratio]}, "two things"),
        ({"functions": {"gamma": ratio}}, "two things"),
        ({"functions": {"=A1": ratio}}, "cannot name"),
        ({"functions": lambda m: None}, "no number"),
        ({"functions": lambda m: 1j * m.gamma}, "complex"),
        ({"functions": lambda m: float(m.gamma)}, "plain number"),
        ({"functions": lambda m: np.exp(m.gamma)}, "plain number"),
        ({"model": "sir"}, "must be a model"),
        ({"gradient": ["weights"]}, "single numbers"),
        ({"cores": 0}, "cores must be"),
        ({"chunk": 1.5}, "chunk must be"),
        ({"store": "s3://bucket/table"}, "folder on disk"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(sj.InputError, match=message):
        sj.sweep(**{"functions": ratio, "model": MODEL, "grid": {"gamma": [1]}} | changes)


ON_THREE_DEVICES = """
import numpy as np, seasonal_jax as sj
from seasonal_jax.sweeps import compiled_batch
from sweep_toys import *
grid = {"beta.mean": np.linspace(1, 5, 301), "gamma": np.linspace(1, 2, 17)}
table = sj.sweep([ratio, curve], MODEL, grid)
np.testing.assert_allclose(table["ratio"], expected_ratio(grid), rtol=1e-14)
np.testing.assert_allclose(table["curve"][7, :, 2], 2 * grid["gamma"])
(program,) = compiled_batch._programs.values()
assert len(program.compile().output_shardings[0].device_set) == 3
# Loops whose length differs from one device to the next.
table = sj.sweep(sj.r0, sj.load("sir"), {"gamma": np.geomspace(5, 300, 50)})
np.testing.assert_allclose(table["r0"], 104 / table["gamma"], rtol=1e-8)
"""


@pytest.mark.slow
def test_several_devices_share_one_program():
    changes = {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    changes["PYTHONPATH"] = str(Path(__file__).parents[1])
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES], env=os.environ | changes, check=True)
