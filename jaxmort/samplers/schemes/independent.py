"""The short cut of split HMC: where the posterior is all but normal, independent proposals need no gradients."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from jaxmort.data.population import Population
from jaxmort.geometry.dense import dense_target
from jaxmort.geometry.target import Position, Target, adapt
from jaxmort.models.likelihoods.counts import CountLikelihood
from jaxmort.samplers.chains import BLOCK
from jaxmort.samplers.kernels.independence_sampler import IndependenceSampler, Proposals
from jaxmort.samplers.sampler import FIRST_DRAWS, Attempt, Job
from jaxmort.samplers.warm_up import SKEWED

MOST_COORDINATES = 1000
MOST_HYPERPARAMETERS = 5
"""The pilot regresses on every coordinate, and on a cubic in the hyperparameters. Beyond these it is dear."""
PILOT = 5
FEWEST = 400
"""The pilot's proposals for each coordinate, and in all."""
ACCEPTED = {1: 0.8, 2: 0.65}
"""The least acceptance rate for so many proposals a draw. Below these, split HMC serves better."""
FEWEST_DEATHS = 25
"""In each age and each year that has data. The skewness of its log rate is then at most 0.2."""
ROUGHEST = 2.5
"""No shift mends a pilot whose log weights have a greater standard deviation."""


def independent_attempts(job: Job) -> Iterator[Attempt]:
    """One attempt, or none."""
    target = job.target
    chains = job.chains
    if job.structure is not dense_target or not _has_normal_tails(target, job.data):
        return
    size = len(target.centre)
    chains.positions = Position(chains.starts(size), chains.starts(0))
    length = -(-max(PILOT * size, FEWEST) // len(chains.generators) // BLOCK) * BLOCK
    pilot = chains.run(IndependenceSampler(target), length, "Warming up", parameters=False).positions
    if not np.isfinite(pilot.log_weight).all() or pilot.log_weight.std() > ROUGHEST:
        return
    target, chains.positions = adapt(target, _resampled(pilot, target.n_joint), chains.positions)
    if np.abs(target.skew.skew).max(initial=0) > SKEWED:
        return
    kernel = IndependenceSampler(target)
    accepted = chains.run(kernel, BLOCK, "Warming up", parameters=False, positions=False).info.acceptance_rate
    thin = next((thin for thin, least in ACCEPTED.items() if accepted.mean() >= least), 0)
    if thin:
        yield Attempt(kernel, limit=FIRST_DRAWS, thin=thin)


def _has_normal_tails(target: Target, data: Population) -> bool:
    """Whether effects are normal given a few scales, and each has many deaths. Proposals would miss a longer tail."""
    model = target.density.model
    size = len(target.centre)
    if model.shared or not isinstance(model.likelihood, CountLikelihood) or any(term.cohort for term in model.terms):
        return False
    deaths, exposures = model.likelihood.counts(data)
    many = all(np.all((deaths.sum(axis) >= FEWEST_DEATHS) | ~exposures.any(axis)) for axis in (0, 1))
    few = target.n_joint <= MOST_HYPERPARAMETERS and size <= MOST_COORDINATES and not len(target.alone_centre)
    normal = all(prior.component_scales() is not None for _, prior in model.effects)
    return many and few and normal and not any(part.overrides() for part in model.parts)


def _resampled(pilot: Proposals, n: int) -> Position:
    """Draws of the `n` hyperparameters by their weights, each with the mean of the other coordinates.

    That mean is the slope of the log density's remainder, which a regression finds with far less noise than an average.
    """
    white = np.reshape(pilot.white, (-1, pilot.white.shape[-1]))
    remainder = np.ravel(pilot.remainder)
    log_weight = np.ravel(pilot.log_weight)
    powers = (c for degree in range(4) for c in itertools.combinations_with_replacement(range(n), degree))
    design = np.column_stack([white[:, n:], *(white[:, list(each)].prod(axis=1) for each in powers)])
    # Proposals that the chains would refuse say little of where they go.
    root = np.exp(np.minimum(log_weight - np.median(log_weight), 0) / 2)
    design *= root[:, None]
    gram = design.T @ design + np.eye(design.shape[1])
    shift = linalg.solve(gram, design.T @ (root * (remainder - np.median(remainder))), assume_a="pos")
    shift = shift[: white.shape[1] - n]
    left = log_weight - white[:, n:] @ shift
    totals = np.cumsum(np.exp(left - left.max()))
    chosen = white[np.searchsorted(totals / totals[-1], (np.arange(len(white)) + 0.5) / len(white))]
    chosen[:, n:] = shift
    return Position(chosen, np.zeros((len(white), 0)))
