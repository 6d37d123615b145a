"""Life tables and annuities rest on no age without data, and mortality rises within an open group."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxmort as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.errors.DataWarning")
AGES = range(60, 100)


def results(future):
    tables = jm.life_table(future)["ex"], jm.life_table(future.rates)["ex"], future.life_expectancy(65).draws
    annuities = [jm.annuity(future, 65), jm.annuity(future.rates, 80, term=25)]
    return [each.sel(age=65).values for each in tables] + [*annuities, future.q_table().loc[65:].values]


@pytest.mark.parametrize("blank", [range(85, 100), range(80, 100), [72, 73], [60, 61], [90]])
def test_the_models_rates_at_those_ages_change_nothing(population, lee_carter_fit, blank):
    data = population(AGES)
    rows = np.isin(data.ages, blank)
    data = replace(data, exposures=np.where(rows[:, None], np.nan, data.exposures))
    levels = [-10 + 0.09 * data.ages + wrong * rows for wrong in (0, -4)]
    fits = [lee_carter_fit(data, {"alpha": level}) for level in levels]
    right, wrong = (results(jm.forecast(fit, 30, draws=8, uncertainty="parameters")) for fit in fits)
    for first, second in zip(right, wrong, strict=True):
        assert np.isfinite(np.asarray(first)).any()
        np.testing.assert_array_equal(first, second)
    # Gompertz rates are interpolated exactly, and past the last data the table is that of data which stop there.
    ages = range(60, min(blank)) if max(blank) == 99 else AGES
    whole = jm.forecast(lee_carter_fit(population(ages)), 30, draws=8, uncertainty="parameters")
    np.testing.assert_allclose(wrong[0], jm.life_table(whole)["ex"].sel(age=65), rtol=1e-9)
    assert np.array_equal(*(jm.life_table(fit)["ex"].sel(age=65) for fit in fits))


def test_nothing_is_valued_below_the_first_age_with_data(population, lee_carter_fit):
    data = population(AGES)
    data = replace(data, deaths=np.where(data.ages[:, None] < 62, np.nan, data.deaths))
    future = jm.forecast(lee_carter_fit(data), 5, draws=8)
    assert future.life_expectancy().draws["age"].values.tolist() == [62, 65]
    assert jm.life_table(future)["ex"].sel(age=[60, 61]).isnull().all()
    with pytest.raises(jm.InputError, match="no data below age 62"):
        jm.annuity(future, 60)


def test_the_data_end_where_the_exposures_do():
    data = jm.read(Path(__file__).parents[1] / "data" / "inputs" / "wonder_single_ages.txt")
    assert data.ages[-1] == 84
    assert any("From age 85 there are deaths but no exposure" in note for note in data.notes)


@pytest.mark.parametrize(("start", "tolerance"), [(85, 0.01), (100, 0.01), (65, 0.05)])
def test_an_open_group_is_graduated_and_keeps_its_rate(start, tolerance):
    ages, years = np.arange(40, 111), np.arange(2000, 2080)
    single = 1 / (1 + np.exp(-0.11 * (ages + 0.5 - 101)))
    force = single[ages >= start]
    lived = np.exp(force - np.cumsum(force)) * np.append(-np.expm1(-force[:-1]), 1) / force
    grouped = np.append(single[ages < start], 1 / lived.sum())

    def labelled(rates):
        labels = [*map(str, ages[: len(rates) - 1]), f"{ages[len(rates) - 1]}+"]
        return xr.DataArray(np.tile(rates[:, None], len(years)), {"age": labels, "year": years})

    for age in (60, start, 95, 105):
        found, exact = (float(jm.annuity(labelled(rates), age, interest=0.02)) for rates in (grouped, single))
        assert found == pytest.approx(exact, rel=tolerance)


def test_the_q_table_rises_within_an_open_group_and_keeps_its_life_expectancy(population, lee_carter_fit):
    data = population(range(60, 86), last_age_width=np.inf)
    fit = lee_carter_fit(data, {"alpha": -10 + 0.09 * data.ages + 0.6 * (data.ages == 85)})
    future = jm.forecast(fit, 1, draws=2, uncertainty="parameters")
    force = -np.log1p(-future.q_table().loc[85:].values[:, 0])
    lived = np.exp(force - np.cumsum(force)) * np.append(-np.expm1(-force[:-1]), 1) / force
    assert (np.diff(force) > 0).all()
    assert lived.sum() == pytest.approx(1 / future.rates.values[0, -1, 0], rel=1e-9)
