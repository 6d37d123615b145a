"""Chunks of a batch. This process drives the devices, and others prepare and finish each fit on the CPU meanwhile."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from jaxmort.batch.chunks import Chunk
from jaxmort.batch.evidence import evidence_in_lanes
from jaxmort.batch.tasks import Task
from jaxmort.batch.work import Done, FromDevice, Work, fit_alone, prepare_worker, rows_of
from jaxmort.engine.lanes import ManyLanes
from jaxmort.fitting.setup import Setup
from jaxmort.fitting.together import Ready, Sampled, Summarise, get_ready, sample_together
from jaxmort.forecasting.forecast import DEFAULTS
from jaxmort.forecasting.synopsis import Plan, plan_for, summariser
from jaxmort.runtime.hardware import computing, find_devices, has_cpu
from jaxmort.samplers.chains import Trace
from jaxmort.samplers.diagnostics import judge

Mapper = Callable[[Callable[[Task], Any], Sequence[Task]], Iterable[Any]]
"""As `map`, but it may start at once, and in other processes."""


class Prepared(NamedTuple):
    """One fit of a chunk, and its forecast if the device can make that."""

    ready: Ready
    plan: Plan | None


def prepare(task: Task, *, files: bool) -> Prepared | None:
    """None for a task that fails here. It then runs alone, and reports that itself."""
    prepare_worker(task)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning), threadpool_limits(1):
            ready = get_ready(task.order)
            return Prepared(ready, _plan(task, ready.setup) if files else None)
    except Exception:
        return None


def sampled_works(
    chunks: Sequence[Chunk], keys: Mapping[Task, str], files: bool, mapper: Mapper = map
) -> Iterator[Work]:
    """What is left to do for each task, as its draws leave the device. The next chunk is prepared meanwhile."""
    following = mapper(partial(prepare, files=files), chunks[0].tasks) if chunks else ()
    for number, chunk in enumerate(chunks):
        prepared = dict(zip(chunk.tasks, following, strict=True))
        if number + 1 < len(chunks):
            following = mapper(partial(prepare, files=files), chunks[number + 1].tasks)
        left = dict.fromkeys(chunk.tasks)
        for task, sampled in sample_chunk(chunk, {task: each for task, each in prepared.items() if each}):
            if sampled.ended is not None:
                del left[task]
                yield Work([task], partial(_finish, task, keys[task], files, prepared[task].ready.setup, sampled))
        yield from (Work([task], partial(fit_alone, task, keys[task], files, on_host=True)) for task in left)


def sample_chunk(chunk: Chunk, prepared: Mapping[Task, Prepared]) -> Iterator[tuple[Task, Sampled]]:
    """The part that runs on the devices: the fits, their forecasts' quantiles, and any evidence."""
    tasks = list(prepared)
    request = chunk.tasks[0].request
    with computing(request.device, request.precision):
        scratch = chunk.memory / 2 / len(find_devices("auto"))
    fits = [each.ready for each in prepared.values()]
    supply = sample_together(fits, chunk.lanes, scratch, _summariser(list(prepared.values()), request.evidence))
    while True:
        # Not around the `yield`, or the caller would run with these settings too.
        with computing(request.device, request.precision), threadpool_limits(1):
            sampled = next(supply, None)
        if sampled is None:
            return
        yield tasks[sampled.place], sampled


def perform_chunk(chunk: Chunk, keys: Mapping[Task, str], files: bool) -> Iterator[Done]:
    """All of a chunk in this process, as on a worker of a cluster."""
    prepare_worker(chunk.tasks[0])
    for work in sampled_works([chunk], keys, files):
        yield from work.do()


def _summariser(prepared: Sequence[Prepared], with_evidence: bool) -> Summarise:
    """What gives a `FromDevice` for each fit of a chunk."""
    synopses_in_lanes = summariser([each.plan for each in prepared])

    def summarise(lanes: ManyLanes, places: list[int], trace: Trace) -> list[FromDevice]:
        nothing = [None] * len(places)
        setups = [prepared[place].ready.setup for place in places]
        synopses = synopses_in_lanes(lanes, places, trace) if synopses_in_lanes else nothing
        evidence = evidence_in_lanes(lanes, setups, trace) if with_evidence else nothing
        return list(map(FromDevice, synopses, evidence))

    return summarise


def _plan(task: Task, setup: Setup) -> Plan | None:
    """The device makes forecasts with the default options."""
    if any(value is not None and value != DEFAULTS.get(name) for name, value in task.forecast_options.items()):
        return None
    return plan_for(setup, task.seed, task.horizon, task.levels)


def _finish(task: Task, key: str, files: bool, setup: Setup, sampled: Sampled) -> list[Done]:
    """A fit that has not converged in its chunk samples on, so what the device made of its draws is out of date."""
    prepare_worker(task)
    run, _ = sampled.ended  # type: ignore[misc]
    # A run of a given length is never continued, but one whose only fault is its divergences is repeated.
    is_final = run.state is None or (task.request.draws is not None and not judge(run.diagnostics).converged)
    made = sampled.summary if is_final else None
    with computing("cpu" if has_cpu() else "auto", task.request.precision):
        return rows_of(task, key, files, partial(setup.finish, sampled.ended), made)
