"""An independence step for hyperparameters that touch only a prior, such as an autocorrelation.

Several candidates come from a heavy-tailed proposal, and one of them or the current value is kept, by importance
weight (Andrieu, Doucet and Holenstein 2010). That leaves the conditional invariant and jumps between its humps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

CANDIDATES = 7
"""More let the value move more often, and each costs an evaluation of the prior."""


def step(
    conditional: Callable[[Float[Array, " alone"]], Float[Array, ""]],
    start: Float[Array | np.ndarray, " alone"],
    uniforms: Float[Array, "candidate+1 alone"],
) -> tuple[Float[Array, " alone"], Float[Array, ""]]:
    """Update each standardised value in turn. Returns them, and the change in the log density."""
    current = jnp.asarray(start)
    change = jnp.zeros((), start.dtype)
    for index, uniform in enumerate(uniforms.T):
        values = jnp.append(current[index], student_quantile(uniform[1:]))
        candidates = jnp.where(jnp.arange(len(current)) == index, values[:, None], current)
        log_densities = jax.vmap(conditional)(candidates)
        chosen = choose(log_densities - log_student(values), uniform[0])
        current = candidates[chosen]
        change = change + log_densities[chosen] - log_densities[0]
    return current, change


def student_quantile(uniform: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Of Student's t with 2 degrees of freedom."""
    return (2 * uniform - 1) / jnp.sqrt(2 * uniform * (1 - uniform))


def log_student(values: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Its log density, up to a constant."""
    return -1.5 * jnp.log(2 + values**2)


def choose(log_weights: Float[Array, "candidate *n"], uniform: Float[Array, "*n"]) -> Int[Array, "*n"]:
    """A candidate, in proportion to its weight."""
    log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)
    totals = jnp.tri(len(log_weights), dtype=log_weights.dtype) @ jnp.exp(log_weights - log_weights.max(axis=0))
    return jnp.sum(totals < uniform * totals[-1], axis=0)
