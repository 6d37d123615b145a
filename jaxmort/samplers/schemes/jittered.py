"""The warm-up of ChEES-HMC and of the adjusted microcanonical sampler. Both tune on all chains together."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from jaxmort.geometry.target import Position
from jaxmort.runtime.compilation import seeds, seldom
from jaxmort.samplers.chains import BLOCK, Trace
from jaxmort.samplers.pilots import ChainState, Pilot
from jaxmort.samplers.sampler import Attempt, Job, Sampler
from jaxmort.samplers.schemes.no_u_turn import WINDOWS, correction
from jaxmort.samplers.warm_up import unfrozen

LIMIT = 16_000
DURATION = 3.0
"""Jittered below this, a trajectory of HMC makes a quarter turn of a standard normal on average."""


def attempts(job: Job, *, microcanonical: bool) -> Iterator[Attempt]:
    from jaxmort.samplers.kernels.jittered import Jittered, tune_by_chees

    target = job.target
    job.disperse()
    size = len(target.centre) + len(target.alone_centre)
    # The microcanonical sampler moves at speed 1, and HMC at the root of the dimension.
    speed_ratio = math.sqrt(size) if microcanonical else 1.0
    step_size = np.array(0.5 * speed_ratio * size**-0.25)
    kernel = Jittered(target, step_size, np.array(speed_ratio * DURATION), microcanonical)
    pilots = tuple(Pilot(_tune, blocks=blocks) for blocks in WINDOWS)
    if microcanonical:
        yield Attempt(kernel, LIMIT, warm_up=pilots)
    else:
        pilots = (*pilots[:4], Pilot(enter=tune_by_chees, blocks=0))
        yield Attempt(kernel, LIMIT, warm_up=pilots, memory=seeds(job.chains.generators[0]))


@seldom
def _tune(state: ChainState, position: Position, trace: Trace, settings: None) -> ChainState:
    kernel = replace(state.kernel, step_size=state.kernel.step_size * correction(trace))
    rates = trace.info.acceptance_rate.mean(axis=1)
    position = unfrozen(position, rates, jnp.median(rates) > 0.5)
    if trace.info.diverging.shape[1] > BLOCK:
        target, position = kernel.target.adapted(trace.positions, position)
        kernel = replace(kernel, target=target)
    return state._replace(kernel=kernel, position=position)


SAMPLERS = (
    Sampler(
        "chees-hmc",
        "BlackJAX's Hamiltonian Monte Carlo, tuned across many chains by the ChEES criterion",
        partial(attempts, microcanonical=False),
        general=True,
    ),
    Sampler(
        "adjusted-mclmc",
        "BlackJAX's Metropolis-adjusted microcanonical sampler",
        partial(attempts, microcanonical=True),
        general=True,
    ),
)
