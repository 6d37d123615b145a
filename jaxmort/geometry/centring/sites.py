"""The centring of NumPyro sites: from standardised coordinates to their non-centred ones.

Sites in which the effects are linear form a block. Given the others it is normal, under a normal reading of the data,
and is standardised by its exact mean and Cholesky factor (Kleppe 2019). Any other vector of sites that a scale
multiplies is partly centred, direction by direction (Papaspiliopoulos, Roberts and Sköld 2007). Both are changes of
variables with their Jacobians, so a site that is not quite normal costs speed and never accuracy.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmort.geometry.newton import Matrix, Vector
from jaxmort.models.generative_density import GenerativeDensity
from jaxmort.priors.sites.running import spans
from jaxmort.runtime.compilation import Program

Coordinates = Float[Array, " free"]
Places = Int[np.ndarray, " place"]
FEW = 4
"""A site with at most this many entries can be a scale, and is itself not rescaled."""
MOST_WORK = 4e7
"""The products in forming and factorising a block's precision, beyond which there is no block."""
DIFFERENCE = 1e-4


class Scaled(NamedTuple):
    """A site on the eigenvectors of its precision, 1 + `information`. Its scale is exp(`powers @ x - origin`)."""

    places: Places
    powers: Float[np.ndarray, " free"]
    origin: Float[np.ndarray, ""]
    vectors: Float[np.ndarray, "place place"]
    information: Float[np.ndarray, " place"]
    pull: Float[np.ndarray, " place"]

    def __call__(self, standard: Coordinates | Vector) -> tuple[Float[Array, " place"], Float[Array, " place"]]:
        """The site's coordinates, and the standard deviation of each direction."""
        scale = standard.__array_namespace__().exp(self.powers @ standard - self.origin)
        sd = (1 + self.information * scale**2) ** -0.5
        return self.vectors @ (sd * (standard[self.places] + sd * scale * self.pull)), sd

    def refitted(self, standard: Vector, curvature: Matrix) -> "Scaled":
        """Around this point, from the curvature in the site's standardised coordinates."""
        values, sd = map(np.asarray, self(standard))
        precision, vectors = np.linalg.eigh(curvature / np.outer(sd, sd))
        precision, vectors = np.maximum(precision, 1), self.vectors @ vectors
        origin, pull = np.array(self.powers @ standard), precision * (values @ vectors)
        return self._replace(origin=origin, vectors=vectors, information=precision - 1, pull=pull)


class SiteCentring(eqx.Module):
    """The data are taken to say that `root @ effects` is `readings`, with standard normal errors."""

    block: Places
    scaled: tuple[Scaled, ...]
    root: Float[Array | np.ndarray, "reading value"]
    readings: Float[Array | np.ndarray, " reading"]

    def __call__(
        self, density: GenerativeDensity, standard: Coordinates
    ) -> tuple[Coordinates, Float[Array, " factor"]]:
        """The coordinates, and factors whose product is the Jacobian. Always in the widest precision."""
        coordinates = standard = standard.astype(float)
        factors = [jnp.ones(0)]
        for site in self.scaled:
            values, sd = site(standard)
            coordinates, factors = coordinates.at[site.places].set(values), [*factors, sd]
        if len(self.block):

            def effects_at(block: Array) -> tuple[Array, Array]:
                return (values := effects_of(density, coordinates.at[self.block].set(block))), values

            jacobian, at_zero = jax.jacfwd(effects_at, has_aux=True)(jnp.zeros(len(self.block)))
            design = self.root @ jacobian
            lower = jax.lax.linalg.cholesky(np.eye(len(self.block)) + design.T @ design, symmetrize_input=False)
            solve = jax.scipy.linalg.solve_triangular
            pull = solve(lower, (self.readings - self.root @ at_zero) @ design, lower=True)
            coordinates = coordinates.at[self.block].set(solve(lower, pull + standard[self.block], trans=1, lower=True))
            factors.append(1 / jnp.diag(lower))
        return coordinates, jnp.concatenate(factors)


def effects_of(density: GenerativeDensity, coordinates: Coordinates) -> Float[Array, " value"]:
    """The values of the generative effects, end to end."""
    return density.generated(density.generate(coordinates)[0])


_effects_program = Program(effects_of)


def find_structure(density: GenerativeDensity, near: Vector, *, can_block: bool) -> tuple[Places, tuple[Scaled, ...]]:
    """The block and the scaled sites, from differences of the effects at a random point. Neither is centred yet."""
    rng, program = np.random.default_rng(0), _effects_program.given(density)
    point, moves = near + 0.3 * rng.normal(size=len(near)), 0.5 * rng.normal(size=len(near))
    places = {site: np.arange(span.start, span.stop) for site, span in spans(density.sites)}
    here = np.asarray(program(point))

    def differences(chosen: Places, move: Vector) -> tuple[Vector, Vector]:
        step = np.isin(np.arange(len(point)), chosen) * move
        up, down = (np.asarray(program(point + side * step)) - here for side in (1, -1))
        return (up - down) / 2, up + down

    block = np.zeros(0, int)
    for site in sorted((site for site in places if site.standard and can_block), key=lambda site: -site.size):
        wider = np.append(block, places[site])
        if len(wider) * len(here) * (len(wider) + len(here)) > MOST_WORK:
            continue
        first, second = (np.abs(each).max() for each in differences(wider, moves))
        block = wider if second <= 1e-9 * first else block

    # A scale changes the effects exactly as stretching the sites that it multiplies would.
    vectors = [site for site in places if site.standard and site.size > FEW]
    powers = np.zeros((len(vectors), len(point)))
    if any(places[site][0] not in block for site in vectors):
        stretches = np.column_stack([differences(places[site], DIFFERENCE * point)[0] for site in vectors])
        for place in (place for site in places if site.size <= FEW for place in places[site] if place not in block):
            change = differences(np.array([place]), np.full(len(point), DIFFERENCE))[0]
            if np.isfinite(change).all() and np.isfinite(stretches).all():
                found = np.linalg.lstsq(stretches, change)[0]
                fits = np.linalg.norm(change - stretches @ found) < 0.05 * np.linalg.norm(change)
                powers[:, place] = found * fits * (np.abs(found) > 0.01)
    scaled = [
        (places[s], own) for s, own in zip(vectors, powers, strict=True) if own.any() and places[s][0] not in block
    ]
    return np.sort(block), tuple(
        Scaled(at, own, np.zeros(()), np.eye(len(at)), 0.0 * at, 0.0 * at) for at, own in scaled
    )
