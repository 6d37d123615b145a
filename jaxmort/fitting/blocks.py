"""Draws in blocks of one size, so that one program serves any number of them in bounded memory."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

DRAWS_AT_ONCE = 250
"""More would take fewer launches, and more memory for the cells of each draw."""


def in_blocks(program: Callable[..., Any], draws: Any, *shared: Any) -> Iterator[Any]:
    """`program(*shared, block)` on the host, for each block of a pytree with draws along the first axis."""
    count = len(jax.tree.leaves(draws)[0])
    for start in range(0, count, DRAWS_AT_ONCE):
        rows = np.minimum(np.arange(start, start + DRAWS_AT_ONCE), count - 1)
        result = program(*shared, jax.tree.map(lambda leaf, rows=rows: _double(leaf[rows]), draws))
        yield jax.tree.map(lambda leaf, left=count - start: np.asarray(leaf)[:left], result)


def over_draws(program: Callable[..., Any], draws: Any, *shared: Any) -> Any:
    """The results of `in_blocks`, end to end."""
    return jax.tree.map(lambda *blocks: np.concatenate(blocks), *in_blocks(program, draws, *shared))


def _double(values: np.ndarray) -> np.ndarray:
    return values.astype(float, copy=False) if values.dtype.kind == "f" else values
