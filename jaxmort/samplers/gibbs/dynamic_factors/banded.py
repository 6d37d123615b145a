"""Draws of a series whose prior is an autoregression, given information about each point and linear constraints.

The posterior's precision is banded. Points are gathered into blocks, so that eliminating forwards and sampling
backwards takes a few calls on matrices of a good size, where a Kalman smoother would take many on tiny ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmort.kalman.algebra import diagonal

BLOCK_VALUES = 16
"""Points are gathered until a block has so many values. Larger blocks take fewer calls, and more arithmetic."""


class Equations(NamedTuple):
    """For each point i, `sum over j of weights[kinds[i], :, j] @ x[i - j] - targets[i]` is standard normal."""

    weights: Float[Array, "kind equation lag+1 column"]
    kinds: Int[np.ndarray, " point"]
    targets: Float[Array, "point equation"]


Precision = Float[Array, "point column column"]
Vectors = Float[Array, "point column constraint+1"]
"""The information vector, then the normal of each constraint. A normal of zeros is no constraint."""
Blocks = Float[Array, "block value value+value+constraint+1"]


def _blocks(equations: Equations, precision: Precision, vectors: Vectors) -> Blocks:
    """Side by side for each block: its precision, its off-diagonal block, and its part of the vectors."""
    n_points = len(vectors)
    n_kinds, n_equations, reach, width = equations.weights.shape
    length = max(reach - 1, BLOCK_VALUES // width)
    count = -(-n_points // length)
    size = length * width

    def blocked(array: Array) -> Array:
        padding = [(0, count * length - n_points)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(count, length, *array.shape[1:])

    # Few blocks differ in their equations. Those of each pattern form a matrix on the block before and on the block.
    kinds = np.pad(equations.kinds, (0, count * length - n_points), constant_values=n_kinds).reshape(count, length)
    patterns, pattern = np.unique(kinds, axis=0, return_inverse=True)
    weights = jnp.tensordot(np.eye(n_kinds + 1, n_kinds)[patterns], equations.weights[:, :, ::-1], 1)
    # Rows that are one point too long shift the weights by one point each.
    padding = [(0, 0)] * 3 + [(length - reach + 1, length), (0, 0)]
    rows = jnp.pad(weights.swapaxes(1, 2), padding).reshape(len(patterns), n_equations, -1)[..., : 2 * length * size]
    rows = rows.reshape(len(patterns), n_equations * length, 2 * size)
    chosen = np.eye(len(patterns))[pattern.ravel()]
    gram = jnp.sum(chosen[..., None, None] * (rows.mT @ rows), axis=1)
    targets = blocked(equations.targets).mT.reshape(count, 1, -1) * chosen[..., None]
    scores = jnp.tensordot(targets, rows, 2)

    def with_next(array: Array, own: Array) -> Array:
        return own + jnp.concatenate([array[1:], jnp.zeros_like(array[:1])])

    spare = np.arange(count * length).reshape(count, length, 1, 1) >= n_points
    information = blocked(precision) + spare * np.eye(width)
    information = (information[:, :, :, None, :] * np.eye(length)[:, None, :, None]).reshape(count, size, size)
    own = with_next(gram[:, :size, :size], gram[:, size:, size:] + information)
    right = blocked(vectors).reshape(count, size, -1)
    right += with_next(scores[:, :size], scores[:, size:])[..., None] * (np.arange(right.shape[2]) == 0)
    off_diagonal = with_next(gram[:, :size, size:], jnp.zeros_like(own))

    return jnp.concatenate([own, off_diagonal, right], axis=2)


def _multiply(left: Array, right: Array) -> Array:
    """A product with the column-major result of a triangular solve. As a library call it costs several times more."""
    return jnp.sum(left[:, :, None] * right, axis=1)


def _eliminate(blocks: Blocks) -> tuple[Array, Array]:
    """Each block's Cholesky factor given those before it, and the rest of the block solved by that factor."""
    size = blocks.shape[1]

    def eliminate(passed: Array, block: Array) -> tuple[Array, tuple[Array, Array]]:
        lower = jax.lax.linalg.cholesky(block[:, :size] - passed[:, :size], symmetrize_input=False)
        sides = jnp.concatenate([block[:, size : 2 * size], block[:, 2 * size :] - passed[:, size:]], axis=1)
        solved = solve_triangular(lower, sides, lower=True)
        return _multiply(solved[:, :size].T, solved), (lower, solved)

    return jax.lax.scan(eliminate, jnp.zeros_like(blocks[0, :, size:]), blocks)[1]


@jax.custom_vjp
def _summarise(blocks: Blocks) -> tuple[Float[Array, "constraint+1 constraint+1"], Float[Array, ""]]:
    """The vectors' products through the covariance, and half the log determinant of the precision."""
    return _summarise_and_keep(blocks)[0]


def _summarise_and_keep(blocks: Blocks) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    lowers, solved = _eliminate(blocks)
    whitened = solved[..., lowers.shape[1] :].reshape(lowers.shape[0] * lowers.shape[1], -1)
    return (whitened.T @ whitened, jnp.log(diagonal(lowers)).sum()), (lowers, solved)


def _pull_back(kept: tuple[Array, Array], weights: tuple[Array, Array]) -> tuple[Blocks]:
    """The derivatives need the covariance only within the band, and one pass backwards gives that (Takahashi)."""
    lowers, solved = kept
    size = kept[0].shape[1]
    by_gram = (weights[0] + weights[0].T) / 2
    by_determinant = weights[1] / 2

    def unwind(later: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = solve_triangular(block[0], jnp.eye(size, dtype=later.dtype), lower=True, trans=1)
        gain, own = jnp.split(_multiply(inverse, jnp.concatenate([block[1], inverse.T], axis=1)), [size], axis=1)
        carried = gain @ later
        solution = own[:, :-size] - carried[:, size:]
        covariance = own[:, -size:] + carried[:, :size] @ gain.T
        by_vectors = solution @ by_gram
        products = by_vectors @ jnp.concatenate([solution, later[:, size:]]).T
        by_matrix = by_determinant * jnp.concatenate([covariance, -carried[:, :size]], axis=1) - products
        gradient = jnp.concatenate([by_matrix[:, :size], 2 * by_matrix[:, size:], 2 * by_vectors], axis=1)
        return jnp.concatenate([covariance, solution], axis=1), gradient

    return (jax.lax.scan(unwind, jnp.zeros_like(solved[0]), (lowers, solved), reverse=True)[1],)


_summarise.defvjp(_summarise_and_keep, _pull_back)


def log_evidence(
    equations: Equations, precision: Precision, vectors: Vectors, offset: Float[Array, "point column"]
) -> Float[Array, ""]:
    """The log integral, over the series that meet the constraints, of the information times the equations' density.

    It lacks the determinant of the equations, and powers of 2 pi.
    """
    gram, log_determinant = _summarise(_blocks(equations, precision, vectors))
    normals = vectors[..., 1:].reshape(offset.size, -1)
    lower = jnp.linalg.cholesky(gram[1:, 1:] + jnp.diag(~normals.any(axis=0)))
    gap = solve_triangular(lower, offset.ravel() @ normals - gram[0, 1:], lower=True)
    log_determinant += jnp.log(diagonal(lower)).sum()
    return (gram[0, 0] - gap @ gap - jnp.sum(equations.targets**2)) / 2 - log_determinant


def draw(key: PRNGKeyArray, equations: Equations, precision: Precision, vectors: Vectors) -> Vectors:
    """A draw without the constraints, then the covariance times each of their normals."""
    lowers, solved = _eliminate(_blocks(equations, precision, vectors))
    count, size, _ = lowers.shape
    solved = solved.at[..., size].add(jax.random.normal(key, (count * size,), solved.dtype).reshape(count, size))

    def unwind(later: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, solved = block
        return (solve_triangular(lower, solved[:, size:] - solved[:, :size] @ later, lower=True, trans=1),) * 2

    found = jax.lax.scan(unwind, jnp.zeros_like(solved[0, :, size:]), (lowers, solved), reverse=True)[1]
    return found.reshape(-1, *vectors.shape[1:])[: len(vectors)]


def constrain(drawn: Vectors, vectors: Vectors, offset: Float[Array, "point column"]) -> Float[Array, "point column"]:
    """Condition a result of `draw` on agreeing with `offset` along the normals."""
    normals = vectors[..., 1:]
    flat = jnp.reshape(normals, (offset.size, -1))
    spread = drawn[..., 1:].reshape(offset.size, -1)
    variance = flat.T @ spread + jnp.diag(~flat.any(axis=0))
    values = drawn[..., 0].ravel()
    values += spread @ jnp.linalg.solve(variance, flat.T @ (offset.ravel() - values))
    # Rounding would leave noise where a value is fixed, and that would be judged for convergence.
    return jnp.where(jnp.sum(normals**2, axis=-1) > 1 - 1e-9, offset, values.reshape(offset.shape))
