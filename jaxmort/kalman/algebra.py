"""Matrix algebra for scan bodies: elementwise for tiny matrices, so that XLA fuses it, and safe when singular."""

from functools import partial, reduce
from operator import add

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

TINY = 4
"""Up to this size a call to BLAS or LAPACK costs more than the arithmetic."""

Square = Float[Array, "n n"]


def rounding(like: Array, power: float = 0.75) -> float:
    """The relative size below which a variance is taken for rounding error."""
    return float(jnp.finfo(like.dtype).eps) ** power


def product(*factors: Float[Array, "... row column"]) -> Float[Array, "... row column"]:
    """The matrix product, at full precision on accelerators too."""

    def pair(left: Array, right: Array) -> Array:
        inner = left.shape[-1]
        if 0 < inner <= TINY:
            return reduce(add, (left[..., :, k, None] * right[..., None, k, :] for k in range(inner)))
        return jnp.matmul(left, right, precision="highest")

    return reduce(pair, factors)


def apply(matrix: Float[Array, "... row column"], vector: Float[Array, "... column"]) -> Float[Array, "... row"]:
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
    if size > TINY:
        packed, _, order = jax.lax.linalg.lu(matrix)
        solve = partial(jax.lax.linalg.triangular_solve, packed, left_side=True)
        solved = solve(solve(identity[order], lower=True, unit_diagonal=True), lower=False)
        return solved, jnp.log(jnp.abs(diagonal(packed))).sum()
    rows = list(jnp.concatenate([matrix, identity], axis=1))
    pivots = []
    for k in range(size):
        for i in range(k + 1, size):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            rows[k], rows[i] = jnp.where(swap, rows[i], rows[k]), jnp.where(swap, rows[k], rows[i])
        pivots.append(rows[k][k])
        unit = rows[k] / pivots[k]
        rows = [unit if i == k else row - row[k] * unit for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, size:], jnp.log(jnp.abs(jnp.stack(pivots))).sum()


def solve_lower(lower: Square, right: Float[Array, "n column"], transpose: bool = False) -> Float[Array, "n column"]:
    """Solve with a lower triangle, or with its transpose."""
    size = len(lower)
    if size > TINY:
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
    size = len(matrix)
    index = jnp.arange(size)

    def column(k: int | Array, rest: Array) -> tuple[Array, Array]:
        keep = ~(rest[k] <= floor[k])  # a NaN is kept, so that it shows
        scaled = rest / jnp.sqrt(jnp.where(keep, rest[k], 1))
        return jnp.where(keep & (index >= k), scaled, 0), keep

    if size <= TINY:
        columns: list[Array] = []
        flags = []
        for k in range(size):
            new, keep = column(k, matrix[:, k] - sum(earlier * earlier[k] for earlier in columns))
            columns.append(new)
            flags.append(keep)
        lower = jnp.stack(columns, axis=1)
        kept = jnp.stack(flags)
    else:

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            k, lower = state
            new, _ = column(k, matrix[k] - apply(lower, jnp.where(index < k, lower[k], 0)))
            return k + 1, jnp.where(index == k, new[:, None], lower)

        # The library's factor serves unless it broke down. Unlike a cond, a loop of no turns is also free under vmap.
        lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        sound = jnp.all(diagonal(lower) ** 2 > floor)
        start = jnp.where(sound, size, 0), jnp.where(sound, lower, 0)
        _, lower = jax.lax.while_loop(lambda state: state[0] < size, step, start)
        kept = diagonal(lower) != 0
    return jnp.where(kept, lower, jnp.eye(size, dtype=matrix.dtype)), kept


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    """The usual derivative on the kept columns, which is exact for changes that keep the rank."""
    lower, kept = cholesky(*primals)
    whitened = solve_lower(lower, solve_lower(lower, symmetric(tangents[0])).T)
    half = jnp.tri(len(lower), dtype=lower.dtype) - jnp.eye(len(lower), dtype=lower.dtype) / 2
    return (lower, kept), (product(lower, whitened * half) * kept, jnp.zeros_like(kept, dtype=jax.dtypes.float0))
