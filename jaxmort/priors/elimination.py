"""Integrating out, and drawing, the coefficients of a normal regression by Gaussian elimination.

For the regression `r = Z u + N(0, I)` with the prior `u ~ N(0, I)`, the functions take the Gram matrix

    G = [[I + Z'Z, Z'r],
         [r'Z,     r'r]]

Eliminating all rows but the last leaves `Q = r'r - r'Z (I + Z'Z)^-1 Z'r`, and the marginal density of r is proportional
to `det(I + Z'Z)^(-1/2) exp(-Q / 2)`. The loops are unrolled, because on a few rows a call to a Cholesky routine costs
far more than the arithmetic.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float


def eliminate(gram: Float[Array, "n n"], count: int) -> tuple[Float[Array, "n-count n-count"], Array | float]:
    """The Schur complement of the leading `count` x `count` block, and that block's log determinant."""
    log_determinant: Array | float = 0.0
    for _ in range(count):
        pivot = gram[0, 0]
        log_determinant += jnp.log(pivot)
        gram = gram[1:, 1:] - gram[1:, :1] * gram[:1, 1:] / pivot
    return gram, log_determinant


def draw_regression(gram: Float[Array, "n+1 n+1"], normals: Float[Array, " n"]) -> Float[Array, " n"]:
    """A draw of u from its posterior, made from standard `normals` by back substitution."""
    # Row j describes coefficient j given those after it, with those before it integrated out.
    rows = []
    for _ in range(len(normals)):
        rows.append(gram[0])
        gram, _ = eliminate(gram, 1)

    later = jnp.zeros(0, normals.dtype)
    for row, normal in zip(reversed(rows), normals, strict=True):
        precision = row[0]
        mean = (row[-1] - jnp.sum(row[1:-1] * later)) / precision
        later = jnp.append(mean + normal / jnp.sqrt(precision), later)
    return later
