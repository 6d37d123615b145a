"""A fit, its forecast, its evidence and its checks as pure functions, for `jax.jit`, `jax.vmap` and `jax.export`.

`problem`, `stack` and `starts` run on the host. `sample`, `simulate`, `evidence` and `check` can be traced.
"""

from jaxmort.engine.judging import Evidence, check, evidence
from jaxmort.engine.predictive import Discrepancy
from jaxmort.engine.problems import Problem, problem, stack
from jaxmort.engine.stages import Diagnostics, sample, simulate
from jaxmort.engine.starts import starts

__all__ = [
    "Diagnostics",
    "Discrepancy",
    "Evidence",
    "Problem",
    "check",
    "evidence",
    "problem",
    "sample",
    "simulate",
    "stack",
    "starts",
]
