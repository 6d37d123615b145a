"""The factorisations that the geometry needs, for one matrix or a stack. A matrix that has none gives NaN.

On a CPU, a batched call to LAPACK waits for threads that other calls may hold, and can hang. So there the matrices of
a stack, or of a `vmap`, are taken one after another.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Square = Float[Array, "*stack n n"]


def _in_turn_on_a_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    guarded = jax.custom_batching.custom_vmap(function)

    @guarded.def_vmap
    def rule(size: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        stacks = [
            each if is_batched else jnp.broadcast_to(each, (size, *each.shape))
            for each, is_batched in zip(arguments, batched, strict=True)
        ]
        results = jax.lax.platform_dependent(
            stacks,
            cpu=lambda stacks: jax.lax.map(lambda matrices: guarded(*matrices), stacks),
            default=lambda stacks: jax.vmap(function)(*stacks),
        )
        return results, jax.tree.map(lambda _: True, results)

    def over_stacks(*arguments: Array) -> Any:
        if arguments[0].ndim == 2:
            return guarded(*arguments)
        if len(arguments[0]) == 1:
            return jax.tree.map(lambda result: result[None], over_stacks(*(each[0] for each in arguments)))
        return jax.vmap(over_stacks)(*arguments)

    return over_stacks


@_in_turn_on_a_cpu
def cholesky(matrix: Square) -> Square:
    """The lower triangular L with L L' = matrix."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@_in_turn_on_a_cpu
def solve_lower(lower: Square, right: Float[Array, "*stack n m"]) -> Float[Array, "*stack n m"]:
    """L^-1 B."""
    return jax.lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)


@_in_turn_on_a_cpu
def solve_upper(lower: Square, right: Float[Array, "*stack n m"]) -> Float[Array, "*stack n m"]:
    """L'^-1 B, for a lower triangular L."""
    return jax.lax.linalg.triangular_solve(lower, right, left_side=True, lower=True, transpose_a=True)


@_in_turn_on_a_cpu
def eigh(matrix: Square) -> tuple[Float[Array, "*stack n"], Square]:
    """The eigenvalues of a symmetric matrix, rising, and its eigenvectors."""
    vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


def identity_like(matrix: Square) -> Square:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def solve(matrix: Square, right: Float[Array, "*stack n m"]) -> Float[Array, "*stack n m"]:
    """A^-1 B, for a positive definite A."""
    lower = cholesky(matrix)
    return solve_upper(lower, solve_lower(lower, right))


def invert(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """The inverses of positive definite matrices, and the sum of the matrices' log determinants."""
    lower = cholesky(matrix)
    root = solve_lower(lower, identity_like(matrix))
    return root.mT @ root, 2 * jnp.log(jnp.diagonal(lower, axis1=-2, axis2=-1)).sum()


def diagonalise(matrix: Square, metric: Square) -> tuple[Float[Array, "*stack n"], Square]:
    """The solutions of A v = value B v for a positive definite B: the values, rising, and vectors with V' B V = I."""
    root = solve_lower(cholesky(metric), identity_like(metric))
    values, vectors = eigh(root @ matrix @ root.mT)
    return values, root.mT @ vectors
