"""The model of Czado, Delwarde and Denuit (2005), whose priors take their constants from the data."""

import numpy as np
from jaxtyping import Float

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.likelihoods.counts import Poisson
from jaxmort.models.model import Model
from jaxmort.models.terms import Term
from jaxmort.priors import Autoregression, Exchangeable, Gamma, Independent, LogGamma, Normal, Power, Truncated

Vector = Float[np.ndarray, " n"]
SWEEPS = 500
"""The most rounds of `goodman`, which stops as soon as the fit no longer changes."""


def czado(data: Population, *, alpha_rate: float = 0.001, shape: float = 2.1, trend_variance: float = 1.0) -> Model:
    """Poisson Lee-Carter with an AR(1) index around a line, and empirical Bayes priors (Czado et al. 2005).

    The constants come from the maximum likelihood fit (section 4.2). exp(alpha) is gamma with rate alpha_rate, and
    both precisions are gamma with this shape. trend_variance multiplies the variance of the regression's estimates.
    """
    for name, value, least in (
        ("alpha_rate", alpha_rate, 0),
        ("shape", shape, 1),
        ("trend_variance", trend_variance, 0),
    ):
        if not (isinstance(value, int | float) and value > least):
            raise InputError(f"{name} cannot be {value!r}. Give a number above {least}.")
    deaths, exposures = Poisson().counts(data)
    seen = deaths.any(axis=0)
    if not deaths.any(axis=1).all() or seen.sum() < 4 or len(deaths) < 2:
        raise InputError(
            "czado takes its priors from a maximum likelihood fit, which needs deaths at each of 2 or more ages and "
            "in 4 or more years. Select or group other ages, or use lee-carter."
        )
    alpha, beta, kappa = goodman(deaths[:, seen], exposures[:, seen])

    # With time centred the two estimates are uncorrelated, so this is the paper's bivariate normal.
    design = np.vander((data.years - data.years.mean())[seen], 2, increasing=True)
    trend = np.linalg.lstsq(design, kappa)[0]
    deviations = kappa - design @ trend
    inflated_variance = trend_variance * deviations @ deviations / (len(deviations) - 2)
    sds = np.sqrt(inflated_variance * np.diag(np.linalg.inv(design.T @ design)))
    # The residuals of a least squares AR(1) of the deviations.
    earlier = deviations[:-1]
    later = deviations[1:]
    shocks = later - earlier * (later @ earlier) / (earlier @ earlier)

    def scale(variance: float) -> Power:
        """A gamma prior on the precision, under which the variance has this mean."""
        return Power(Gamma(shape, np.array((shape - 1) * variance)), -2)

    index = Autoregression(
        "kappa",
        rho=Truncated(Normal(0, 1), -1, 1),
        intercept=Normal(np.array(trend[0]), np.array(sds[0])),
        slope=Normal(np.array(trend[1]), np.array(sds[1])),
        scale=scale(np.mean(shocks**2) / data.period),
        sums_to=0,
    )
    terms = (
        Term(age=Independent("alpha", LogGamma(alpha_rate * np.exp(alpha), alpha_rate))),
        Term(age=Exchangeable("beta", scale=scale(beta.var(ddof=1)), sums_to=1), period=index),
    )
    return Model(Poisson(), terms, empirical=True)


def goodman(
    deaths: Float[np.ndarray, "age year"], exposures: Float[np.ndarray, "age year"]
) -> tuple[Vector, Vector, Vector]:
    """Poisson maximum likelihood by Goodman's one-dimensional Newton steps, none moving a log rate by more than 1."""
    beta = np.full(len(deaths), 1 / len(deaths))
    kappa = np.zeros(deaths.shape[1])

    def fitted() -> tuple[Vector, Float[np.ndarray, "age year"]]:
        """The best alpha for the present beta and kappa, and the expected deaths."""
        relative = exposures * np.exp(np.clip(np.outer(beta, kappa), -50, 50))
        level = deaths.sum(axis=1) / relative.sum(axis=1)
        return np.log(level), relative * level[:, None]

    def step(expected: np.ndarray, observed: np.ndarray, other: Vector) -> Vector:
        limit = 1 / max(np.abs(other).max(), 1e-12)
        return np.clip((observed - expected) @ other / (expected @ other**2 + 1e-12), -limit, limit)

    for _ in range(SWEEPS):
        before = np.outer(beta, kappa)
        _, expected = fitted()
        kappa = kappa + step(expected.T, deaths.T, beta)
        kappa -= kappa.mean()
        _, expected = fitted()
        beta = beta + step(expected, deaths, kappa)
        kappa = kappa * beta.sum()
        beta = beta / beta.sum()
        if np.abs(np.outer(beta, kappa) - before).max() < 1e-9:
            break
    alpha, _ = fitted()
    return alpha, beta, kappa


PRESETS = {"czado": czado}
