"""From a job and its sampler to what the driver takes: how the chains begin, and their courses."""

from typing import NamedTuple

from jaxmort.engine import driver
from jaxmort.engine.lanes import OneLane
from jaxmort.geometry.target import Start
from jaxmort.samplers.pilots import ChainState, Course, Pilot
from jaxmort.samplers.sampler import Attempt, Job, Review, Sampler
from jaxmort.samplers.schedule import Schedule
from jaxmort.samplers.warm_up import enter, pilot_of


class ModeSearch(NamedTuple):
    """Split HMC before its target is known. A program finds that from `start`, and the chains begin by `schedule`."""

    start: Start
    schedule: Schedule


class Outset(NamedTuple):
    """All that the driver needs to start: the chains' first state, and the warm-ups and runs to try in turn.

    It holds only arrays and constants, so that those of problems with one shape can be stacked.
    """

    origin: ChainState | ModeSearch
    courses: tuple[Course, ...]


def first_outset(
    job: Job, sampler: Sampler, draws: int | None = None, start: type[Start] | None = None
) -> tuple[Outset, Review | None]:
    """What a sampler tries first. Split HMC leaves its mode to a program if there is a kind of `start` for that."""
    schedules = sampler.schedules(job.density) if sampler.schedules else ()
    if not schedules:
        with job.stopwatch.phase("warmup"):
            attempt = next(sampler.attempts(job))
        return outset_of(job, attempt), attempt.review
    courses = tuple(_course_of(schedule, job.enough, draws) for schedule in schedules)
    if start is None:
        return Outset(driver.begin(OneLane([job.chains]), job.target, schedules[0]), courses), None
    with job.stopwatch.phase("prepare"):
        return Outset(ModeSearch(start.of(job.density, job.data), schedules[0]), courses), None


def outset_of(job: Job, attempt: Attempt) -> Outset:
    """For an attempt that has just been made for the job."""
    state = ChainState(attempt.kernel, job.chains.positions, memory=attempt.memory)
    return Outset(state, (attempt.course(job.enough),))


def brief_warm_up(sampler: Sampler, outset: Outset) -> tuple[Pilot, ...]:
    """The pilots that will do for rough draws."""
    pilots = outset.courses[0].warm_up
    return sampler.brief(pilots) if sampler.brief else pilots


def _course_of(schedule: Schedule, enough: int, draws: int | None) -> Course:
    """A job that wants fewer draws than the schedule would make, or names their number, has them unthinned."""
    is_shortened = enough < schedule.draws * schedule.thin
    # A run that is too short is not continued with iterations that have no gradients.
    with_gradients = schedule.windows[-1]._replace(steps=0, growth=1, spacing=1)
    return Course(
        warm_up=tuple(map(pilot_of, schedule.windows)),
        draws=enough if is_shortened else schedule.draws,
        limit=schedule.limit,
        thin=1 if is_shortened or draws else schedule.thin,
        before_going_on=(Pilot(settings=with_gradients.as_inputs(), blocks=0, enter=enter),),
    )
