"""The two steps of Li and Lee (2005), with smooth age profiles: the common trend, then what each population adds.

    step 1      log m[i, x, t] = level[i, x] + B[x] K[t]           fitted to all populations i at once
    step 2      what is left of population i = b[i, x] k[i, t]

A pinned fit takes from these which term is which. Its likelihood cannot tell: left alone, it lets the populations' own
terms carry much of the trend that they share, and a forecast would then lose that part.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.likelihoods.counts import CountLikelihood

Grids = Float[np.ndarray, "population age year"]

YEARS_A_SHAPE = 12
"""A smooth profile has one cosine for each span of this many years of age."""
MISFIT_SD = 0.1
"""No cell is taken as closer to the trend than this, so that the largest population does not decide all."""
STANDARD_ERRORS = 2.0
DISPERSION = 0.03
"""A pinned fit's K may stray from the estimate by about so many standard errors, as they are at this overdispersion."""
SWEEPS = 20
"""The steps of Fisher scoring."""
MIN_AGES = 2
MIN_YEARS = 4
_TINY = 1e-9


class CommonTrend(NamedTuple):
    """The estimates of the two steps.

    Attributes:
        shapes: Orthonormal cosines over age, in whose coordinates the profiles are given.
        common: The common profile B.
        path: The common index K.
        precision: How closely a pinned fit is held to each value of K. It is 0 in a year without data.
        own: The direction of each population's own profile b.
    """

    shapes: Float[np.ndarray, "age shape"]
    common: Float[np.ndarray, " shape"]
    path: Float[np.ndarray, " year"]
    precision: Float[np.ndarray, " year"]
    own: Float[np.ndarray, "population shape"]


def common_trend(populations: Sequence[Population], likelihood: CountLikelihood) -> CommonTrend:
    """The common profile and index, and the direction of each population's own profile."""
    if not isinstance(likelihood, CountLikelihood):
        raise InputError(f"li-lee cannot have the likelihood {likelihood!r}. Choose one for counts of deaths.")
    deaths, exposures = np.stack([likelihood.counts(data) for data in populations], axis=1)
    for data, used in zip(populations, exposures > 0, strict=True):
        if used.any(axis=1).sum() < MIN_AGES or used.any(axis=0).sum() < MIN_YEARS:
            raise InputError(
                f"li-lee needs data at {MIN_AGES} ages and in {MIN_YEARS} years, which {data!r} lacks. Select more."
            )
    shapes = _cosines(populations[0].ages)
    index = np.linspace(1, -1, deaths.shape[2])

    # Fisher scoring, rather than least squares on log rates, whose trend is too flat where deaths are few.
    # A prior of half a death, spread over the years, keeps an age that has none from running off.
    prior_deaths = 0.5 * exposures / (exposures.sum(axis=2, keepdims=True) + _TINY)
    mean_rates = (deaths.sum(axis=2) + 0.5) / (exposures.sum(axis=2) + 1)
    log_rates = np.log(mean_rates)[..., None] + np.zeros_like(index)
    for _ in range(SWEEPS):
        expected = exposures * np.exp(log_rates)
        weights = expected / (1 + MISFIT_SD**2 * expected)
        residuals = (deaths + prior_deaths - expected) / (expected + _TINY)
        # From far below, a full step would overshoot.
        residuals = np.minimum(residuals, 3 + 3 / (expected + _TINY))
        level, common, index = _alternate(log_rates + residuals, weights, shapes, index)
        log_rates = np.clip(level + np.outer(shapes @ common, index), -30, 3)
    _, common, index = _alternate(likelihood.link(np.exp(log_rates)), weights, shapes, index)

    # The profile sums to 1, unless rates rose at some ages nearly as much as they fell at others.
    profile = shapes @ common
    total = profile.sum()
    size = np.copysign(max(abs(total), np.abs(profile).sum() / 4, _TINY), total)
    cell_information = expected / (1 + DISPERSION**2 * expected)
    index_information = (profile / size) ** 2 @ cell_information.sum(axis=0)
    own = [_own_profile(left, weight, shapes) for left, weight in zip(residuals, weights, strict=True)]
    return CommonTrend(
        shapes=shapes,
        common=common / size,
        path=size * (index - index.mean()),
        precision=index_information / STANDARD_ERRORS**2,
        own=np.array(own),
    )


def _cosines(ages: np.ndarray) -> Float[np.ndarray, "age shape"]:
    count = max(1, min(len(ages) // 2, 1 + (ages[-1] - ages[0]) // YEARS_A_SHAPE))
    cosines = np.cos(np.pi * np.outer(np.arange(len(ages)) + 0.5, np.arange(count)) / len(ages))
    return cosines / np.linalg.norm(cosines, axis=0)


def _alternate(values: Grids, weights: Grids, shapes: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, ...]:
    """One round of weighted least squares for `level + profile x index`: the levels and the profile, then the index."""
    # Regress each age's values on the index, about their weighted means, with slopes that are smooth in age.
    total_weight = weights.sum(axis=2, keepdims=True) + _TINY
    mean_value = (weights * values).sum(axis=2, keepdims=True) / total_weight
    mean_index = (weights * index).sum(axis=2, keepdims=True) / total_weight
    information = (weights * (index - mean_index) ** 2).sum(axis=(0, 2))
    score = (weights * (index - mean_index) * (values - mean_value)).sum(axis=(0, 2))
    # The ridge decides only at ages without data.
    ridge = (1e-4 * information.mean() + _TINY) * np.diag(np.arange(shapes.shape[1]) ** 2 + _TINY)
    coordinates = np.linalg.solve((shapes.T * information) @ shapes + ridge, shapes.T @ score)
    profile = (shapes @ coordinates)[:, None]
    level = mean_value - profile * mean_index

    # Regress each year's values on that profile.
    index_score = (weights * profile * (values - level)).sum(axis=(0, 1))
    index_information = (weights * profile**2).sum(axis=(0, 1)) + _TINY
    return level, coordinates, index_score / index_information


def _own_profile(residuals: np.ndarray, weights: np.ndarray, shapes: np.ndarray) -> Float[np.ndarray, " shape"]:
    """The smooth profile, of length 1, that explains most of the residuals by a slow index.

    It is the leading generalised eigenvector of the scores' autocovariance at lag 1, against their penalised
    information.
    """
    information = (shapes.T * weights.mean(axis=1)) @ shapes
    scores = shapes.T @ (weights * residuals)
    # Products of neighbouring years leave out the noise, which would lead in a small population.
    lagged = scores[:, 1:] @ scores[:, :-1].T
    ridge = 1e-3 * information[0, 0]
    for _ in range(2):
        penalty = ridge * np.diag(np.arange(1, len(scores) + 1) ** 2)
        values, vectors = linalg.eigh((lagged + lagged.T) / 2, information + penalty)
        # The next round takes the k-th cosine to be about 1/k of the whole: the weaker the index, the flatter.
        ridge = 1 / (max(values[-1], 1) * np.sum(vectors[:, -1] ** 2))
    return vectors[:, -1] / np.copysign(np.linalg.norm(vectors[:, -1]), vectors[0, -1])
