"""Excess deaths, against the closed form of a Lee-Carter baseline whose parameters are known."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.models.defaults import narrowed
from jaxmort.report.excess_page import Excess
from jaxmort.valuation.excess import Baseline, split
from jaxmort.valuation.excess_tables import by_cell, totals

PATHS = 4000


@pytest.fixture(scope="module")
def future(lee_carter_fit):
    return jm.forecast(lee_carter_fit(), 3, draws=PATHS)


@pytest.fixture(scope="module")
def struck():
    """The rates that `future` continues, with 20% more deaths in 2013, and more ages and years than it has."""
    ages, years = np.arange(55, 95), np.arange(2000, 2017)
    rates = np.exp(-10 + 0.09 * ages[:, None] - 0.02 * (years - 2005.5)) * np.where(years == 2013, 1.2, 1)
    return jm.Population(1e5 * rates, np.full(rates.shape, 1e5), ages, years, sex="female")


def test_a_total_has_the_mean_and_the_spread_of_whole_paths(future, struck):
    excess = jm.excess_deaths(future, struck)
    assert dict(excess.sizes) == {"draw": PATHS, "age": 30, "year": 3}
    observed = struck.select(ages=(60, 89), years=(2012, 2014)).deaths
    np.testing.assert_array_equal(excess["observed"], observed)
    # The log rates walk with steps of sd 0.03, each cell has gamma noise of shape 400, and deaths are Poisson.
    steps = np.arange(1, 4)
    means = observed / [1, 1.2, 1] * np.exp(0.03**2 * steps / 2)
    of_walk = means.sum(axis=0) @ np.expm1(0.03**2 * np.minimum.outer(steps, steps)) @ means.sum(axis=0)
    sd = np.sqrt(of_walk + np.sum(means**2 * np.exp(0.03**2 * steps)) / 400 + means.sum())
    total = excess.sum(("age", "year")).values
    assert total.mean() == pytest.approx(observed.sum() - means.sum(), abs=4 * sd / np.sqrt(PATHS))
    assert total.std() == pytest.approx(sd, rel=4 / np.sqrt(2 * PATHS))


def test_actual_over_expected_holds_the_uncertainty_of_a_forecast(future, struck):
    observed = struck.select(ages=(60, 89), years=(2013, 2013))
    whole = jm.actual_over_expected(observed, future).iloc[-1]
    expected = (future.rates.sel(year=2013) * 1e5).sum("age").values
    simulated = np.random.default_rng(0).gamma(whole["actual"], size=(100, PATHS)) / expected
    assert whole["expected"] == pytest.approx(expected.mean())
    assert [whole["low"], whole["high"]] == pytest.approx(np.quantile(simulated, [0.025, 0.975]), rel=2e-4)
    assert np.log(whole["high"] / whole["low"]) == pytest.approx(2 * 1.96 * 0.03 * np.sqrt(2), rel=0.1)


def test_gaps_are_left_out_and_other_data_are_refused(future, struck):
    with pytest.warns(jm.DataWarning, match="no data in 2014"):
        excess = jm.excess_deaths(future, struck.excluding(2014))
    assert excess.isnull().any(("draw", "age")).values.tolist() == [False, False, True]
    refused = {
        "of the sex female": replace(struck, sex="male"),
        "rates alone": jm.Population.from_rates(struck.rates, struck.ages, struck.years),
        "forecast is for 2012-2014": struck.select(years=(2000, 2011)),
        "other age groups": struck.group_ages("abridged"),
        "are of a, b": {"a": struck, "b": struck},
    }
    for message, observed in refused.items():
        with pytest.raises(jm.InputError, match=message):
            jm.excess_deaths(future, observed)
    with pytest.raises(jm.InputError, match="Give a forecast"):
        jm.excess_deaths(struck, struck)


def test_a_joint_forecast_gives_each_population_by_its_label(future, struck):
    joint = jm.JointForecast({"a": future, "b": future.scaled(0.5)})
    excess = jm.excess_deaths(joint, {"b": replace(struck, deaths=2 * struck.deaths), "a": struck})
    assert excess.dims == ("draw", "population", "age", "year")
    np.testing.assert_array_equal(excess.sel(population="a"), jm.excess_deaths(future, struck))
    np.testing.assert_array_equal(excess["observed"].sel(population="b"), 2 * excess["observed"].sel(population="a"))


def test_the_baseline_sees_no_later_year_and_leaves_the_choice_to_the_default_model(population):
    data = population(years=range(1960, 2024)).excluding(2023)
    past, observed = split({"": data}, 2020, None, None)
    assert narrowed(past)[""].years.tolist() == list(range(1990, 2020))
    assert observed[""].years.tolist() == [2020, 2021, 2022]
    assert narrowed(split({"": data}, 2020, 2020, 45)[0])[""].years[0] == 1975
    for start, end in ((2023, None), (1962, None), (2020, 2019)):
        with pytest.raises(jm.InputError, match="Change --from"):
            split({"": data}, start, end, None)
    with pytest.raises(jm.InputError, match="within a period"):
        split({"": population(years=range(1980, 2025, 5))}, 2012, None, None)


@pytest.fixture(scope="module")
def shaped(future, struck):
    return jm.excess_deaths(future, struck).isel(draw=slice(200))


def baseline_of(members, like, data, seed=0, fit=None):
    """Random draws, and random gaps, for members that are named by region and sex."""
    rng = np.random.default_rng(seed)
    observed, excess = {}, {}
    for region, sex in members:
        deaths = np.where(rng.random(like.shape[1:]) < 0.1, np.nan, like["observed"])
        draws = like.copy(data=deaths - rng.gamma(9, like["observed"] / 9, like.shape))
        observed[f"{region}/{sex}"] = replace(data, sex=sex, by={"region": region, "sex": sex})
        excess[f"{region}/{sex}"] = draws.assign_coords(observed=(("age", "year"), deaths))
    return Baseline(fit, observed, excess, [])


@given(st.sets(st.tuples(st.sampled_from("ab"), st.sampled_from(["female", "male"])), min_size=2), st.integers(0, 9))
def test_totals_add_up_and_take_their_limits_from_summed_paths(shaped, struck, members, seed):
    baseline = baseline_of(sorted(members), shaped, struck, seed)
    cells, table = by_cell(baseline), totals(baseline)
    assert not table.duplicated(["region", "sex", "year", "age"]).any()
    whole = table.iloc[-1]
    sums = ["observed", "expected", "excess"]
    np.testing.assert_allclose(whole[sums].astype(float), cells[sums].sum())
    paths = sum(excess.sum(("age", "year")) for excess in baseline.excess.values())
    np.testing.assert_allclose([whole["excess_q2.5"], whole["excess_q90"]], np.quantile(paths, [0.025, 0.9]))
    region, sex = min(members)
    own = f"region == '{region}' and sex == '{sex}'"
    band = table.query(f"{own} and age == '65-74' and year == '2013'")["excess"].item()
    assert band == pytest.approx(cells.query(f"{own} and 65 <= age <= 74 and year == 2013")["excess"].sum())


def test_populations_that_are_fitted_apart_get_no_total(shaped, struck, small_fit, tmp_path):
    names = ["=north", "<i>south", "east"]
    baselines = [(name, Baseline(small_fit, {"": struck}, {"": shaped}, [])) for name in names]
    Excess(baselines, {"west": "No data."}).write(tmp_path, overwrite=False)
    table = pd.read_csv(tmp_path / "total_excess.csv")
    assert list(table.columns[:4]) == ["population", "sex", "year", "age"]
    assert list(table["population"].unique()) == ["'=north", *names[1:]]
    page = (tmp_path / "report.html").read_text()
    assert "<i>" not in page
    assert "west is left out. No data." in page


def test_the_command_finds_a_known_excess(tmp_path, capsys):
    data = jm.synthetic(ages=(60, 71), years=(2000, 2017), size=400_000)
    added = np.round(data.deaths * np.where(data.years == 2016, 0.5, 0))
    ages, years = np.meshgrid(data.ages, data.years, indexing="ij")
    columns = {"year": years, "age": ages, "deaths": data.deaths + added, "exposure": data.exposures}
    pd.DataFrame({name: values.ravel() for name, values in columns.items()}).to_csv(tmp_path / "a.csv", index=False)
    line = ["excess", str(tmp_path / "a.csv"), "--model", "lee-carter", "--quiet", "--out", str(tmp_path), "--from"]
    assert execute([*line, "2018"]) == 2
    assert execute([*line, "2015", "--to", "2016"]) == 0
    table = pd.read_csv(tmp_path / "total_excess.csv").query("age == 'total'").set_index("year")
    assert list(table.index) == ["2015", "2016", "total"]
    assert table.loc["2015", "excess_q2.5"] < 0 < table.loc["2015", "excess_q97.5"]
    assert 0 < table.loc["2016", "excess_q2.5"] < added.sum() < table.loc["2016", "excess_q97.5"]
    headline = f"The excess is {table.loc['total', 'excess']:,.0f} (95% interval"
    assert headline in capsys.readouterr().out
    assert headline in (tmp_path / "report.html").read_text()
    assert json.loads((tmp_path / "excess.json").read_text())["converged"]
    assert execute([*line, "2015"]) == 2
    assert execute([*line, "2015", "--to", "2020", "--overwrite"]) == 0
    assert "The data end in 2017" in (tmp_path / "excess.json").read_text()


@pytest.mark.validation
def test_the_baseline_holds_nothing_of_a_crisis_in_progress():
    data = jm.synthetic(ages=(60, 71), years=(2000, 2021), size=4e6)
    added = np.round(data.deaths * np.where(data.years >= 2020, 0.4, 0))
    excess = jm.excess_deaths(2021, replace(data, deaths=data.deaths + added)).sum(("age", "year"))
    low, high = np.quantile(excess, [0.025, 0.975]) / added[:, -1].sum()
    assert 0.6 < low < 1 < high < 1.4
