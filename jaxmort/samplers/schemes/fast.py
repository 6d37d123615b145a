"""The schedule of split HMC: pilots, the number of steps, and a second try with more of both."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from jaxmort.geometry import latent_gaussian
from jaxmort.geometry.target import Position, Target
from jaxmort.samplers.chains import BLOCK, Chains, Trace
from jaxmort.samplers.kernels.split_hmc import SplitHMC
from jaxmort.samplers.sampler import FIRST_DRAWS, Attempt, Job, Sampler
from jaxmort.samplers.schemes.independent import SKEWED, independent_attempts

STEPS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
QUARTER_TURN = (1.5, 2.0)
"""A quarter turn gives an independent draw from a normal. A bit more makes up for refusals; jitter stops resonance."""
ANY_TURN = (0.1, 1.8)
"""Short moves get a chain out of places where every long one is refused."""
LONG_TURN = (0.3, 3.0)
"""For a posterior that is far from normal, with directions much wider than the curvature at the mode says."""
LATENT_TURN = (0.8, 2.0)
"""Around a quarter turn, with moves short enough to leave the steep tail of a scale."""
HARDEST = 2.5
"""Such a kick turns a chain back from the wall above a scale. The full one would throw it far out."""
FARTHEST = 1.0
"""Standard deviations between a scale's start and its mode. Beyond, its posterior may fall far faster than a normal."""
MANY = 2000
"""With more parameters, draws are dear to keep and to diagnose, so convergence is first judged after half as many."""
SPACING, UNKICKED = 16, 0.8
"""Where bare rotations are accepted this often, kicks cost more than they give. A few stay, to free a stuck chain."""
CALM = 0.1
"""Forces of this variance, or less, place a coefficient far better than its draws do."""
RESHAPINGS, SETTLED = 8, 2.5
"""The most rounds of reshaping, and the factor of change below which they end."""
MOST_GRADIENTS = 64_000
"""For each chain of one run, where a gradient may hold a Cholesky factor."""
PATIENCE = 8
"""A chain that never moves with this many steps, while another does well, goes on from where that one is."""
STUCK = 0.3
"""If the most steps leave the acceptance below this, longer runs would only make the user wait."""


def attempts(job: Job) -> Iterator[Attempt]:
    yield from independent_attempts(job)
    target, chains = job.target, job.chains
    job.disperse()
    target, _ = run_pilot(target, chains, 4, ANY_TURN, BLOCK, wanted=0.5)
    target, steps = run_pilot(target, chains, STEPS[0], QUARTER_TURN, BLOCK, wanted=0.75)
    if steps > STEPS[0] or np.abs(target.skew.skew).max(initial=0) > SKEWED:
        target, steps = run_pilot(target, chains, steps // 2, QUARTER_TURN, 2 * BLOCK, wanted=0.85)
    else:
        trace = chains.run(SplitHMC(target, steps, QUARTER_TURN, SPACING), 2 * BLOCK, "Warming up", parameters=False)
        if trace.info.acceptance_rate.mean() >= UNKICKED:
            # This longer pilot places the hyperparameters better, but has too few kicks to place the coefficients.
            trace.positions.white[..., target.n_joint :] = 0
            target, chains.positions = target.adapted(trace.positions, chains.positions)
            yield Attempt(SplitHMC(target, steps, QUARTER_TURN, SPACING), limit=1_000, tentative=True)
    yield Attempt(SplitHMC(target, steps, QUARTER_TURN), limit=4_000)

    # Here the curvature at the mode has proved a poor guide, so the draws themselves reshape the coordinates.
    for _ in range(RESHAPINGS):
        target, steps = run_pilot(target, chains, 8, LONG_TURN, BLOCK, wanted=0.8)
        trace = chains.run(SplitHMC(target, steps, LONG_TURN), 5 * BLOCK, "Warming up", parameters=False)
        if trace.info.acceptance_rate.mean() < STUCK:
            return
        target, chains.positions, change = target.reshaped(trace.positions, chains.positions)
        if change < SETTLED:
            break
    target, steps = run_pilot(target, chains, 8, LONG_TURN, 10 * BLOCK, wanted=0.85)
    yield Attempt(SplitHMC(target, steps, LONG_TURN), limit=32_000)


def latent_attempts(job: Job) -> Iterator[Attempt]:
    """The approximation is close, so draws from it need only one pilot, and the general schedule is the fallback."""
    _start_near_the_mode(job)
    target, steps = run_pilot(job.target, job.chains, 3, LATENT_TURN, BLOCK, wanted=0.8, hardest=HARDEST)
    first = FIRST_DRAWS // 2 if job.density.size > MANY else FIRST_DRAWS
    pooled = job.density.model.pooled
    # A group that has not converged soon has a chain caught in the tail of a scale, and needs shorter steps.
    yield Attempt(SplitHMC(target, steps, LATENT_TURN, hardest=HARDEST), 1_000 if pooled else 4_000, first=first)
    if pooled:
        # The general schedule would reshape nothing here, and take hours over a large group.
        finer = min(2 * steps, STEPS[-1])
        target, steps = run_pilot(target, job.chains, finer, LONG_TURN, BLOCK, wanted=0.9, hardest=HARDEST)
        yield Attempt(SplitHMC(target, steps, LONG_TURN, hardest=HARDEST), limit=8_000, first=first)
    else:
        yield from islice(attempts(job), 1, None)


def even_attempts(job: Job) -> Iterator[Attempt]:
    """A step more than most posteriors need, so that few are left for a second chunk."""
    job.disperse()
    target, _ = run_pilot(job.target, job.chains, 4, ANY_TURN, BLOCK, wanted=0)
    target, _ = run_pilot(target, job.chains, 3, QUARTER_TURN, BLOCK, wanted=0)
    yield Attempt(SplitHMC(target, 3, QUARTER_TURN), limit=FIRST_DRAWS)


def even_latent_attempts(job: Job) -> Iterator[Attempt]:
    _start_near_the_mode(job)
    target, _ = run_pilot(job.target, job.chains, 4, LATENT_TURN, BLOCK, wanted=0, hardest=HARDEST)
    yield Attempt(SplitHMC(target, 4, LATENT_TURN, hardest=HARDEST), limit=FIRST_DRAWS)


def _start_near_the_mode(job: Job) -> None:
    white, n = job.chains.starts(len(job.target.centre)), job.target.n_joint
    # The coefficients of a group suit the scales only near the mode. Its chains spread the scales in the pilot.
    white[:, :n] = white[:, :n].clip(-FARTHEST, FARTHEST) * (0.25 if job.density.model.pooled else 1)
    job.chains.positions = Position(white, job.chains.starts(0))


def generative_attempts(job: Job) -> Iterator[Attempt]:
    """Two pilots and a run, then one reshaping. Runs have a budget, so a prior that cannot be sampled says so soon."""
    chains = job.chains
    chains.positions = Position(chains.starts(len(job.target.centre)), chains.starts(0))
    target, steps = run_pilot(job.target, chains, 3, LATENT_TURN, BLOCK, wanted=0.6)
    target, steps = run_pilot(target, chains, steps, LATENT_TURN, 2 * BLOCK, wanted=0.8)
    yield Attempt(SplitHMC(target, steps, LATENT_TURN), limit=min(MOST_GRADIENTS // steps, 4_000))
    trace = chains.run(SplitHMC(target, 2 * steps, LONG_TURN), 5 * BLOCK, "Warming up", parameters=False)
    if trace.info.acceptance_rate.mean() >= STUCK:
        target, chains.positions, _ = target.reshaped(trace.positions, chains.positions)
        target, steps = run_pilot(target, chains, min(2 * steps, STEPS[-1]), LONG_TURN, 2 * BLOCK, wanted=0.85)
        yield Attempt(SplitHMC(target, steps, LONG_TURN), limit=min(MOST_GRADIENTS // steps, 16_000))


def run_pilot(
    target: Target,
    chains: Chains,
    steps: int,
    angles: tuple[float, float],
    length: int,
    *,
    wanted: float,
    hardest: float | None = None,
) -> tuple[Target, int]:
    """Add steps until the chains accept the `wanted` share of moves, then adapt the target to their draws."""
    for count in (count for count in STEPS if count >= steps):
        kernel = SplitHMC(target, count, angles, hardest=hardest)
        trace = chains.run(kernel, BLOCK, "Warming up", parameters=False).select(slice(BLOCK // 5, None))
        accepted = trace.info.acceptance_rate.mean(axis=1)
        if accepted.mean() >= wanted and accepted.min() >= wanted / 2:
            break
        if count >= PATIENCE and accepted.max() >= wanted and (frozen := accepted < 0.01).any():
            # Such a chain is in no mode. It started so far out along a flat direction that float32 fails there.
            others = np.where(frozen, accepted.argmax(), np.arange(len(frozen)))
            chains.positions = Position(*(values[others] for values in chains.positions))
    if length > BLOCK:
        trace = chains.run(kernel, length, "Warming up", parameters=False)
    target, chains.positions = target.adapted(_denoised(trace, target.n_joint), chains.positions)
    return target, count


def _denoised(trace: Trace, n: int) -> Position:
    """A pilot's positions, with each coefficient replaced by its mean given the `n` hyperparameters.

    The gradient has mean 0, so the force, which is the gradient plus the position, has the position's mean (Stein 1972)
    and hardly any noise. The draws' own mean would be off by enough to refuse most bare rotations.
    """
    if trace.kicks is None:
        return trace.positions
    white = np.array(trace.positions.white)
    kicks = trace.kicks[(trace.info.n_steps > 0) & (trace.info.acceptance_rate > 0.1)]
    if len(kicks) >= 5 * (n + 1) and np.isfinite(kicks).all():
        calm = n + np.flatnonzero(kicks[:, n:].var(axis=0) < CALM)
        fitted = np.linalg.lstsq(np.insert(kicks[:, :n], 0, 1, axis=1), kicks[:, calm])[0]
        white[..., calm] = fitted[0] + white[..., :n] @ fitted[1:]
    return trace.positions._replace(white=white)


SAMPLERS = (
    Sampler(
        "generative-hmc",
        "Split Hamiltonian Monte Carlo for priors that are written in NumPyro",
        generative_attempts,
        lambda model: None if model.generative else "it needs a prior that is written in NumPyro",
        rank=4,
        final=True,
        general=True,
    ),
    Sampler(
        "split-hmc",
        "Split Hamiltonian Monte Carlo in whitened coordinates",
        attempts,
        rank=10,
        general=True,
        even=even_attempts,
    ),
    Sampler(
        "trend-hmc",
        "Split Hamiltonian Monte Carlo with the short warm-up that a latent Gaussian model needs",
        latent_attempts,
        latent_gaussian.objection,
        rank=5,
        final=True,
        general=True,
        even=even_latent_attempts,
    ),
)
