"""A whitening matrix as the few tiles that matter, so that a product with it costs in proportion to its rows.

In a long series a direction moves only coefficients of nearby frequencies, and a few broad ones.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmort.geometry.newton import Matrix

SIDE = 32
IN_A_ROW = (5, 8, 16)
"""The tiles that may be kept, on average. Few counts are possible, so that populations of one shape share a program."""
DENSEST = 0.3
"""With a greater share of the tiles, the whole matrix is as fast."""
ERROR = 0.005
"""For each direction, the sum of squares that truncation may add to the whitened precision."""


class Tiles(eqx.Module):
    """Squares of a matrix, each with its row and its column among them."""

    values: Float[Array | np.ndarray, "tile side side"]
    rows: Int[Array | np.ndarray, " tile"]
    columns: Int[Array | np.ndarray, " tile"]

    def __matmul__(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        parts = jnp.pad(vector, (0, -len(vector) % SIDE)).reshape(-1, SIDE)
        products = jnp.einsum("tij,tj->ti", self.values, parts.at[self.columns].get(mode="promise_in_bounds"))
        sums = jax.ops.segment_sum(products, self.rows, len(parts), indices_are_sorted=True, mode="promise_in_bounds")
        return sums.ravel()[: len(vector)]


def tiled(directions: Matrix, precision: Matrix) -> Tiles | None:
    """Of directions that whiten a precision, or None if too many tiles matter.

    The diagonal is kept, so directions that are triangular in some order keep their determinant.
    """
    size, count = len(directions), -(-len(directions) // SIDE)
    scale = np.sqrt(np.diag(precision))
    grid = np.pad(directions, (0, count * SIDE - size)).reshape(count, SIDE, count, SIDE).swapaxes(1, 2)
    scaled, correlation = (directions * scale[:, None]).astype("f4"), (precision / np.outer(scale, scale)).astype("f4")
    weights = np.pad(scaled**2, (0, count * SIDE - size)).reshape(count, SIDE, count, SIDE).sum(axis=(1, 3))
    np.fill_diagonal(weights, np.inf)
    ranks = np.argsort(np.argsort(-weights, axis=None, kind="stable")).reshape(weights.shape)
    for width in (width for width in IN_A_ROW if width <= DENSEST * count):
        kept = ranks < width * count
        dropped = np.where(kept.repeat(SIDE, 0).repeat(SIDE, 1)[:size, :size] | (np.abs(scaled) < 1e-9), 0, scaled)
        if 2 * np.vdot(dropped, correlation @ dropped) <= ERROR * size:
            return Tiles(grid[kept], *np.array(np.nonzero(kept), np.int32))
    return None
