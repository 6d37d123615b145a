"""The schedules of the Gibbs samplers for Lee-Carter models of normal log rates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxmort.models.model import Model
from jaxmort.models.state_space import as_index, index_term
from jaxmort.samplers.chains import BLOCK, Trace
from jaxmort.samplers.gibbs.lee_carter.index_updates import sampled
from jaxmort.samplers.gibbs.lee_carter.profile_regression import is_conjugate
from jaxmort.samplers.gibbs.lee_carter.start import (
    at_means,
    build_kernel,
    cells_to_impute,
    interpolated,
    starting_states,
)
from jaxmort.samplers.gibbs.lee_carter.sweep import Imputation, LeeCarterGibbs
from jaxmort.samplers.sampler import Attempt, Job, Sampler

BURN_IN = 5 * BLOCK
LIMIT = 128_000
WINDOWS = (2, 3, 5)
"""Blocks between two changes of the proposal of the collapsed step."""
ACCEPTANCE = 0.3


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
    kernel = replace(kernel, imputation=Imputation.of(imputed) if imputed.any() else None)
    _start(job, kernel)
    _warm_up(job, kernel, BURN_IN)
    yield Attempt(kernel, LIMIT)


def collapsed_attempts(job: Job) -> Iterator[Attempt]:
    """No imputation, and a step for the index's hyperparameters that is tuned to the draws of the warm-up."""
    kernel = _start_collapsed(job)
    size = 0 if kernel.stride is None else len(kernel.stride)
    length = 2.4 / max(size, 1) ** 0.5
    for window, blocks in enumerate(WINDOWS):
        trace = _warm_up(job, kernel, blocks * BLOCK).select(slice(BLOCK // 2, None))
        if size:
            if window:
                length *= np.clip(trace.info.acceptance_rate.mean() / ACCEPTANCE, 0.25, 2) ** 0.5
            covariance = np.atleast_2d(np.cov(trace.positions.reshape(-1, size).T))
            covariance += np.diag(0.05 * np.diag(covariance) + 1e-12)
            kernel = replace(kernel, stride=length * np.linalg.cholesky(covariance))
    yield Attempt(kernel, LIMIT // 4)


def trial_attempts(job: Job) -> Iterator[Attempt]:
    """The same kernel after a brief warm-up without tuning: enough for a mean deviance."""
    kernel = _start_collapsed(job)
    _warm_up(job, kernel, BLOCK)
    yield Attempt(kernel, LIMIT // 4)


def _start_collapsed(job: Job) -> LeeCarterGibbs:
    kernel = build_kernel(job.density)
    size = sum(int(np.prod(prior.free_shape)) for prior in sampled(kernel.index).values())
    kernel = replace(kernel, stride=0.1 * np.eye(size) if size else None)
    _start(job, kernel)
    return kernel


def _start(job: Job, kernel: LeeCarterGibbs) -> None:
    """Crude estimates; if staged, then the posterior means for interpolated data (Li et al. 2020, section 4.1)."""
    chains = job.chains
    chains.positions = starting_states(kernel, chains.generators)
    if kernel.likelihood.staged_start and not kernel.cells.observed.all():
        nothing = kernel.imputation and kernel.imputation._replace(cells=np.zeros_like(kernel.imputation.cells))
        trace = _warm_up(job, replace(kernel, cells=interpolated(kernel.cells), imputation=nothing), BLOCK)
        chains.positions = at_means(chains.positions, kernel, trace.select(slice(BLOCK // 2, None)).parameters)


def _warm_up(job: Job, kernel: LeeCarterGibbs, iterations: int) -> Trace:
    trace = job.chains.run(kernel, iterations, "Warming up")
    job.check(trace)
    return trace


SAMPLERS = (
    Sampler("gibbs", "The Gibbs sampler of Pedroza (2006) and Li et al. (2020)", paper_attempts, objection),
    Sampler(
        "collapsed-gibbs",
        "Gibbs with the gaps, and for the index's hyperparameters also the index, integrated out",
        collapsed_attempts,
        objection,
        rank=5,
        brief=trial_attempts,
    ),
)
