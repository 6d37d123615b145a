"""One fit through all that its samplers can try, until it has converged. The driver makes every run."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmort.engine import driver
from jaxmort.engine.lanes import OneLane
from jaxmort.engine.outset import Outset, brief_warm_up, first_outset, outset_of
from jaxmort.samplers.chains import Kernel, Trace
from jaxmort.samplers.convergence import Outcome, failure_of
from jaxmort.samplers.pilots import ChainState, Pilot
from jaxmort.samplers.sampler import Attempt, Job, Review, Sampler

REFINEMENTS = 2
"""How often an attempt whose only fault is its divergences is repeated with shorter steps."""

Result = tuple[driver.Run, Trace]


def sample(
    job: Job,
    samplers: Sequence[Sampler],
    draws: int | None,
    fixed: Mapping[str, np.ndarray],
    ended: Result | None = None,
) -> Outcome:
    """The first outcome that has converged, or else the best. With `draws`, it is a run of that length.

    A fit that has been through the first sampler's first outset in a chunk goes on from how it `ended` there.
    """
    best = None
    notes: list[str] = []
    for sampler in samplers:
        tries = _Tries(job, sampler, draws, fixed, notes)
        for outcome in tries.outcomes(ended if sampler is samplers[0] else None):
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


def warmed_up(job: Job, sampler: Sampler) -> Kernel:
    """A sampler's first kernel, with the job's chains ready for rough draws from it."""
    outset, _ = first_outset(job, sampler)
    return _warm_up(job, outset, brief_warm_up(sampler, outset))


def _warm_up(job: Job, outset: Outset, pilots: Sequence[Pilot]) -> Kernel:
    assert isinstance(outset.origin, ChainState)
    state = driver.warm_up(OneLane([job.chains], job.check), outset.origin, pilots)
    job.chains.positions = state.position
    return state.kernel


class _Tries:
    """The runs of one sampler on one job. What is said of them goes into `notes`."""

    def __init__(
        self, job: Job, sampler: Sampler, draws: int | None, fixed: Mapping[str, np.ndarray], notes: list[str]
    ) -> None:
        self.job = job
        self.sampler = sampler
        self.draws = draws
        self.fixed = fixed
        self.notes = notes

    def outcomes(self, ended: Result | None) -> Iterator[Outcome]:
        """Its short cut, if that converges; then its schedules; then its attempts."""
        job = self.job
        attempts = self._timed(self.sampler.attempts(job))
        if ended is None:
            for attempt in self._timed(self.sampler.short_cut(job)):
                outcome = _outcome_of(self._run(outset_of(job, attempt), attempt.review))
                if outcome.converged:
                    yield outcome
        else:
            job.check(ended[1])
            job.stopwatch.seconds = ended[0].stopwatch.seconds
            job.chains = ended[0].chains

        if self.sampler.schedules:
            yield self._refined(ended or self._run(*first_outset(job, self.sampler, self.draws)))
            job.target = job.kernel.target
        elif ended is not None:
            yield self._refined(ended)
            # The chunk has made the first attempt. Setting it up again moves the chains, so they are put back.
            positions = job.chains.positions
            next(attempts)
            job.chains.positions = positions
        for attempt in attempts:
            outset = outset_of(job, attempt)
            if attempt.limit:
                yield self._refined(self._run(outset, attempt.review))
            else:
                with job.stopwatch.phase("warmup"):
                    job.kernel = _warm_up(job, outset, attempt.warm_up)
        if self.sampler.schedules:
            # The next sampler starts from the mode again, not from what these chains have made of it.
            del job.target

    def _run(self, outset: Outset, review: Review | None) -> Result:
        job = self.job
        assert isinstance(outset.origin, ChainState)
        run = driver.Run(job.chains, self.fixed, job.stopwatch, review)
        lane = OneLane([job.chains], job.check)
        (last,) = driver.sample(lane, [run], outset.origin, outset.courses, self.draws, self.sampler.name)
        return run, last.trace

    def _refined(self, result: Result) -> Outcome:
        """The outcome of a run, or of its repeats with shorter steps. A failure leaves its chains in the job."""
        self.notes += result[0].notes
        for repeats in itertools.count():
            run, _ = result
            outcome = _outcome_of(result)
            if run.state is None:
                break
            self.job.kernel = run.state.kernel
            self.job.chains.positions = run.state.position
            kernel = run.state.kernel.refined() if outcome.verdict.converged and repeats < REFINEMENTS else None
            if kernel is None:
                break
            self.notes.append(
                f"A run of {self.sampler.name} had divergent transitions, and was repeated with shorter steps."
            )
            assert run.course is not None
            course = run.course._replace(warm_up=(), before_going_on=())
            result = self._run(Outset(ChainState(kernel, run.state.position), (course,)), run.review)
        return outcome

    def _timed(self, attempts: Iterator[Attempt]) -> Iterator[Attempt]:
        while True:
            with self.job.stopwatch.phase("warmup"):
                attempt = next(attempts, None)
            if attempt is None:
                return
            yield attempt


def _outcome_of(result: Result) -> Outcome:
    run, trace = result
    return Outcome(trace, run.diagnostics, run.record | (run.review(trace) if run.review else {}))


def _noted(outcome: Outcome, notes: list[str]) -> Outcome:
    record: dict[str, Any] = outcome.record
    record["notes"] = list(dict.fromkeys([*notes, *record.get("notes", ())]))
    return outcome
