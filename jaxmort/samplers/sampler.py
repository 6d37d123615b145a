"""What a sampler is: a way to warm chains up, and the kernels with which they then run."""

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
from jaxmort.samplers.schedule import Schedule

FIRST_DRAWS = 1000
DISPERSION = 1.5
"""Chains start this many times as far from the mode as draws from the Laplace approximation."""


@dataclass
class Job:
    """One posterior, of a population or of a group, and the chains that explore it."""

    density: Any
    data: Any
    chains: Chains
    stopwatch: Stopwatch
    structure: Structure = dense_target
    enough: int = FIRST_DRAWS
    """The draws of each chain that will do, if they have converged."""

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
        white, alone = (self.chains.starts(len(centre)) for centre in (self.target.centre, self.target.alone_centre))
        self.chains.positions = Position(DISPERSION * white, alone)


class Attempt(NamedTuple):
    """A tuned kernel. Its chains run `first` iterations each, and on until they converge or reach the `limit`.

    `review` may look at the draws and return entries for `Fit.run`. Any text under "problems" fails the fit. If it
    keeps only one iteration in `thin`, then `first` and `limit` count those kept.
    """

    kernel: Kernel
    limit: int
    review: Callable[[Trace], dict[str, Any]] | None = None
    first: int = FIRST_DRAWS
    thin: int = 1


def _no_attempts(job: Job) -> Iterator[Attempt]:
    return iter(())


@dataclass(frozen=True)
class Sampler:
    """A way to sample: the `schedules` of split HMC, which the engine runs for many fits at once, and then `attempts`.

    `attempts` warms up one fit's chains and yields an attempt; if that fails, it may yield another. Without schedules
    it sets `job.chains.positions` first. A `short_cut` is tried before all else, by a fit that has the device to
    itself, and counts only if it converges.

    `objection` says why the sampler cannot serve a model, or is None if it can. `auto` tries the samplers that have a
    `rank` and no objection, lowest first, and stops after one that is `final`. A `general` one knows nothing of a
    model but its target, so it also serves groups. `brief` stands in for `attempts` where rough draws will do.
    """

    name: str
    summary: str
    attempts: Callable[[Job], Iterator[Attempt]] = _no_attempts
    objection: Callable[[Model], str | None] = lambda model: None
    rank: int | None = None
    final: bool = False
    general: bool = False
    brief: Callable[[Job], Iterator[Attempt]] | None = None
    short_cut: Callable[[Job], Iterator[Attempt]] = _no_attempts
    schedules: Callable[[Any], tuple[Schedule, ...]] | None = None
