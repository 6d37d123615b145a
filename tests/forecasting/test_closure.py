"""The curve that closes a table rises, keeps a sound open group's rate, and agrees with forecasts by single ages."""

from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special

import jaxmort as jm
from jaxmort.forecasting import closure
from jaxmort.forecasting.ages import AgeGroups

INPUTS = Path(__file__).parent / "inputs"
TO_80 = [0, 1, *range(5, 81, 5)]


def usual(ages, slope=0.12):
    """A curve of the kind that the prior expects."""
    return special.expit(special.logit(closure.OLDEST_RATE) + slope * (np.asarray(ages) - 110))


def expectancy(forces):
    years, alive = 0.0, 1.0
    for force in forces[:-1]:
        years += alive * (1 - np.exp(-force)) / force
        alive *= np.exp(-force)
    return years + alive / forces[-1]


def with_open_group(rate, start=80):
    ages = np.arange(60, start + 1)
    return xr.DataArray(np.append(usual(ages[:-1]), rate), {"age": [*map(str, ages[:-1]), f"{start}+"]})


@pytest.fixture(scope="module")
def grouped(population, lee_carter_fit):
    """Ages 60-79 and 80+, all of whose rates fall by 2% a year from a stationary population's in 2011."""
    data = population(range(60, 81), last_age_width=np.inf)
    last = np.log(with_open_group(1 / expectancy(usual(range(80, 111)))).values)
    fit = lee_carter_fit(data, {"alpha": last + 0.02 * (2011 - data.years.mean())})
    return jm.forecast(fit, 100, draws=2, uncertainty="parameters")


@pytest.mark.parametrize("end", [70, 80, 85, 100])
@pytest.mark.parametrize("slope", [0.09, 0.14])
def test_a_curve_like_the_priors_is_continued_exactly(end, slope, recwarn):
    table = jm.life_table(xr.DataArray(usual(range(60, end), slope), {"age": range(60, end)}), all_ages=True)
    np.testing.assert_allclose(table["mx"], usual(range(60, 111), slope), rtol=1e-9)
    assert not recwarn


def test_the_prior_has_its_share_of_the_slope():
    ages = np.arange(70, 80)
    rates = special.expit(-3.5 + 0.08 * (ages - 75))
    found = special.logit(jm.life_table(xr.DataArray(rates, {"age": ages}), all_ages=True)["mx"].values[10:])
    weights = rates * np.exp(rates / 2 - np.cumsum(rates)) * (1 - rates) ** 2
    centre = np.average(ages, weights=weights)
    prior = (special.logit(0.76) + 3.5 - 0.08 * (centre - 75)) / (110 - centre)
    np.testing.assert_allclose(np.diff(found), 0.6 * prior + 0.4 * 0.08)


def test_old_rates_that_fall_are_followed_by_rates_that_rise():
    table = jm.life_table(jm.read(INPUTS / "old_rates_fall.csv"), all_ages=True).squeeze("year")
    assert (table["mx"].sel(age=slice(80, None)).diff("age") > 0).all()
    assert table["ex"].sel(age=80) < 10
    assert table["ex"].sel(age=110) < 2.6


def test_an_open_group_without_deaths_has_a_finite_life():
    with pytest.warns(jm.DataWarning, match="zero in the open group. They are taken from a Kannisto curve"):
        table = jm.life_table(jm.read(INPUTS / "zero_deaths_80plus.csv"))
    assert np.isfinite(table.to_array()).all()
    # The rate at 75-79 is 0.11, and complete tables with such a rate have 5 to 6 years left at 80.
    assert 4.5 < table["ex"].sel(age=80).item() < 6.5


@given(arrays(float, 5, elements=st.just(0) | st.floats(1e-4, 3)), st.sampled_from([65, 80, 85, 100]))
def test_no_table_is_infinite_or_flat(rates, start):
    groups = AgeGroups(tuple(range(start - 20, start + 1, 5)), np.inf)
    with jax.enable_x64(True):
        closed = np.asarray(closure.close(rates, groups))
        forces = np.asarray(closure.graduate(rates, groups))[4:]
    assert 1 / closed[-1] < 2 * (115 - start)
    assert forces[-1] > forces[0] > 0
    assert expectancy(forces) == pytest.approx(1 / closed[-1], rel=1e-3)


@pytest.mark.parametrize("start", [65, 80, 100])
@pytest.mark.parametrize("factor", [0.8, 1, 1.3])
def test_a_sound_open_group_keeps_its_rate_and_rises(start, factor, recwarn):
    rate = factor / expectancy(usual(range(start, 111)))
    assert jm.life_table(with_open_group(rate, start))["ex"][-1] == 1 / rate
    forces = jm.life_table(with_open_group(rate, start), all_ages=True)["mx"].sel(age=slice(start, None)).values
    assert (np.diff(forces) > 0).all()
    assert expectancy(forces) == pytest.approx(1 / rate, rel=1e-9)
    assert not recwarn


def test_a_wild_open_group_is_held_to_twice_the_curve():
    with pytest.warns(jm.DataWarning, match="over twice the life expectancy"):
        table = jm.life_table(with_open_group(0.001))
    assert table["ex"][-1] == pytest.approx(2 * expectancy(usual(range(80, 111))))


def test_a_forecast_starts_at_its_open_group_and_does_not_follow_it_to_150(grouped):
    left = jm.life_table(grouped)["ex"].sel(age=80, draw=0).values
    own = 1 / grouped.rates.sel(age=80, draw=0).values
    assert left[0] == own[0]
    assert (np.diff(left) > 0).all()
    assert 80 + own[-1] > 130 > 100 > 80 + left[-1]
    np.testing.assert_allclose(jm.life_table(grouped.rates.median("draw").sel(year=2111))["ex"][-1], left[-1])


def test_tables_and_annuities_close_a_cohort_alike(grouped):
    q = grouped.q_table()
    forces = -np.log1p(-np.array([q.loc[80 + t, 2040 + t] for t in range(31)]))
    cohort = grouped.life_expectancy(80).draws.sel(kind="cohort", year=2040)
    np.testing.assert_allclose(cohort, expectancy(forces), atol=2e-4)
    alive = np.exp(-np.cumsum(forces))
    np.testing.assert_allclose(jm.annuity(grouped, 80, 2040, 0, term=31), alive.sum())
    np.testing.assert_allclose(jm.value(grouped, {"age": [80], "amount": [1], "term": [31]}, 0, year=2040), alive.sum())


def test_a_stress_holds_at_the_ages_of_the_curve(grouped, lee_carter_fit):
    for future in (grouped, jm.forecast(lee_carter_fit(), 100, draws=2, uncertainty="parameters")):
        stressed = future.scaled(0.8)
        plain, found = (-np.log1p(-each.q_table()) for each in (future, stressed))
        # An open group's rate falls by less than those within it, so while it counts the two disagree a little.
        np.testing.assert_allclose(found.loc[:, 2080:], 0.8 * plain.loc[:, 2080:], rtol=0.01)
        np.testing.assert_allclose(jm.annuity(stressed), jm.annuity(stressed.rates))
        period = stressed.life_expectancy(65).draws.sel(kind="period", age=65)
        np.testing.assert_allclose(period.sel(year=future.years), jm.life_table(stressed)["ex"].sel(age=65), atol=2e-4)
        np.testing.assert_allclose(period.sel(year=2011), jm.life_table(future.fitted)["ex"][:, 5, -1], atol=2e-4)


def test_one_cause_of_death_is_not_drawn_to_the_rates_of_all(population, lee_carter_fit):
    data = population(range(60, 81), last_age_width=np.inf, scope="cause")
    future = jm.forecast(lee_carter_fit(data, {"alpha": np.full(21, -8.0)}), 30, draws=2, uncertainty="parameters")
    own = -np.expm1(-future.rates.sel(age=80, draw=0).values)
    np.testing.assert_allclose(future.q_table().loc[[80, 110]], [own, own])


@pytest.mark.validation
def test_polish_girls_live_as_long_in_groups_as_by_single_ages(data_dir):
    data = jm.read(data_dir / "hmd" / "POL.Deaths_1x1.txt", sex="female", years=(1991, 2018))
    forms = data.select(ages=(0, 99)), data.group_ages(TO_80), data.select(ages=(0, 79))
    futures = [jm.forecast(jm.fit(form, "local-trend", progress=False)) for form in forms]
    born = [future.life_expectancy(0).draws.sel(kind="cohort", year=2018).mean().item() for future in futures]
    assert born[1] == pytest.approx(born[0], abs=1.5)
    assert jm.annuity(futures[2]).mean() == pytest.approx(jm.annuity(futures[0]).mean().item(), rel=0.02)
