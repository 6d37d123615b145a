"""A normal prior as variance components: its covariance is linear in the squares of its scales."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.priors.space import Space
from jaxmort.runtime.compilation import Program

SCALE = 0.02
"""Where `from_density` measures. Any would do, but for rounding."""


class Components(NamedTuple):
    """The values are `mean + basis @ coefficients`, and the coefficients of different columns are independent.

    A column's covariance is linear in the variances: the constant 1, then the squares of the scales. `diagonal` is the
    part of it that lies on the diagonal, and each of the `loadings` adds its square, times its variance in `weights`.
    `priority` stands in for the diagonal where the geometry puts the coefficients in order, the largest first.
    """

    basis: Float[np.ndarray, "point row"]
    mean: Float[np.ndarray, "point column"]
    diagonal: Float[np.ndarray, "variance row column"]
    loadings: Float[np.ndarray, "row product"]
    weights: Float[np.ndarray, "variance product column"]
    priority: Float[np.ndarray, "variance row column"] | None = None

    @classmethod
    def of_series(cls, basis: Any, mean: Any, diagonal: Any, loadings: np.ndarray | None = None) -> "Components":
        """For one column, whose `loadings` depend on no scale."""
        loadings = np.zeros((basis.shape[1], 0)) if loadings is None else loadings
        weights = np.outer(np.eye(1, len(diagonal)), np.ones(loadings.shape[1]))
        return cls(basis, mean[:, None], np.array(diagonal)[..., None], loadings, weights[..., None])

    @property
    def shape(self) -> tuple[int, int]:
        return self.diagonal.shape[1:]

    def covariance(self, variances: Float[Array | np.ndarray, " variance"]) -> Any:
        """That of each column: (column, row, row)."""
        diagonal = (self.diagonal.T @ variances)[:, :, None] * np.eye(self.shape[0])
        return diagonal + (self.loadings * (self.weights.T @ variances)[:, None]) @ self.loadings.T


def from_density(prior: Any, space: Space) -> Components:
    """The components of a normal series with at most one `scale`, from its curvature at two values of that."""
    (score, precision), (_, looser) = (jax.device_get(_curvature(prior, space, np.array(n * SCALE))) for n in (1, 2))
    covariance = np.linalg.inv(precision)
    mean = space.offset + space.basis @ covariance @ score
    if not prior.component_scales():
        spectrum, vectors = np.linalg.eigh(covariance)
        return Components.of_series(space.basis @ vectors, mean, [spectrum])
    scaled = (np.linalg.inv(looser) - covariance) / 3
    spectrum, vectors = np.linalg.eigh(scaled)
    sizes, directions = np.linalg.eigh(vectors.T @ (covariance - scaled) @ vectors)
    kept = sizes > 1e-6 * spectrum.max()
    loadings = directions[:, kept] * np.sqrt(sizes[kept])
    return Components.of_series(space.basis @ vectors, mean, [0 * spectrum, spectrum / SCALE**2], loadings)


@Program
def _curvature(prior: Any, space: Space, scale: Float[Array, ""]) -> tuple[Array, Array]:
    def score(free: Float[Array, " free"]) -> Float[Array, " free"]:
        hyper = prior.hyperparameters() | {"scale": scale}
        return jax.grad(prior.log_density)(space.offset + space.basis @ free, hyper, space) @ space.basis

    gradient, linear = jax.linearize(score, jnp.zeros(space.size))
    return gradient, -jax.vmap(linear)(jnp.eye(space.size))
