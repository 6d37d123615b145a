"""Sampling until the chains have converged: longer first, then with the next attempt, then with the next sampler."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmort.samplers.chains import SHORT_BLOCK, Trace, join
from jaxmort.samplers.diagnostics import MAX_DIVERGENT, MIN_ESS, Diagnostics, Verdict, diagnose, judge
from jaxmort.samplers.sampler import Attempt, Job, Sampler, pace

MOST_DRAWS = 4000
"""Draws kept from each chain. Longer runs are thinned."""
MOST_VALUES = 100_000_000
"""They are thinned sooner where they hold this many values."""
REFINEMENTS = 2
"""How often a run whose only fault is its divergences is repeated with shorter steps."""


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


def sample(job: Job, samplers: Sequence[Sampler], draws: int | None, fixed: Mapping[str, np.ndarray]) -> Outcome:
    """The first outcome that has converged, or else the best. With `draws`, it is a run of that length."""
    best: Outcome | None = None
    notes, even = list[str](), pace.get().even
    for sampler in samplers:
        attempts = (sampler.even if even and sampler.even else sampler.attempts)(job)
        while True:
            with job.stopwatch.phase("warmup"):
                attempt = next(attempts, None)
            if attempt is None:
                break
            outcome = _run(job, attempt, draws, fixed)
            for _ in range(0 if attempt.tentative or even else REFINEMENTS):
                if not (outcome.verdict.converged and outcome.diverged and (kernel := attempt.kernel.refined())):
                    break
                notes.append(f"A run of {sampler.name} had divergent transitions, and was repeated with shorter steps.")
                attempt = attempt._replace(kernel=kernel)
                outcome = _run(job, attempt, draws, fixed)
            if outcome.converged and best is not None:
                notes.append("A later run converged, and gave these results.")
            outcome.record.update(sampler=sampler.name, notes=[*dict.fromkeys(notes), *outcome.record.get("notes", ())])
            if attempt.tentative and not outcome.converged:
                continue
            if outcome.converged or draws is not None or even:
                return outcome
            if best is None or outcome.verdict.max_rhat <= best.verdict.max_rhat:
                best = outcome
            failure = "had divergent transitions" if outcome.verdict.converged else "did not converge"
            notes.append(f"A run of {sampler.name} {failure} in {outcome.record['iterations']} iterations a chain.")
    assert best is not None
    best.record["notes"] = list(dict.fromkeys(notes + best.record["notes"]))
    return best


def _run(job: Job, attempt: Attempt, draws: int | None, fixed: Mapping[str, np.ndarray]) -> Outcome:
    """Double the length of the chains until they converge, or clearly cannot within the limit."""
    traces: list[Trace] = []
    done, thin, gradients, superchains = 0, attempt.thin, 0, job.chains.superchains
    first, limit = min(attempt.first, pace.get().first), attempt.limit
    if superchains:
        first, limit = SHORT_BLOCK * math.ceil(4 * first / len(job.chains.generators) / SHORT_BLOCK), limit // 4
    first, limit = thin * (draws or min(first, limit)), thin * limit
    while True:
        with job.stopwatch.phase("sample"):
            length = done or first
            more = job.chains.run(attempt.kernel, length, "Sampling", thin=thin, positions=False)
            trace = join([*traces, more])
        job.check(more)
        done, gradients = done + length, gradients + thin * int(more.info.n_steps.sum())
        final = draws is not None or 2 * done > limit or pace.get().even
        with job.stopwatch.phase("diagnose"):
            diagnostics = _diagnosed(trace, fixed, superchains, whole=final or done >= MOST_DRAWS)
        verdict = judge(diagnostics)
        hopeless = done >= MOST_DRAWS and 4 * verdict.min_ess_bulk * limit / done < MIN_ESS
        if verdict.converged or final or hopeless:
            record = {"iterations": done, "thin": thin, "gradients": gradients}
            record |= {"superchains": superchains} if superchains else {}
            return Outcome(trace, diagnostics, record | (attempt.review(trace) if attempt.review else {}))
        if 2 * done // thin > MOST_DRAWS or sum(values.size for values in trace.parameters.values()) > MOST_VALUES:
            trace, thin = jax.tree.map(np.ascontiguousarray, trace.select(slice(1, None, 2))), 2 * thin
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
