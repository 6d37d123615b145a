"""The command that reruns the papers, and Czado's tables: medians and widths."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, signal, stats

import jaxmort as jm
from jaxmort.models.presets.czado import goodman
from replications import arima_search, czado, wong_samplers
from replications.pieces import LEVELS, PATHS, load

slow = pytest.mark.validation


def rerun(*arguments):
    line = [sys.executable, "-m", "replications", *map(str, arguments)]
    return subprocess.run(line, cwd=Path(__file__).parent.parent, capture_output=True, text=True, check=False)


@slow
def test_bad_input_gets_one_message(tmp_path):
    for arguments, message in ((["cszado"], "no paper cszado"), (["czado", "--data-folder", tmp_path], "no file")):
        done = rerun(*arguments, "--out", tmp_path / "out")
        assert (done.returncode, message in done.stderr, "Traceback" in done.stderr) == (2, True, False)


@slow
@pytest.mark.parametrize("paper", ["wong", "pedroza", "li-zhou", "reichmuth-sarferaz"])
def test_a_paper_gets_its_page(paper, data_dir, tmp_path):
    done = rerun(paper, "--data-folder", data_dir, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "index.html").read_text()
    assert (page.count("<section"), "<table" in page, "<svg" in page, ">nan" in page) == (2, True, True, False)
    assert "not converged" not in page


def test_the_race_gives_ratios_and_leaves_out_a_scheme_without_a_rank(tmp_path):
    (tmp_path / "wong-samplers").mkdir()
    samplers = ["split-hmc", "wong-single", "wong-blocked"]
    race = pd.DataFrame({"model": "wong-nblc", "sampler": samplers, "rank": [1, 2, None]})
    race.assign(sum_ess_bulk_per_hour=[9000, 3000, 6000]).to_csv(tmp_path / "wong-samplers" / "bench.csv")
    parameters = pd.DataFrame({"parameter": ["alpha", "beta", "kappa", "rho"], "min_ess_bulk_per_hour": [4, 3, 2, 1]})
    blocks = race.merge(parameters, "cross").assign(median_ess_bulk_per_hour=5)
    blocks.to_csv(tmp_path / "wong-samplers" / "blocks.csv")
    _, totals, by_parameter = wong_samplers.blocks(tmp_path, tmp_path)
    assert totals.rows.iloc[:, 2:].values.tolist() == [
        [None, "9,000", None, "3.00"],
        ["372,868", "3,000", "1.00", "1.00"],
        ["154,757", "no rank", "0.42", None],
    ]
    assert by_parameter.rows.iloc[:, [1, -1]].values.tolist() == [["split-hmc", "rho"], ["wong-single", "rho"]]


def test_the_arima_likelihood_is_that_of_the_moving_average_form():
    series, partials = np.random.default_rng(0).normal(size=30), np.array([0.6, -0.3, 0.5])
    weights = signal.lfilter([1, -0.5], [1, -0.6 * 1.3, 0.3], np.eye(1, 300)[0])
    shape = linalg.toeplitz([weights[lag:] @ weights[: 300 - lag] for lag in range(30)])
    best = optimize.minimize(
        lambda x: -2 * stats.multivariate_normal.logpdf(series - x[0], cov=np.exp(x[1]) * shape), [0, 0]
    )
    assert arima_search.deviance(partials, 2, series, True) == pytest.approx(best.fun, abs=1e-6)


def test_the_arima_search_finds_a_known_order():
    shocks = np.random.default_rng(0).normal(size=150)
    series = np.cumsum(signal.lfilter([1], [1, 0.6], shocks))
    found = arima_search.search(series, 1)
    assert next(iter(found)) == (1, 1, 0)
    steps = np.diff(series)
    assert found[0, 1, 0] == pytest.approx(
        -2 * stats.norm.logpdf(steps, 0, np.mean(steps**2) ** 0.5).sum() + np.log(149)
    )


@pytest.fixture(scope="module")
def france(data_dir, tmp_path_factory):
    out = tmp_path_factory.mktemp("czado")
    done = rerun("czado", "--data-folder", data_dir, "--out", out)
    assert done.returncode == 0, done.stderr
    return out / "czado-france"


def width_error(*counts):
    """Four standard errors of the ratio of the widths of 95% intervals from so many independent normal draws."""
    end = stats.norm.ppf(0.975)
    return 4 * np.sqrt(2 * 0.025 * 0.95 * sum(1 / n for n in counts)) / stats.norm.pdf(end) / (2 * end)


@slow
@pytest.mark.papers
def test_czados_tables_1_and_2_have_our_widths(france):
    """The paper has 1,000 draws, and other data, which move the medians."""
    fit = load(france / "czado")
    counts = 1000, fit.verdict.min_ess_tail
    for (name, at), (low, _, high, _) in czado.TABLE_1.items():
        place = at - 1950 * (name == "kappa")
        ours = np.quantile(fit.draws()[name][:, place], LEVELS)
        assert np.ptp(ours) == pytest.approx(high - low, rel=width_error(*counts)), (name, at)
    rates = pd.read_csv(france / "generations" / "cohorts.csv").query("cohort == 1911").set_index("age")
    for age, theirs in czado.TABLE_2.items():
        ours, rounding = czado.width(rates.loc[age, ["q2.5", "q50", "q97.5"]].to_numpy()), 1e-5 / theirs[1]
        assert ours == pytest.approx(czado.width(theirs), abs=rounding + width_error(1000, 2000) * ours), age


def future_index(kappa, trend_variance, count, rng, conditioned=True):
    """The next 50 values, by Metropolis chains on the priors of section 4.2, with kappa known.

    Unless kappa's prior is `conditioned` on its sum, as ours is, this is the target of the paper's 3.7, 3.8 and 3.10.
    """
    time = np.arange(len(kappa)) - (len(kappa) - 1) / 2
    line, covariance = np.polyfit(time, kappa, 1, cov=True)
    left = kappa - np.polyval(line, time)
    variance = np.linalg.lstsq(left[:-1, None], left[1:])[1][0] / (len(left) - 1)

    def log_density(slope, intercept, rho, precision):
        gaps = kappa[:, None] - intercept - slope * time[:, None]
        squares = gaps[0] ** 2 + np.sum((gaps[1:] - rho * gaps[:-1]) ** 2, axis=0)
        of_sum = np.sum(np.cumsum(np.vander(rho, len(time), increasing=True), axis=1) ** 2, axis=1)
        found = (len(time) * np.log(precision) - precision * squares) / 2
        found += conditioned * (np.log(of_sum / precision) + precision * gaps.sum(axis=0) ** 2 / of_sum) / 2
        found -= ((slope - line[0]) ** 2 / covariance[0, 0] + intercept**2 / covariance[1, 1]) / trend_variance / 2
        found += 1.1 * np.log(precision) - 1.1 * variance * precision - rho**2 / 2
        return np.where((np.abs(rho) < 1) & (precision > 0), found, -np.inf)

    here = np.tile([[line[0]], [0], [0.9], [1 / variance]], count)
    height = log_density(*here)
    for _ in range(3000):
        # Steps of many sizes, because the line is far less certain where rho is near 1.
        steps = np.array([[0.05], [1], [0.03], [0.04]]) * 10 ** rng.uniform(-1, 1.5, here.shape)
        there = here + steps * rng.normal(size=here.shape) * (rng.random(here.shape) < 0.4)
        with np.errstate(all="ignore"):
            moved = (new := log_density(*there)) > height - rng.exponential(size=count)
        here, height = np.where(moved, there, here), np.where(moved, new, height)
    slope, intercept, rho, precision = here
    gap, paths = kappa[-1] - intercept - slope * time[-1], []
    for ahead in range(1, 51):
        gap = rho * gap + rng.normal(size=count) / np.sqrt(precision)
        paths.append(gap + intercept + slope * (time[-1] + ahead))
    return np.transpose(paths)


def same_quantiles(draws, quantiles, counts):
    """Whether each quantile has its share of the draws below it, within four standard errors."""
    levels = np.array(LEVELS)
    shares = np.mean(np.asarray(draws)[:, None] < quantiles, axis=0)
    return np.all(np.abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) * sum(1 / n for n in counts)))


@slow
@pytest.mark.papers
@pytest.mark.parametrize(("job", "trend_variance"), [("czado", 1), ("loose-line", 100)])
def test_czados_projection_agrees_with_a_separate_sampler(france, job, trend_variance):
    fit, count = load(france / job), 2000
    ours = jm.forecast(fit, 50, draws=PATHS).indexes["kappa"].sel(year=slice(2001, None)).values
    other = future_index(
        goodman(fit.data.deaths, fit.data.exposures)[2], trend_variance, count, np.random.default_rng(0)
    )
    for ahead in (0, 9, 20, 49):
        assert same_quantiles(ours[:, ahead], np.quantile(other[:, ahead], LEVELS), (count, fit.verdict.min_ess_tail))


@slow
@pytest.mark.papers
def test_czados_table_3_holds_our_medians_and_has_the_widths_of_a_loose_line(france):
    """Widths are compared to age 80. Past it the data, and so beta, differ."""
    printed, loose = (jm.forecast(load(france / job), 50, draws=PATHS).rates for job in ("czado", "loose-line"))
    for age, theirs in list(czado.TABLE_3.items())[1:]:
        narrow, wide = (np.quantile(each.sel(age=age, year=1961 + age), LEVELS) for each in (printed, loose))
        assert theirs[0] < narrow[1] < theirs[2]
        if age <= 80:
            assert czado.width(wide) == pytest.approx(czado.width(theirs), rel=width_error(1000, PATHS)), age
        if age >= 60:
            assert czado.width(narrow) < czado.width(theirs) * (1 - width_error(1000, PATHS)), age


@slow
def test_czados_own_conditionals_do_not_give_table_3(data_dir):
    data = jm.read(data_dir / "hmd" / "FRATNP.Deaths_1x1.txt", sex="male", ages=(0, 89), years=(1950, 2000))
    paths = future_index(goodman(data.deaths, data.exposures)[2], 1, 1000, np.random.default_rng(0), conditioned=False)
    for age in (60, 89):
        theirs = czado.width(czado.TABLE_3[age]) / czado.TABLE_1["beta", age][1]
        ratio = np.ptp(np.quantile(paths[:, age - 40], LEVELS)) / theirs
        print(f"At {age} the interval of kappa has {ratio:.2f} of the width that table 3 implies.")
        assert ratio < 1 - width_error(1000, 1000)
