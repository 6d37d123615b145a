"""Single ages and years add up to their groups, and come close to the truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmort as jm
from jaxmort.forecasting.ages import AgeGroups
from jaxmort.forecasting.ungrouping import split_ages, split_years

ABRIDGED = (0, 1, *range(5, 100, 5))


def grouped(single, firsts):
    """sum(d) / sum(L) in each group, with deaths in the middle of each year of age."""
    q = single / (1 + single / 2)
    deaths = q * np.cumprod([1, *(1 - q[:-1])])
    starts = np.subtract(firsts, firsts[0])
    return np.add.reduceat(deaths, starts) / np.add.reduceat(deaths / single, starts)


@given(st.sets(st.integers(1, 95), max_size=25), st.sampled_from([0, 0.1, 0.5]), st.integers(0, 100))
def test_single_ages_add_up_to_any_groups(inner, noise, seed):
    firsts = (0, *sorted(inner))
    truth = 0.02 * np.exp(-2.0 * np.arange(100)) + 2e-4 + np.exp(-10 + 0.09 * np.arange(100))
    rates = grouped(truth, firsts) * np.exp(noise * np.random.default_rng(seed).uniform(-1, 1, len(firsts)))
    np.testing.assert_allclose(grouped(split_ages(rates, AgeGroups(firsts, 100)), firsts), rates, rtol=1e-5)


def test_a_gompertz_line_is_recovered_and_an_open_group_stays():
    truth = np.exp(-11 + 0.11 * np.arange(60, 90))
    firsts = tuple(range(60, 90, 5))
    found = split_ages(np.append(grouped(truth, firsts), 0.3), AgeGroups((*firsts, 90), np.inf))
    # What is left is the slight bend of the standard schedule at these ages.
    np.testing.assert_allclose(found, [*truth, 0.3], rtol=3e-3)


@given(st.lists(st.floats(1e-4, 100), min_size=1, max_size=12), st.integers(1, 10))
def test_single_years_have_the_mean_of_their_period(values, period):
    single = split_years(np.array(values), period).reshape(-1, period)
    np.testing.assert_allclose(single.mean(axis=1), values, rtol=1e-12)


def test_a_steady_decline_is_recovered_and_a_crisis_stays_in_its_period():
    truth = np.exp(-0.02 * np.arange(30))
    np.testing.assert_allclose(split_years(truth.reshape(-1, 5).mean(axis=1), 5), truth, rtol=1e-6)
    calm = np.array([50, 50, 25, 50, 50.0])
    np.testing.assert_allclose(split_years(calm, 5), calm.repeat(5))


@pytest.mark.parametrize("sex", ["female", "male"])
def test_grouped_rates_of_a_real_country_come_close_to_its_own(data_dir, sex):
    """The tolerance is for what no smooth curve has: chance, and the marks of cohorts."""
    data = jm.read(data_dir / "hmd" / "USA.Deaths_1x1.txt", sex=sex, ages=(0, 99), years=(2010, 2019))
    deaths = data.deaths.sum(axis=1)
    exposures = data.exposures.sum(axis=1)
    rates = np.add.reduceat(deaths, ABRIDGED) / np.add.reduceat(exposures, ABRIDGED)
    errors = np.log(split_ages(rates, AgeGroups(ABRIDGED, 100)) * exposures / deaths)
    assert np.abs(errors[30:]).max() < 0.03


def test_a_forecast_comes_at_single_ages_and_years(lee_carter_fit, population):
    data = population(range(60, 90, 5), range(1970, 2020, 5), sex="female")
    future = jm.forecast(lee_carter_fit(data), to=2040, draws=3)
    single = future.ungrouped()
    assert future.years.tolist() == list(range(2020, 2041, 5))
    assert single["year"].values.tolist() == list(range(2020, 2041))
    for path, whole in zip(single.values, future.rates.values, strict=True):
        by_year = np.array([grouped(column, data.ages) for column in path.T[:20]])
        np.testing.assert_allclose(by_year.reshape(4, 5, -1).mean(axis=1).T, whole[:, :4], rtol=1e-6)
    q = future.q_table()
    assert q.columns[-1] == 2040
    assert np.all(np.diff(q.loc[:89], axis=0) > 0)
