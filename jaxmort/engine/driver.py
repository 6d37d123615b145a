"""Some targets through warm-up, sampling and diagnosis, until each has converged or has no schedule left.

The host only reads verdicts and regroups. What a problem does, and the random numbers that it takes, never depend on
the others, so a lone fit is a batch of one.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxmort.engine.lanes import Lanes
from jaxmort.geometry.target import Position, Target
from jaxmort.runtime.compilation import Stopwatch
from jaxmort.runtime.trees import map_arrays
from jaxmort.samplers.chains import Chains, Trace
from jaxmort.samplers.convergence import failure_of, is_hopeless, short_run
from jaxmort.samplers.diagnostics import MAX_DIVERGENT, Diagnostics, judge
from jaxmort.samplers.schedule import Schedule, Window
from jaxmort.samplers.warm_up import ChainState, enter, start, update


@dataclass(eq=False)
class Run:
    """What the host knows of one problem. `state` is kept only for one that has not converged."""

    chains: Chains
    fixed: Mapping[str, Any]
    """The entries of its parameters that have no diagnostics."""
    stopwatch: Stopwatch
    record: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    diagnostics: dict[str, Diagnostics] = field(default_factory=dict)
    state: ChainState | None = None


class Ended(NamedTuple):
    """Runs that are over, each with its place among the `lanes` whose draws are in `trace`."""

    runs: dict[int, Run]
    lanes: Any
    trace: Trace


def sample(
    lanes: Lanes, runs: Sequence[Run], target: Target, schedules: Sequence[Schedule], draws: int | None, name: str
) -> Iterator[Ended]:
    """Every run once, as it ends. With `draws` there is one run of that length. `name` is the sampler's, for notes."""
    state = begin(lanes, target, schedules[0])
    del target
    for number, schedule in enumerate(schedules):
        with Stopwatch.shared([run.stopwatch for run in runs], "warmup"):
            state = warm_up(lanes, state, schedule)
        is_last = draws is not None or number == len(schedules) - 1
        yield from _until_converged(lanes, runs, state, schedule, draws, name, is_last=is_last)
        runs = [run for run in runs if run.state is not None]
        if is_last or not runs:
            return
        lanes = lanes.of([run.chains for run in runs])
        state = lanes.gather([run.state for run in runs])


def begin(lanes: Lanes, target: Target, schedule: Schedule) -> ChainState:
    """The state of all lanes before a warm-up."""
    sizes = target.centre.shape[-1], target.alone_centre.shape[-1]
    states = [start(target, Position(*map(chains.starts, sizes)), schedule) for chains in lanes.chains]
    without_target = lanes.gather([state._replace(kernel=state.kernel.on(None)) for state in states])
    return without_target._replace(kernel=without_target.kernel.on(target))


def warm_up(lanes: Lanes, state: ChainState, schedule: Schedule) -> ChainState:
    """As `samplers.warm_up.warm_up`, a block at a launch, so that it shares its program with the sampling."""
    for window in map(Window.as_inputs, schedule.windows):
        state = lanes.call(enter, state, common=(window,))
        moving = np.ones(len(lanes.chains), bool)
        while moving.any():
            position, trace = lanes.pilot(state.kernel, state.position, moving)
            state = lanes.call(update, state, position, trace._replace(parameters={}), common=(window,))
            moving = ~np.array(lanes.scatter(state.settled))
    return state


def _until_converged(
    lanes: Lanes,
    runs: Sequence[Run],
    state: ChainState,
    schedule: Schedule,
    draws: int | None,
    name: str,
    *,
    is_last: bool,
) -> Iterator[Ended]:
    """Double the length of the chains and their thinning, so that the draws keep their shape."""
    kept, limit = short_run(runs[0].chains, schedule.draws, schedule.limit)
    kept = draws or kept
    fixed = lanes.gather([run.fixed for run in runs])
    trace = None
    thin = 1 if draws else schedule.thin
    for run in runs:
        run.record = {"gradients": 0} | ({"superchains": run.chains.superchains} if run.chains.superchains else {})
    while True:
        watches = [run.stopwatch for run in runs]
        with Stopwatch.shared(watches, "sample"):
            if trace is None:
                position, trace = lanes.run(state.kernel, state.position, kept, thin)
                new = slice(None)
            else:
                position, trace = lanes.run_on(state.kernel, state.position, trace, thin)
                thin = 2 * thin
                new = slice(kept // 2, None)
            state = state._replace(position=position)
            for run, steps in zip(runs, lanes.scatter(trace.info.n_steps), strict=True):
                run.record["gradients"] += thin * int(steps[:, new].sum())
        with Stopwatch.shared(watches, "diagnose"):
            diagnostics = lanes.diagnose(trace, fixed)
            diverging = lanes.scatter(trace.info.diverging)

        converged = []
        failed = []
        going_on = []
        for place, run in enumerate(runs):
            run.diagnostics = diagnostics[place]
            run.record |= {"iterations": kept * thin, "thin": thin}
            run.state = None
            verdict = judge(run.diagnostics)
            if verdict.converged and diverging[place].mean() <= MAX_DIVERGENT:
                converged.append(place)
            elif draws or verdict.converged or 2 * kept * thin > limit or is_hopeless(verdict, kept * thin, limit):
                run.notes += [failure_of(name, verdict, kept * thin)] * (draws is None)
                failed.append(place)
            else:
                going_on.append(place)
        for place, own in zip(failed, lanes.scatter(state, failed), strict=True):
            runs[place].state = map_arrays(np.array, own)
        over = converged + failed * is_last
        if over:
            yield Ended({place: runs[place] for place in over}, lanes, trace)
        if not going_on:
            return
        runs = [runs[place] for place in going_on]
        lanes, (state, trace, fixed) = lanes.narrowed(going_on, (state, trace, fixed))
        # A run that is too short is not continued with iterations that have no gradients.
        state = lanes.call(
            enter, state, common=(schedule.windows[-1]._replace(steps=0, growth=1, spacing=1).as_inputs(),)
        )
