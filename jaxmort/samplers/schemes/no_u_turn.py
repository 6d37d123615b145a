"""The warm-up of NUTS. It tunes between blocks, on all chains together, so one program serves warm-up and sampling."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxmort.geometry.target import adapt
from jaxmort.samplers.chains import BLOCK, Trace
from jaxmort.samplers.diagnostics import MAX_DIVERGENT
from jaxmort.samplers.sampler import Attempt, Job, Sampler

ACCEPTANCE = 0.88
WINDOWS = (1, 1, 1, 2, 1, 3, 1, 1)
"""Blocks between two changes of the step size. After a window of several, the metric changes too."""
SHORTENINGS = 3
"""Where the curvature varies, a step that suits most of the posterior diverges in the rest. It is halved so often."""


def attempts(job: Job) -> Iterator[Attempt]:
    from jaxmort.samplers.kernels.nuts import NUTS

    target = job.target
    chains = job.chains
    job.disperse()
    step_size = 0.5 * len(target.centre) ** -0.25
    variances = np.ones(len(target.centre))
    has_diverged: list[bool] = []
    for blocks in WINDOWS:
        trace = chains.run(NUTS(target, np.array(step_size), variances), blocks * BLOCK, "Warming up NUTS")
        step_size *= correction(trace)
        if blocks > 1:
            target, chains.positions = adapt(target, trace.positions, chains.positions)
            # `adapted` has given the hyperparameters their spread already.
            spread = trace.positions.white.var(axis=(0, 1))
            variances = np.where(
                np.arange(len(spread)) < target.n_joint, 1, (blocks * spread + variances) / (blocks + 1)
            )
        has_diverged = [*has_diverged[-2:], bool(trace.info.diverging.any())]
    for _ in range(SHORTENINGS if any(has_diverged) else 0):
        trace = chains.run(NUTS(target, np.array(step_size), variances), 2 * BLOCK, "Warming up NUTS")
        if trace.info.diverging.mean() <= MAX_DIVERGENT:
            break
        step_size /= 2
    yield Attempt(NUTS(target, np.array(step_size), variances), limit=8_000)


def correction(trace: Trace) -> float:
    """The factor on the step size. In many dimensions the acceptance rate is 2 Phi(-c step^2) for some c."""
    by_chain = np.asarray(trace.info.acceptance_rate).mean(axis=1)
    accepted = min(by_chain.mean(), 1.2 * np.quantile(by_chain, 0.1, method="lower"))
    ratio = special.ndtri(ACCEPTANCE / 2) / special.ndtri(np.clip(accepted, 1e-6, 0.999) / 2)
    return float(np.clip(np.sqrt(ratio), 0.2, 2))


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
        lambda model: None if model.generative else "it needs a prior that is written in NumPyro",
        rank=4,
        final=True,
        general=True,
    ),
)
