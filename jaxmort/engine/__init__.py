"""A fit and its forecast as pure functions, which `jax.jit`, `jax.vmap` and `jax.export` take whole.

`problem`, `stack` and `starts` run on the host. `sample` and `simulate` can be traced.
"""

from jaxmort.engine.problems import Problem, problem, stack
from jaxmort.engine.stages import Diagnostics, sample, simulate
from jaxmort.engine.starts import starts

__all__ = ["Diagnostics", "Problem", "problem", "sample", "simulate", "stack", "starts"]
