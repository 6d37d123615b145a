import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import jaxmort as jm
from jaxmort.checking.findings import findings
from jaxmort.models import NegativeBinomial, Poisson
from jaxmort.models.likelihoods.binomial import Binomial
from jaxmort.models.likelihoods.count_quantiles import count_quantile
from jaxmort.models.likelihoods.lognormal import PoissonLogNormal
from jaxmort.report.check_charts import residual_maps
from jaxmort.runtime.compilation import Program, as_key

AGES, YEARS = np.arange(30, 90), np.arange(1980, 2020)
LIKELIHOODS = [Poisson(), NegativeBinomial(phi=5.0), PoissonLogNormal(0.3), Binomial()]


def test_counts_are_the_quantiles_of_scipy():
    levels, quantile = (np.arange(20_000) + 0.5) / 20_000, Program(count_quantile)
    for mean, chance in ((0.01, 0), (15.9, 0), (16, 0), (1e7, 0), (0.5, 0.5), (15, 0.5), (16, 0.25), (300, 0.1)):
        exact = stats.binom.ppf(levels, round(mean / chance), chance) if chance else stats.poisson.ppf(levels, mean)
        errors = np.asarray(quantile(levels, np.full(len(levels), float(mean)), np.float64(chance))) - exact
        assert np.abs(errors).max() <= (mean >= 16)
        assert np.mean(errors != 0) < 1 / 400


@pytest.mark.parametrize("likelihood", LIKELIHOODS, ids=repr)
def test_distribution_functions_agree_with_scipy(likelihood):
    deaths, means = np.array([[0.0, 2, 12, 40, 3000]]), np.array([[0.7, 4, 9, 55, 2900]])
    exposures = 10_000 - deaths / 2
    cells, predictor = likelihood.prepare(jm.Population(deaths, exposures, [0], YEARS[:5])), np.log(means / exposures)

    def log_normal(count):
        mixed = lambda z: stats.poisson.cdf(count, means * np.exp(0.3 * z)) * stats.norm.pdf(z)  # noqa: E731
        return integrate.trapezoid([mixed(z) for z in np.linspace(-7, 7, 701)], dx=0.02, axis=0)

    exact = {
        Poisson: stats.poisson(means).cdf,
        NegativeBinomial: stats.nbinom(5, 5 / (5 + means)).cdf,
        PoissonLogNormal: log_normal,
        Binomial: stats.binom(10_000, 1 / (1 + np.exp(-predictor))).cdf,
    }[type(likelihood)]
    ranks = likelihood.ranks(predictor, likelihood.hyperparameters(), cells)
    np.testing.assert_allclose(ranks, [exact(deaths - 1), exact(deaths)], atol=1e-5)


@pytest.mark.parametrize(
    "likelihood",
    [LIKELIHOODS[1], *(pytest.param(LIKELIHOODS[n], marks=pytest.mark.validation) for n in (0, 2, 3))],
    ids=repr,
)
def test_replicates_have_uniform_ranks(likelihood):
    rng, shape, hyper = np.random.default_rng(0), (100, 200), likelihood.hyperparameters()
    lives, predictor = np.round(np.exp(rng.uniform(3, 12, shape))), rng.uniform(-8, -1, shape)

    def cells(deaths):
        exposures = lives - deaths / 2 if isinstance(likelihood, Binomial) else lives
        return likelihood.prepare(jm.Population(deaths, exposures, np.arange(100), np.arange(1800, 2000)))

    replicate = Program(lambda seed, predictor, cells: likelihood.replicate(as_key(seed), predictor, hyper, cells))
    deaths = np.asarray(replicate(np.zeros(2, np.uint32), predictor, cells(np.ones(shape))))
    low, high = likelihood.ranks(predictor, hyper, cells(deaths))
    assert stats.kstest((low + rng.random(shape) * (high - low)).ravel(), "uniform").pvalue > 0.001


def test_p_values_of_a_normal_model_follow_chi_squared(conjugate):
    fit = conjugate().fit
    found = jm.check(fit, lambda values, mean, variance, observed: jnp.max(values - mean, axis=0))
    squares = (np.log(fit.data.rates) - (fit.posterior["alpha"] + fit.posterior["kappa"]).values) ** 2
    squares = squares.reshape(-1, *fit.data.shape)
    totals, by_age = np.nansum(squares, axis=(1, 2)) / 0.05**2, np.nanmean(squares, axis=2)
    np.testing.assert_allclose(found.chi_squared.observed, totals)
    np.testing.assert_allclose(found.by_age.observed, by_age)
    counts, error = fit.data.observed.sum(axis=1), 4 * 0.5 / np.sqrt(len(totals))
    assert found.chi_squared.p_value == pytest.approx(stats.chi2.sf(totals, 59).mean(), abs=error)
    exact = stats.chi2.sf(by_age * counts / 0.05**2, counts).mean(axis=0)
    np.testing.assert_allclose(found.by_age.p_value, exact, atol=error)
    assert found.own.p_value.dims == ("year",)
    np.testing.assert_allclose(found.residuals["quantile"], found.residuals["pearson"])
    assert found.findings == ()
    assert len(jm.plots.checks(found).axes) == 5


def test_a_discrepancy_that_cannot_be_compiled_is_explained(conjugate):
    for bad in (lambda values, *rest: np.asarray(values).sum(), lambda v, m, s, seen: v[seen], lambda values: 0, "chi"):
        with pytest.raises(jm.InputError, match="values, mean, variance, observed"):
            jm.check(conjugate().fit, bad)


def test_the_map_by_cohort_makes_columns_of_cohorts(small_fit):
    found = jm.residuals(small_fit)
    assert np.array_equal(found["pearson"].notnull(), small_fit.data.observed)
    image = residual_maps(found, small_fit.data, "pearson").panels[1].marks[0]
    column = image.values[:, list(image.x).index(1941)]
    np.testing.assert_array_equal(column, [found["pearson"].sel(age=age, year=1941 + age) for age in range(60, 72)])


def kinds(values):
    table = xr.Dataset({"quantile": (("age", "year"), values)}, {"age": AGES, "year": YEARS})
    found = findings(table.assign_coords(cohort=-table["age"] + table["year"]))
    return {finding.kind: finding.text for finding in found}


def test_noise_has_no_findings():
    """Seven tests at a level of 0.001 each."""
    noise = np.random.default_rng(0).normal(size=(200, 60, 40))
    assert sum(bool(kinds(values)) for values in noise) <= stats.binom.isf(0.001, 200, 0.007)
    assert kinds(np.full((60, 40), np.nan)) == {}


@pytest.mark.parametrize(
    ("kind", "planted", "said"),
    [
        ("overdispersion", lambda noise: 2 * noise, "times as much"),
        ("cohort", lambda noise: noise + 2.5 * (YEARS - AGES[:, None] == 1940), "born in 1940 (more)"),
        ("year", lambda noise: noise - 2 * (YEARS == 2003), "2003 (fewer)"),
        ("age", lambda noise: noise + 2.5 * (AGES[:, None] == 65), "ages 65 (more)"),
        ("drift", lambda noise: noise + np.outer(np.sin(AGES / 4), np.sin(YEARS / 3)) * 1.5, "for years on end"),
        ("spread", lambda noise: noise * np.where(AGES[:, None] > 86, 2.5, 1), "much more at age 87-89"),
        ("outliers", lambda noise: noise + 7 * np.outer(AGES == 50, YEARS == 1990), "age 50 in 1990"),
    ],
)
def test_a_planted_pattern_is_found_and_no_cohort_invented(kind, planted, said):
    found = kinds(planted(np.random.default_rng(0).normal(size=(60, 40))))
    assert said in found[kind]
    assert ("cohort" in found) == (kind == "cohort")


def test_an_average_is_checked_as_the_mixture_of_its_members(lee_carter_fit):
    one, weights = lee_carter_fit(phi=np.full(60, 400.0)), np.array([0.75, 0.25])
    data, sizes, factors = one.data, np.array([400.0, 50.0]), np.array([1, 1.1])
    other = lee_carter_fit(data, {"alpha": -10 + 0.09 * data.ages + np.log(1.1)}, phi=np.full(10, 50.0))
    checks = jm.check(jm.average([one, other], weights.tolist()))

    means = data.deaths[..., None] * factors
    each = stats.nbinom(sizes, sizes / (sizes + means))
    mean = means @ weights
    sd = np.sqrt((each.var() + means**2) @ weights - mean**2)
    np.testing.assert_allclose(checks.residuals["pearson"], (data.deaths - mean) / sd, rtol=1e-6)
    low, high = (each.cdf(data.deaths[..., None] + step) @ weights for step in (-2, 1))
    assert np.all(
        (low < stats.norm.cdf(checks.residuals["quantile"])) & (stats.norm.cdf(checks.residuals["quantile"]) < high)
    )
    # The second member has 10 draws, so the first gives 30. Only the second misses the data.
    missed = np.sum((data.deaths - means[..., 1]) ** 2 / each.var()[..., 1])
    np.testing.assert_allclose(np.sort(checks.chi_squared.observed), [0] * 30 + [missed] * 10, rtol=1e-6, atol=1e-9)


def test_an_average_of_deaths_and_log_rates_is_not_checked(lee_carter_fit, known_fit):
    counts = lee_carter_fit()
    logs = known_fit(jm.preset("pedroza", counts.data), counts.data, **counts.draws(), noise=np.full(8, 0.1))
    with pytest.raises(jm.InputError, match="deaths and log rates"):
        jm.check(jm.average([counts, logs], [1, 1]))
