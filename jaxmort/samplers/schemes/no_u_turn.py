"""The warm-up of NUTS. It tunes between blocks, on all chains together, so one program serves warm-up and sampling."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from jaxmort.geometry.target import Position
from jaxmort.runtime.compilation import seldom
from jaxmort.samplers.chains import BLOCK, Trace
from jaxmort.samplers.diagnostics import MAX_DIVERGENT
from jaxmort.samplers.pilots import ChainState, Pilot, unless_settled
from jaxmort.samplers.sampler import Attempt, Job, Sampler
from jaxmort.samplers.schemes.generative import needs_sites

ACCEPTANCE = 0.88
"""Above Stan's 0.8: shorter steps cost gradients, and diverge less often in the tail of a scale."""
WINDOWS = (1, 1, 1, 2, 1, 3, 1, 1)
"""Blocks between two changes of the step size. After a window of several, the metric changes too."""
SHORTENINGS = 3
"""Where the curvature varies, a step that suits most of the posterior diverges in the rest. It is halved at most
this many times."""
LIMIT = 8_000


class WindowMemory(NamedTuple):
    """Whether each of the last three windows had a divergence, and how often the step has been halved."""

    has_diverged: Bool[Array | np.ndarray, "3"]
    halvings: Int[Array | np.ndarray, ""]


def attempts(job: Job) -> Iterator[Attempt]:
    from jaxmort.samplers.kernels.nuts import NUTS

    job.disperse()
    size = len(job.target.centre)
    kernel = NUTS(job.target, step_size=np.array(0.5 * size**-0.25), variances=np.ones(size))
    pilots = [Pilot(_tune, blocks=blocks) for blocks in WINDOWS]
    pilots.append(Pilot(_shorten, blocks=2, repeated=True))
    yield Attempt(kernel, LIMIT, warm_up=tuple(pilots), memory=WindowMemory(np.zeros(3, bool), np.zeros((), np.int32)))


@seldom
def _tune(state: ChainState, position: Position, trace: Trace, settings: None) -> ChainState:
    """The state has `settled`, and so needs no shortening, if none of the last three windows had a divergence."""
    kernel = replace(state.kernel, step_size=state.kernel.step_size * correction(trace))
    blocks = trace.info.diverging.shape[1] // BLOCK
    if blocks > 1:
        target, position = kernel.target.adapted(trace.positions, position)
        variances = (blocks * trace.positions.white.var(axis=(0, 1)) + kernel.variances) / (blocks + 1)
        # `adapted` has given the hyperparameters their spread already.
        variances = jnp.where(np.arange(len(variances)) < target.n_joint, 1, variances)
        kernel = replace(kernel, target=target, variances=variances)
    has_diverged = jnp.append(state.memory.has_diverged[1:], trace.info.diverging.any())
    return ChainState(kernel, position, ~has_diverged.any(), state.memory._replace(has_diverged=has_diverged))


@seldom
def _shorten(state: ChainState, position: Position, trace: Trace, settings: None) -> ChainState:
    diverges = trace.info.diverging.mean() > MAX_DIVERGENT
    kernel = replace(state.kernel, step_size=state.kernel.step_size / jnp.where(diverges, 2, 1))
    halvings = state.memory.halvings + diverges
    has_ended = ~diverges | (halvings >= SHORTENINGS)
    shortened = ChainState(kernel, position, has_ended, state.memory._replace(halvings=halvings))
    return unless_settled(state, shortened)


def correction(trace: Trace) -> Float[Array, ""]:
    """The factor on the step size. In many dimensions the acceptance rate is 2 Phi(-c step^2) for some c.

    The rate is the chains' mean, unless a tenth of them lie well below that.
    """
    by_chain = jnp.sort(trace.info.acceptance_rate.mean(axis=1))
    accepted = jnp.minimum(by_chain.mean(), 1.2 * by_chain[(len(by_chain) - 1) // 10])
    ratio = NormalDist().inv_cdf(ACCEPTANCE / 2) / ndtri(jnp.clip(accepted, 1e-6, 0.999) / 2)
    return jnp.clip(jnp.sqrt(ratio), 0.2, 2)


def attempts_as_written(job: Job) -> Iterator[Attempt]:
    """The last resort for priors in NumPyro: their sites in the coordinates that NumPyro's own NUTS would take."""
    job.with_sites(written=True)
    yield from attempts(job)


SAMPLERS = (
    Sampler("nuts", "BlackJAX's No-U-Turn sampler in the same coordinates", attempts, rank=20, general=True),
    Sampler(
        "nuts-as-written",
        "The No-U-Turn sampler, with the sites of priors in NumPyro as they were written",
        attempts_as_written,
        needs_sites,
        rank=4,
        final=True,
        general=True,
    ),
)
