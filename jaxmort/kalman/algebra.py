"""Matrix algebra for scan bodies: elementwise for tiny matrices, so that XLA fuses it, and safe when singular."""

from functools import partial, reduce
from operator import add

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

UNROLLED_SIZE = 4
"""Matrices up to this size are handled entry by entry: a call to BLAS or LAPACK would cost more than the arithmetic.
Past it, the unrolled code takes longer to compile than it saves."""

Square = Float[Array, "n n"]


def rounding(like: Array, power: float = 0.75) -> float:
    """The relative size below which a variance is taken for rounding error: machine epsilon to this power."""
    return float(jnp.finfo(like.dtype).eps) ** power


def product(*factors: Float[Array, "... row column"]) -> Float[Array, "... row column"]:
    """The matrix product, at full precision on accelerators too."""

    def pair(left: Array, right: Array) -> Array:
        inner = left.shape[-1]
        if 0 < inner <= UNROLLED_SIZE:
            return reduce(add, (left[..., :, k, None] * right[..., None, k, :] for k in range(inner)))
        return jnp.matmul(left, right, precision="highest")

    return reduce(pair, factors)


def apply(matrix: Float[Array, "... row column"], vector: Float[Array, "... column"]) -> Float[Array, "... row"]:
    """The product of a matrix and a vector."""
    return product(matrix, vector[..., None])[..., 0]


def symmetric(matrix: Square) -> Square:
    return matrix if len(matrix) == 1 else (matrix + matrix.T) / 2


def diagonal(matrix: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    """The diagonal, without the gather that `jnp.diagonal` can lower to."""
    size = matrix.shape[-1]
    return matrix.reshape(*matrix.shape[:-2], size * size)[..., :: size + 1]


def variance_bound(loading: Float[Array, "row n"], covariance: Square) -> Float[Array, " row"]:
    """The variances of `loading @ state` if nothing cancelled: the scale of their rounding errors."""
    loading, covariance = jax.lax.stop_gradient((loading, covariance))
    return apply(jnp.abs(loading), jnp.sqrt(jnp.abs(diagonal(covariance)))) ** 2


def inverse(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """The inverse and log determinant of a matrix whose determinant is positive; it need not be symmetric."""
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size == 1:
        return 1 / matrix, jnp.log(matrix[0, 0])
    if size == 2:
        determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
        adjugate = jnp.where(identity == 1, matrix[::-1, ::-1], -matrix)
        return adjugate / determinant, jnp.log(determinant)
    if size <= UNROLLED_SIZE:
        return _gauss_jordan(matrix)
    lu, _, permutation = jax.lax.linalg.lu(matrix)
    solve = partial(jax.lax.linalg.triangular_solve, lu, left_side=True)
    half_solved = solve(identity[permutation], lower=True, unit_diagonal=True)
    return solve(half_solved, lower=False), jnp.log(jnp.abs(diagonal(lu))).sum()


def _gauss_jordan(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """`inverse` by unrolled elimination with partial pivoting."""
    size = len(matrix)
    rows = list(jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1))
    pivots = []
    for k in range(size):
        for i in range(k + 1, size):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            larger = jnp.where(swap, rows[i], rows[k])
            rows[i] = jnp.where(swap, rows[k], rows[i])
            rows[k] = larger
        pivots.append(rows[k][k])
        unit = rows[k] / pivots[k]
        rows = [unit if i == k else row - row[k] * unit for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, size:], jnp.log(jnp.abs(jnp.stack(pivots))).sum()


def solve_lower(lower: Square, right: Float[Array, "n column"], transpose: bool = False) -> Float[Array, "n column"]:
    """Solve with a lower triangle, or with its transpose."""
    size = len(lower)
    if size > UNROLLED_SIZE:
        return jax.lax.linalg.triangular_solve(lower, right, left_side=True, lower=True, transpose_a=transpose)
    triangle = lower.T if transpose else lower
    rows: dict[int, Array] = {}
    for i in reversed(range(size)) if transpose else range(size):
        rows[i] = (right[i] - sum(triangle[i, j] * row for j, row in rows.items())) / triangle[i, i]
    return jnp.stack([rows[i] for i in range(size)])


@jax.custom_jvp
def cholesky(matrix: Square, floor: Float[Array, " n"]) -> tuple[Square, Bool[Array, " n"]]:
    """Factor a semidefinite matrix as `(lower * kept) @ (lower * kept).T`.

    A variable whose variance given the earlier ones is at most `floor` is not kept. Its column of `lower` is that of
    the identity, so `lower` is always invertible.
    """
    if len(matrix) <= UNROLLED_SIZE:
        lower, kept = _unrolled_cholesky(matrix, floor)
    else:
        lower, kept = _looped_cholesky(matrix, floor)
    return jnp.where(kept, lower, jnp.eye(len(matrix), dtype=matrix.dtype)), kept


def _cholesky_column(
    k: int | Array, covariances: Float[Array, " n"], floor: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Column k of the factor, from the `covariances` of variable k given the earlier ones; and whether it is kept."""
    variance = covariances[k]
    keep = ~(variance <= floor[k])  # A NaN is kept, so that it shows.
    column = covariances / jnp.sqrt(jnp.where(keep, variance, 1))
    return jnp.where(keep & (jnp.arange(len(column)) >= k), column, 0), keep


def _unrolled_cholesky(matrix: Square, floor: Float[Array, " n"]) -> tuple[Square, Bool[Array, " n"]]:
    columns: list[Array] = []
    kept = []
    for k in range(len(matrix)):
        explained = sum(earlier * earlier[k] for earlier in columns)
        column, keep = _cholesky_column(k, matrix[:, k] - explained, floor)
        columns.append(column)
        kept.append(keep)
    return jnp.stack(columns, axis=1), jnp.stack(kept)


def _looped_cholesky(matrix: Square, floor: Float[Array, " n"]) -> tuple[Square, Bool[Array, " n"]]:
    """The library's factor, or if that breaks down, one made column by column.

    The choice is made by where the loop starts: unlike a `cond`, a loop of no turns costs nothing under `vmap` too.
    """
    size = len(matrix)
    index = jnp.arange(size)

    def add_column(state: tuple[Array, Square]) -> tuple[Array, Square]:
        k, lower = state
        explained = apply(lower, jnp.where(index < k, lower[k], 0))
        column, _ = _cholesky_column(k, matrix[k] - explained, floor)
        return k + 1, jnp.where(index == k, column[:, None], lower)

    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    sound = jnp.all(diagonal(lower) ** 2 > floor)
    start = jnp.where(sound, size, 0), jnp.where(sound, lower, 0)
    _, lower = jax.lax.while_loop(lambda state: state[0] < size, add_column, start)
    return lower, diagonal(lower) != 0


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    """`dL = L tril(L^-1 dA L^-T)`, with the diagonal halved, on the kept columns. It is exact if the rank stays."""
    lower, kept = cholesky(*primals)
    whitened = solve_lower(lower, solve_lower(lower, symmetric(tangents[0])).T)
    half = jnp.tri(len(lower), dtype=lower.dtype) - jnp.eye(len(lower), dtype=lower.dtype) / 2
    return (lower, kept), (product(lower, whitened * half) * kept, jnp.zeros_like(kept, dtype=jax.dtypes.float0))
