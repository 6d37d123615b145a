"""The updates of a warm-up: the staged start, and the proposal of the collapsed step. For the host or a program."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmort.geometry.linear_algebra import cholesky
from jaxmort.models.likelihoods.log_rates import LogRateCells
from jaxmort.samplers.chains import BLOCK, Trace
from jaxmort.samplers.gibbs.lee_carter.sweep import GibbsState, Imputation, LeeCarterGibbs
from jaxmort.samplers.pilots import ChainState, Pilot, unless_settled

ACCEPTANCE = 0.3
"""Near the best rate for a random walk in a few dimensions."""


class TuningMemory(NamedTuple):
    """The factor on the proposal's usual length; and during a staged start the real cells, and their imputation."""

    shrinkage: Float[Array | np.ndarray, ""]
    cells: LogRateCells | None = None
    imputation: Imputation | None = None


def tune_proposal(state: ChainState, position: GibbsState, trace: Trace, is_first: bool) -> ChainState:
    """Give the proposal 2.4^2 / d times the covariance of the pilot's draws (Gelman et al. 2013, section 12.2).

    The acceptance rate corrects that length, but not after the first pilot, whose proposal was a guess.
    """
    trace = trace.select(slice(BLOCK // 2, None))
    xp = trace.positions.__array_namespace__()
    size = len(state.kernel.proposal_root)
    shrinkage = state.memory.shrinkage
    if not is_first:
        shrinkage = shrinkage * xp.sqrt(xp.clip(trace.info.acceptance_rate.mean() / ACCEPTANCE, 0.25, 2))
    covariance = xp.atleast_2d(xp.cov(trace.positions.reshape(-1, size).T))
    covariance += xp.diag(0.05 * xp.diag(covariance) + 1e-12)
    root = np.linalg.cholesky(covariance) if xp is np else cholesky(covariance)
    kernel = replace(state.kernel, proposal_root=shrinkage * 2.4 / math.sqrt(size) * root)
    return state._replace(kernel=kernel, position=position, memory=state.memory._replace(shrinkage=shrinkage))


def _skip_if_complete(state: ChainState, settings: None) -> ChainState:
    return state._replace(settled=state.memory.cells.observed.all())


def _leave_interpolated_data(state: ChainState, position: GibbsState, trace: Trace, settings: None) -> ChainState:
    means = _at_means(position, state.kernel, trace.select(slice(BLOCK // 2, None)).parameters)
    kernel = replace(state.kernel, cells=state.memory.cells, imputation=state.memory.imputation)
    return unless_settled(state, ChainState(kernel, means, np.True_, state.memory))


STAGED_START = Pilot(_leave_interpolated_data, enter=_skip_if_complete, repeated=True, parameters=True, in_numpy=True)
"""Each chain goes on from its posterior means for the interpolated data (Li et al. 2020, section 4.1)."""


def _at_means(
    like: GibbsState, kernel: LeeCarterGibbs, draws: dict[str, Float[Array, "chain draw *shape"]]
) -> GibbsState:
    means = {name: values.mean(axis=1) for name, values in draws.items()}
    alpha_name, beta_name = kernel.names
    return GibbsState(
        alpha=means[alpha_name],
        beta=means[beta_name].reshape(*like.beta.shape, -1).sum(axis=-1),
        kappa=means[kernel.index.name].reshape(like.kappa.shape),
        noise=means.get("noise", like.noise).reshape(like.noise.shape),
        hyper={name: means[kernel.index.label(name)] for name in like.hyper},
    )
