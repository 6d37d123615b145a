"""Principal components of log rates, for starting values and for the constants of factor models."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg


def principal_components(
    rates: Float[np.ndarray, "age year"], observed: Bool[np.ndarray, "age year"], count: int
) -> tuple[Float[np.ndarray, " age"], Float[np.ndarray, "age count"], Float[np.ndarray, "year count"]]:
    """The mean of each age, and the leading orthonormal profiles with their indexes. Gaps are bridged by lines."""
    years = np.arange(rates.shape[1])
    filled = np.zeros(rates.shape)
    for age, seen in enumerate(observed):
        if seen.any():
            filled[age] = np.interp(years, years[seen], rates[age][seen])
    level = filled.mean(axis=1)
    profiles, sizes, indexes = np.linalg.svd(filled - level[:, None], full_matrices=False)
    return level, profiles[:, :count], (indexes.T * sizes)[:, :count]


def clearest_ages(
    rates: Float[np.ndarray, "age year"],
    observed: Bool[np.ndarray, "age year"],
    covariates: Float[np.ndarray, "year covariate"],
    count: int,
) -> Int[np.ndarray, " count"]:
    """The places of the ages that best tell `count` factors from each other and from the covariates.

    The factors are the principal components of what the covariates leave. Each age in turn is the one whose loadings,
    over its noise, reach farthest out of the span of those already taken: the pivots of a QR decomposition.
    """
    _, profiles, indexes = principal_components(rates, observed, min(rates.shape))
    explained = covariates @ np.linalg.pinv(covariates) @ indexes
    unexplained = profiles @ (indexes - explained).T
    _, profiles, indexes = principal_components(unexplained, np.ones(unexplained.shape, bool), count)

    n_observed = observed.sum(axis=1)
    residuals = unexplained - profiles @ indexes.T
    from_residuals = np.sum(observed * residuals**2, axis=1) / np.maximum(n_observed, 1)
    # An age that makes up a component by itself has no residuals, though it may be the noisiest of all. But second
    # differences show its noise, with six times the variance.
    from_differences = np.sum(np.diff(unexplained, 2) ** 2, axis=1) / (6 * unexplained.shape[1])
    noise_variances = np.maximum(from_residuals, from_differences) + np.finfo(float).eps

    _, pivots = linalg.qr(profiles.T * np.sqrt(n_observed / noise_variances), mode="r", pivoting=True)
    return np.sort(pivots[:count])
