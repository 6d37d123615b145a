"""The life expectancy of a forecast is that of its life tables."""

import numpy as np
import pytest
import xarray as xr

import jaxmort as jm

TO_110 = {"ages": range(60, 111), "last_age_width": np.inf}


def whole_history(future):
    return xr.concat([future.fitted, future.rates], "year")


@pytest.mark.parametrize(
    ("grid", "ages"),
    [
        ({}, [60, 65]),
        ({"ages": [0, 1, *range(5, 90, 5)], "years": range(1960, 2020, 5), "last_age_width": np.inf}, [0, 65]),
    ],
)
def test_cohorts_are_followed_past_the_horizon(lee_carter_fit, population, grid, ages):
    fit = lee_carter_fit(population(**grid, sex="male"), {"phi": 1e14, "kappa_drift": -0.05, "kappa_scale": 0.2})
    found = jm.forecast(fit, 15, draws=6).life_expectancy().draws
    assert found.dims == ("draw", "kind", "age", "year")
    assert found["age"].values.tolist() == ages
    assert found.notnull().all()
    rates = whole_history(jm.forecast(fit, 130, draws=6))
    period, cohort = (jm.life_table(rates, kind=kind)["ex"] for kind in ("period", "cohort"))
    np.testing.assert_allclose(found.sel(kind="period"), period.sel(age=ages, year=found["year"]), atol=2e-4)
    for age in ages:
        expected = cohort.sel(age=age, cohort=found["year"].values - age)
        np.testing.assert_allclose(found.sel(kind="cohort", age=age), expected, atol=2e-4)


def test_cohorts_can_be_left_out_instead(lee_carter_fit):
    future = jm.forecast(lee_carter_fit(), 40, draws=260)
    found = future.life_expectancy(extend=False)
    table = found.summary()
    assert list(table) == ["year", "age", "kind", "mean", "q2.5", "q10", "q50", "q90", "q97.5"]
    assert table.groupby(["kind", "age"])["year"].max().tolist() == [2001, 2006, 2051, 2051]
    assert "Kannisto" in found.closure
    period = found.draws.sel(kind="period", age=65, year=future.rates["year"])
    np.testing.assert_allclose(period, jm.life_table(future)["ex"].sel(age=65), atol=2e-4)


def test_ages_must_be_in_the_data(lee_carter_fit):
    with pytest.raises(jm.InputError, match="from 60 to 89, but not at 0"):
        jm.forecast(lee_carter_fit(), 1, draws=2).life_expectancy([0, 65])


def test_young_ages_alone_give_an_empty_table(lee_carter_fit, population):
    future = jm.forecast(lee_carter_fit(population(ages=range(30))), 5, draws=4)
    with pytest.warns(jm.DataWarning, match="no life expectancy"):
        assert future.life_expectancy().summary().empty


@pytest.mark.parametrize("drift", [-3000.0, 3000.0])
@pytest.mark.parametrize("grid", [{}, TO_110])
def test_an_exploding_draw_does_not_decide_the_mean(lee_carter_fit, population, recwarn, drift, grid):
    future = jm.forecast(lee_carter_fit(population(**grid), kappa_drift=np.append(np.zeros(49), drift)), 15, draws=50)
    found = future.life_expectancy()
    assert not recwarn
    assert np.all((found.draws >= 0) & (found.draws + found.draws["age"] <= 150))
    # Only where the model's own rates reach 110 is there no curve to end such lives.
    assert ("In 1 of 50 draws" in found.closure) == (drift < 0 and grid == TO_110)


def test_many_exploding_draws_warn(lee_carter_fit, population):
    fit = lee_carter_fit(population(**TO_110), {"kappa_drift": -30.0})
    with pytest.warns(jm.DataWarning, match="In 4 of 4 draws.*not plausible"):
        jm.forecast(fit, 15, draws=4).life_expectancy()


@pytest.mark.parametrize("drift", [-3000.0, 3000.0])
def test_an_exploding_draw_has_a_finite_annuity(lee_carter_fit, drift):
    assert np.isfinite(jm.annuity(jm.forecast(lee_carter_fit(fixed={"kappa_drift": drift}), 15, draws=50))).all()
