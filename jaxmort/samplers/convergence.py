"""When a run is long enough, and the runs of the samplers that take one fit at a time."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmort.samplers.chains import Chains, Trace, join
from jaxmort.samplers.diagnostics import MAX_DIVERGENT, MIN_ESS, Diagnostics, Verdict, diagnose, judge
from jaxmort.samplers.sampler import Attempt, Job

MOST_DRAWS = 4000
"""Draws kept from each chain. Longer runs are thinned."""
MOST_VALUES = 100_000_000
"""They are thinned sooner where they hold this many values."""
SHORT = 25
"""The draws of each of many short chains are a multiple of this."""


class Outcome(NamedTuple):
    """The draws of one attempt, their diagnostics, and what there is to say about them."""

    trace: Trace
    diagnostics: dict[str, Diagnostics]
    record: dict[str, Any]

    @property
    def verdict(self) -> Verdict:
        return judge(self.diagnostics)

    @property
    def diverged(self) -> bool:
        return bool(self.trace.info.diverging.mean() > MAX_DIVERGENT)

    @property
    def converged(self) -> bool:
        return self.verdict.converged and not self.diverged


def short_run(chains: Chains, first: int, limit: int) -> tuple[int, int]:
    """Each chain's first draws and its most iterations. Many short chains share out what four would make."""
    if not chains.superchains:
        return first, limit
    return SHORT * math.ceil(4 * first / len(chains.generators) / SHORT), limit // 4


def is_hopeless(verdict: Verdict, done: int, limit: int) -> bool:
    """Whether the effective sample size after so many iterations shows that the limit would not suffice."""
    return done >= MOST_DRAWS and 4 * verdict.min_ess_bulk * limit / done < MIN_ESS


def failure_of(sampler: str, verdict: Verdict, iterations: int) -> str:
    """The note on a run that cannot be used."""
    failure = "had divergent transitions" if verdict.converged else "did not converge"
    return f"A run of {sampler} {failure} in {iterations} iterations a chain."


def run_attempt(job: Job, attempt: Attempt, draws: int | None, fixed: Mapping[str, np.ndarray]) -> Outcome:
    """Double the length of the chains until they converge, or clearly cannot within the limit."""
    traces: list[Trace] = []
    done = 0
    thin = attempt.thin
    gradients = 0
    superchains = job.chains.superchains
    first, limit = short_run(job.chains, min(attempt.first, job.enough), attempt.limit)
    first = thin * (draws or min(first, limit))
    limit = thin * limit
    while True:
        with job.stopwatch.phase("sample"):
            length = done or first
            more = job.chains.run(attempt.kernel, length, "Sampling", thin=thin, positions=False)
            trace = join([*traces, more])
        job.check(more)
        done = done + length
        gradients = gradients + thin * int(more.info.n_steps.sum())
        final = draws is not None or 2 * done > limit
        with job.stopwatch.phase("diagnose"):
            diagnostics = _diagnosed(trace, fixed, superchains, whole=final or done >= MOST_DRAWS)
        verdict = judge(diagnostics)
        if verdict.converged or final or is_hopeless(verdict, done, limit):
            record = {"iterations": done, "thin": thin, "gradients": gradients}
            record |= {"superchains": superchains} if superchains else {}
            return Outcome(trace, diagnostics, record | (attempt.review(trace) if attempt.review else {}))
        if 2 * done // thin > MOST_DRAWS or sum(values.size for values in trace.parameters.values()) > MOST_VALUES:
            trace = jax.tree.map(np.ascontiguousarray, trace.select(slice(1, None, 2)))
            thin = 2 * thin
        traces = [trace]
        del more, trace


def _diagnosed(
    trace: Trace, fixed: Mapping[str, np.ndarray], superchains: int, *, whole: bool
) -> dict[str, Diagnostics]:
    """Unless they must be `whole`, they end at the first parameter that fails. The smallest, often scales, go first."""
    found = {}
    for name, values in sorted(trace.parameters.items(), key=lambda pair: pair[1].size):
        found[name] = each = diagnose(values, fixed.get(name, False), superchains)
        if not (whole or np.isnan(each.rhat).all() or judge({name: each}).converged):
            break
    return {name: found[name] for name in trace.parameters if name in found}
