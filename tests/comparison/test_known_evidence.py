"""Sampled fits against the Kalman filter, against Wong (2017), and against the models that made the data."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxmort as jm
from jaxmort import kalman
from jaxmort.models.log_rates import LogRates
from jaxmort.priors import HalfNormal, Normal, RandomWalk

pytestmark = pytest.mark.validation

# Recomputed by a separate implementation, with the distance within which each is to be met.
REFERENCE = {
    "wong-plc": (-27024.4, 1),
    "wong-plnlc": (-23724.7, 1),
    "wong-nblc": (-23727.0, 0.3),
    "wong-nblc-ar1": (-23794.2, 0.3),
    "wong-nblc-rw": (-23792.6, 0.3),
    "wong-nbll-ar1": (-23694.6, 0.3),
    "wong-nbll-rw": (-23694.3, 0.3),
    "wong-nbll-c-ar1": (-22290.5, 1),
    "wong-nbll-c-rw": (-22292.2, 1),
}


def test_a_state_space_model_in_300_dimensions_agrees_with_its_kalman_likelihood(calibrated):
    rng, ages, years = np.random.default_rng(0), np.arange(3), np.arange(1700, 2000)
    logs = -4 + np.append(0, np.cumsum(rng.normal(-0.005, 0.02, 299))) + rng.normal(0, 0.1, (3, 300))
    logs[rng.random(logs.shape) < 0.1] = np.nan
    walk = RandomWalk("kappa", drift=Normal(0, 0.03), scale=HalfNormal(0.05), starts_at=-4)
    model = jm.Model(LogRates(ages, noise=HalfNormal(1), clusters=(0,)), [jm.Term(period=walk)])

    def log_likelihood(scale, noise):
        trend, level = np.array([[1.0, 1], [0, 1]]), np.diag([1.0, 0])
        start = {"initial_mean": np.array([-4.0, 0]), "initial_covariance": np.diag([0, 0.03**2])}
        seen = kalman.Observations(logs.T, np.tile([1.0, 0], (3, 1)), noise**2 * np.ones(3))
        return kalman.forward(kalman.StateSpace(trend, scale**2 * level, **start), seen).log_likelihood

    scales, noises = (grid.ravel() for grid in np.meshgrid(np.linspace(0.004, 0.044, 41), np.linspace(0.08, 0.12, 21)))
    with jax.enable_x64(True):
        joint = np.asarray(jax.jit(jax.vmap(log_likelihood))(scales, noises))
    joint = joint + stats.halfnorm.logpdf(scales, scale=0.05) + stats.halfnorm.logpdf(noises)
    exact = special.logsumexp(joint) + np.log(0.001 * 0.002)

    data = jm.Population.from_rates(np.exp(logs), ages, years)
    found = [jm.evidence(jm.fit(data, model, seed=seed, progress=False), seed=seed) for seed in range(10)]
    calibrated([(each.log_evidence - exact) / each.standard_error for each in found])


def test_simulated_data_favour_their_model():
    base, rng = jm.synthetic(ages=(60, 79), years=(1995, 2019), size=20_000_000), np.random.default_rng(0)
    x, t = base.ages[:, None] - 69.5, base.years - 2007
    kappa, gamma = np.cumsum(rng.normal(-0.02, 0.03, 25)), np.cumsum(rng.normal(0, 0.02, 44))
    truths = {
        "lee-carter": 0.05 * np.sin(x) + (1 + 0.6 * np.cos(x / 2)) * kappa,
        "apc": 0.05 * np.sin(x) + kappa + gamma[(t - x + 21.5).astype(int)],
        "cbd": kappa + x * np.cumsum(rng.normal(0, 0.002, 25)),
    }
    for truth, logs in truths.items():
        deaths = rng.poisson(base.exposures * np.exp(-4 + 0.1 * x + logs) * rng.gamma(2500, 1 / 2500, base.shape))
        data = jm.Population(deaths, base.exposures, base.ages, base.years, name="synthetic")
        table = jm.compare([jm.fit(data, name, progress=False) for name in truths], progress=False).table
        assert table.loc[truth, "probability"] > 0.99
        assert table["elpd_loo"].idxmax() == table["dic"].idxmin() == table["stacking_weight"].idxmax() == truth
        assert table["log_evidence_se"].max() < 0.1


def test_float32_agrees_with_float64(small_fit):
    def figures():
        checks, found = jm.check(small_fit), jm.criteria(small_fit)
        return (
            jm.evidence(small_fit).log_evidence,
            found.elpd_loo,
            found.dic,
            checks.pearson,
            checks.chi_squared.p_value,
        )

    with jm.computing(precision="float32"):
        single = figures()
    assert single == pytest.approx(figures(), abs=0.02)


@pytest.fixture(scope="module")
def wong(england):
    return cache(lambda name: jm.fit(england, name, progress=False))


@pytest.mark.parametrize("name", REFERENCE)
def test_the_evidence_of_wongs_models(wong, name):
    found, (expected, distance) = jm.evidence(wong(name)), REFERENCE[name]
    assert found.standard_error < 0.1
    assert found.log_evidence == pytest.approx(expected, abs=distance)


@pytest.mark.parametrize(
    ("name", "pearson", "p_value"),
    [("wong-plc", 15379.9, 0), ("wong-plnlc", 4235.2, 0.016), ("wong-nblc", 4235.8, 0.016)],
)
def test_the_checks_of_the_thesis(wong, name, pearson, p_value):
    """The dispersion has an sd of 4% and makes half of the variance: over 2000 effective draws, 2 in the statistic."""
    found = jm.check(wong(name), draws=4000)
    assert found.pearson == pytest.approx(pearson, abs=3 * 2)
    assert found.chi_squared.p_value == pytest.approx(p_value, abs=3 * np.sqrt(0.016 / 2000))
    kinds = {finding.kind for finding in found.findings}
    assert "cohort" in kinds
    assert ("overdispersion" in kinds) == (name == "wong-plc")


def test_a_cohort_term_removes_the_finding(wong):
    assert "cohort" not in {finding.kind for finding in jm.check(wong("wong-nbll-c-rw"), draws=1).findings}


@pytest.mark.parametrize(("name", "bic"), [("wong-nblc", 47217.47), ("wong-nbll-rw", 47169.46)])
def test_the_bic_of_the_thesis(wong, name, bic):
    assert jm.criteria(wong(name), draws=400).bic == pytest.approx(bic, abs=0.1)
