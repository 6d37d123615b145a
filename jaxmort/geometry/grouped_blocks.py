"""The Newton step and the covariance of a group without keys, on the host.

There is a block for each population, which meets the others only in the rows that they share.

Such a matrix is kept as one square matrix a population, whose shared corners add up to the whole corner. Each
population's own rows are eliminated first, so the work grows in proportion to their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg

from jaxmort.geometry.newton import Matrix, Vector

Blocks = Float[np.ndarray, "population n n"]


class BlockArrow(NamedTuple):
    """Which rows of each population's matrix are shared, and which are its own."""

    shared: Int[np.ndarray, " shared"]
    own: Int[np.ndarray, " own"]

    @classmethod
    def where(cls, shared: Bool[np.ndarray, " n"]) -> "BlockArrow":
        return cls(np.flatnonzero(shared), np.flatnonzero(~shared))

    def eliminate(
        self, curvature: Blocks, invert: Callable[[Matrix], Matrix]
    ) -> tuple[Matrix, Float[np.ndarray, "population own shared"], Float[np.ndarray, "population own own"]]:
        """Of a normal with this precision: the shared covariance, and the own regression and covariance given it.

        For a population's block [[A, B'], [B, D]], with the shared rows first, those are the inverse of the sum of the
        Schur complements A - B' D^-1 B; and -D^-1 B and D^-1.
        """
        cross = curvature[:, self.own[:, None], self.shared]
        own = np.array([invert(block[np.ix_(self.own, self.own)]) for block in curvature])
        slopes = -own @ cross
        corner = curvature[:, self.shared[:, None], self.shared] + cross.swapaxes(1, 2) @ slopes
        return invert(corner.sum(axis=0)), slopes, own

    def step(self, gradient: Vector, curvature: Blocks, damping: float) -> Vector:
        """The damped Newton step, with the shared part repeated for each population; NaN if there is none.

        `gradient` holds the populations' gradients end to end. Their shared parts add up to the whole.
        """
        ridge = damping * np.maximum(np.abs(np.diagonal(curvature, axis1=1, axis2=2)), 1e-6)
        try:
            shared, slopes, own = self.eliminate(curvature + ridge[:, None] * np.eye(ridge.shape[1]), _inverse)
        except linalg.LinAlgError:
            return np.full_like(gradient, np.nan)
        gradients = gradient.reshape(ridge.shape)
        step = np.zeros(ridge.shape)
        own_gradients = gradients[:, self.own]
        shared_step = shared @ (gradients[:, self.shared].sum(axis=0) + np.einsum("po,pos->s", own_gradients, slopes))
        step[:, self.shared] = shared_step
        step[:, self.own] = slopes @ shared_step + np.einsum("pij,pj->pi", own, own_gradients)
        return step.ravel()


def _inverse(matrix: Matrix) -> Matrix:
    """Fails unless the matrix is positive definite."""
    if not matrix.size:
        return matrix
    return linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), np.eye(len(matrix)), check_finite=False)
