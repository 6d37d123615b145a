"""The exact diffuse start (de Jong 1991): what the data say about the coefficients that have a flat prior.

The standardised prediction errors are linear in those coefficients b, as `e + E b`. So the likelihood is proportional
to `exp(-|e + E b|^2 / 2)`, and with `S = E'E` the posterior of b is `N(-S^+ E'e, S^+)`. S is singular if the data do
not determine all of b, and S^+ is its pseudo-inverse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmort.kalman.algebra import apply, cholesky, diagonal, product, rounding, solve_lower


class FlatPosterior(NamedTuple):
    """The posterior of the flat coefficients, `mean + root @ normals`, in the directions that the data determine.

    `null_projection` projects on the other directions. `log_volume` is the log of the Gaussian integral over the
    determined ones, `(rank log(2 pi) - log pseudo-determinant of S) / 2`.
    """

    mean: Float[Array, " flat"]
    root: Float[Array, "flat flat"]
    null_projection: Float[Array, "flat flat"]
    log_volume: Float[Array, ""]

    def at_mean(self, columns: Float[Array, "... column"]) -> Float[Array, "..."]:
        """`columns @ [1, *b]` at the posterior mean of b."""
        if not len(self.mean):
            return columns[..., 0]
        return columns[..., 0] + apply(columns[..., 1:], self.mean)

    def undetermined(self, mean: Float[Array, "... state column"]) -> Bool[Array, "... state"]:
        """The states that still depend on a direction of which the data say nothing."""
        slopes = mean[..., 1:]
        return (product(slopes, self.null_projection) ** 2).sum(-1) > rounding(mean) * (slopes**2).sum(-1)


def posterior(squares: Float[Array, "flat column"]) -> FlatPosterior:
    """From the matrix `[E'e, S]`."""
    cross = squares[:, 0]
    precision = squares[:, 1:]
    identity = jnp.eye(len(squares), dtype=squares.dtype)
    if not len(squares):
        return FlatPosterior(cross, identity, identity, jnp.zeros((), squares.dtype))
    lower, kept = cholesky(precision, rounding(squares, 2 / 3) * diagonal(precision))
    inverse_root = solve_lower(lower, identity).T

    # The dropped columns span the null space. Projecting it out gives the pseudo-inverse and pseudo-determinant.
    null_vectors = inverse_root * ~kept
    null_lower, _ = cholesky(product(null_vectors.T, null_vectors) + identity * kept, jnp.zeros_like(cross))
    null_basis = solve_lower(null_lower, null_vectors.T)
    null_projection = product(null_basis.T, null_basis)
    root = product(identity - null_projection, inverse_root * kept)

    rank = kept.sum(dtype=squares.dtype)
    log_volume = rank * jnp.log(2 * jnp.pi) / 2 - jnp.log(diagonal(lower) * diagonal(null_lower)).sum()
    mean = -apply(root, apply(root.T, cross))
    return FlatPosterior(mean, root, null_projection, log_volume)
