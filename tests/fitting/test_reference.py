"""The published and recomputed values for Lee-Carter on real data."""

import numpy as np
import pytest

import jaxmort as jm
from jaxmort.samplers.diagnostics import diagnose

COUNTRIES = "AUS BEL BGR DEUTW DNK ESP EST FRATNP GBR_NP HUN ISL ITA JPN LTU LUX NLD NOR POL SWE USA"
HARD = ("ISL", "LUX")


def has_quantile(draws, level, printed, rounding):
    """Whether a value that rounds to `printed` is that quantile, within 4 standard errors of both runs.

    The reference run's own error is not given, so it is taken to equal ours.
    """
    below = [np.asarray(draws <= printed + side * rounding, float) for side in (-1, 1)]
    error = 4 * np.sqrt(2 * level * (1 - level) / diagnose(np.asarray(draws <= np.quantile(draws, level), float))[0])
    return below[0].mean() - error < level < below[1].mean() + error


def test_wong_nblc(england):
    fit = jm.fit(england, "wong-nblc", progress=False)
    assert fit.converged
    assert fit.run["sampler"] == "split-hmc"
    draws = {name: values.values for name, values in fit.posterior.items()}
    for values, printed, roundings in (
        (draws["kappa_scale"] ** 2, (1.48, 2.65, 4.84), (0.005,) * 3),
        (1e5 * draws["beta_scale"] ** 2, (3.1, 4.1, 5.5), (0.05,) * 3),
        (draws["kappa_slope"], (-2.85, -1.66, -0.49), (0.005,) * 3),
        (draws["rho"], (0.58, 0.937, 1.03), (0.005, 0.0005, 0.005)),
        (1000 / draws["phi"], (1.36, 1.467, 1.58), (0.005, 0.0005, 0.005)),
    ):
        for level, value, rounding in zip((0.025, 0.5, 0.975), printed, roundings, strict=True):
            assert has_quantile(values, level, value, rounding), (value, np.quantile(values, level))
    assert has_quantile(draws["rho"], 1 - 0.59, 0.9, 0)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("name", "variance", "slope", "rho"),
    [
        ("wong-plc", (3.91, 6.07, 10.3), (-1.97, -1.55, -1.33), (0.12, 0.46, 0.99)),
        ("wong-plnlc", (1.51, 2.68, 4.83), (-2.83, -1.66, -0.50), (0.59, 0.94, 1.04)),
    ],
)
@pytest.mark.papers
def test_wong_table(england, name, variance, slope, rho):
    fit = jm.fit(england, name, progress=False)
    assert fit.converged
    draws = {key: values.values for key, values in fit.posterior.items()}
    rows = [
        (draws["kappa_scale"] ** 2, variance, (0.005, 0.005, 0.05 if name == "wong-plc" else 0.005)),
        (1e5 * draws["beta_scale"] ** 2, (3.1, 4.1, 5.5), (0.05,) * 3),
        (draws["kappa_slope"], slope, (0.005,) * 3),
        (draws["rho"], rho, (0.005,) * 3),
    ]
    if name == "wong-plnlc":
        rows.append((1000 * draws["cell_scale"] ** 2, (1.36, 1.468, 1.58), (0.005, 0.0005, 0.005)))
    for values, printed, roundings in rows:
        for level, value, rounding in zip((0.025, 0.5, 0.975), printed, roundings, strict=True):
            assert has_quantile(values, level, value, rounding), (value, np.quantile(values, level))


MEANS = {
    "wong-nblc-rw": (
        (("alpha", 0), -4.6401, 0.0066, 5e-5),
        (("beta", 0), 0.02449, 0.00037, 5e-6),
        (("kappa", 1961), 28.59, 0.51, 0.005),
        (("kappa", 2002), -34.17, 0.58, 0.005),
        (("phi", ""), 681, 26, 0.5),
    ),
    "wong-nbll-rw": (
        (("alpha", 0), -4.6398, 0.0064, 5e-5),
        (("beta", 0), -0.03810, 0.00054, 5e-6),
        (("kappa", 1961), -0.0189, 0.0046, 5e-5),
        (("kappa", 2002), -0.0226, 0.0048, 5e-5),
        (("phi", ""), 713, 29, 0.5),
    ),
}


@pytest.mark.parametrize("name", ["wong-nblc-rw", pytest.param("wong-nbll-rw", marks=pytest.mark.validation)])
def test_wong_posterior_means(england, name):
    fit = jm.fit(england, name, progress=False)
    assert fit.converged
    summary = fit.summary().set_index(["parameter", "index"])
    for row, mean, sd, rounding in MEANS[name]:
        found = summary.iloc[summary.index.tolist().index(row)]
        assert found["mean"] == pytest.approx(mean, abs=rounding + 4 * sd / np.sqrt(found["ess_bulk"]))
        assert found["sd"] == pytest.approx(sd, abs=rounding + 4 * sd / np.sqrt(2 * found["ess_tail"]))


def test_poisson_maximum_likelihood(england):
    estimate = jm.maximum_likelihood(england, settings={"likelihood": jm.models.Poisson()})
    alpha, beta, kappa = (estimate.parameters[name].values for name in ("alpha", "beta", "kappa"))
    assert estimate.converged
    assert alpha[0] == pytest.approx(-4.63812, abs=5e-6)
    assert beta[0] == pytest.approx(0.024637, abs=5e-7)
    assert kappa[[0, -1]] == pytest.approx([30.2229, -33.8823], abs=5e-5)
    assert estimate.log_likelihood == pytest.approx(-25749.63, abs=0.005)
    deaths, fitted = england.deaths, england.exposures * np.exp(estimate.predictor.values)
    pearson = (deaths - fitted) ** 2 / fitted
    assert 2 * np.sum(deaths * np.log(deaths / fitted) - deaths + fitted) == pytest.approx(15349.74, abs=0.005)
    assert (pearson.sum(), np.sum(pearson > 3.84)) == pytest.approx((15378.92, 1044), abs=0.005)


@pytest.mark.parametrize("sex", ["female", "male"])
@pytest.mark.parametrize(
    "country", [pytest.param(name, marks=() if name in HARD else pytest.mark.validation) for name in COUNTRIES.split()]
)
def test_lee_carter_converges_everywhere(data_dir, country, sex):
    data = jm.read(data_dir / "hmd" / f"{country}.Deaths_1x1.txt", sex=sex, ages=(0, 99), years=(1970, 2019))
    fit = jm.fit(data, "lee-carter", progress=False)
    assert fit.converged
    assert fit.run["sampler"] == "split-hmc"


@pytest.mark.validation
def test_split_hmc_and_nuts_agree_on_both_humps(england, agree):
    agree(*(jm.fit(england, "wong-nblc", sampler, draws=4000, progress=False) for sampler in ("split-hmc", "nuts")))


@pytest.mark.validation
@pytest.mark.parametrize(
    ("country", "ages", "years"),
    [
        ("ISL", (0, 110), (1970, 2019)),
        ("BEL", (0, 99), (1900, 1935)),
        ("SWE", (0, 99), None),
        ("USA", (0, 110), (1980, 2023)),
        ("DNK", (0, 99), (2010, 2019)),
        ("DNK", (65, 65), (1970, 2019)),
        ("ISL", (0, 20), (2012, 2019)),
    ],
)
def test_hard_data_end_in_a_fit_without_nan(data_dir, country, ages, years):
    data = jm.read(data_dir / "hmd" / f"{country}.Deaths_1x1.txt", sex="female", ages=ages, years=years)
    fit = jm.fit(data, "lee-carter", progress=False)
    assert fit.converged
    assert np.isfinite(fit.summary()[["mean", "sd"]]).all(axis=None)
    future = jm.forecast(fit, draws=250)
    assert np.isfinite(future.rates).all()
    if data.ages[-1] >= 99:
        at_birth = future.life_expectancy(0, kinds="period").draws.sel(year=future.rates["year"])
        assert 15 < at_birth.min() < at_birth.max() < 105
