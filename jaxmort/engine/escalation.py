"""One fit through all that its samplers can try, until it has converged."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmort.engine import driver
from jaxmort.engine.lanes import OneLane
from jaxmort.samplers.chains import Kernel, Trace
from jaxmort.samplers.convergence import Outcome, failure_of, run_attempt
from jaxmort.samplers.sampler import Attempt, Job, Sampler
from jaxmort.samplers.schedule import Schedule

REFINEMENTS = 2
"""How often an attempt whose only fault is its divergences is repeated with shorter steps."""


def sample(
    job: Job,
    samplers: Sequence[Sampler],
    draws: int | None,
    fixed: Mapping[str, np.ndarray],
    ended: tuple[driver.Run, Trace] | None = None,
) -> Outcome:
    """The first outcome that has converged, or else the best. With `draws`, it is a run of that length.

    A fit that has been through the first sampler's schedules in a chunk goes on from how it `ended` there.
    """
    best = None
    notes: list[str] = []
    for sampler in samplers:
        for outcome in _outcomes(job, sampler, draws, fixed, notes, ended if sampler is samplers[0] else None):
            outcome.record["sampler"] = sampler.name
            if outcome.converged and notes:
                notes.append("A later run converged, and gave these results.")
            if outcome.converged or draws is not None:
                return _noted(outcome, notes)
            if best is None or outcome.verdict.max_rhat <= best.verdict.max_rhat:
                best = outcome
            notes.append(failure_of(sampler.name, outcome.verdict, outcome.record["iterations"]))
    assert best is not None
    return _noted(best, notes)


def schedules_of(job: Job, sampler: Sampler) -> list[Schedule]:
    """Those of a sampler for this job, which may want fewer draws."""
    schedules = sampler.schedules(job.density) if sampler.schedules else ()
    return [
        each._replace(draws=job.enough, thin=1) if job.enough < each.draws * each.thin else each for each in schedules
    ]


def warmed_up(job: Job, sampler: Sampler) -> Kernel:
    """A sampler's first kernel, with the job's chains ready for it."""
    schedules = schedules_of(job, sampler)
    if not schedules:
        return next((sampler.brief or sampler.attempts)(job)).kernel
    lane = OneLane([job.chains])
    state = driver.warm_up(lane, driver.begin(lane, job.target, schedules[0]), schedules[0])
    job.chains.positions = state.position
    return state.kernel


def _outcomes(
    job: Job,
    sampler: Sampler,
    draws: int | None,
    fixed: Mapping[str, np.ndarray],
    notes: list[str],
    ended: tuple[driver.Run, Trace] | None,
) -> Iterator[Outcome]:
    """Its short cut, if that converges; then its schedules; then its attempts."""

    def refined(attempt: Attempt, outcome: Outcome) -> Outcome:
        for _ in range(REFINEMENTS):
            kernel = attempt.kernel.refined() if outcome.verdict.converged and outcome.diverged else None
            if kernel is None:
                break
            notes.append(f"A run of {sampler.name} had divergent transitions, and was repeated with shorter steps.")
            attempt = attempt._replace(kernel=kernel)
            outcome = run_attempt(job, attempt, draws, fixed)
        return outcome

    schedules = schedules_of(job, sampler)
    if ended is None:
        for attempt in _timed(job, sampler.short_cut(job)):
            outcome = run_attempt(job, attempt, draws, fixed)
            if outcome.converged:
                yield outcome
        if schedules:
            run = driver.Run(job.chains, fixed, job.stopwatch)
            (last,) = driver.sample(OneLane([job.chains]), [run], job.target, schedules, draws, sampler.name)
            ended = run, last.trace
    if ended is not None:
        run, trace = ended
        job.check(trace)
        job.stopwatch.seconds = run.stopwatch.seconds
        job.chains = run.chains
        notes += run.notes
        outcome = Outcome(trace, run.diagnostics, run.record)
        if run.state is not None:
            job.target = run.state.kernel.target
            job.chains.positions = run.state.position
            outcome = refined(Attempt(run.state.kernel, limit=schedules[-1].limit), outcome)
        yield outcome
    for attempt in _timed(job, sampler.attempts(job)):
        yield refined(attempt, run_attempt(job, attempt, draws, fixed))
    if ended is not None:
        # The next sampler starts from the mode again, not from what these chains have made of it.
        del job.target


def _timed(job: Job, attempts: Iterator[Attempt]) -> Iterator[Attempt]:
    while True:
        with job.stopwatch.phase("warmup"):
            attempt = next(attempts, None)
        if attempt is None:
            return
        yield attempt


def _noted(outcome: Outcome, notes: list[str]) -> Outcome:
    record: dict[str, Any] = outcome.record
    record["notes"] = list(dict.fromkeys([*notes, *record.get("notes", ())]))
    return outcome
