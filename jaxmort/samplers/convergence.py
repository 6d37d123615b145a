"""When a run is long enough, and when it is given up."""

import math
from typing import Any, NamedTuple

from jaxmort.samplers.chains import Chains, Trace
from jaxmort.samplers.diagnostics import MAX_DIVERGENT, MIN_ESS, ParameterDiagnostics, Verdict, judge

TELLING = 4000
"""Iterations of each chain. The ESS of a shorter run says too little about that of a long one to give up on it."""
SHORT = 25
"""The draws of each of many short chains are a multiple of this, so that few lengths are compiled."""


class Outcome(NamedTuple):
    """The draws of one attempt, their diagnostics, and what there is to say about them."""

    trace: Trace
    diagnostics: dict[str, ParameterDiagnostics]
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


def is_hopeless(verdict: Verdict, done: int, limit: float) -> bool:
    """Whether a run to the limit would fall short, even if it mixed four times as well as it has so far."""
    return done >= TELLING and 4 * verdict.min_ess_bulk * limit / done < MIN_ESS


def failure_of(sampler: str, verdict: Verdict, iterations: int) -> str:
    """The note on a run that cannot be used."""
    failure = "had divergent transitions" if verdict.converged else "did not converge"
    return f"A run of {sampler} {failure} in {iterations} iterations a chain."
