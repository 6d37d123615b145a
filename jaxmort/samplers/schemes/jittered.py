"""The warm-up of ChEES-HMC and of the adjusted microcanonical sampler. Both tune on all chains together."""

import math
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from jaxmort.geometry.target import adapt
from jaxmort.runtime.compilation import seeds
from jaxmort.samplers.chains import BLOCK
from jaxmort.samplers.sampler import Attempt, Job, Sampler
from jaxmort.samplers.schemes.no_u_turn import WINDOWS, correction
from jaxmort.samplers.warm_up import unfrozen

DURATION = 3.0
"""Jittered below this, a trajectory of HMC makes a quarter turn of a standard normal on average."""


def attempts(job: Job, *, microcanonical: bool) -> Iterator[Attempt]:
    from jaxmort.samplers.kernels.jittered import Jittered, tune_by_chees

    target = job.target
    chains = job.chains
    job.disperse()
    size = len(target.centre) + len(target.alone_centre)
    # The microcanonical sampler moves at speed 1, and HMC at the root of the dimension.
    unit = math.sqrt(size) if microcanonical else 1.0
    step_size = np.array(0.5 * unit * size**-0.25)
    duration = np.array(unit * DURATION)
    for blocks in WINDOWS[: None if microcanonical else 4]:
        trace = chains.run(Jittered(target, step_size, duration, microcanonical), blocks * BLOCK, "Warming up")
        step_size = np.array(step_size * correction(trace))
        rates = trace.info.acceptance_rate.mean(axis=1)
        chains.positions = unfrozen(chains.positions, rates, np.median(rates) > 0.5)
        if blocks > 1:
            target, chains.positions = adapt(target, trace.positions, chains.positions)
    if not microcanonical:
        tuned = tune_by_chees(target, seeds(chains.generators[0]), chains.positions, step_size)
        chains.positions, step_size, duration = jax.device_get(tuned)
    yield Attempt(Jittered(target, step_size, duration, microcanonical), limit=16_000)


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
