"""A conjugate model of synthetic log rates. Its posterior is drawn exactly and its evidence is known."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from jaxmort import Fit, Model, Population, Term
from jaxmort.fitting.labels import label
from jaxmort.models.likelihoods.log_rates import LogRates
from jaxmort.priors import Independent, Normal, RandomWalk

AGES, YEARS = np.arange(60, 66), np.arange(2000, 2010)
NOISE, STEP = 0.05, 0.03


class Conjugate(NamedTuple):
    fit: Fit
    log_evidence: float
    loo: np.ndarray
    log_marginal: Callable[[list[int]], float]
    """The log density of the cells in some years."""


@pytest.fixture(scope="session")
def conjugate():
    """alpha[age] + kappa[year] + noise, under alpha ~ N(mean, sd). The constants are arrays, so programs are shared."""
    rng = np.random.default_rng(1)
    logs = -4 + 0.1 * (AGES[:, None] - 62.5) + np.cumsum(rng.normal(0, STEP, 10)) + rng.normal(0, NOISE, (6, 10))
    logs[2, 3] = np.nan
    data, seen = Population.from_rates(np.exp(logs), AGES, YEARS), np.isfinite(logs).ravel()
    walk = np.tril(np.ones((10, 9)), -1)
    walk -= walk.mean(axis=0)
    design = np.hstack([np.kron(np.eye(6), np.ones((10, 1))), np.kron(np.ones((6, 1)), walk)])[seen]

    @cache
    def make(mean=-4.0, sd=0.5, seed=0, draws=500):
        kappa = RandomWalk("kappa", scale=STEP, sums_to=0)
        terms = Term(age=Independent("alpha", Normal(np.array(mean), np.array(sd)))), Term(period=kappa)
        model = Model(LogRates(AGES, noise=NOISE, clusters=(60,)), terms, name="conjugate")
        centre, variances = np.repeat([mean, 0], [6, 9]), np.repeat([sd, STEP], [6, 9]) ** 2
        gap = logs.ravel()[seen] - design @ centre
        marginal = (design * variances) @ design.T + NOISE**2 * np.eye(len(gap))
        inverse, covariance = (
            np.linalg.inv(marginal),
            np.linalg.inv(design.T @ design / NOISE**2 + np.diag(1 / variances)),
        )
        values = np.random.default_rng(seed).multivariate_normal(
            centre + covariance @ design.T @ gap / NOISE**2, covariance, (4, draws)
        )
        posterior = label(model, data, {"alpha": values[..., :6], "kappa": values[..., 6:] @ walk.T})
        loo = stats.norm.logpdf(inverse @ gap / np.diag(inverse), 0, np.diag(inverse) ** -0.5)
        exact = stats.multivariate_normal.logpdf(gap, cov=marginal)

        def log_marginal(years):
            kept = np.isin(np.tile(YEARS, len(AGES))[seen], years)
            return stats.multivariate_normal.logpdf(gap[kept], cov=marginal[np.ix_(kept, kept)])

        return Conjugate(Fit(model, data, posterior, run={"model": model.name}), exact, loo, log_marginal)

    return make


@pytest.fixture(scope="session")
def calibrated():
    """Asserts that errors over seeds, each in its own standard errors, could be standard normal."""

    def check(scores):
        scores, count = np.array(scores), len(scores)
        assert abs(scores.sum()) < 3.5 * np.sqrt(count), scores
        assert stats.chi2.ppf(0.0005, count) < scores @ scores < stats.chi2.isf(0.0005, count), scores

    return check
