import numpy as np
import pandas as pd
import pytest
from fit_toys import PEOPLE, scattered, sir, table, weekly_cases

import seasonal_jax as sj


def test_rt_is_drawn_with_its_band_and_threshold():
    dates = pd.date_range("2024-01-01", periods=3, name="date")
    one = pd.DataFrame({"value": [1.2, 1.0, 0.9], "low": 0.8, "high": 1.4}, dates)
    both = pd.concat({"north": one, "south": 2 * one}, names=["series"])
    median, threshold = sj.plot.rt(both, series="south").lines
    assert median.get_ydata().tolist() == [2.4, 2.0, 1.8] and threshold.get_ydata() == [1, 1]
    with pytest.raises(sj.InputError, match="one of north, south"):
        sj.plot.rt(both)


@pytest.mark.exhaustive
def test_a_state_is_drawn_by_name():
    cases, values = table(scattered(weekly_cases())), {"population": PEOPLE}
    fit = sj.fit(sir(), cases, ["gamma"], values=values, starts=1, intervals=False)
    line = sj.plot.fitted_state(fit, "I").lines[0]
    np.testing.assert_array_equal(line.get_ydata(), fit.states["I"]["value"])
    with pytest.raises(sj.InputError, match="no compartment or noisy parameter 'E'"):
        sj.plot.fitted_state(fit, "E")
