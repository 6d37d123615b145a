"""Building the Gibbs kernel of normal Lee-Carter models for a density, and its starting values."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmort.data.population import Population
from jaxmort.models.density import Density
from jaxmort.models.likelihoods.log_rates import LogRateCells
from jaxmort.models.state_space import as_index
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.profiles.clusters import cluster_of
from jaxmort.priors.profiles.subspace_profiles import LogAgeSpline
from jaxmort.samplers.gibbs.lee_carter.index_updates import sampled
from jaxmort.samplers.gibbs.lee_carter.profile_regression import Profile, ProfileRegression
from jaxmort.samplers.gibbs.lee_carter.sweep import GibbsState, LeeCarterGibbs

SMALLEST_SCALE = 1e-4
"""Added to the crude standard deviations, which are 0 for data without noise."""


def build_kernel(density: Density) -> LeeCarterGibbs:
    """The kernel that skips missing cells, for a model to which `schemes.state_space` has no objection."""
    level, product = sorted(density.model.terms, key=lambda term: term.period is not None)
    likelihood = density.model.likelihood
    index = as_index(product.period)
    priors = (level.age, product.age)
    assert index is not None
    member = np.eye(index.width)[cluster_of(likelihood.ages, index.clusters or likelihood.ages[:1])]
    dense = any(isinstance(prior, LogAgeSpline) for prior in priors)
    alpha = Profile.of(level.age, density.spaces[level.age.name], member, dense=dense)
    beta = Profile.of(product.age, density.spaces[product.age.name], member, dense=dense)
    regression = ProfileRegression(alpha, beta, member)
    step = density.spaces[index.name].step
    return LeeCarterGibbs(likelihood, index, regression, density.cells, step, (level.age.name, product.age.name))


def cells_to_impute(imputation: str | None, observed: np.ndarray, data: Population) -> Bool[np.ndarray, "age year"]:
    """Abridged imputation skips the blocks: years without data, and the ages that a year's table does not reach."""
    if imputation != "abridged":
        return ~observed & (imputation == "all")
    between = (np.cumsum(observed, axis=0) > 0) & (np.cumsum(observed[::-1], axis=0)[::-1] > 0)
    return ~observed & (between | ((data.exposures > 0) & observed.any(axis=0)))


def interpolated(cells: LogRateCells) -> LogRateCells:
    """Complete data: each age's missing log rates lie on the line between its neighbours in time."""
    years = np.arange(cells.observed.shape[1])
    rows = zip(cells.values, cells.observed, strict=True)
    values = np.array([np.interp(years, years[seen], row[seen]) for row, seen in rows])
    return LogRateCells(values, np.ones(values.shape, bool), cells.group)


def starting_states(kernel: LeeCarterGibbs, generators: list[np.random.Generator]) -> GibbsState:
    """Crude estimates from the interpolated data, scattered for each chain.

    The index is the sum over ages of the centred log rates. Unlike a singular vector, noisy ages cannot capture it.
    """
    values = np.asarray(interpolated(kernel.cells).values)
    regression = kernel.regression
    member = np.asarray(regression.member)
    centred = values - values.mean(axis=1, keepdims=True)
    kappa = centred.T @ member / (regression.beta.offset @ member)
    by_cell = member @ kappa.T
    beta = np.array(regression.beta.offset)
    squares = (by_cell**2).sum(axis=1)
    np.divide((by_cell * centred).sum(axis=1), squares, out=beta, where=squares > 0)
    group = np.broadcast_to(kernel.cells.group, values.shape).ravel()
    misfit = np.bincount(group, ((centred - beta[:, None] * by_cell) ** 2).ravel(), kernel.likelihood.n_groups)
    noise = np.sqrt(misfit / np.maximum(np.bincount(group, minlength=len(misfit)), 1)) + SMALLEST_SCALE
    moves = np.diff(kappa, axis=0)
    scale = moves.std(axis=0) / np.sqrt(kernel.step) + SMALLEST_SCALE
    drift = moves.mean(axis=0) / kernel.step

    def one(generator: np.random.Generator) -> GibbsState:
        def scattered(centre: np.ndarray) -> np.ndarray:
            return centre * np.exp(0.5 * generator.standard_normal(np.shape(centre)))

        guesses = {"scale": scattered(scale), "drift_scale": scattered(scale / 10), "drift": scattered(drift)}
        guesses |= {"rho": np.full(len(scale), 0.99), "correlation": np.eye(kernel.index.n_innovations)}
        hyper = {
            name: guesses[name] if name == "correlation" else _allowed(prior, guesses[name]).reshape(prior.shape)
            for name, prior in sampled(kernel.index).items()
        }
        shifted = values.mean(axis=1) + 0.1 * centred.std(axis=1) * generator.standard_normal(len(values))
        profiles = regression.alpha.project(shifted), regression.beta.project(beta)
        return GibbsState(*profiles, kappa, _allowed(kernel.likelihood.noise, scattered(noise)), hyper)  # type: ignore[arg-type]

    return jax.tree.map(lambda *chains: np.stack(chains), *map(one, generators))


def _allowed(prior: Hyperprior | float, guess: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The guess, or the fixed value, or a point inside the prior's support."""
    if not isinstance(prior, Hyperprior):
        return np.full_like(guess, prior)
    low, high = prior.support
    inside = (low + high) / 2 if np.isfinite(high - low) else low + 1 if np.isfinite(low) else high - 1
    return np.where((guess > low) & (guess < high), guess, inside)
