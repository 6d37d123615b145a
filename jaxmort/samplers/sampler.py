"""What a sampler is: a set-up on the host, a warm-up of pure functions, and a kernel."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

from jaxmort.geometry.dense import dense_target
from jaxmort.geometry.structures import Structure
from jaxmort.geometry.target import Position, Target
from jaxmort.models.model import Model
from jaxmort.runtime.compilation import Stopwatch, in_float64
from jaxmort.samplers.chains import Chains, Kernel, Trace
from jaxmort.samplers.pilots import Course, Pilot
from jaxmort.samplers.schedule import Schedule

FIRST_DRAWS = 1000
"""For each chain. Four chains then reach an ESS of 400 if one draw in ten counts."""
DISPERSION = 1.5
"""Chains start this many times as far from the mode as draws from the Laplace approximation."""

Review = Callable[[Trace], dict[str, Any]]
"""From a run's draws to entries of `Fit.run`. Any text under "problems" fails the fit."""


@dataclass
class Job:
    """One posterior, of a population or of a group, and the chains that explore it.

    Attributes:
        density: The model with its data.
        data: The population, or the members of a group.
        chains: Their random streams, and where they are.
        stopwatch: The time spent on it so far.
        structure: How its `target` is found.
        enough: The draws of each chain that will do, if they have converged.
        roomy: Whether a kernel's shapes must not depend on the data's values, so that it can be stacked with others.
        kernel: That of the last attempt, as its warm-up left it.
    """

    density: Any
    data: Any
    chains: Chains
    stopwatch: Stopwatch
    structure: Structure = dense_target
    enough: int = FIRST_DRAWS
    roomy: bool = False
    kernel: Any = None

    @cached_property
    def target(self) -> Target:
        """The posterior in whitened coordinates, found once for all samplers that want it."""
        self.chains.progress("Finding the mode", 0, 1)
        with self.stopwatch.phase("prepare"), in_float64():
            return self.structure(self.density, self.data)

    def with_sites(self, *, written: bool) -> None:
        """Have the target found anew, with its NumPyro sites as they were written or in their non-centred form."""
        self.structure = partial(self.structure, written=written)  # type: ignore[call-arg]
        vars(self).pop("target", None)

    def check(self, trace: Trace) -> None:
        """Stop if the model says that these draws show it to have no posterior."""
        self.density.model.likelihood.check_draws(self.density.model, trace.parameters)

    def disperse(self) -> None:
        """Give each chain its own start in the target."""
        white = self.chains.starts(len(self.target.centre))
        alone = self.chains.starts(len(self.target.alone_centre))
        self.chains.positions = Position(DISPERSION * white, alone)


class Attempt(NamedTuple):
    """A kernel, for chains that stand at `job.chains.positions`, and what the engine is to do with it.

    Attributes:
        kernel: As it is before the `warm_up`.
        limit: The most iterations of each chain, divided by `thin`. They stop sooner if they converge. With 0
            they only warm up, for the next attempt to go on from. A sampler's first try cannot be such a one.
        review: What there is to say about the draws.
        first: The draws that each chain keeps.
        thin: The iterations for each draw of the first run.
        warm_up: The pilots that tune the kernel. One that is tuned already needs none.
        memory: What the first of them finds in `ChainState.memory`.
        most_gradients: A further limit for each chain.
    """

    kernel: Kernel
    limit: int
    review: Review | None = None
    first: int = FIRST_DRAWS
    thin: int = 1
    warm_up: tuple[Pilot, ...] = ()
    memory: Any = None
    most_gradients: float = math.inf

    def course(self, enough: int) -> Course:
        """For a job that wants no more than `enough` draws."""
        draws = min(self.first, enough, self.limit)
        return Course(self.warm_up, draws, self.thin * self.limit, self.thin, self.most_gradients)


Attempts = Callable[[Job], Iterator[Attempt]]


def _no_attempts(job: Job) -> Iterator[Attempt]:
    return iter(())


@dataclass(frozen=True)
class Sampler:
    """A way to sample. What it tries first runs for many fits at once; what follows a failure takes one at a time.

    Attributes:
        name: By which it is chosen.
        summary: One line for the catalogue.
        attempts: The set-up on the host. It sets `job.chains.positions` and yields an attempt. If that fails it may
            yield another, and then finds the tuned kernel in `job.kernel`.
        objection: Why the sampler cannot serve a model, or None if it can.
        rank: `auto` tries the samplers that have one and no objection, lowest first.
        final: Whether `auto` stops after this one.
        general: Whether it knows nothing of a model but its target, and so also serves groups.
        brief: From its warm-up to a shorter one, for where rough draws will do.
        short_cut: Tried before all else, by a fit that has the device to itself. It counts only if it converges.
        schedules: Those of split HMC for a density. They come before the `attempts`, and need no mode from the host.
        approximate: Whether its draws are from another distribution than the posterior.
    """

    name: str
    summary: str
    attempts: Attempts = _no_attempts
    objection: Callable[[Model], str | None] = lambda model: None
    rank: int | None = None
    final: bool = False
    general: bool = False
    brief: Callable[[tuple[Pilot, ...]], tuple[Pilot, ...]] | None = None
    short_cut: Attempts = _no_attempts
    schedules: Callable[[Any], tuple[Schedule, ...]] | None = None
    approximate: bool = False
