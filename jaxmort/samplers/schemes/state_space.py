"""The set-up and the warm-up of the Gibbs samplers for Lee-Carter models of normal log rates."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxmort.models.model import Model
from jaxmort.models.state_space import as_index, index_term
from jaxmort.priors.hyperpriors.improper import is_improper
from jaxmort.samplers.gibbs.lee_carter.index_updates import sampled
from jaxmort.samplers.gibbs.lee_carter.profile_regression import is_conjugate
from jaxmort.samplers.gibbs.lee_carter.start import build_kernel, cells_to_impute, interpolated, starting_states
from jaxmort.samplers.gibbs.lee_carter.sweep import Imputation, LeeCarterGibbs
from jaxmort.samplers.gibbs.lee_carter.tuning import STAGED_START, TuningMemory, tune_proposal
from jaxmort.samplers.pilots import Pilot
from jaxmort.samplers.sampler import Attempt, Job, Sampler

BURN_IN = 5
"""Blocks, for the papers' sampler."""
WINDOWS = (2, 3, 5)
"""Blocks between two changes of the proposal of the collapsed step."""
LIMIT = 128_000
"""Iterations of the papers' sampler. The collapsed one mixes faster, and has a quarter of them."""
FIRST_PROPOSAL_SD = 0.1
"""The standard deviation of the first proposals on the free scale. Short ones are accepted, and so show the spread."""


def objection(model: Model) -> str | None:
    reason = model.overridden()
    if reason:
        return f"it has its own formulas, and {reason}"
    product = index_term(model)
    level = next((term for term in model.terms if term is not product), None)
    if product is None or level is None or len(model.terms) != 2 or set(level.factors) != {"age"}:
        return "it needs normal log rates around alpha + beta kappa, with kappa a random walk or a DriftingIndex"
    alpha = level.age
    beta = product.age
    index = as_index(product.period)
    assert index is not None
    if not (is_conjugate(alpha) and is_conjugate(beta)):
        return "it needs alpha and beta to be flat, or normal with fixed constants"
    if alpha.sums_to is not None or not beta.sums_to:  # type: ignore[union-attr]
        return "it needs a fixed sum of beta other than 0, and no constraint on alpha"
    if getattr(alpha, "clusters", None) or getattr(beta, "clusters", None) != index.clusters:
        return "it needs beta and kappa to have the same clusters, and alpha none"
    if index.correlation is not None and any(isinstance(sd, int | float) for sd in (index.scale, index.drift_scale)):
        return "it draws a full covariance as a whole, so no scale in it can be fixed"
    return None


def paper_attempts(job: Job) -> Iterator[Attempt]:
    """The papers' blocks, with the imputation and the start that the likelihood asks for."""
    kernel = build_kernel(job.density)
    imputed = cells_to_impute(kernel.likelihood.imputation, np.asarray(kernel.cells.observed), job.data)
    if imputed.any():
        kernel = replace(kernel, imputation=Imputation.of(imputed))
    if job.roomy and kernel.likelihood.imputation:
        kernel = replace(kernel, imputation=Imputation.with_room(imputed))
    burn_in = Pilot(blocks=BURN_IN, parameters=is_improper(job.density.model))
    yield _attempt(job, kernel, (burn_in,), LIMIT)


def collapsed_attempts(job: Job) -> Iterator[Attempt]:
    """No imputation, and a step for the index's hyperparameters that is tuned to the draws of the warm-up."""
    kernel = build_kernel(job.density)
    size = sum(math.prod(prior.free_shape) for prior in sampled(kernel.index).values())
    kernel = replace(kernel, proposal_root=FIRST_PROPOSAL_SD * np.eye(size) if size else None)
    may_collapse = is_improper(job.density.model)
    pilots = tuple(
        Pilot(tune_proposal if size else None, window == 0, blocks, parameters=may_collapse, in_numpy=True)
        for window, blocks in enumerate(WINDOWS)
    )
    yield _attempt(job, kernel, pilots, LIMIT // 4)


def untuned(pilots: tuple[Pilot, ...]) -> tuple[Pilot, ...]:
    """Any staged start, and one block without tuning: enough for a mean deviance."""
    return *pilots[: -len(WINDOWS)], Pilot(parameters=pilots[-1].parameters)


def _attempt(job: Job, kernel: LeeCarterGibbs, pilots: tuple[Pilot, ...], limit: int) -> Attempt:
    """The chains start from crude estimates. If the start is staged, their first block is on interpolated data."""
    job.chains.positions = starting_states(kernel, job.chains.generators)
    memory = TuningMemory(shrinkage=np.ones(()))
    if kernel.likelihood.staged_start and (job.roomy or not kernel.cells.observed.all()):
        memory = memory._replace(cells=kernel.cells, imputation=kernel.imputation)
        nothing = kernel.imputation and kernel.imputation._replace(cells=np.zeros_like(kernel.imputation.cells))
        kernel = replace(kernel, cells=interpolated(kernel.cells), imputation=nothing)
        pilots = (STAGED_START, *pilots)
    return Attempt(kernel, limit, warm_up=pilots, memory=memory)


SAMPLERS = (
    Sampler("gibbs", "The Gibbs sampler of Pedroza (2006) and Li et al. (2020)", paper_attempts, objection),
    Sampler(
        "collapsed-gibbs",
        "Gibbs with the gaps, and for the index's hyperparameters also the index, integrated out",
        collapsed_attempts,
        objection,
        rank=5,
        brief=untuned,
    ),
)
