"""Inside a program, a function of the cells at each of some thousand draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

DRAWS_AT_ONCE = 250
"""On an accelerator. More would save launches of kernels, and each holds a few arrays of all cells."""


def map_draws(function: Callable[[Any], Any], draws: Any) -> Any:
    """`jax.lax.map` over the first axis of a tree. A CPU takes one draw at a time, which stays in its cache."""
    count = len(jax.tree.leaves(draws)[0])

    @jax.jit
    def traced_once(draw: Any) -> Any:
        return function(draw)

    def in_turn(draws: Any) -> Any:
        return jax.lax.map(traced_once, draws)

    def in_blocks(draws: Any) -> Any:
        def as_blocks(values: Any) -> Any:
            spare = [(0, -count % DRAWS_AT_ONCE)] + [(0, 0)] * (values.ndim - 1)
            return jnp.pad(values, spare, mode="edge").reshape(-1, DRAWS_AT_ONCE, *values.shape[1:])

        results = jax.lax.map(jax.vmap(traced_once), jax.tree.map(as_blocks, draws))
        return jax.tree.map(lambda values: jax.lax.collapse(values, 0, 2)[:count], results)

    return jax.lax.platform_dependent(draws, cpu=in_turn, default=in_blocks)
