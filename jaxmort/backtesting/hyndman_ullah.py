"""The functional forecast of Hyndman and Ullah (2007), weighted towards recent years (Hyndman and Shang 2009).

Each year's log rates are smoothed over age, and the scores of the curves' principal components are random walks with
drift:

    log m[x, t] = mu[x] + sum over k of phi[x, k] beta[k, t] + residual[x, t]

Paths are drawn as R's demography draws them, by `simulate` after `smooth.demogdata`, `fdm(weight=TRUE)` and
`forecast(method="rwdrift")`.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, optimize

from jaxmort.backtesting.extrapolation import LARGEST_LOG_RATE, Walks, filled_logs, resampled, years_with_deaths
from jaxmort.data.population import Population

HYNDMAN_ULLAH = "hyndman-ullah"
# These follow R's demography, so that the baseline is the published method.
ORDER = 6
"""The number of principal components."""
WEIGHT = 0.1
"""Each year weighs so much less than the next."""
AGE_POWER = 0.4
"""The spline is over this power of age, which lets it bend sharply in childhood."""
RISING_FROM = 65
LEAST_RANK = 4
MOST_RANK = 30
"""Of the spline's basis."""


def hyndman_ullah_rates(
    rng: np.random.Generator, past: Population, steps: int, paths: int
) -> tuple[Float[np.ndarray, "draw age year"], bool]:
    """Future rates, and True: there is no search that could fail."""
    seen = years_with_deaths(past, HYNDMAN_ULLAH)
    rates = past.rates
    smoothed = [smooth(past.ages, rates[:, year], past.deaths[:, year]) for year in seen]
    curves = filled_logs(np.transpose(smoothed), past.ages)
    weights = (1 - WEIGHT) ** (seen[-1] - seen)
    mu = np.average(curves, axis=1, weights=weights)[:, None]
    phi = np.linalg.svd((curves - mu) * weights, full_matrices=False)[0][:, : min(ORDER, len(seen) - 1)]
    beta = phi.T @ (curves - mu)
    residuals = curves - mu - phi @ beta
    walks = Walks.through(beta, seen)
    leads = len(past.years) - seen[-1] + np.arange(steps)
    # Each age's spread is scaled by its past errors one step ahead, over those that the model expects. As in the
    # package, the latter count the variance of the mean curve, though no path draws it.
    errors = residuals + phi @ np.pad(walks.shocks, ((0, 0), (1, 0)))
    expected = phi**2 @ walks.sd**2 + np.mean(residuals**2, axis=1) + curves.var(axis=1, ddof=1) / len(seen)
    scale = np.sqrt(np.mean(errors**2, axis=1) / np.maximum(expected, 1e-20))
    centre = mu + phi @ (beta[:, -1:] + np.outer(walks.drift, leads))
    noise = phi @ walks.noise(rng, leads, paths) + resampled(rng, residuals, steps, paths)
    return np.exp(np.minimum(centre + scale[:, None] * noise, LARGEST_LOG_RATE)), True


def smooth(
    ages: Int[np.ndarray, " age"], rates: Float[np.ndarray, " age"], deaths: Float[np.ndarray, " age"]
) -> Float[np.ndarray, " age"]:
    """One year's rates, smoothed with their deaths as weights, and made to rise in old age.

    They are NaN beyond the youngest and oldest deaths, where a spline could go anywhere. Too few are left as they are.
    """
    used = np.flatnonzero(rates > 0)
    if len(used) < LEAST_RANK:
        return rates
    x = ages**AGE_POWER
    inside = slice(used[0], used[-1] + 1)
    logs = np.full(len(ages), np.nan)
    logs[inside] = spline(x[used], np.log(rates[used]), deaths[used], x[inside])
    old = np.isfinite(logs) & (ages >= RISING_FROM)
    if old.any():
        logs[old] = optimize.isotonic_regression(logs[old], weights=np.fmax(deaths[old], 1e-9)).x
    return np.exp(logs)


def spline(
    x: Float[np.ndarray, " point"],
    y: Float[np.ndarray, " point"],
    weights: Float[np.ndarray, " point"],
    at: Float[np.ndarray, " new"],
) -> Float[np.ndarray, " new"]:
    """A thin plate regression spline (Wood 2003), with the penalty that generalised cross-validation chooses."""
    rank = np.clip(round(0.8 * len(x)), LEAST_RANK, MOST_RANK)
    kernel = np.abs(x[:, None] - x) ** 3
    line = np.vander(x, 2)
    values, vectors = np.linalg.eigh(kernel)
    leading = vectors[:, np.argsort(-np.abs(values))[:rank]]
    bends = leading @ linalg.null_space(line.T @ leading)
    # Scaled so that the penalty is the sum of their squared coefficients.
    roughness, turn = np.linalg.eigh(bends.T @ kernel @ bends)
    bends = bends @ turn / np.sqrt(roughness)
    # With the straight line taken out, this is a ridge regression, and one decomposition serves every penalty.
    root = np.sqrt(weights / weights.mean())[:, None]
    both = root * np.column_stack([kernel @ bends, y])
    straight = np.linalg.lstsq(root * line, both)[0]
    rest = both - root * line @ straight
    left, singular, right = np.linalg.svd(rest[:, :-1], full_matrices=False)
    penalties = np.geomspace(singular[-1] ** 2 / 1e4, singular[0] ** 2 * 1e4, 200)
    shares = singular**2 / (singular**2 + penalties[:, None])
    fits = shares * (rest[:, -1] @ left)
    gcv = np.sum((rest[:, -1] - fits @ left.T) ** 2, axis=1) / (len(x) - 2 - shares.sum(axis=1)) ** 2
    bent = (fits[gcv.argmin()] / singular) @ right
    return np.abs(at[:, None] - x) ** 3 @ (bends @ bent) + np.vander(at, 2) @ (straight @ np.append(-bent, 1))
