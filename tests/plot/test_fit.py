import numpy as np
import pytest
from fit_toys import PEOPLE, scattered, sir, table, weekly_cases

import seasonal_jax as sj


@pytest.mark.filterwarnings("ignore::seasonal_jax.ModelWarning")
def test_the_figures_hold_the_counts_the_fitted_means_and_the_season():
    counts, free = scattered(0.4 * weekly_cases()), ["beta.mean", "beta.amplitude", "reporting"]
    fit = sj.fit(sir(), table(counts), free, values={"population": PEOPLE}, intervals=False)
    ax = sj.plot.fitted_curve(fit)
    assert ax.get_ylabel() == "cases per week"
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_array_equal(lines["data"], counts)
    np.testing.assert_array_equal(lines["fitted mean"], fit.table["fitted"])
    season = sj.plot.fitted_seasons(fit).lines[0].get_ydata()
    assert season.max() == pytest.approx(1 + fit.parameters["beta.amplitude"].value)
    with pytest.raises(sj.InputError, match="no series 'north'"):
        sj.plot.fitted_curve(fit, series="north")
