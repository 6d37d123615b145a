"""Assumptions on fits with known draws, whose log rates fall by 0.02 a year."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmort as jm
from jaxmort.report.outlook import outlook_of


@pytest.fixture(scope="module")
def fit(lee_carter_fit):
    return lee_carter_fit()


@given(st.floats(-0.02, 0.05), st.integers(0, 30))
def test_the_pace_moves_along_a_cubic_to_the_tapered_rate(fit, rate, years):
    future = jm.forecast(fit, 35, draws=2, uncertainty="parameters", long_term_rate=rate, convergence=years)
    s = np.minimum(np.arange(1, 36) / max(years, 1), 1)
    for age, share in ((60, 1), (85, 1), (89, 21 / 25)):
        pace = -0.02 + (3 * s**2 - 2 * s**3) * (np.log1p(-share * rate) + 0.02)
        np.testing.assert_allclose(future.improvement().sel(age=age)[0], -np.expm1(pace), atol=1e-10)


def test_the_spread_stays_and_the_rule_holds_past_the_horizon(fit):
    rates = {60: 0.03, 80: 0.01}
    plain, long = (jm.forecast(fit, 60, draws=260, **options) for options in ({}, {"long_term_rate": rates}))
    np.testing.assert_allclose(np.log(long.rates / plain.rates).std("draw"), 0, atol=1e-12)
    pace = np.log1p(-long.improvement()).mean("draw").sel(age=[60, 70, 89], year=2040)
    np.testing.assert_allclose(-np.expm1(pace), [0.03, 0.02, 0.01])
    short = jm.forecast(fit, 1, draws=260, long_term_rate=rates).scaled(0.8)
    np.testing.assert_allclose(jm.annuity(short), jm.annuity(long.scaled(0.8).rates))
    assert short.fitted.equals(plain.fitted)
    assert "long_term_rate" in repr(short)


def test_an_average_keeps_the_spread_between_its_models(lee_carter_fit):
    fits = [lee_carter_fit(fixed={"kappa_drift": drift}) for drift in (-0.3, -0.9)]
    both = type("Both", (), {"members": [(0.5, each) for each in fits], "data": fits[0].data})
    plain, moved = (jm.forecast(both, 25, draws=10, **options) for options in ({}, {"long_term_rate": 0.01}))
    np.testing.assert_allclose(np.log(moved.rates).std("draw"), np.log(plain.rates).std("draw"))


def test_scaling_by_age_twice_is_recorded_so_that_it_can_be_repeated(fit):
    future = jm.forecast(fit, 3, draws=4)
    twice = future.scaled(0.8).scaled({70: 1.0, 80: 0.5})
    np.testing.assert_allclose((twice.rates / future.rates).sel(age=[60, 75, 89]).mean("year"), [[0.8, 0.6, 0.4]] * 4)
    again = jm.forecast(fit, 3, draws=4, **json.loads(json.dumps(twice.assumptions)))
    np.testing.assert_allclose(again.rates, twice.rates)
    np.testing.assert_allclose(future.scaled(np.full(30, 0.8)).rates, 0.8 * future.rates)
    assert future.assumptions == {}


def test_an_excess_that_the_model_keeps_fades(lee_carter_fit, population):
    data = population(years=range(2002, 2022))
    excess = 0.2 * (data.years >= 2020)
    kappa = 30 * (excess - 0.02 * (data.years - data.years.mean()))
    fit = lee_carter_fit(replace(data, deaths=data.deaths * np.exp(excess)), {"kappa": kappa})
    kept, fading = (jm.forecast(fit, 6, draws=3, **options).rates for options in ({}, {"excess_half_life": 2}))
    np.testing.assert_allclose(np.log(fading / kept)[0, 0], 0.2 * (0.5 ** (np.arange(1, 7) / 2) - 1))


@pytest.mark.parametrize("long_run", [False, True])
def test_the_models_own_course_of_an_excess_gives_way_to_the_stated_one(known_fit, population, long_run):
    data = population(years=range(2002, 2022))
    model = jm.preset("local-trend", data, {"long_run": long_run})
    waves, bump = model.terms[1].age.values(jm.priors.space.Axis("age", data.ages)), 0.2 * (data.years >= 2020)
    first = np.eye(waves.shape[1])[0]
    draws = {"alpha": -10 + 0.09 * data.ages, "trend": np.outer(bump - 0.02 * (data.years - 2021), first)}
    draws |= {"trend_level": 0 * first, "trend_slope": -0.02 * first, "trend_pace": -0.02 * first}
    draws |= {"gamma": np.random.default_rng(0).normal(0, 0.03, 49), "phi": 1e4}
    scales = {part.label(name): 0.01 for part in model.parts for name in part.hyperparameters()}
    fit = known_fit(model, data, scales | draws)
    options = {"draws": 2, "uncertainty": "parameters"}
    calm = known_fit(model, data, scales | draws | {"trend": np.outer(-0.02 * (data.years - 2021), first)})
    without = jm.forecast(calm, 4, **options).rates
    fading = jm.forecast(fit, 4, **options, excess_half_life=1).rates
    np.testing.assert_allclose(np.log(fading / without)[0], 0.2 * np.outer(waves[:, 0], 0.5 ** np.arange(1, 5)))


def test_without_a_crisis_the_excess_must_be_given(fit):
    with pytest.warns(jm.DataWarning, match="no excess to fade"):
        same = jm.forecast(fit, 2, draws=3, excess_half_life=1)
    stated = jm.forecast(fit, 2, draws=3, excess_half_life=1, excess=0.1)
    np.testing.assert_allclose((stated.rates / same.rates)[0, 0], [1.1**0.5, 1.1**0.25])


def test_results_record_the_assumptions(small_fit, tmp_path):
    future = jm.forecast(small_fit, 5, draws=20, long_term_rate={60: 0.02, 90: 0.0}).scaled(0.8)
    jm.write_results(small_fit, future, tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["forecast"]["convergence"] == 20
    assert "moves to 2% a year at age 60, 0% a year at age 90, over 20 years" in (tmp_path / "report.html").read_text()
    np.testing.assert_allclose(outlook_of(jm.load(tmp_path / "fit.nc")).future.rates, future.rates)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"long_term_rate": 1.5}, "Write 0.015 for 1.5%"),
        ({"long_term_rate": np.nan}, "cannot be nan"),
        ({"long_term_rate": [0.01, 0.02]}, "one for each fitted age"),
        ({"long_term_rate": "fast"}, "must be one number"),
        ({"long_term_rate": 0.01, "convergence": -1}, "cannot be -1"),
        ({"convergence": 10}, "without long_term_rate"),
        ({"excess": 0.1}, "without excess_half_life"),
        ({"scale": {}}, "must be one number"),
        ({"scale": 0}, "0.8 for rates 20% lower"),
    ],
)
def test_bad_assumptions_are_refused(fit, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.forecast(fit, 2, draws=2, **options)
