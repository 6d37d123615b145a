"""The exact diffuse start: what the data say about the coefficients that have a flat prior."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmort.kalman.algebra import apply, cholesky, diagonal, product, rounding, solve_lower


class Flat(NamedTuple):
    """The posterior of the flat coefficients, `mean + root @ normals`, in the directions that the data determine.

    `unseen` projects on the other directions. `log_volume` is the log of the Gaussian integral over the determined.
    """

    mean: Float[Array, " flat"]
    root: Float[Array, "flat flat"]
    unseen: Float[Array, "flat flat"]
    log_volume: Float[Array, ""]

    def centre(self, columns: Float[Array, "... column"]) -> Float[Array, "..."]:
        """What is linear in the coefficients, at their mean."""
        return columns[..., 0] + apply(columns[..., 1:], self.mean) if len(self.mean) else columns[..., 0]

    def undetermined(self, mean: Float[Array, "... state column"]) -> Bool[Array, "... state"]:
        """The states that still depend on a direction of which the data say nothing."""
        slopes = mean[..., 1:]
        return (product(slopes, self.unseen) ** 2).sum(-1) > rounding(mean) * (slopes**2).sum(-1)


def posterior(squares: Float[Array, "flat column"]) -> Flat:
    """From the products of the standardised errors' diffuse columns with all their columns."""
    precision = squares[:, 1:]
    identity = jnp.eye(len(squares), dtype=squares.dtype)
    if not len(squares):
        return Flat(squares[:, 0], identity, identity, jnp.zeros((), squares.dtype))
    lower, kept = cholesky(precision, rounding(squares, 2 / 3) * diagonal(precision))
    columns = solve_lower(lower, identity).T
    # The dropped columns span the null space. Projecting it out gives the pseudo-inverse and pseudo-determinant.
    null = columns * ~kept
    overlap, _ = cholesky(product(null.T, null) + identity * kept, jnp.zeros_like(squares[:, 0]))
    basis = solve_lower(overlap, null.T)
    unseen = product(basis.T, basis)
    root = product(identity - unseen, columns * kept)
    log_volume = kept.sum(dtype=squares.dtype) * jnp.log(2 * jnp.pi) / 2
    log_volume -= jnp.log(diagonal(lower) * diagonal(overlap)).sum()
    return Flat(-apply(root, apply(root.T, squares[:, 0])), root, unseen, log_volume)
