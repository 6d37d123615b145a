import io
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxmort as jm
from jaxmort.report import checks, forecast_charts, plots, posterior_charts
from jaxmort.report.outlook import Outlook

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::jaxmort.errors.ConvergenceWarning", "ignore::jaxmort.errors.DataWarning"
)


def saved(fit):
    return replace(fit, run=fit.run | {"horizon": 8, "forecast": {"draws": 200, "seed": 3}})


@pytest.mark.parametrize(
    "name",
    sorted(
        set(plots.__all__) - {"backtest", "bench", "checks", "comparison", "impulse_responses", "overlay", "priors"}
    ),
)
def test_every_plot_is_a_figure_even_for_wild_draws(cases, name):
    figure = getattr(plots, name)(saved(cases["wild"]))
    assert isinstance(figure, Figure)
    assert all(np.isfinite([*axes.get_xlim(), *axes.get_ylim()]).all() for axes in figure.axes)
    assert figure.axes[0].has_data()


def test_a_fan_shows_the_forecast_and_the_data(fit, future):
    for source in (future, saved(fit)):
        figure = plots.fan(source, ages=70)
        median, observed, _ = figure.axes[0].lines
        np.testing.assert_allclose(median.get_ydata()[12:], future.rates.sel(age=70).median("draw"))
        np.testing.assert_allclose(observed.get_ydata(), fit.data.rates[10])
    figure.savefig(io.BytesIO(), format="pdf")
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_survival_agrees_with_the_life_table(fit, future):
    line = forecast_charts.survival(Outlook(future, fit)).legend["2000, fitted"]
    m = fit.data.rates[:, 0]
    # The table's q = m / (1 + m/2) differs from a constant force by m^3 / 12 an age.
    np.testing.assert_allclose(line.y, np.cumprod([1, *(1 - m / (1 + m / 2))]), atol=1e-3)
    assert list(line.x) == list(range(60, 91))


def test_residuals_find_a_planted_excess(fit, future):
    deaths = fit.data.deaths.copy()
    deaths[4, 9] *= 1.5
    planted = replace(future, data=replace(fit.data, deaths=deaths))
    expected = np.zeros(deaths.shape)
    expected[4, 9] = np.log(1.5)
    # The medians of 250 draws with sd 0.003 are within 0.001 of the truth.
    np.testing.assert_allclose(checks.residuals(Outlook(planted, fit)).panels[0].marks[0].values, expected, atol=1e-3)


def test_traces_start_with_the_entry_that_mixes_worst(fit):
    posterior = fit.posterior.copy(deep=True)
    posterior["kappa"].loc[{"chain": 2, "year": 2007}] += 1
    panel = posterior_charts.traces(replace(fit, posterior=posterior, groups={})).panels[0]
    assert panel.title == "kappa[2007]"
    assert np.mean(panel.marks[2].y) - np.mean(panel.marks[0].y) == pytest.approx(1, abs=0.01)


def test_of_many_columns_a_few_are_shown():
    draws = xr.DataArray(np.arange(66.0).reshape(1, 6, 11), {"group": np.arange(11) * 5}, ("draw", "year", "group"))
    shown = dict(forecast_charts.columns(draws, draws.values))
    assert list(shown) == ["[0]", "[10]", "[20]", "[30]", "[40]", "[50]"]
    np.testing.assert_array_equal(shown["[20]"], draws.sel(group=20))


def test_what_cannot_be_plotted_is_explained(fit, future, cases):
    for call, message in (
        (lambda: plots.fan(future, ages=[20]), "Choose among 60-89"),
        (lambda: plots.surface(fit.data), "Give a fit or a forecast"),
        (lambda: plots.traces(cases["average"]), "one of `members`"),
        (lambda: plots.life_expectancy(saved(cases["one age"])), "no old ages"),
    ):
        with pytest.raises(jm.InputError, match=message):
            call()
