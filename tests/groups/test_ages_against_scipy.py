"""The reference model by age, without its pulse, against its equations written out for SciPy."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import seasonal_jax as sj

N = np.array([10_000, 40_000, 150_000, 600_000])
AGEING = np.array([1 / 365, 1 / 1460, 1 / 5475, 0])
DYING = np.array([0, 0, 0, 1 / 21900])
DEMOGRAPHY = np.diag(AGEING[:-1], -1) - np.diag(AGEING + DYING)
CONTACT = np.loadtxt(
    Path(__file__).parents[1] / "reference/groups/contacts.csv",
    delimiter=",",
    skiprows=1,
    usecols=range(1, 5),
)
EXITS = np.array([3 / 4] * 3 + [2 / 8] * 2)[:, None]


@pytest.fixture(scope="module")
def model(reference, tmp_path_factory):
    folder = shutil.copytree(reference / "groups", tmp_path_factory.mktemp("ages") / "model")
    path = folder / "rsv_ages.toml"
    path.write_text(path.read_text().partition("[pulses]")[0])
    return sj.load(path)


def force(t, infected, contact=CONTACT):
    return (
        0.025
        * (1 + 0.25 * np.cos(2 * np.pi * (t / 365 - 0.02)))
        * (infected[..., 3:, :].sum(-2) / N)
        @ contact.T
    )


def progress(new, infected):
    leaving = EXITS * infected
    arriving = np.concatenate([new[..., None, :], leaving[..., :-1, :]], axis=-2)
    return arriving - leaving + infected @ DEMOGRAPHY.T


def log_multiplier(r0, contact=CONTACT):
    def field(t, flat):
        x = flat.reshape(20, 5, 4)
        return progress(N * force(t, x, contact) / r0, x).ravel()

    run = solve_ivp(field, (0, 365), np.eye(20).ravel(), "DOP853", rtol=1e-11, atol=1e-14)
    return np.log(np.linalg.eigvals(run.y[:, -1].reshape(20, 20)).real.max())


def test_a_run(model):
    def field(t, flat):
        y = flat.reshape(8, 4)
        (S, R, _), infected = y[:3], y[3:]
        new = S * force(t, infected)
        susceptible = DEMOGRAPHY @ S - new + R / 300 + [10_000 / 365, 0, 0, 0]
        recovered = DEMOGRAPHY @ R + infected[-1] / 4 - R / 300
        return np.vstack([susceptible, recovered, new, progress(new, infected)]).ravel()

    first = np.zeros((8, 4))
    first[0], first[6] = N - 10, 10
    y = solve_ivp(field, (0, 730), first.ravel(), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    y, run = y.reshape(8, 4), sj.simulate(model, [0, 730])
    assert_allclose(run.cases_by_group[0], y[2], rtol=1e-8)
    assert_allclose(run.cases[0], y[2].sum(), rtol=1e-8)
    wanted = {"S": y[0], "E": y[3:6].sum(0), "I": y[6:].sum(0), "R": y[1]}
    table = run.to_xarray()
    assert table["age"].values.tolist() == ["under 1", "1-4", "5-19", "20+"]
    for name, sizes in wanted.items():
        assert_allclose(table[name].sel(time=730), sizes, rtol=1e-8)
    assert table["cases_by_group"].sel(age="1-4")[1] == run.cases_by_group[0, 1]


@pytest.mark.exhaustive
def test_slow_ageing_reaches_its_disease_free_cycle_and_r0(model):
    far = model.replace({"ageing.5-19": 1 / 9000, "dying.20+": 1 / 30_000})
    sizes = sj.disease_free(far).states["S"]
    assert_allclose(sizes[50], 10_000 / 365 * np.array([365, 1460, 9000, 30_000]), rtol=1e-8)
    r0 = float(sj.r0(model))
    slope = (log_multiplier(r0 * 1.001) - log_multiplier(r0 / 1.001)) / 0.002
    assert abs(log_multiplier(r0) / slope) < 1e-8
