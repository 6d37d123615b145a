"""Impulse responses, and forecasts given future covariates, against the dense normal law of all future years."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.errors import InputError

NAMES, STEPS = ["kappa1", "wealth", "jobless"], 8
GIVEN = {"wealth": {2012: 10.3, 2013: 10.1, 2017: 9.0}, "jobless": {2013: 9.0, 2015: 7.5}}


@pytest.fixture(scope="module")
def make(population, known_fit):
    """A fit of `count` random draws. With `mixing`, the same model with the covariates mixed into its factor."""
    rng = np.random.default_rng(0)
    covariates = {"wealth": 10 + 0.1 * rng.normal(size=12).cumsum(), "jobless": 5 + rng.normal(size=12)}
    data = replace(population(ages=range(60, 66)), covariates=covariates)
    model = jm.preset("reichmuth-sarferaz", data, {"lags": 2, "age_lags": 1})
    kappa = np.column_stack([np.linspace(1, -1, 12), model.terms[1].period.observed])

    def make(count, mixing=(0, 0)):
        rng, mix = np.random.default_rng(1), np.vstack([[1, *mixing], np.eye(3)[1:]])
        roots, undo = 0.2 * rng.normal(size=(count, 3, 5)), np.linalg.inv(mix)
        coefficients = 0.15 * rng.normal(size=(count, 2, 3, 3)) + np.array([0.8, 0.1])[:, None, None] * np.eye(3)
        fixed = {"alpha": np.full(6, -4), "kappa": kappa @ mix.T, "noise": 0.01, "kappa_root": 1}
        fixed |= {"beta_coefficients": np.zeros((1, 3)), "beta_scale": np.ones(3)}
        return known_fit(
            model,
            data,
            fixed,
            beta=0.1 * rng.normal(size=(count, 6, 3)) @ undo,
            kappa_coefficients=mix @ coefficients @ undo,
            kappa_intercept=0.1 * rng.normal(size=(count, 3)) @ mix.T,
            kappa_covariance=mix @ roots @ roots.mT @ mix.T,
        )

    return make


def dense(fit, number):
    """The mean and covariance of the next years' series under one draw, year by year in one vector."""
    draw = {name: values[number] for name, values in fit.draws().items()}
    (first, second), past = draw["kappa_coefficients"], draw["kappa"]
    system = np.eye(3 * STEPS) - np.kron(np.eye(STEPS, k=-1), first) - np.kron(np.eye(STEPS, k=-2), second)
    known = np.tile(draw["kappa_intercept"], STEPS)
    known[:6] += np.append(first @ past[-1] + second @ past[-2], second @ past[-1])
    colour = np.linalg.inv(system)
    return colour @ known, colour @ np.kron(np.eye(STEPS), draw["kappa_covariance"]) @ colour.T


def given_the_covariates(fit, number):
    mean, covariance = dense(fit, number)
    at = [3 * (year - 2012) + NAMES.index(name) for name, path in GIVEN.items() for year in path]
    values = [value - fit.data.covariates[name].mean() for name, path in GIVEN.items() for value in path.values()]
    gain = covariance[:, at] @ np.linalg.inv(covariance[np.ix_(at, at)])
    return mean + gain @ (values - mean[at]), covariance - gain @ covariance[at], at


@pytest.mark.parametrize("order", [None, ["jobless", "kappa1", "wealth"]])
def test_a_response_is_the_revision_of_the_forecast_by_one_surprise(make, order):
    fit = make(4)
    found = jm.impulse_responses(fit, STEPS - 1, order=order)
    assert found.dims == ("draw", "shock", "age", "step")
    assert list(found["shock"].values) == (order or ["wealth", "jobless", "kappa1"])
    for number in range(4):
        covariance = dense(fit, number)[1]
        for name in found["shock"].values:
            surprise = covariance[:, NAMES.index(name)] / np.sqrt(covariance[NAMES.index(name), NAMES.index(name)])
            expected = fit.draws()["beta"][number] @ surprise.reshape(STEPS, 3).T
            np.testing.assert_allclose(found.sel(draw=number, shock=name), expected, atol=1e-12)
            covariance = covariance - np.outer(surprise, surprise)


def test_responses_do_not_depend_on_how_the_covariates_are_mixed_into_the_factor(make):
    plain, mixed = make(4), make(4, mixing=(3, -2))
    np.testing.assert_allclose(jm.impulse_responses(plain), jm.impulse_responses(mixed), atol=1e-10)
    assert not np.allclose(*(jm.impulse_responses(each, order=NAMES) for each in (plain, mixed)), atol=1e-3)


def test_the_plot_shows_the_responses(make):
    found = jm.impulse_responses(make(5), 6)
    panels = [axes for axes in jm.plots.impulse_responses(found, ages=62).axes if axes.get_title("left") == "Age 62"]
    np.testing.assert_allclose([axes.lines[-1].get_ydata() for axes in panels], found.sel(age=62).median("draw"))
    with pytest.raises(InputError, match="Choose among 60-65"):
        jm.plots.impulse_responses(found, ages=70)
    with pytest.raises(InputError, match="needs the result"):
        jm.plots.impulse_responses(found.mean("draw"))


def test_expected_paths_are_the_conditional_means_even_before_the_last_given_year(make):
    fit = make(4)
    for horizon in (STEPS, 3):
        future = jm.forecast(fit, horizon, draws=4, uncertainty="parameters", future_covariates=GIVEN)
        for number in range(4):
            mean = given_the_covariates(fit, number)[0].reshape(STEPS, 3)[:horizon]
            np.testing.assert_allclose(future.indexes["kappa"][number, 12:], mean, atol=1e-9)
            np.testing.assert_allclose(np.log(future.rates[number]), fit.draws()["beta"][number] @ mean.T - 4, 1e-6)


@pytest.mark.validation
def test_simulated_paths_have_the_conditional_law(make):
    fit, count = make(1), 2000
    paths = jm.forecast(fit, STEPS, draws=count, future_covariates=GIVEN).indexes["kappa"].values[:, 12:]
    mean, covariance, at = given_the_covariates(fit, 0)
    errors, free = paths.reshape(count, -1) - mean, np.setdiff1d(np.arange(3 * STEPS), at)
    np.testing.assert_allclose(errors[:, at], 0, atol=1e-9)
    white = linalg.solve_triangular(np.linalg.cholesky(covariance[np.ix_(free, free)]), errors[:, free].T, lower=True)
    moments = np.vstack([white, (white[:, None] * white - np.eye(len(free))[..., None])[np.triu_indices(len(free))]])
    assert np.max(np.abs(moments.mean(axis=1)) / stats.sem(moments, axis=1)) < stats.norm.isf(0.0005 / len(moments))


def test_tables_lists_and_the_command_give_the_same_forecast(make, tmp_path):
    fit = make(4)
    table = pd.DataFrame(GIVEN).rename_axis("year").assign(other=1.0)
    table.loc[2011] = 1.0
    table.to_csv(tmp_path / "path.csv")
    lists = {"wealth": [10.3, 10.1, None, None, np.nan, 9.0], "jobless": pd.Series(GIVEN["jobless"])}
    first, *others = (jm.forecast(fit, 3, draws=50, future_covariates=each) for each in (GIVEN, table, lists))
    for other in others:
        np.testing.assert_array_equal(other.rates, first.rates)
    np.testing.assert_allclose(first.scaled(2).indexes["kappa"], first.indexes["kappa"])

    fit.save(tmp_path / "fit.nc")
    options = ["--horizon", "3", "--paths", "50", "--future-covariates", str(tmp_path / "path.csv")]
    execute(["forecast", str(tmp_path / "fit.nc"), *options, "--out", str(tmp_path / "out")])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/forecast.csv")["mean"], first.summary()["mean"], rtol=1e-4)
    recorded = json.loads((tmp_path / "out/forecast.json").read_text())["future_covariates"]
    np.testing.assert_array_equal(jm.forecast(fit, 3, draws=50, future_covariates=recorded).rates, first.rates)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"welth": [1.0]}, "wealth"),
        ({"wealth": {2011: 1.0}}, "cannot be given for 2011"),
        ({"wealth": [np.inf]}, "finite numbers"),
        ({"wealth": 10.0}, "list of finite numbers"),
        ({"wealth": "10"}, "list of finite numbers"),
        ({"wealth": []}, "no value after 2011"),
        ([1.0], "from a list"),
    ],
)
def test_unusable_futures_are_refused(make, given, message):
    with pytest.raises(InputError, match=message):
        jm.forecast(make(1), future_covariates=given)


def test_unsuitable_fits_and_orders_are_refused(make, lee_carter_fit):
    fit = make(1)
    for call, message in [
        (lambda: jm.forecast(lee_carter_fit(), future_covariates=GIVEN), "has no covariates"),
        (lambda: jm.forecast(lee_carter_fit(fit.data), future_covariates=GIVEN), "does not use jobless, wealth"),
        (lambda: jm.impulse_responses(lee_carter_fit()), "Fit reichmuth-sarferaz"),
        (lambda: jm.impulse_responses(fit.data), "need one fit"),
        (lambda: jm.impulse_responses(fit, order=["wealth"]), "Name each of kappa1, wealth, jobless once"),
        (lambda: jm.impulse_responses(fit, -1), "0 or more"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
