"""Forecasts of fits with known draws, against closed forms."""

import dataclasses
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxmort as jm
from jaxmort.forecasting.fitted import fitted_rates
from jaxmort.forecasting.summaries import summarise
from jaxmort.runtime.compilation import Stopwatch

AHEAD = np.arange(1, 21)
DRIFTS = 30 * stats.norm(-0.02, 0.01).ppf((np.arange(2000) + 0.5) / 2000)


def gompertz(ages, years):
    return np.exp(-10 + 0.09 * np.asarray(ages)[:, None] - 0.02 * (np.asarray(years) - 2005.5))


@pytest.fixture(scope="module")
def uncertain(lee_carter_fit):
    return lee_carter_fit(kappa_drift=DRIFTS)


@pytest.fixture(scope="module")
def future(uncertain):
    return jm.forecast(uncertain, 20)


def test_rates_are_labelled(future):
    assert future.rates.dims == ("draw", "age", "year")
    assert future.rates.shape == (2000, 30, 20)
    np.testing.assert_array_equal(future.rates["year"], 2011 + AHEAD)
    assert future.rates.attrs["sex"] == "female"
    assert "2012-2031" in repr(future)


@pytest.mark.parametrize(
    ("uncertainty", "parameters", "shocks"), [("both", 1, 1), ("shocks", 0, 1), ("parameters", 1, 0)]
)
def test_log_rates_have_the_moments_of_a_random_walk(uncertain, uncertainty, parameters, shocks):
    rates = jm.forecast(uncertain, 20, uncertainty=uncertainty).rates
    errors = np.log(rates / gompertz(rates["age"], rates["year"])).sel(age=70).values
    variance = parameters * (0.01 * AHEAD) ** 2 + shocks * (0.03**2 * AHEAD + special.polygamma(1, 400))
    mean = shocks * (special.digamma(400) - np.log(400))
    assert np.all(np.abs(errors.mean(axis=0) - mean) < 4 * np.sqrt(variance / 2000))
    np.testing.assert_allclose(errors.var(axis=0), variance, rtol=4 * np.sqrt(2 / 2000))


def test_parameters_alone_give_each_draw_its_expected_path(uncertain):
    rates = jm.forecast(uncertain, 20, uncertainty="parameters").rates
    np.testing.assert_allclose(rates[:, 0], gompertz([60], [2011]) * np.exp(DRIFTS[:, None] / 30 * AHEAD), rtol=1e-12)


def test_cells_are_independent_gamma_around_the_indexes(future):
    kappa = future.indexes["kappa"]
    np.testing.assert_array_equal(kappa["year"], np.arange(2000, 2032))
    noise = (future.rates / np.exp(-10 + 0.09 * future.rates["age"] + kappa / 30)).values
    assert stats.kstest(noise[::10].ravel(), stats.gamma(400, scale=1 / 400).cdf).pvalue > 1e-3
    # Neighbouring cells, and the same cell of the next tile and of the next bundle.
    for one, other in [(noise[:, 1:], noise[:, :-1]), (noise[..., 10:], noise[..., :10]), (noise[250:], noise[:-250])]:
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 4 / np.sqrt(one.size)


def test_one_seed_gives_one_result_whatever_the_horizon(uncertain, future):
    clock = Stopwatch()
    with clock.phase("all"):
        xr.testing.assert_identical(jm.forecast(uncertain, 7).rates, future.rates[..., :7])
        assert jm.forecast(uncertain, 33, draws=251).rates.shape == (251, 30, 33)
    assert "compile" not in clock.seconds
    assert not np.any(jm.forecast(uncertain, 7, seed=1).rates == future.rates[..., :7])


def test_fitted_rates(uncertain, future):
    np.testing.assert_allclose(future.fitted[-1], gompertz(range(60, 90), range(2000, 2012)), rtol=1e-12)
    xr.testing.assert_identical(fitted_rates(uncertain), future.fitted)


def test_wide_periods_count_the_horizon_and_the_shocks_in_years(lee_carter_fit, population):
    fit = lee_carter_fit(population(years=range(1960, 2020, 5)))
    future = jm.forecast(fit, 12)
    np.testing.assert_array_equal(future.rates["year"], [2020, 2025, 2030])
    steps = future.indexes["kappa"].diff("year").values[:, -3:] / 30
    assert stats.kstest(steps.ravel(), stats.norm(-0.1, 0.03 * np.sqrt(5)).cdf).pvalue > 1e-3
    np.testing.assert_allclose(jm.forecast(fit, 12, uncertainty="parameters").improvement(), -np.expm1(-0.02))


def test_observed_jump_off_starts_from_the_last_year_with_data(lee_carter_fit, population):
    data = population()
    deaths = data.deaths * np.linspace(0.8, 1.2, 30)[:, None]
    deaths[3] = 0
    fit = lee_carter_fit(dataclasses.replace(data, deaths=deaths).excluding([2010, 2011]))
    with pytest.warns(jm.DataWarning, match=r"2009 is zero or missing at 1 of the ages \(63\)"):
        future = jm.forecast(fit, 5, uncertainty="parameters", jump_off="observed")
    ratio = np.where(data.ages == 63, 1, np.linspace(0.8, 1.2, 30))
    np.testing.assert_allclose(future.rates[0], ratio[:, None] * gompertz(data.ages, range(2012, 2017)), rtol=1e-10)
    np.testing.assert_allclose(future.improvement(), -np.expm1(-0.02))


def test_an_average_mixes_its_members_by_weight(lee_carter_fit):
    steady, falling = lee_carter_fit(fixed={"kappa_drift": 0.0}), lee_carter_fit()
    average = SimpleNamespace(members=((0.25, steady), (0.0, steady), (0.75, falling)), data=steady.data)
    future = jm.forecast(average, 3, draws=400, uncertainty="parameters")
    level = np.isclose(future.rates[:, 0, 0], future.rates[:, 0, 2])
    assert level.sum() == 100
    assert level[:40].sum() == 10
    np.testing.assert_array_equal(future.indexes["kappa_0"].notnull().all("year"), level)
    value = jm.annuity(future, 70, term=8).values
    assert value[level].max() < value[~level].min()


def test_an_unconverged_fit_warns(uncertain):
    with pytest.warns(jm.ConvergenceWarning, match="has not converged"):
        jm.forecast(jm.Fit(uncertain.model, uncertain.data, uncertain.posterior.isel(draw=slice(50))), 1)


def test_deaths_add_poisson_noise(future):
    exposures = np.linspace(1e3, 1e4, 30)
    deaths = future.deaths(exposures)
    mean = future.rates.values * exposures[:, None]
    residuals = (deaths.values - mean) / np.sqrt(mean)
    assert abs(residuals.mean()) < 4 / np.sqrt(mean.size)
    assert abs(residuals.var() - 1) < 4 * np.sqrt(3 / mean.size)
    assert np.all(deaths % 1 == 0)
    xr.testing.assert_identical(future.deaths(np.tile(exposures[:, None], 20)), deaths)


def test_labelled_exposures_choose_the_cells(future, population):
    deaths = future.deaths(population(years=range(2005, 2015)).excluding(2013))
    np.testing.assert_array_equal(deaths["year"], [2012, 2013, 2014])
    np.testing.assert_array_equal(deaths.isnull().any(("draw", "age")), [False, True, False])
    by_year = xr.DataArray([[0.0, 1e6]], {"year": [2020], "age": [71, 70]})
    assert (future.deaths(by_year)[0, :, 0] > 0).values.tolist() == [True, False]


@pytest.mark.parametrize(
    ("exposures", "message"),
    [
        (np.ones(7), "30 x 20"),
        (-1.0, "negative"),
        (xr.DataArray([1.0], {"year": [1990]}), "for years 1990, but the forecast is for 2012-2031"),
        (xr.DataArray([1.0], {"sex": ["male"]}), "dimension 'sex'"),
    ],
)
def test_unusable_exposures(future, exposures, message):
    with pytest.raises(jm.InputError, match=message):
        future.deaths(exposures)


def test_summary_is_the_forecast_file(future):
    table = future.summary()
    assert list(table) == ["year", "age", "mean", "q2.5", "q10", "q50", "q90", "q97.5"]
    row, draws = table.query("year == 2020 and age == 75").iloc[0], future.rates.sel(year=2020, age=75)
    np.testing.assert_allclose(row[["mean", "q10"]], [draws.mean(), np.quantile(draws, 0.1)])
    with pytest.raises(jm.InputError, match="between 0 and 1"):
        future.summary([5, 95])


@given(st.integers(1, 40), st.floats(0, 1))
def test_quantiles_are_those_of_numpy(count, level):
    draws = xr.DataArray(np.random.default_rng(count).normal(size=(count, 3)), dims=("draw", "age"))
    found = summarise(draws, ("age",), level).iloc[:, -1]
    np.testing.assert_allclose(found, np.quantile(draws, level, axis=0), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon must be 1 or more"),
        ({"horizon": 2.5}, "whole number"),
        ({"horizon": 10**6}, "above the limit"),
        ({"horizon": 500, "draws": 10**6}, "draws x ages x years"),
        ({"seed": -1}, "seed must be 0 or more"),
        ({"uncertainty": "parameter"}, "Did you mean 'parameters'"),
        ({"jump_off": "actual"}, "fitted, observed"),
    ],
)
def test_bad_options(uncertain, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.forecast(uncertain, **options)


def test_data_are_not_a_fit(population):
    with pytest.raises(jm.InputError, match="needs a fit, not a Population"):
        jm.forecast(population())


def test_paths_that_are_not_numbers_are_refused(lee_carter_fit):
    with pytest.raises(jm.InputError, match="1 of 2 paths hold rates that are not numbers"):
        jm.forecast(lee_carter_fit(kappa_drift=np.array([0, np.nan])), 1, draws=2)


def test_exposures_are_read_from_an_hmd_file(future, data_dir):
    deaths, exposures = (data_dir / "hmd" / f"USA.{name}_1x1.txt" for name in ("Deaths", "Exposures"))
    xr.testing.assert_identical(future.deaths(exposures), future.deaths(jm.read(deaths, sex="female")))


@pytest.mark.parametrize(
    ("jump_off", "years"), [(2005, [2005]), ("2009-2011", [2009, 2010, 2011]), ((2003, 2005), [2003, 2004, 2005])]
)
def test_a_jump_off_from_chosen_years_passes_through_their_mean_rate(lee_carter_fit, population, jump_off, years):
    data = population()
    data = replace(data, deaths=data.deaths * np.random.default_rng(0).uniform(0.8, 1.2, data.shape))
    fit, columns = lee_carter_fit(data), np.isin(data.years, years)
    plain, moved = (jm.forecast(fit, 3, draws=4, jump_off=each) for each in ("fitted", jump_off))
    ratio = data.rates[:, columns].mean(axis=1) / plain.fitted.values[0][:, columns].mean(axis=1)
    np.testing.assert_allclose(moved.rates / plain.rates, np.broadcast_to(ratio[:, None], plain.rates.shape))
    with pytest.raises(jm.InputError, match="cannot jump off from 2012: the fit has data for 2000-2011"):
        jm.forecast(fit, jump_off="2011-2012")
