"""The centring of NumPyro sites: from standardised coordinates to their non-centred ones.

Sites in which the effects are linear form a block, which `site_blocks` standardises given the others. Any other vector
of sites that a scale multiplies is partly centred, direction by direction (Papaspiliopoulos, Roberts and Sköld 2007).
Both are changes of variables with their Jacobians, so a site that is not quite normal costs speed and never accuracy.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxmort.geometry.centring.site_blocks import Block, DenseBlock, Linear, factorised
from jaxmort.geometry.newton import Matrix, Vector
from jaxmort.models.generative_density import GenerativeDensity
from jaxmort.models.groups import GroupDensity

Coordinates = Float[Array, " free"]
SiteDensity = GenerativeDensity | GroupDensity
Places = Int[np.ndarray, " place"]
FEW = 4
"""A site with at most this many entries can be a scale, and is itself not rescaled."""


class Scaled(NamedTuple):
    """A site on the eigenvectors of its precision, 1 + `information`. Its scale is s = exp(`powers @ x - origin`).

    Given s, its value along each of the `vectors` is near Normal(v s `score`, v), v = 1 / (1 + s^2 `information`).
    """

    places: Places
    powers: Float[np.ndarray, " free"]
    origin: Float[np.ndarray, ""]
    vectors: Float[np.ndarray, "place place"]
    information: Float[np.ndarray, " place"]
    score: Float[np.ndarray, " place"]

    def __call__(self, standard: Coordinates | Vector) -> tuple[Float[Array, " place"], Float[Array, " place"]]:
        """The site's coordinates, and the standard deviation of each direction."""
        scale = standard.__array_namespace__().exp(self.powers @ standard - self.origin)
        sd = (1 + self.information * scale**2) ** -0.5
        return self.vectors @ (sd * (standard[self.places] + sd * scale * self.score)), sd

    def inverse(self, coordinates: Coordinates) -> Float[Array, " place"]:
        at_zero, sd = self(coordinates.at[self.places].set(0))
        return (coordinates[self.places] - at_zero) @ self.vectors / sd

    def root(self, standard: Vector) -> Matrix:
        """The Jacobian of the site's coordinates."""
        return self.vectors * np.asarray(self(standard)[1])

    def refitted(self, standard: Vector, curvature: Matrix) -> "Scaled":
        """Around this point, from the curvature in the site's standardised coordinates."""
        values, sd = map(np.asarray, self(standard))
        precision, vectors = np.linalg.eigh(curvature / np.outer(sd, sd))
        precision = np.maximum(precision, 1)
        vectors = self.vectors @ vectors
        origin = np.array(self.powers @ standard)
        score = precision * (values @ vectors)
        return self._replace(origin=origin, vectors=vectors, information=precision - 1, score=score)


class LocallyScaled(NamedTuple):
    """A site each of whose entries has its own scale, S = diag(exp(`powers @ x - origin`)), as in a horseshoe.

    The likelihood is taken as a fixed normal density of S z, so z has the precision I + S `information` S.
    """

    places: Places
    powers: Float[np.ndarray, "place free"]
    origin: Float[np.ndarray, " place"]
    information: Float[np.ndarray, "place place"]
    score: Float[np.ndarray, " place"]

    def __call__(self, standard: Coordinates) -> tuple[Float[Array, " place"], Float[Array, " place"]]:
        lower, score = factorised(*self._normal(standard))
        return solve_triangular(lower, score + standard[self.places], trans=1, lower=True), 1 / jnp.diag(lower)

    def inverse(self, coordinates: Coordinates) -> Float[Array, " place"]:
        lower, score = factorised(*self._normal(coordinates))
        return coordinates[self.places] @ lower - score

    def root(self, standard: Vector) -> Matrix:
        return np.linalg.inv(np.linalg.cholesky(self._normal(standard)[0])).T

    def refitted(self, standard: Vector, curvature: Matrix) -> "LocallyScaled":
        root = self.root(standard)
        values = root @ (self._normal(standard)[1] @ root + standard[self.places])
        inverse = np.linalg.inv(root)
        sizes, vectors = np.linalg.eigh(inverse.T @ curvature @ inverse)
        information = (vectors * np.maximum(sizes - 1, 0)) @ vectors.T
        return self._replace(
            origin=self.powers @ standard, information=information, score=values + information @ values
        )

    def _normal(self, standard: Any) -> tuple[Any, Any]:
        """The precision of z, and that times its mean."""
        scales = standard.__array_namespace__().exp(self.powers @ standard - self.origin)
        return np.eye(len(scales)) + scales[:, None] * self.information * scales, scales * self.score


class SiteCentring(eqx.Module):
    """The scaled sites, and then the block given all others."""

    block: Block | None
    scaled: tuple[Scaled | LocallyScaled, ...]

    def __call__(self, density: SiteDensity, standard: Coordinates) -> tuple[Coordinates, Float[Array, " factor"]]:
        """The coordinates, and factors whose product is the Jacobian. Always in the widest precision."""
        standard = standard.astype(float)
        coordinates = standard
        factors = [jnp.ones(0)]
        for site in self.scaled:
            values, sd = site(standard)
            coordinates = coordinates.at[site.places].set(values)
            factors.append(sd)
        if self.block is not None:
            values, sd = self.block(self._linear(density, coordinates), standard[self.block.places])
            coordinates = coordinates.at[self.block.places].set(values)
            factors.append(sd)
        return coordinates, jnp.concatenate(factors)

    def inverse(self, density: SiteDensity, coordinates: Coordinates) -> Coordinates:
        """For one population, whose block is dense."""
        standard = coordinates
        for site in self.scaled:
            standard = standard.at[site.places].set(site.inverse(coordinates))
        if self.block is not None:
            assert isinstance(self.block, DenseBlock)
            values = self.block.inverse(self._linear(density, coordinates), coordinates[self.block.places])
            standard = standard.at[self.block.places].set(values)
        return standard

    def _linear(self, density: SiteDensity, coordinates: Coordinates) -> Linear:
        assert self.block is not None
        places = self.block.places
        return lambda values: effects_of(density, coordinates.at[places].set(values))


def effects_of(density: SiteDensity, coordinates: Coordinates) -> Float[Array, "population value"]:
    """The values of each population's generative effects, end to end."""
    return jnp.atleast_2d(density.generated(density.generate(coordinates)[0]))
