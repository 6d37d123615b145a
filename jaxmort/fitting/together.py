"""Many fits as chunks: those of one shape go through the engine's stages as one vmapped computation."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmort.engine import driver
from jaxmort.engine.escalation import schedules_of
from jaxmort.engine.lanes import ManyLanes
from jaxmort.engine.problems import Posterior, shape_of
from jaxmort.engine.stages import locate
from jaxmort.errors import is_out_of_memory
from jaxmort.fitting.setup import Order, Setup, set_up
from jaxmort.geometry.structures import start_of
from jaxmort.runtime.compilation import Stopwatch, on_host, program_of
from jaxmort.runtime.hardware import current_device, current_precision
from jaxmort.runtime.trees import fetched
from jaxmort.samplers.chains import Trace

AT_ONCE = 32
"""The fits that leave the device together."""


class Ready(NamedTuple):
    """A fit that has been set up. One without a `posterior` has a sampler or a mode that takes one fit at a time."""

    setup: Setup
    posterior: Posterior | None


class Sampled(NamedTuple):
    """A fit by its place, and what `Setup.finish` takes. Without that, it has to be sampled alone."""

    place: int
    ended: tuple[driver.Run, Trace] | None = None
    summary: Any = None


Summarise = Callable[[ManyLanes, list[int], Trace], Sequence[Any]]
"""On the device, something for each of the fits at some places, whose draws are the lanes of a trace."""


def get_ready(order: Order) -> Ready:
    """All that the host does for one fit of a chunk. It can run in another process."""
    with on_host():
        setup = set_up(order, roomy=True)
        job = setup.job
        start = start_of(setup.models[0])
        if start is None or not schedules_of(job, setup.samplers[0]):
            return Ready(setup, None)
        with job.stopwatch.phase("prepare"):
            return Ready(setup, Posterior(job.density, start.of(job.density, job.data), setup.fixed))


def sample_together(
    fits: Sequence[Ready], width: int, memory: float = math.inf, summarise: Summarise | None = None
) -> Iterator[Sampled]:
    """Each fit once, as it ends, in chunks of at most `width` lanes that take `memory` bytes of each device."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for place, (setup, posterior) in enumerate(fits):
        if posterior is None:
            yield Sampled(place)
        else:
            order = setup.order
            groups[shape_of(posterior), setup.samplers[0].name, order.chains, order.draws, order.enough].append(place)
    widest = ManyLanes([], width, memory)
    for places in groups.values():
        for start in range(0, len(places), width):
            yield from _in_halves(fits, places[start : start + width], widest, summarise)


def _in_halves(
    fits: Sequence[Ready], places: list[int], widest: ManyLanes, summarise: Summarise | None
) -> Iterator[Sampled]:
    """A chunk that runs out of memory goes on with what is left in two halves. The draws stay the same."""
    left = dict.fromkeys(places)
    try:
        for sampled in _chunk(fits, places, widest, summarise):
            del left[sampled.place]
            yield sampled
        return
    except Exception as error:
        if not is_out_of_memory(error):
            raise
    half = math.ceil(len(places) / 2)
    places = list(left)
    if widest.width <= widest.mesh.size:
        yield from map(Sampled, places)
        return
    for start in range(0, len(places), half):
        yield from _in_halves(fits, places[start : start + half], ManyLanes([], half, widest.memory), summarise)


def _chunk(
    fits: Sequence[Ready], places: list[int], widest: ManyLanes, summarise: Summarise | None
) -> Iterator[Sampled]:
    setups = [fits[place].setup for place in places]
    runs = [
        driver.Run(copy.deepcopy(each.job.chains), each.fixed, copy.deepcopy(each.job.stopwatch)) for each in setups
    ]
    place_of = dict(zip(runs, places, strict=True))
    lanes = widest.of([run.chains for run in runs])
    with Stopwatch.shared([run.stopwatch for run in runs], "prepare"):
        target, is_sound = _located(lanes, [fits[place].posterior for place in places])
    if not all(is_sound):
        yield from (Sampled(place) for place, sound in zip(places, is_sound, strict=True) if not sound)
        if not any(is_sound):
            return
        runs = [run for run, sound in zip(runs, is_sound, strict=True) if sound]
        lanes, target = lanes.narrowed(np.flatnonzero(is_sound).tolist(), target)

    sampler = setups[0].samplers[0]
    schedules = schedules_of(setups[0].job, sampler)
    for ended in driver.sample(lanes, runs, target, schedules, setups[0].order.draws, sampler.name):
        over = list(ended.runs)
        for start in range(0, len(over), AT_ONCE):
            some = [ended.runs[lane] for lane in over[start : start + AT_ONCE]]
            leaving = ManyLanes([run.chains for run in some], min(AT_ONCE, widest.width), widest.memory)
            trace = ended.lanes.moved(ended.trace, over[start : start + AT_ONCE], leaving)
            with Stopwatch.shared([run.stopwatch for run in some], "summarise"):
                summaries = (
                    summarise(leaving, [place_of[run] for run in some], trace) if summarise else [None] * len(some)
                )
                traces = leaving.scatter(trace)
            for run, own, summary in zip(some, traces, summaries, strict=True):
                run.record |= {"device": current_device().platform, "devices": 1}
                yield Sampled(place_of[run], (run, own), summary)


def _located(lanes: ManyLanes, posteriors: list[Any]) -> tuple[Any, list[bool]]:
    """The search needs float64, so a device without it leaves that to the host."""
    if current_precision() == "float64":
        target, is_sound = lanes.call(locate, lanes.gather(posteriors))
        return target, lanes.scatter(is_sound)
    with on_host():
        targets, is_sound = zip(*(fetched(program_of(locate)(each)) for each in posteriors), strict=True)
    return lanes.gather(targets), list(is_sound)
