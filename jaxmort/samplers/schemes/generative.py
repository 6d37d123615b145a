"""Split HMC for priors that are written in NumPyro. Its runs have a budget, so that NUTS soon takes over if it must."""

from collections.abc import Iterator

from jaxmort.geometry.target import Position
from jaxmort.models.model import Model
from jaxmort.samplers.chains import BLOCK
from jaxmort.samplers.kernels.split_hmc import SplitHMC
from jaxmort.samplers.sampler import Attempt, Job, Sampler
from jaxmort.samplers.schedule import STEPS, Window
from jaxmort.samplers.schemes.fast import LATENT_TURN, LONG_TURN, STUCK
from jaxmort.samplers.warm_up import pilot_of

MOST_GRADIENTS = 64_000
"""For each chain of one run, where a gradient may hold a Cholesky factor."""


def attempts(job: Job) -> Iterator[Attempt]:
    """Sites that were taken as written, and fail, may have weak data. They are then tried in their non-centred form."""
    yield from _attempts_in_one_form(job)
    if job.target.density.written:
        job.with_sites(written=False)
        yield from _attempts_in_one_form(job)


def _attempts_in_one_form(job: Job) -> Iterator[Attempt]:
    """The coordinates of the mode; and if those fail, coordinates that the draws of a long pilot have reshaped."""
    chains = job.chains
    chains.positions = Position(chains.starts(len(job.target.centre)), chains.starts(0))
    pilots = pilot_of(Window(3, LATENT_TURN, 0.6)), pilot_of(Window(0, LATENT_TURN, 0.8), blocks=2)
    yield Attempt(SplitHMC(job.target, 3, LATENT_TURN), 4_000, warm_up=pilots, most_gradients=MOST_GRADIENTS)

    steps = min(2 * int(job.kernel.steps), STEPS[-1])
    trace = chains.run(SplitHMC(job.kernel.target, steps, LONG_TURN), 5 * BLOCK, "Warming up", parameters=False)
    if trace.info.acceptance_rate.mean() < STUCK:
        return
    target, chains.positions, _ = job.kernel.target.reshaped(trace.positions, chains.positions)
    pilot = pilot_of(Window(steps, LONG_TURN, 0.85), blocks=2)
    yield Attempt(SplitHMC(target, steps, LONG_TURN), 16_000, warm_up=(pilot,), most_gradients=MOST_GRADIENTS)


def needs_sites(model: Model) -> str | None:
    """The objection of a sampler that serves only priors in NumPyro."""
    return None if model.generative else "it needs a prior that is written in NumPyro"


SAMPLERS = (
    Sampler(
        "generative-hmc",
        "Split Hamiltonian Monte Carlo for priors that are written in NumPyro",
        attempts,
        needs_sites,
        rank=3,
        general=True,
    ),
)
