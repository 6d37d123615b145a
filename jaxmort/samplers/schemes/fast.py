"""The schedules of split HMC, and what is tried one fit at a time when they fail."""

from collections.abc import Iterator

from jaxmort.geometry import latent_gaussian
from jaxmort.models.density import Density
from jaxmort.samplers.chains import BLOCK
from jaxmort.samplers.kernels.split_hmc import SplitHMC
from jaxmort.samplers.sampler import DISPERSION, FIRST_DRAWS, Attempt, Job, Sampler
from jaxmort.samplers.schedule import STEPS, Schedule, Window
from jaxmort.samplers.schemes.independent import independent_attempts
from jaxmort.samplers.warm_up import pilot_of

QUARTER_TURN = (1.5, 2.0)
"""A quarter turn gives an independent draw from a normal. A bit more makes up for refusals; jitter stops resonance."""
ANY_TURN = (0.1, 1.8)
"""Short moves get a chain out of places where every long one is refused."""
LONG_TURN = (0.3, 3.0)
"""For a posterior that is far from normal, with directions much wider than the curvature at the mode says."""
LATENT_TURN = (0.8, 2.0)
"""Around a quarter turn, with moves short enough to leave the steep tail of a scale."""
CLIP = 2.5
"""Such a change of momentum turns a chain back from the steep side of a scale. The full one would throw it far out."""
LARGE_TURN = (1.1, 2.0)
"""Nearer to a quarter turn, so that the draws of a large model are almost independent."""
LARGE = 2000
"""With more parameters, draws are dear to keep and to diagnose."""
LARGE_DRAWS = 700
"""About the fewest for each of four chains at which the largest of very many R-hats stays below 1.01.

With n effective draws in each of the 8 half chains, R-hat^2 = 1 + (X / 7 - 1) / n, where X is chi-squared with 7
degrees of freedom. For 400,000 parameters to pass 19 times in 20, n must be 280, which no thinning gives to 500 draws.
"""
RESHAPINGS = 8
SETTLED = 2.5
"""The most rounds of reshaping, and the factor of change below which they end."""
STUCK = 0.3
"""If the most steps leave the acceptance below this, longer runs would only make the user wait."""


def dense_schedules(density: Density) -> tuple[Schedule, ...]:
    """Where moves without gradients are accepted often enough, a few with them stay, to free a stuck chain."""
    windows = (
        Window(4, ANY_TURN, 0.5),
        Window(STEPS[0], QUARTER_TURN, 0.75),
        Window(0, QUARTER_TURN, 0.85),
        Window(0, QUARTER_TURN, 0.8, spacing=16),
    )
    return (Schedule(windows, FIRST_DRAWS, limit=4_000, dispersion=DISPERSION),)


def latent_schedules(density: Density) -> tuple[Schedule, ...]:
    """The approximation is close, so one window serves. A run that fails has a chain caught in the tail of a scale.

    A scale's posterior may fall far faster than a normal, and a group's coefficients suit the scales only near the
    mode. So the chains start near it, and spread in the warm-up.
    """
    pooled = density.model.pooled
    farthest = 0.25 if pooled else 1.0
    # Window(steps, angles, acceptance). A higher acceptance costs gradients in each draw, and fewer chains stick.
    longer = (Window(0, LONG_TURN, 0.9, growth=2),)
    limit = 8_000 if pooled else 32_000
    if density.size > LARGE:
        # Most refusals before the first adaptation are for want of it, and more steps would be paid for in every draw.
        windows = Window(3, LARGE_TURN, 0.4), Window(0, LARGE_TURN, 0.85)
        first = Schedule(windows, LARGE_DRAWS, 2 * LARGE_DRAWS, CLIP, farthest=farthest)
        return first, Schedule(longer, LARGE_DRAWS, limit, CLIP)
    draws = FIRST_DRAWS // 2 if pooled else FIRST_DRAWS
    # Two sexes have scales too slow for a shorter run, so thinning it loses little.
    thin = 2 if pooled else 1
    first = Schedule((Window(3, LATENT_TURN, 0.8, usual_steps=4),), draws, 4_000, CLIP, farthest=farthest, thin=thin)
    return first, Schedule(longer, draws, limit, CLIP, thin=thin)


def reshaping_attempts(job: Job) -> Iterator[Attempt]:
    """The curvature at the mode has proved a poor guide, so the draws themselves reshape the coordinates."""
    target = job.target
    chains = job.chains
    window = Window(8, LONG_TURN, 0.8)
    for _ in range(RESHAPINGS):
        yield Attempt(SplitHMC(target, window.steps, LONG_TURN), limit=0, warm_up=(pilot_of(window),))
        trace = chains.run(job.kernel, 5 * BLOCK, "Warming up", parameters=False)
        if trace.info.acceptance_rate.mean() < STUCK:
            return
        target, chains.positions, change = job.kernel.target.reshaped(trace.positions, chains.positions)
        if change < SETTLED:
            break
    # A long pilot with the steps that the first has found adapts the target once more, whatever it accepts.
    pilots = pilot_of(window._replace(acceptance=0.85)), pilot_of(Window(0, LONG_TURN, 0.0), blocks=10)
    yield Attempt(SplitHMC(target, window.steps, LONG_TURN), limit=32_000, warm_up=pilots)


SAMPLERS = (
    Sampler(
        "split-hmc",
        "Split Hamiltonian Monte Carlo in whitened coordinates",
        reshaping_attempts,
        rank=10,
        general=True,
        short_cut=independent_attempts,
        schedules=dense_schedules,
    ),
    Sampler(
        "trend-hmc",
        "Split Hamiltonian Monte Carlo with the short warm-up that a latent Gaussian model needs",
        objection=latent_gaussian.objection,
        rank=5,
        final=True,
        general=True,
        schedules=latent_schedules,
    ),
)
