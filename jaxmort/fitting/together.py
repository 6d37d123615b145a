"""Many fits as chunks: those of one shape go through the engine's stages as one vmapped computation."""

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import fields
from numbers import Number
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmort.engine import driver
from jaxmort.engine.lanes import ManyLanes
from jaxmort.engine.outset import ModeSearch, first_outset
from jaxmort.engine.problems import Posterior
from jaxmort.engine.selection import CandidateRun, best_of, scores_of
from jaxmort.engine.stages import locate
from jaxmort.errors import is_out_of_memory
from jaxmort.fitting.setup import Order, Setup, set_up
from jaxmort.geometry.structures import start_of
from jaxmort.priors.sites.functions import is_users
from jaxmort.runtime.compilation import Stopwatch, on_host, program_of
from jaxmort.runtime.hardware import current_device, current_precision
from jaxmort.runtime.trees import ArrayTree, fetched, shape_of
from jaxmort.samplers.chains import Trace
from jaxmort.samplers.sampler import Review

FITS_A_TRANSFER = 32
"""The fits that leave the device together. More would take fewer launches, and more of the host's memory."""
TRIALS_AT_ONCE = 7
"""Candidates of each fit. More keep an accelerator busier; so many hold about as much as the fit's own draws will."""


class Ready(NamedTuple):
    """A fit that has been set up for a chunk.

    Attributes:
        setup: What the host keeps, to label the draws.
        posterior: What goes to the device.
        review: The sampler's own test of its draws, if it has one.
        trials: A short run for each candidate of a choice by DIC that is still open.
    """

    setup: Setup
    posterior: Posterior
    review: Review | None
    trials: list[CandidateRun]


class Sampled(NamedTuple):
    """A fit that has left its chunk.

    Attributes:
        place: Its index among the fits that were given.
        ended: What `Setup.finish` takes. None if it has to be sampled alone.
        summary: What `Summarise` made of its draws.
    """

    place: int
    ended: tuple[driver.Run, Trace] | None = None
    summary: Any = None


Summarise = Callable[[ManyLanes, list[int], Trace], Sequence[Any]]
"""On the device, something for each of the fits at some places, whose draws are the lanes of a trace."""


def get_ready(order: Order) -> Ready:
    """All that the host does for one fit of a chunk. It can run in another process."""
    with on_host():
        setup = set_up(order, roomy=True, postpone=True)
        job = setup.job
        choice = setup.open_choice
        outset, review = first_outset(job, setup.samplers[0], order.draws, start_of(setup.models[0]))
        trials = []
        if choice:
            with job.stopwatch.phase("prepare"):
                for candidate in choice.candidates:
                    trials.append(choice.trial(candidate, job.density, job.data, order.chains, order.seed, roomy=True))
    return Ready(setup, Posterior(job.density, outset, setup.fixed, bool(choice)), review, trials)


def sample_together(
    fits: Sequence[Ready], width: int, memory: float = math.inf, summarise: Summarise | None = None
) -> Iterator[Sampled]:
    """Each fit once, as it ends, in chunks of at most `width` lanes that take `memory` bytes of each device."""
    functions: dict[Hashable, Any] = {}
    fits = [
        fit._replace(posterior=_with_known_functions(fit.posterior, functions))
        if fit.setup.models[0].generative
        else fit
        for fit in fits
    ]
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for place, fit in enumerate(fits):
        order = fit.setup.order
        sampler = fit.setup.samplers[0]
        # The host chose the sampler in float64, which this device may lack.
        if sampler.objection(fit.setup.models[0]):
            yield Sampled(place)
        else:
            kind = sampler.name, order.chains, order.draws, fit.setup.job.chains.superchains, len(fit.trials)
            groups[shape_of(fit.posterior), *kind].append(place)
    limits = ManyLanes([], width, memory)  # It has no lanes, and only says how many a chunk may have.
    for places in groups.values():
        for start in range(0, len(places), width):
            yield from _in_halves(fits, places[start : start + width], limits, summarise)


def _with_known_functions(tree: Any, known: dict[Hashable, Any]) -> Any:
    """The tree with the `known` copy of each of the user's functions, since every helper process sends its own.

    A function is known by its code and by any plain values that it holds. With other values it stays as it is.
    """

    def replaced(leaf: Any) -> Any:
        if isinstance(leaf, ArrayTree):
            values = [getattr(leaf, each.name) for each in fields(leaf)]  # type: ignore[arg-type]
            return type(leaf)(*(_with_known_functions(value, known) for value in values))
        if not is_users(leaf):
            return leaf
        held = [cell.cell_contents for cell in leaf.__closure__ or ()]
        held += [*(leaf.__defaults__ or ()), *(leaf.__kwdefaults__ or {}).values()]
        if not all(isinstance(value, Number | str | None) for value in held):
            return leaf
        return known.setdefault((leaf.__code__.co_filename, leaf.__code__, repr(held)), leaf)

    return jax.tree.map(replaced, tree, is_leaf=lambda node: isinstance(node, ArrayTree))


def _in_halves(
    fits: Sequence[Ready], places: list[int], limits: ManyLanes, summarise: Summarise | None
) -> Iterator[Sampled]:
    """A chunk that runs out of memory goes on with what is left in two halves. The draws stay the same."""
    left = dict.fromkeys(places)
    try:
        for sampled in _chunk(fits, places, limits, summarise):
            del left[sampled.place]
            yield sampled
        return
    except Exception as error:
        if not is_out_of_memory(error):
            raise
    half = math.ceil(len(places) / 2)
    places = list(left)
    if limits.width <= limits.mesh.size:
        yield from map(Sampled, places)
        return
    for start in range(0, len(places), half):
        yield from _in_halves(fits, places[start : start + half], ManyLanes([], half, limits.memory), summarise)


def _chunk(
    fits: Sequence[Ready], places: list[int], limits: ManyLanes, summarise: Summarise | None
) -> Iterator[Sampled]:
    """Start the chains of the fits at some places, sample them together, and hand each over as it ends."""
    chunk_fits = [fits[place] for place in places]
    runs = [_run_of(fit) for fit in chunk_fits]
    place_of = dict(zip(runs, places, strict=True))
    first = chunk_fits[0]
    origin = first.posterior.outset.origin
    lanes = limits.of([run.chains for run in runs])
    if isinstance(origin, ModeSearch):
        with Stopwatch.shared([run.stopwatch for run in runs], "prepare"):
            target, is_sound = _located(lanes, [fit.posterior for fit in chunk_fits])
        if not all(is_sound):
            # A fit whose mode was not found leaves the chunk, to be sampled alone.
            yield from (Sampled(place) for place, sound in zip(places, is_sound, strict=True) if not sound)
            if not any(is_sound):
                return
            runs = list(itertools.compress(runs, is_sound))
            lanes, target = lanes.narrowed(np.flatnonzero(is_sound).tolist(), target)
        state = driver.begin(lanes, target, origin.schedule)
        del target
    elif first.trials:
        with Stopwatch.shared([run.stopwatch for run in runs], "warmup"):
            scores = _scores(chunk_fits, lanes)
        winners = []
        for fit, run, own in zip(chunk_fits, runs, scores, strict=True):
            run.scores = own
            winners.append(fit.trials[best_of(own)])
        state = lanes.gather([trial.state for trial in winners])
    else:
        state = lanes.gather([fit.posterior.outset.origin for fit in chunk_fits])

    courses = first.posterior.outset.courses
    endings = driver.sample(lanes, runs, state, courses, first.setup.order.draws, first.setup.samplers[0].name)
    del state
    for ended in endings:
        yield from _fetched(ended, place_of, limits, summarise)


def _fetched(
    ended: driver.Ended, place_of: dict[driver.Run, int], limits: ManyLanes, summarise: Summarise | None
) -> Iterator[Sampled]:
    """The fits that have ended, with their draws and their summaries brought to the host, a few at a time."""
    finished = list(ended.runs)
    for start in range(0, len(finished), FITS_A_TRANSFER):
        some = finished[start : start + FITS_A_TRANSFER]
        runs = [ended.runs[lane] for lane in some]
        places = [place_of[run] for run in runs]
        leaving = ManyLanes([run.chains for run in runs], min(FITS_A_TRANSFER, limits.width), limits.memory)
        trace = ended.lanes.moved(ended.trace, some, leaving)
        with Stopwatch.shared([run.stopwatch for run in runs], "summarise"):
            summaries = summarise(leaving, places, trace) if summarise else [None] * len(runs)
            traces = leaving.scatter(trace)
        for place, run, own, summary in zip(places, runs, traces, summaries, strict=True):
            run.record |= {"device": current_device().platform, "devices": 1}
            yield Sampled(place, (run, own), summary)


def _run_of(fit: Ready) -> driver.Run:
    """With copies of what sampling changes, so that a chunk that runs out of memory can begin again."""
    job = fit.setup.job
    return driver.Run(copy.deepcopy(job.chains), fit.setup.fixed, copy.deepcopy(job.stopwatch), fit.review)


def _scores(fits: list[Ready], lanes: ManyLanes) -> list[list[float]]:
    """The DIC of each fit's candidates. Every trial is a lane."""
    pending = [(trial, fit.posterior.density) for fit in fits for trial in fit.trials]
    count = len(fits[0].trials)
    rounds = math.ceil(count / TRIALS_AT_ONCE)
    width = lanes.width * math.ceil(count / rounds)
    scores = []
    for start in range(0, len(pending), width):
        trials, densities = zip(*pending[start : start + width], strict=True)
        wide = ManyLanes([copy.deepcopy(trial.chains) for trial in trials], width, lanes.memory)
        state = wide.gather([trial.state for trial in trials])
        scores += scores_of(wide, state, trials[0].pilots, wide.gather(densities))
    return [scores[start : start + count] for start in range(0, len(scores), count)]


def _located(lanes: ManyLanes, posteriors: list[Any]) -> tuple[Any, list[bool]]:
    """The search needs float64, so a device without it leaves that to the host."""
    if current_precision() == "float64":
        target, is_sound = lanes.call(locate, lanes.gather(posteriors))
        return target, lanes.scatter(is_sound)
    with on_host():
        targets, is_sound = zip(*(fetched(program_of(locate)(each)) for each in posteriors), strict=True)
    return lanes.gather(targets), list(is_sound)
