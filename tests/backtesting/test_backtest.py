"""Backtests: what a fit may see, what is scored, and what is written."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import numpyro
import pandas as pd
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.backtesting.baseline import BASELINE, baseline_rates
from jaxmort.backtesting.splits import Split, score_outcomes, split
from jaxmort.cli import execute
from jaxmort.fitting.setup import Setup
from jaxmort.report.backtest_page import FILES

# Every fit has the shape of `small`, so the programs are compiled once.
OPTIONS = {"origins": [2014, 2016], "window": 15, "horizon": 4, "progress": False}


@pytest.fixture(scope="module")
def data():
    return jm.synthetic(ages=(60, 71), years=(2000, 2019))


@pytest.fixture(scope="module")
def result(data):
    return jm.backtest(data, "lee-carter", **OPTIONS)


def blank(years, ages=(60, 61)):
    ones = np.ones((len(ages), len(years)))
    return jm.Population(ones, 100 * ones, ages, years)


def spans(splits):
    return [(s.past.years[0], s.origin, s.future.years[0], s.future.years[-1]) for s in splits]


def test_windows_grow_or_roll_and_the_horizon_stops_with_the_data():
    yearly = blank(range(1960, 2020))
    assert spans(split(yearly, None, 10, None)) == [(1960, o, o + 1, o + 10) for o in (1989, 1999, 2009)]
    assert spans(split(yearly, None, 10, 35)) == [(o - 34, o, o + 1, o + 10) for o in (1999, 2009)]
    assert spans(split(yearly, [2017], 10, 5)) == [(2013, 2017, 2018, 2019)]
    assert spans(split(blank(range(1960, 2020, 5)), [1999], 8, 18)) == [(1980, 1999, 2000, 2005)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": 2030}, "origin 2030 lies outside the data.*from 2002 to 2018"),
        ({"origins": 1950}, "origin 1950 lies outside the data"),
        ({"origins": 2019}, "no later year to score"),
        ({"origins": 2002, "window": 10}, "fewer than 10 years to fit"),
        ({"origins": []}, "no origin"),
        ({"window": 2}, "too short"),
        ({"window": 20}, "too short to fit and to test"),
        ({"horizon": 0}, "horizon must be 1 or more"),
        ({"models": "lee-cartre"}, "Did you mean 'lee-carter'"),
        ({"models": ["apc", "apc"]}, "Two models"),
        ({"models": [3]}, "not 3"),
        ({"baseline": "naive"}, "Unknown model 'naive'"),
        ({"settings": {"nothing": 1}}, "Unknown setting"),
        ({"data": "file.csv"}, "jaxmort.read"),
        ({"data": [blank(range(30))] * 2}, "Two populations"),
        ({"data": blank(range(1960, 2020, 5)), "origins": 1997}, "splits a period"),
        ({"data": blank(range(30)).excluding("20-29"), "origins": 19}, "no data in the 10 years after 19"),
    ],
)
def test_bad_requests_name_their_cause(data, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.backtest(**{"data": data} | options)


def test_a_model_whose_priors_saw_the_data_is_refused(data):
    with pytest.raises(jm.InputError, match="taken from data"):
        jm.backtest(data, jm.preset("czado", data))


def test_nothing_after_an_origin_reaches_its_forecast(data, result):
    seen = []

    def build(past):
        seen.append(past.years[-1])
        return jm.preset("lee-carter", past)

    changed = replace(data, deaths=np.where(data.years > 2014, 3 * data.deaths, data.deaths))
    other = jm.backtest(changed, {"lee-carter": build}, **OPTIONS | {"origins": 2014}).scores
    same, forecast = result.scores.query("origin == 2014").reset_index(drop=True), ["lower", "median", "upper"]
    assert set(seen) == {2014}
    pd.testing.assert_frame_equal(other[forecast], same[forecast])
    assert (other["crps"] > same["crps"]).all()


def test_summaries_average_within_forecasts_first(result):
    rates = result.scores.query("quantity == 'rate'")
    each = rates.groupby(["model", "origin"])["crps"].mean()
    row = result.summary().iloc[0]
    assert (row["quantity"], row["model"], row["forecasts"]) == ("rate", "lee-carter", 2)
    assert row["crps"] == pytest.approx(each["lee-carter"].mean())
    assert row["crps_ratio"] == pytest.approx(np.sqrt((each["lee-carter"] / each[BASELINE]).prod()))
    assert result.summary("horizon")["forecasts"].tolist()[:4] == [2, 2, 2, 1]
    assert result.summary("age").query("quantity != 'rate'")["age"].tolist() == [60, 65] * 2
    assert result.converged
    with pytest.raises(jm.InputError, match="Unknown grouping"):
        result.summary("cohort")


def hand_made(log_ratios):
    """A backtest with these log ratios by (country, sex, origin)."""
    rows = [
        {
            "model": model,
            "population": f"{country} {sex}",
            "country": country,
            "sex": sex,
            "origin": origin,
            "crps": crps,
        }
        for (country, sex, origin), value in np.ndenumerate(log_ratios)
        for model, crps in (("new", np.exp(value)), ("old", 1.0))
    ]
    others = dict.fromkeys(["age", "pit", "error", "log_score", "interval_score"], 0.5)
    return jm.Backtest(pd.DataFrame(rows).assign(quantity="rate", **others), pd.DataFrame(rows), "old")


def test_the_error_of_a_ratio_is_that_of_the_countries_means():
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.2, (7, 1, 1)) + rng.normal(0, 0.05, (7, 2, 3))
    new, old = hand_made(logs).summary()["crps_ratio_se"]
    assert new == pytest.approx(np.exp(logs.mean()) * stats.sem(logs.mean(axis=(1, 2))))
    assert old == 0
    by_origin = hand_made(logs).summary("origin").query("model == 'new'")["crps_ratio_se"]
    np.testing.assert_allclose(by_origin, np.exp(logs.mean(axis=(0, 1))) * stats.sem(logs.mean(axis=1)))
    assert hand_made(logs[:1]).summary()["crps_ratio_se"].isna().all()
    assert hand_made(logs).summary("population")["crps_ratio_se"].isna().all()


def test_the_sexes_of_a_country_are_one_cluster_whatever_they_are_called(data):
    series = {f"{name}-{sex}": replace(data, name=name, sex=sex) for name in "AB" for sex in ("female", "male")}
    found = jm.backtest(series, "lee-miller", paths=40, **OPTIONS | {"origins": 2014})
    assert found.fits["country"].tolist() == list("AABB") * 2
    assert "crps_ratio_se" in repr(found)


def test_a_prior_without_a_future_says_so_before_any_fit(data, monkeypatch):
    def line(n):
        return numpyro.sample("slope", numpyro.distributions.Normal()) * np.linspace(0, 1, n)

    monkeypatch.setattr(Setup, "finish", lambda *_: pytest.fail("It was fitted."))
    with pytest.raises(jm.InputError, match=r"cannot be backtested.*earlier values change"):
        jm.backtest(data, settings={"kappa": line}, **OPTIONS)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="can be fitted, but not forecast"):
        jm.fit(data, "lee-carter", settings={"kappa": line})


def test_a_failed_fit_is_recorded_and_the_rest_are_scored(data):
    empty = data.excluding("2000-2013")
    with pytest.warns(jm.ConvergenceWarning, match="1 failed"):
        found = jm.backtest({"whole": data, "empty": empty}, BASELINE, **OPTIONS | {"origins": 2014})
    assert found.fits["status"].tolist() == ["converged", "failed"]
    assert set(found.scores["population"]) == {"whole"}


def test_the_true_forecast_is_calibrated_despite_zeros_and_gaps():
    rng, ages, years = np.random.default_rng(0), np.arange(50, 110), np.arange(2001, 2041)
    exposures = np.full((60, 40), 40.0)
    means = exposures * np.exp(-5.5 + 0.08 * (ages[:, None] - 50))
    deaths = rng.poisson(means).astype(float)
    deaths[20, 0] = deaths[-3:, 1] = np.nan
    future = jm.Population(deaths, exposures, ages, years, last_age_width=np.inf)
    table = score_outcomes(rng, rng.poisson(means, (400, 60, 40)).astype(float), Split(2000, future, future))
    rates, lives = table.query("quantity == 'rate'"), table.query("quantity != 'rate' and age == 50")
    assert len(rates) == 2396
    assert lives["horizon"].tolist() == list(range(2, 41))
    assert np.isfinite(table.drop(columns="quantity")).all(axis=None)
    assert ((rates["pit"] - 0.5).abs() < 0.475).mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 2396))
    assert lives["pit"].mean() == pytest.approx(0.5, abs=4 / np.sqrt(12 * 39))


def test_rates_without_counts_are_scored_with_their_zeros_on_exposures_from_the_past():
    data = jm.synthetic(ages=(0, 59), size=200_000)
    (cut,) = split(jm.Population.from_rates(data.rates, data.ages, data.years), [2009], 10, None)
    (other,) = split(
        jm.Population.from_rates(data.rates * (1 + (data.years > 2009)), data.ages, data.years), [2009], 10, None
    )
    np.testing.assert_array_equal(cut.exposures, other.exposures)
    np.testing.assert_allclose(cut.future.rates, data.rates[:, -10:])
    assert (cut.future.deaths == 0).sum() > 100
    rng = np.random.default_rng(0)
    table = score_outcomes(rng, rng.poisson(cut.future.deaths, (50, 60, 10)).astype(float), cut)
    assert len(table.query("quantity == 'rate'")) == 600


def test_the_baseline_is_a_random_walk_with_an_uncertain_drift(data):
    past, paths = data.select(years=(2000, 2014)), 40_000
    estimate = jm.maximum_likelihood(past, settings={"likelihood": "poisson"}).parameters
    alpha, beta, kappa = (estimate[name].values for name in ("alpha", "beta", "kappa"))
    index = (np.log(baseline_rates(np.random.default_rng(0), past, 10, paths)[0][:, 0, -1]) - alpha[0]) / beta[0]
    sd = np.diff(kappa).std(ddof=1) * np.sqrt(10 + 100 / 14)
    assert index.mean() == pytest.approx(kappa[-1] + 10 * np.diff(kappa).mean(), abs=4 * sd / np.sqrt(paths))
    assert index.std() == pytest.approx(sd, rel=4 / np.sqrt(2 * paths))


def test_plots_show_each_model(result):
    for kind in ("horizon", "age", "pit", "life_expectancy"):
        labels = {text.get_text() for text in jm.plots.backtest(result, kind).legends[0].get_texts()}
        assert {"lee-carter", BASELINE} <= labels


def test_the_command_writes_what_the_library_computes(data, result, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = data.to_dataset().to_dataframe().rename(columns={"exposures": "exposure"})
    table.assign(sex="female", population=data.name).to_csv("data.csv", float_format="%.17g")
    line = ["backtest", "data.csv", "--window=15", "--horizon=4", "--quiet", "--out=out"]
    assert execute([*line, "--origins=2014,2016"]) == 0
    assert {path.name for path in Path("out").iterdir()} == set(FILES)
    np.testing.assert_allclose(pd.read_csv("out/summary.csv")["crps"], result.summary()["crps"], rtol=1e-6)
    assert "forecast the death rates best" in Path("out/report.html").read_text(encoding="utf-8")
    assert execute([*line, "--origins=2014"]) == 2
    assert execute([*line, "--origins=2040", "--overwrite"]) == 2
    assert "lies outside the data" in capsys.readouterr().err


@pytest.mark.validation
def test_worker_processes_give_the_same_scores(data, result):
    pd.testing.assert_frame_equal(jm.backtest(data, "lee-carter", processes=2, **OPTIONS).scores, result.scores)


def test_a_joint_model_takes_all_its_populations_at_each_default_origin(data):
    group = {"a": data, "b": data.select(years=(2000, 2017))}
    options = {"horizon": 4, "window": 10, "baseline": None, "paths": 40, "progress": False}
    fits = jm.backtest(group, "ml-lee-carter-of-sum", **options).fits
    assert fits.groupby("origin")["population"].apply(list).to_dict() == {2009: ["a", "b"], 2013: ["a", "b"]}


def test_a_lone_period_is_scored_at_its_own_horizon():
    (cut,) = split(blank(range(1990, 2020, 5)), [2014], 5, None)
    rng = np.random.default_rng(0)
    assert set(score_outcomes(rng, rng.poisson(1, (50, 2, 1)).astype(float), cut)["horizon"]) == {5}
