from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import jaxmort as jm
from jaxmort.models import NegativeBinomial, Poisson, Time
from jaxmort.priors import Exchangeable, Independent, Jeffreys, Laplace, Normal, RandomWalk

DRAWS = 2000


def linear(alpha, beta):
    terms = (jm.Term(age=Independent("alpha", alpha)), jm.Term(age=Independent("beta", beta), period=Time()))
    return jm.Model(Poisson(), terms, name="linear")


@pytest.fixture(scope="module")
def implied(small):
    kappa = RandomWalk("kappa", drift=Normal(-0.02, 0.01), scale=0.05, starts_at=0)
    terms = (jm.Term(age=Independent("alpha", Normal(-5, 0.2))), jm.Term(period=kappa))
    return jm.prior_predictive(small, jm.Model(NegativeBinomial(phi=20.0), terms), draws=DRAWS)


def test_log_rates_have_their_closed_form_moments(implied):
    time, values = np.arange(15), implied.log_rates.values[:, 3]
    mean = -5 - 0.02 * time + special.digamma(20) - np.log(20)
    variance = 0.2**2 + (0.01 * time) ** 2 + 0.05**2 * time + special.polygamma(1, 20)
    assert np.all(np.abs(values.mean(axis=0) - mean) < 4 * np.sqrt(variance / DRAWS))
    assert np.all(np.abs(values.var(axis=0) / variance - 1) < 4 * np.sqrt(2 / DRAWS))
    assert implied.summary().query("age == 63")["mean"].values == pytest.approx(values.mean(axis=0))


def test_a_drift_belongs_to_its_walk(implied):
    drift, kappa = implied.parameters["kappa_drift"].values, implied.parameters["kappa"].values
    assert stats.kstest(drift, stats.norm(-0.02, 0.01).cdf).pvalue > 1e-3
    assert stats.kstest(kappa[:, -1] - 14 * drift, stats.norm(0, 0.05 * np.sqrt(14)).cdf).pvalue > 1e-3


def test_a_population_has_poisson_deaths_and_the_same_gaps(implied, small):
    made = implied.population(7)
    assert np.array_equal(made.observed, small.observed) and "Synthetic" in made.name
    expected = (np.exp(implied.log_rates.values[7]) * small.exposures)[small.observed]
    pearson = np.sum((made.deaths[small.observed] - expected) ** 2 / expected)
    assert 1e-3 < stats.chi2.cdf(pearson, len(expected)) < 1 - 1e-3
    with pytest.raises(jm.InputError, match="no draw"):
        implied.population(DRAWS)


def test_the_chart_shows_densities_that_integrate_to_one(implied):
    from jaxmort.report.prior_charts import implied_priors

    chart = implied_priors([implied, implied], ages=65)
    assert [panel.title for panel in chart.panels] == ["Age 65 in 2014", "Level", "Trend", "Shock"]
    assert {"custom (1)", "custom (2)"} < set(chart.legend)
    line = chart.panels[0].marks[0]
    assert np.trapezoid(line.y, line.x) == pytest.approx(1, abs=0.005)
    with pytest.raises(jm.InputError, match="prior_predictive"):
        jm.plots.priors(implied.model)


def test_an_improper_prior_is_refused(small):
    with pytest.raises(jm.InputError, match="improper"):
        jm.prior_predictive(small, settings={"kappa.scale": Jeffreys()})


@pytest.mark.parametrize(("by", "ratio"), [("moments", np.sqrt(0.5)), ("quantiles", special.ndtri(0.95) / np.log(10))])
def test_matching_a_laplace_to_a_normal_finds_the_closed_form(small, by, ratio):
    tune = ["alpha.distribution.mean", "alpha.distribution.scale", "beta.distribution.scale"]
    model, reference = linear(Laplace(0, 10), Laplace(0, 1)), linear(Normal(-5, 2), Normal(0, 0.03))
    match = jm.match_prior(small, model, reference, tune, by=by, draws=DRAWS)
    mean, *scales = match.settings.values()
    error = 1 / np.sqrt(12 * DRAWS)
    assert mean == pytest.approx(-5, abs=4 * 2 * 2 * error)
    assert scales == pytest.approx([2 * ratio, 0.03 * ratio], rel=4 * 1.5 * error)
    assert match.model.terms[0].age.distribution.mean == mean
    assert match.table["after"][1] == pytest.approx(match.table["reference"][1], rel=0.01)


@pytest.mark.parametrize(
    ("tune", "words"),
    [
        ([], "Name the constants"),
        ("kappa.scale", "not a constant"),
        ("kappa.scale.ds", "Did you mean"),
        ("x", "Unknown"),
    ],
)
def test_bad_constants_are_refused(small, tune, words):
    with pytest.raises(jm.InputError, match=words):
        jm.match_prior(small, "lee-carter", "lee-carter", tune)


@pytest.mark.validation
def test_wongs_trend_has_the_variance_that_he_derives():
    """Section 5.5.3: beta psi has variance 0.005 x 2. On 20 ages that sum to 1, beta's mean square is a little more."""
    data = jm.synthetic(ages=(60, 79), years=(1961, 2002))
    reference = jm.preset("wong-nblc-ar1", data, {"kappa.scale": 0.01, "likelihood.phi": 1e6})
    model = jm.Model(Poisson(), (jm.Term(age=Exchangeable("beta", scale=1.0), period=Time()),))
    match = jm.match_prior(data, model, reference, "beta.scale", by="moments", draws=4000)
    trend = match.table.query("feature == 'trend' and statistic == 'sd'").iloc[0]
    assert trend["reference"] == pytest.approx(np.sqrt(2 * (0.005 * 19 / 20 + 1 / 400)), rel=4 * np.sqrt(0.6 / 4000))
    assert trend["after"] == pytest.approx(trend["reference"], rel=0.02)


def test_a_synthetic_population_keeps_the_sources(small):
    data = replace(small, sources=np.full(small.shape, "census"))
    drawn = jm.prior_predictive(data, linear(Normal(-5, 0.2), Normal(0, 0.01)), draws=10).population(0)
    np.testing.assert_array_equal(drawn.sources, data.sources)
