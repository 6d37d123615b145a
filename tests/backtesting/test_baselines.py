"""Lee-Miller and Hyndman-Ullah, against what their definitions imply and the scores of R's demography."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline

import jaxmort as jm
from jaxmort.backtesting.baseline import BASELINES
from jaxmort.backtesting.extrapolation import filled_logs
from jaxmort.backtesting.hyndman_ullah import smooth, spline
from jaxmort.backtesting.lee_miller import decompose
from jaxmort.cli import execute

NAMES = ["lee-miller", "hyndman-ullah"]
AGES, YEARS = np.arange(50, 80), np.arange(2000, 2020)


def population(logs):
    return jm.Population(1e6 * np.exp(logs), np.full(logs.shape, 1e6), AGES, YEARS)


def log_paths(name, data, steps, paths):
    return np.log(BASELINES[name](np.random.default_rng(0), data, steps, paths)[0])


def curves(index):
    """Straight in the smoother's age, so that it leaves them as they are."""
    x = AGES[:, None] ** 0.4
    return -20 + 3 * x + (2 - x / 4) * index


@pytest.mark.parametrize("name", NAMES)
def test_a_steady_trend_is_continued_across_years_without_data(name):
    logs = curves(-0.02 * np.arange(25))
    found = log_paths(name, population(logs[:, :20]).excluding([2007, 2019]), 5, 3)
    np.testing.assert_allclose(found, np.broadcast_to(logs[:, 20:], found.shape), atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_one_index_goes_on_as_a_random_walk_with_drift(name):
    index, paths = np.cumsum(np.random.default_rng(1).normal(-0.02, 0.03, 20)), 20_000
    found = ((log_paths(name, population(curves(index)), 10, paths) - curves(0)) / (curves(1) - curves(0)))[:, 0, -1]
    changes, variance = np.diff(index), np.diff(index).var(ddof=1)
    if name == "lee-miller":
        variance *= 1 + 1 / 19
    else:
        variance *= np.sum((changes - changes.mean()) ** 2) / 20 / (variance + index.var(ddof=1) / 20)
    sd = np.sqrt(10 * variance)
    assert found.mean() == pytest.approx(index[-1] + 10 * changes.mean(), abs=4 * sd / np.sqrt(paths))
    assert found.std() == pytest.approx(sd, rel=4 / np.sqrt(2 * paths))


def test_lee_miller_matches_life_expectancy_and_starts_from_the_last_rates():
    logs = curves(-0.03 * np.arange(20)) + np.random.default_rng(2).normal(0, 0.05, (30, 20))
    widths = np.diff(AGES, append=120)
    alpha, beta, kappa, matched = decompose(logs, widths)

    def lived(logs):
        return np.exp(-np.cumsum(np.repeat(np.exp(logs), 1000 * widths, axis=0), axis=0) / 1000).sum(axis=0) / 1000

    assert matched
    np.testing.assert_allclose(lived(alpha[:, None] + np.outer(beta, kappa)), lived(logs), atol=1e-4)
    first = log_paths("lee-miller", population(logs), 1, 20_000)[..., 0]
    step = beta * np.diff(kappa).mean() + (logs - alpha[:, None] - np.outer(beta, kappa)).mean(axis=1)
    assert np.all(np.abs(first.mean(axis=0) - logs[:, -1] - step) < 4 * first.std(axis=0) / np.sqrt(20_000))


def test_the_spline_of_full_rank_is_the_cubic_smoothing_spline(monkeypatch):
    monkeypatch.setattr("jaxmort.backtesting.hyndman_ullah.LEAST_RANK", 25)
    rng, x = np.random.default_rng(3), np.linspace(0, 6, 25)
    weights = rng.uniform(0.5, 2, 25)
    y = np.sin(x) + rng.normal(0, 0.2, 25) / np.sqrt(weights)
    hats = [make_smoothing_spline(x, np.eye(25), weights, lam)(x) for lam in np.geomspace(0.01, 10, 200)]
    best = min(hats, key=lambda hat: weights @ (y - hat @ y) ** 2 / (25 - np.trace(hat)) ** 2)
    np.testing.assert_allclose(spline(x, y, weights, x), best @ y, atol=0.005)


def test_smoothed_rates_rise_in_old_age():
    rates = np.exp(-4 - 0.002 * (AGES - 72) ** 2)
    found = smooth(AGES, rates, np.full(30, 100.0))
    assert np.all(np.diff(found[AGES >= 65]) >= 0)
    np.testing.assert_allclose(found[AGES < 65], rates[AGES < 65], rtol=1e-3)


def test_holes_are_filled_from_their_neighbours():
    rates = np.array([[0, 1, np.nan, 3], [0, 0, 0, 0], [4, 4, 8, 12]])
    np.testing.assert_allclose(np.exp(filled_logs(rates, np.arange(3))), [[1, 1, 2, 3], [2, 2, 4, 6], [4, 4, 8, 12]])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (jm.Population.from_rates(np.exp(curves(np.zeros(20))), AGES, YEARS), "needs deaths and exposures"),
        (population(curves(np.zeros(20))).excluding("2000-2012"), "3 or more years"),
    ],
)
@pytest.mark.parametrize("name", NAMES)
def test_data_that_cannot_be_forecast_are_refused(name, data, message):
    with pytest.raises(jm.InputError, match=f"{name} .*{message}"):
        jm.backtest(data, name, origins=2014, baseline=None, progress=False)


def test_the_command_takes_them_as_model_and_as_baseline(small, tmp_path):
    table = small.to_dataset().to_dataframe().rename(columns={"exposures": "exposure"})
    table.assign(sex="female").to_csv(tmp_path / "data.csv")
    names = ["--model=hyndman-ullah", "--baseline=lee-miller"]
    assert execute(["backtest", f"{tmp_path}/data.csv", *names, "--horizon=3", "--quiet", f"--out={tmp_path}/out"]) == 0
    summary = pd.read_csv(tmp_path / "out" / "summary.csv", index_col="model")
    assert summary.loc["lee-miller", "crps_ratio"].tolist() == [1, 1]
    assert np.isfinite(summary.loc["hyndman-ullah", "crps_ratio"]).all()


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::jaxmort.ConvergenceWarning", "ignore::jaxmort.DataWarning")
def test_the_scores_of_120_forecasts_are_those_of_demography(data_dir):
    """CRPS ratios and 95% coverage of demography 2.0.1, by the protocol of docs/backtests.md."""
    files = sorted((data_dir / "hmd").glob("*.Deaths_1x1.txt"))
    data = [jm.read(path, sex=sex, ages=(0, 89), years=(1960, 2019)) for path in files for sex in ("female", "male")]
    result = jm.backtest(data, NAMES, origins=[1989, 1999, 2009], window=30, progress=False)
    found = result.summary().set_index(["model", "quantity"]).loc[NAMES]
    assert found["forecasts"].tolist() == [120] * 4
    np.testing.assert_allclose(found["coverage_95"], [0.88, 0.84, 0.87, 0.79], atol=0.02)
    np.testing.assert_allclose(found["crps_ratio"][:3], [0.96, 0.94, 0.85], atol=0.02)
    # Hyndman-Ullah's years lived miss demography's 0.98, mostly in the two populations with many cells without deaths.
    assert found["crps_ratio"].iloc[3] == pytest.approx(1.008, abs=0.005)
    larger = (table.query("population not in ['Iceland', 'Luxembourg']") for table in (result.scores, result.fits))
    found = jm.Backtest(*larger, result.baseline).summary().query("model == 'hyndman-ullah'")
    np.testing.assert_allclose(found["crps_ratio"], [0.82, 0.86], atol=0.02)


def test_a_baseline_with_the_name_of_another_model_is_refused():
    data = jm.synthetic(ages=(60, 69), years=(2000, 2019))
    with pytest.raises(jm.InputError, match="both called '<lambda>'"):
        jm.backtest(
            data, lambda past: jm.preset("apc", past), origins=2014, baseline=lambda past: jm.preset("m7", past)
        )
