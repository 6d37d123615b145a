"""The exposures behind rates, against those that the rates were made from."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmort as jm
from jaxmort.data.effective import MOST_DEATHS, effective_exposures, with_counts
from jaxmort.data.totals import Total

AGES, YEARS = np.arange(90), np.arange(1990, 2020)
RATES = (2e-4 + 3e-5 * np.exp(0.095 * AGES))[:, None] * np.exp(-0.015 * (YEARS - 1990))
SURVIVORS = np.exp(-np.cumsum(RATES, axis=0))
# A hexagon shares cells with its neighbours, so about a quarter of them are independent.
ERROR = np.sqrt(2 / (RATES.size / 4))


def counted(births, seed=0, rates=RATES):
    return np.random.default_rng(seed).poisson(births * SURVIVORS * rates) / (births * SURVIVORS)


def log_ratio(rates, births):
    return np.log(effective_exposures(jm.Population.from_rates(rates, AGES, YEARS)) / (births * SURVIVORS))


@given(st.floats(2.7, 5), st.integers(0, 1000))
def test_roughness_shows_the_size_of_a_population_however_many_of_its_rates_are_zero(power, seed):
    assert log_ratio(counted(10**power, seed), 10**power).mean() == pytest.approx(0, abs=4 * ERROR)


def test_years_cohorts_gaps_and_a_misprint_are_not_taken_for_noise():
    rng = np.random.default_rng(1)
    effects = rng.normal(0, 0.1, 30) + rng.normal(0, 0.05, 119)[YEARS - 1990 - AGES[:, None] + 89]
    rates = counted(1e5, rates=RATES * np.exp(effects))
    rates[70, 20] *= 10
    rates[:, 5] = rates[40] = np.nan
    assert log_ratio(rates, 1e5)[50:].mean() == pytest.approx(0, abs=6 * ERROR)


@pytest.mark.parametrize(
    "rates", [RATES, RATES[:1], RATES[:, :2], RATES[:, :1], 0 * RATES, np.nan * RATES, 0 * RATES + 0.01, 1e4 * RATES]
)
def test_any_rates_get_finite_counts_that_give_them_back(rates):
    data = jm.Population.from_rates(rates, AGES[: len(rates)], YEARS[: rates.shape[1]])
    np.testing.assert_allclose(with_counts(data).rates, rates)
    assert not np.any(with_counts(data).deaths > 2 * MOST_DEATHS)


def test_deaths_with_rates_keep_the_cells_without_deaths():
    data = jm.synthetic(ages=(0, 89), size=100_000)
    table = data.to_dataset().to_dataframe().assign(rate=lambda rows: rows["deaths"] / rows["exposures"])
    found = jm.read(table.drop(columns="exposures").reset_index())
    assert (data.deaths == 0).mean() > 0.2
    assert found.observed.all()
    # Births swing by a tenth, which an interpolation may miss.
    np.testing.assert_allclose(found.exposures, data.exposures, rtol=0.25)
    np.testing.assert_allclose(found.exposures[data.deaths > 0], data.exposures[data.deaths > 0])


def test_luxembourg_has_its_childrens_mortality_from_deaths_and_rates(data_dir):
    deaths, selection = data_dir / "hmd/LUX.Deaths_1x1.txt", {"sex": "female", "ages": (1, 19), "years": (1990, 2019)}
    found = jm.read(deaths, exposures=data_dir / "layouts/lux_mx_1x1.txt", **selection)
    assert found.exposures.sum() == pytest.approx(jm.read(deaths, **selection).exposures.sum(), rel=0.02)


def test_causes_given_as_rates_add_up_and_other_members_have_equal_births():
    cells = pd.MultiIndex.from_product([AGES, YEARS], names=["age", "year"]).to_frame(index=False)
    table = pd.concat([cells.assign(level=name, rate=share * RATES.ravel()) for name, share in (("a", 1), ("b", 2))])
    causes = jm.read_many(table.rename(columns={"level": "cause"}), by="cause")
    np.testing.assert_allclose(Total.of(causes, ["a", "b"]).data.rates, 3 * RATES)
    regions = jm.read_many(table.rename(columns={"level": "region"}), by="region")
    total = Total.of(regions, ["a", "b"]).data
    assert not total.has_counts
    lived = [jm.life_table(data)["ex"].values[0, 15] for data in (total, *regions.values())]
    assert lived[0] == pytest.approx(np.mean(lived[1:]), abs=0.2)


def test_zeros_that_stand_for_missing_rates_are_told_from_those_of_chance():
    rates = counted(20_000)
    true_zeros = rates == 0
    rates[70, 3] = rates[60:, 10] = 0
    with pytest.warns(jm.DataWarning, match="taken as missing: 31, the first at age 60 in 2000"):
        data = jm.read(jm.Population.from_rates(rates, AGES, YEARS))
    assert true_zeros.any()
    np.testing.assert_array_equal(data.rates == 0, true_zeros)


def test_rates_that_were_smoothed_over_age_do_not_pass_for_a_large_population():
    in_bands = (counted(2000) / RATES).reshape(18, 5, -1).mean(axis=1)
    graduated = RATES * np.repeat(in_bands, 5, axis=0)
    assert log_ratio(graduated, 2000).mean() == pytest.approx(0, abs=4 * np.sqrt(5) * ERROR)
