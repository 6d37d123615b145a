"""The preset of Reichmuth and Sarferaz: its density, its messages, its results and its published figures."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.models.dynamic_factors import marginal_log_density
from jaxmort.models.presets import preset
from jaxmort.priors.series.vector_autoregression import INTERCEPT_SD, START_SD
from jaxmort.runtime.compilation import Program

NAME, CONFIGS = "reichmuth-sarferaz", Path(__file__).parents[2] / "configs"
pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.errors.DataWarning")


@pytest.fixture(scope="module")
def data(small):
    rng = np.random.default_rng(0)
    return replace(small, covariates={"wealth": 10 + rng.normal(size=15).cumsum(), "heat": rng.normal(size=15)})


def test_integrating_out_the_factors_gives_the_dense_normal(data):
    model = preset(NAME, data, {"factors": 2, "covariates": 1, "lags": 2, "age_lags": 2, "sum_of_coefficients": 3})
    density, prior = model.density(data), model.terms[1].period

    def evaluate(density, position):
        named = density.parameters(jax.random.key(0), position)
        beta = density.priors[1]
        hyper = {"coefficients": named["beta_coefficients"], "scale": named["beta_scale"]}
        rest = beta.log_density(named["beta"], hyper, density.spaces["beta"])
        rest += sum(slot.prior.log_prob(named[slot.label]).sum() for slot in density.slots)
        return named, marginal_log_density(density, named) - rest

    position = 0.3 * np.random.default_rng(1).normal(size=density.size)
    named, found = jax.tree.map(np.asarray, Program(evaluate)(density, position))
    (first, second), covariance, kappa = named["kappa_coefficients"], named["kappa_covariance"], named["kappa"]
    intercept = named["kappa_intercept"] - kappa[0] + (first + second) @ kappa[0]

    # The series less their first values are linear in the shocks; the factors are those less their means.
    later = np.arange(15)[:, None] >= 2
    lagged = np.kron(np.eye(15, k=-1) * ~later, np.eye(3))
    lagged += np.kron(np.eye(15, k=-1) * later, first) + np.kron(np.eye(15, k=-2), second)
    colour, seen = np.linalg.inv(np.eye(45) - lagged), np.asarray(density.cells.observed).T.ravel()
    reading = np.vstack([np.kron(np.eye(15) - 1 / 15, named["beta"])[seen], np.eye(45)[5::3]]) @ colour
    spread = reading @ np.kron(np.diag([0, START_SD**2, *[1] * 13]), covariance) @ reading.T
    spread += linalg.block_diag(named["noise"] ** 2 * np.eye(seen.sum()), np.zeros((14, 14)))
    values = np.append((density.cells.values.T - named["alpha"]).ravel()[seen], kappa[1:, 2] - kappa[0, 2])
    expected = stats.multivariate_normal(reading @ (later * intercept).ravel(), spread).logpdf(values)

    known = np.append([(5 * lag * prior.spread) ** 2 + prior.scale**2 for lag in (1, 2)], INTERCEPT_SD**-2)
    dummies = np.pad(3 * np.hstack([np.diag(prior.level)] * 2), ((0, 0), (0, 1)))
    departures = np.vstack([first.T - np.eye(3), second.T, intercept])
    expected += stats.matrix_normal(
        rowcov=np.linalg.inv(np.diag(known) + dummies.T @ dummies), colcov=covariance
    ).logpdf(departures)
    expected += stats.invwishart(4, np.diag(prior.scale**2)).logpdf(covariance)
    assert found == pytest.approx(expected + stats.norm(-5, 3).logpdf(named["alpha"]).sum(), rel=1e-8)


def test_the_dummy_observations_come_from_the_first_years(data):
    prior = preset(NAME, data).terms[1].period
    np.testing.assert_allclose(prior.spread[1:], [values[:4].std(ddof=1) for values in data.covariates.values()])
    assert not prior.sum_of_coefficients
    level = preset(NAME, data, {"sum_of_coefficients": 5}).terms[1].period.level
    np.testing.assert_allclose(level[1:], [abs(each[:4].mean() - each.mean()) for each in data.covariates.values()])
    assert prior.columns == ("kappa1", "wealth", "heat")
    assert prior.proper
    assert prior.empirical
    with pytest.warns(UserWarning, match="improper"):
        assert not preset(NAME, data, {"priors": "paper"}).terms[1].period.proper


def test_the_level_is_that_of_an_index_whose_loadings_sum_to_one():
    index, loadings = np.linspace(7, -7, 15), np.linspace(0.3, -0.1, 10)
    data = jm.Population.from_rates(np.exp(np.outer(loadings, index) - 4), range(60, 70), range(2000, 2015))
    assert preset(NAME, data, {"sum_of_coefficients": 5}).terms[1].period.level == pytest.approx(5.5)


def test_the_anchors_are_the_ages_that_show_the_factors_clearly():
    """The covariate's effect peaks at 68, the factors' at 62 and 66, and age 69 is mostly noise."""
    rng, ages, years = np.random.default_rng(0), np.arange(60, 72), np.arange(1960, 2020)
    series = rng.normal(size=(3, 60)).cumsum(axis=1)
    logs = -4 + (np.exp(-np.abs(ages[:, None] - [62, 66, 68])) * [0.05, 0.05, 0.5]) @ series
    logs += np.where(ages == 69, 0.05, 0.005)[:, None] * rng.normal(size=logs.shape)
    data = replace(jm.Population.from_rates(np.exp(logs), ages, years), covariates={"wealth": series[2]})
    for anchors, expected in ((None, [62, 66]), ("paper", [70, 71]), ([65, 61], [65, 61])):
        model = preset(NAME, data, {"factors": 2, "anchors": anchors})
        assert list(model.terms[1].age.anchors) == expected


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lags": 7}, "too few years for the lags: kappa has 7 and needs 18 years, but the data have 15"),
        ({"age_lags": 6}, "too few ages for the lags"),
        ({"covariates": 3}, "the data have 2"),
        ({"factors": 0}, "factors cannot be 0"),
        ({"factors": 2, "anchors": 65}, "one age for each factor"),
        ({"factors": 2, "anchors": [65, 65]}, "Give each factor its own"),
        ({"anchors": 90}, "cannot be anchored at 90"),
        ({"anchors": "last"}, "cannot be anchored at last"),
        ({"tightness": "high"}, "tightness"),
        ({"sum_of_coefficients": True}, "cannot be True"),
        ({"sum_of_coefficients": -0.5}, "Give a weight such as 5"),
        ({"lags": -1}, "at least 1"),
        ({"priors": "flat"}, "proper, paper"),
    ],
)
def test_impossible_settings_are_refused_with_their_cause(data, settings, message):
    with pytest.raises(InputError, match=message):
        jm.fit(data, NAME, settings=settings, progress=False)


def test_unusable_data_are_refused_with_their_cause(data):
    gap, hole = data.deaths.copy(), np.where(data.years == 2000, np.nan, 1.0)
    gap[4] = np.nan
    for make, message in [
        (lambda: replace(data, deaths=gap), "no data at age 64"),
        (lambda: replace(data, covariates={"wealth": hole}), "does not cover the years"),
        (lambda: replace(data, covariates={"wealth": np.ones(15)}), "the same in every year"),
        (lambda: data.select(years=(2002, 2004)), "too few years for the lags"),
        (lambda: data.select(years=(2002, 2002)), "too few years|fewer than there are ages and years"),
    ]:
        with pytest.raises(InputError, match=message):
            jm.fit(make(), NAME, progress=False)


def test_a_stored_fit_forecasts_its_covariates_with_mortality(data, tmp_path):
    settings = {"covariates": 1, "lags": 1, "age_lags": 1, "anchors": 65}
    with pytest.warns(ConvergenceWarning):
        fit = jm.fit(data, NAME, settings=settings, chains=1, draws=100, progress=False)
    assert fit.run["sampler"] == "collapsed-gibbs"
    assert fit.run["explosive_share"] == (fit.posterior["kappa_root"] > 1).mean()
    assert (fit.posterior["beta"].sel(age=65, factor="wealth") == 0).all()
    np.testing.assert_allclose(fit.posterior["beta"].sel(factor="kappa1").sum("age"), 1)

    fit.save(tmp_path / "fit.nc")
    with pytest.warns(ConvergenceWarning):
        future = jm.forecast(jm.load(tmp_path / "fit.nc"), horizon=3, draws=100, uncertainty="parameters")
    kappa, draws, wealth = future.indexes["kappa"], fit.draws(), data.covariates["wealth"]
    np.testing.assert_allclose(kappa.sel(factor="wealth")[0, :15], wealth - wealth.mean(), atol=1e-6)
    following = draws["kappa_intercept"] + (draws["kappa_coefficients"][:, 0] @ draws["kappa"][:, -1, :, None])[..., 0]
    np.testing.assert_allclose(kappa.sel(year=2015), following, atol=1e-5)
    logs = draws["alpha"] + (draws["beta"] @ following[..., None])[..., 0]
    np.testing.assert_allclose(np.log(future.rates.sel(year=2015)), logs, atol=1e-5)


def run(config, data_dir, out):
    return execute(["run", str(CONFIGS / config), "--data-folder", str(data_dir), "--out", str(out), "--quiet"])


@pytest.mark.validation
@pytest.mark.papers
def test_the_gains_of_us_females_are_the_recomputed_ones(data_dir, tmp_path):
    """As printed, by a separate Gibbs sampler; with the further dummy, by regression on the first principal component.

    Gains are from the observed rates of 2005, as in the paper's figure 11. Each reference is allowed the Monte Carlo
    error of a median of 2000 paths, as ours has.
    """
    assert run("reichmuth-sarferaz-females.toml", data_dir, tmp_path) == 0
    for job, recomputed in (("as-printed", (2.26, 1.47)), ("sum-of-coefficients", (4.24, 2.88))):
        future = jm.forecast(jm.load(tmp_path / job / "fit.nc"), horizon=45)
        draws = future.life_expectancy(ages=(0, 60), kinds="period").draws.squeeze("kind")
        observed = jm.life_table(future.data.select(years=(2005, 2005)))["ex"].sel(age=[0, 60], year=2005)
        gains = (draws.sel(year=2050) - observed).transpose("age", "draw").values
        for gain, expected in zip(gains, recomputed, strict=True):
            error = np.ptp(np.quantile(gain, [0.4, 0.6])) / 0.2 * 0.5 / np.sqrt(len(gain))
            assert np.median(gain) == pytest.approx(expected, abs=3 * np.sqrt(2) * error)


@pytest.mark.validation
def test_the_in_sample_forecast_covers_the_index_that_followed(data_dir, tmp_path):
    """Figure 4. With loadings that sum to 1, the index is the sum of the log rates less their levels."""
    assert run("reichmuth-sarferaz-in-sample.toml", data_dir, tmp_path) == 0
    later = jm.read(data_dir / "hmd/USA.Deaths_1x1.txt", sex="total", ages=(0, 90), years=(1991, 2005))
    for job in ("as-printed", "sum-of-coefficients"):
        fit = jm.load(tmp_path / job / "fit.nc")
        low, high = jm.forecast(fit, 15).indexes["kappa"].sel(year=later.years).quantile([0.05, 0.95], "draw").values
        index = np.log(later.rates).sum(axis=0) - fit.draws()["alpha"].sum(axis=1).mean()
        assert np.all((low < index) & (index < high))


@pytest.mark.validation
@pytest.mark.parametrize("factors", [1, 2])
@pytest.mark.parametrize("sex", ["female", "male"])
def test_each_sex_converges_with_covariates(data_dir, sex, factors):
    selection = {"sex": sex, "ages": (0, 90), "years": (1947, 2005), "covariates": data_dir / "us_covariates.csv"}
    data = jm.read(data_dir / "hmd/USA.Deaths_1x1.txt", **selection)
    assert jm.fit(data, NAME, settings={"factors": factors}, progress=False).converged


@pytest.mark.validation
def test_the_three_us_fits_converge(data_dir, tmp_path):
    assert run("reichmuth-sarferaz.toml", data_dir, tmp_path) == 0
    records = [json.loads(path.read_text()) for path in tmp_path.glob("*/run.json")]
    assert [record["converged"] for record in records] == [True] * 3
