"""Block-arrow matrices, solved by their Schur complement (Golub and Van Loan 2013, section 4.2).

    [ A_1         B_1 ]
    [      A_2    B_2 ]        S = C - sum of B_i' A_i^-1 B_i
    [ B_1' B_2'   C   ]

The blocks A_i are eliminated first, so the work grows in proportion to their number. A dense matrix is a block arrow
whose blocks are empty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.geometry.linear_algebra import invert

Vectors = Float[Array, "entry n"]
"""Each block's own entries in turn, then the common ones."""


class ArrowMatrix(NamedTuple):
    """A symmetric block-arrow matrix by its parts A, B and C."""

    own: Float[Array, "block own own"]
    cross: Float[Array, "block own common"]
    common: Float[Array, "common common"]

    def inner(self, other: "ArrowMatrix") -> Float[Array, ""]:
        """The trace of the product."""
        own, cross, common = map(jnp.vdot, self, other)
        return own + 2 * cross + common

    def halves(self, vectors: Vectors) -> tuple[Float[Array, "block own n"], Float[Array, "common n"]]:
        """The own entries and the common ones."""
        own, common = jnp.split(vectors, [len(vectors) - len(self.common)])
        return own.reshape(*self.own.shape[:2], vectors.shape[1]), common


class ArrowFactor(NamedTuple):
    """A positive definite `matrix` with its blocks eliminated."""

    matrix: ArrowMatrix
    own_inverse: Float[Array, "block own own"]
    slopes: Float[Array, "block own common"]
    """A^-1 B."""
    schur: Float[Array, "common common"]
    schur_inverse: Float[Array, "common common"]
    log_determinant: Float[Array, ""]

    def solve(self, vectors: Vectors) -> Vectors:
        own, common = self.matrix.halves(vectors)
        common = self.schur_inverse @ (common - jnp.einsum("boc,bon->cn", self.slopes, own))
        own = self.own_inverse @ own - self.slopes @ common
        return jnp.concatenate([own.reshape(-1, vectors.shape[1]), common])

    def inverse(self) -> ArrowMatrix:
        """The entries of the inverse at the places where the matrix has any (Takahashi, Fagan and Chin 1973)."""
        cross = -self.slopes @ self.schur_inverse
        return ArrowMatrix(self.own_inverse - cross @ self.slopes.mT, cross, self.schur_inverse)


def factorise(matrix: ArrowMatrix) -> ArrowFactor:
    own_inverse, own_determinant = invert(matrix.own) if matrix.own.size else (matrix.own, 0.0)
    slopes = own_inverse @ matrix.cross
    schur = matrix.common - jnp.einsum("boc,bod->cd", matrix.cross, slopes)
    schur_inverse, schur_determinant = invert(schur)
    return ArrowFactor(matrix, own_inverse, slopes, schur, schur_inverse, own_determinant + schur_determinant)
