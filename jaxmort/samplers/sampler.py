"""What a sampler is: a way to warm chains up, and the kernels with which they then run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from jaxmort.geometry.dense import dense_target
from jaxmort.geometry.structures import Structure
from jaxmort.geometry.target import Position, Target
from jaxmort.models.model import Model
from jaxmort.runtime.compilation import Stopwatch, in_float64
from jaxmort.samplers.chains import Chains, Kernel, Trace

FIRST_DRAWS = 1000
DISPERSION = 1.5
"""Chains start this many times as far from the mode as draws from the Laplace approximation."""


class Pace(NamedTuple):
    """For fits made in bulk. They are judged after at most `first` draws a chain.

    `even` ones go no further, and follow their sampler's even schedule, so that none in a chunk waits for another.
    """

    first: int = FIRST_DRAWS
    even: bool = False


pace = ContextVar("pace", default=Pace())  # noqa: B039


@contextmanager
def paced(**changes: Any) -> Iterator[None]:
    """Change the `pace` of the fits in a block."""
    token = pace.set(pace.get()._replace(**changes))
    try:
        yield
    finally:
        pace.reset(token)


@dataclass
class Job:
    """One posterior, of a population or of a group, and the chains that explore it."""

    density: Any
    data: Any
    chains: Chains
    stopwatch: Stopwatch
    structure: Structure = dense_target

    @cached_property
    def target(self) -> Target:
        """The posterior in whitened coordinates, found once for all samplers that want it."""
        self.chains.progress("Finding the mode", 0, 1)
        with self.stopwatch.phase("prepare"), in_float64():
            return self.structure(self.density, self.data)

    def check(self, trace: Trace) -> None:
        """Stop if the model says that these draws show it to have no posterior."""
        self.density.model.likelihood.check_draws(self.density.model, trace.parameters)

    def disperse(self) -> None:
        """Give each chain its own start in the target."""
        white, alone = (self.chains.starts(len(centre)) for centre in (self.target.centre, self.target.alone_centre))
        self.chains.positions = Position(DISPERSION * white, alone)


class Attempt(NamedTuple):
    """A tuned kernel. Its chains run `first` iterations each, and on until they converge or reach the `limit`.

    `review` may look at the draws and return entries for `Fit.run`. Any text under "problems" fails the fit. A
    `tentative` attempt is a short cut: if it fails, the next takes its place, also when the number of draws is fixed.
    If it keeps only one iteration in `thin`, then `first` and `limit` count those kept.
    """

    kernel: Kernel
    limit: int
    review: Callable[[Trace], dict[str, Any]] | None = None
    tentative: bool = False
    first: int = FIRST_DRAWS
    thin: int = 1


@dataclass(frozen=True)
class Sampler:
    """`attempts` sets `job.chains.positions`, warms up and yields an attempt; if that fails, it may yield another.

    `objection` says why the sampler cannot serve a model, or is None if it can. `auto` tries the samplers that have a
    `rank` and no objection, lowest first, and stops after one that is `final`. A `general` one knows nothing of a
    model but its target, so it also serves groups. `brief` stands in for `attempts` where rough draws will do,
    and `even` where many fits should take the same steps.
    """

    name: str
    summary: str
    attempts: Callable[[Job], Iterator[Attempt]]
    objection: Callable[[Model], str | None] = lambda model: None
    rank: int | None = None
    final: bool = False
    general: bool = False
    brief: Callable[[Job], Iterator[Attempt]] | None = None
    even: Callable[[Job], Iterator[Attempt]] | None = None
