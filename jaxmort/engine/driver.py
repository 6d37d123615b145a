"""Some problems through warm-up, sampling and diagnosis, until each has converged or has no course left.

Every sampler runs through here. The host only reads verdicts and regroups. What a problem does, and the random numbers
that it takes, never depend on the others, so a lone fit is a batch of one.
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
from jaxmort.samplers.diagnostics import MAX_DIVERGENT, ParameterDiagnostics, judge
from jaxmort.samplers.pilots import ChainState, Course, Pilot
from jaxmort.samplers.sampler import Review
from jaxmort.samplers.schedule import Schedule
from jaxmort.samplers.warm_up import start


@dataclass(eq=False)
class Run:
    """What the host knows of one problem.

    Attributes:
        chains: Its random streams.
        fixed: The entries of its parameters that have no diagnostics.
        stopwatch: Its share of the time.
        review: What its sampler has to say about the draws.
        record: Entries for `Fit.run`.
        notes: On the courses that failed before the last.
        course: Its latest.
        diagnostics: Those of its latest draws.
        state: Kept only for one that has not converged.
        scores: The DIC of each candidate for its model, if those were tried beside it.
    """

    chains: Chains
    fixed: Mapping[str, Any]
    stopwatch: Stopwatch
    review: Review | None = None
    record: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    course: Course | None = None
    diagnostics: dict[str, ParameterDiagnostics] = field(default_factory=dict)
    state: ChainState | None = None
    scores: list[float] | None = None


class Ended(NamedTuple):
    """Runs that are over, each with its place among the `lanes` whose draws are in `trace`."""

    runs: dict[int, Run]
    lanes: Any
    trace: Trace


def sample(
    lanes: Lanes, runs: Sequence[Run], state: ChainState, courses: Sequence[Course], draws: int | None, name: str
) -> Iterator[Ended]:
    """Every run once, as it ends. With `draws` there is one run of that length. `name` is the sampler's, for notes."""
    for number, course in enumerate(courses):
        with Stopwatch.shared([run.stopwatch for run in runs], "warmup"):
            state = warm_up(lanes, state, course.warm_up)
        is_last = draws is not None or number == len(courses) - 1
        yield from _until_converged(lanes, runs, state, course, draws, is_last=is_last)
        runs = [run for run in runs if run.state is not None]
        if is_last or not runs:
            return
        for run in runs:
            run.notes.append(failure_of(name, judge(run.diagnostics), run.record["iterations"]))
        lanes = lanes.of([run.chains for run in runs])
        state = lanes.gather([run.state for run in runs])


def begin(lanes: Lanes, target: Target, schedule: Schedule) -> ChainState:
    """The first state of split HMC, for targets that may already lie on the devices."""
    sizes = target.centre.shape[-1], target.alone_centre.shape[-1]
    states = [start(target, Position(*map(chains.starts, sizes)), schedule) for chains in lanes.chains]
    without_target = lanes.gather([state._replace(kernel=state.kernel.on(None)) for state in states])
    return without_target._replace(kernel=without_target.kernel.on(target))


def warm_up(lanes: Lanes, state: ChainState, pilots: Sequence[Pilot]) -> ChainState:
    """A block at a launch, so that the warm-up shares the kernel's program with the sampling."""
    for pilot in pilots:
        if pilot.enter:
            state = lanes.update(pilot, pilot.enter, state)
        if pilot.repeated:
            moving = ~np.array(lanes.scatter(state.settled))
            while moving.any():
                state = _piloted(lanes, state, pilot, moving)
                moving = ~np.array(lanes.scatter(state.settled))
        elif pilot.blocks:
            state = _piloted(lanes, state, pilot, np.ones(len(lanes.chains), bool))
    return state


def _piloted(lanes: Lanes, state: ChainState, pilot: Pilot, moving: np.ndarray) -> ChainState:
    position, trace = lanes.pilot(state.kernel, state.position, moving, pilot.blocks, parameters=pilot.parameters)
    if pilot.update is None:
        return state._replace(position=position)
    return lanes.update(pilot, pilot.update, state, position, trace)


def _until_converged(
    lanes: Lanes, runs: Sequence[Run], state: ChainState, course: Course, draws: int | None, *, is_last: bool
) -> Iterator[Ended]:
    """Double the length of the chains and their thinning, so that the draws keep their shape."""
    kept, limit = short_run(runs[0].chains, course.draws, course.limit)
    kept = draws or kept
    fixed = lanes.gather([run.fixed for run in runs])
    trace = None
    thin = course.thin
    for run in runs:
        run.course = course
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

        done = kept * thin
        converged = []
        failed = []
        going_on = []
        for place, run in enumerate(runs):
            run.diagnostics = diagnostics[place]
            run.record |= {"iterations": done, "thin": thin}
            run.state = None
            verdict = judge(run.diagnostics)
            gradients = run.record["gradients"] / len(run.chains.generators)
            is_spent = 2 * done > limit or 2 * gradients > course.most_gradients
            if verdict.converged and diverging[place].mean() <= MAX_DIVERGENT:
                converged.append(place)
            elif draws or verdict.converged or is_spent or is_hopeless(verdict, done, limit):
                failed.append(place)
            else:
                going_on.append(place)
        for place, own in zip(failed, lanes.scatter(state, failed), strict=True):
            runs[place].state = map_arrays(np.array, own)
        over = converged + failed if is_last else converged
        if over:
            yield Ended({place: runs[place] for place in over}, lanes, trace)
        if not going_on:
            return
        runs = [runs[place] for place in going_on]
        lanes, (state, trace, fixed) = lanes.narrowed(going_on, (state, trace, fixed))
        state = warm_up(lanes, state, course.before_going_on)
