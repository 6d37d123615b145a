"""A fit's posterior in the samplers' whitened coordinates, where it is close to normal, with every constant kept.

A point is the free hyperparameters followed by the standardised coefficients of the effects.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import linalg

from jaxmort.comparison.evidence.proposals import Points
from jaxmort.fitting.blocks import over_draws
from jaxmort.geometry.centring.partial_centring import PartialCentring
from jaxmort.geometry.expansion import joint_space
from jaxmort.geometry.newton import Matrix
from jaxmort.models.density import Density
from jaxmort.runtime.compilation import Program, in_float64

_ROUNDS = 16
_TOLERANCE = 1e-4


class Coordinates(NamedTuple):
    """A density and the change of variables."""

    density: Density
    centring: PartialCentring

    @property
    def _mixing(self) -> Matrix:
        """From the centring's coefficients to the free coordinates of the effects."""
        return joint_space(self.density)[1].T @ linalg.block_diag(*self.centring.bases)

    @property
    def log_jacobian(self) -> float:
        """The constant that `log_density` leaves out."""
        return float(np.linalg.slogdet(self._mixing)[1])

    def log_density(self, points: Points) -> Float[np.ndarray, " point"]:
        """The log density of each point and the data, less `log_jacobian`."""
        return over_draws(_log_densities, points, self.density, self.centring).astype(float)

    def effects(self, points: Points) -> tuple[Points, Points]:
        """The effects at each point, end to end, and the unit of each coefficient."""
        return over_draws(_effects_at, points, self.centring)

    def points(self, positions: Points) -> Points:
        """The points that stand for these positions of the density; NaN where the scales are too extreme to tell.

        Given the hyperparameters the map is affine and triangular, with the units on its diagonal. So each round
        settles at least one more column of an effect, and the last proves that the map has been inverted.
        """
        offset, basis = joint_space(self.density)
        n = self.density.n_free
        coordinates, free = np.split(positions, [self.density.size - n], axis=1)
        wanted = offset + coordinates @ basis.T
        unmix = np.linalg.solve(self._mixing, basis.T).T
        points = np.hstack([free, np.zeros_like(coordinates)])
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS):
                flat, sd = self.effects(points)
                step = (wanted - flat) @ unmix / sd
                points[:, n:] += step
                unsettled = np.abs(step) > _TOLERANCE
                if not unsettled.any():
                    break
        points[:, n:][unsettled] = np.nan
        return points

    def steadied(self, wild: Bool[np.ndarray, " coefficient"]) -> "Coordinates":
        """With these coefficients no longer rescaled by the hyperparameters."""
        slopes = np.where(wild, 0, self.centring.slopes)
        expansions = (
            replace(each, weights=np.where(np.tile(wild, 2), 0, each.weights)) for each in self.centring.expansions
        )
        return self._replace(centring=replace(self.centring, slopes=slopes, expansions=tuple(expansions)))


def effects_at(centring: PartialCentring, points: Float[Array, "point size"]) -> tuple[Array, Array]:
    """The kernel of `Coordinates.effects`."""
    free, standard = jnp.split(points, [len(centring.free)], axis=1)
    return jax.vmap(centring)(standard, free)


def log_densities(
    density: Density, centring: PartialCentring, points: Float[Array, "point size"]
) -> Float[Array, " point"]:
    """The kernel of `Coordinates.log_density`."""
    flat, sd = effects_at(centring, points)

    def one(point: tuple[Array, Array]) -> Array:
        effects = density.split(point[0])
        return density.log_likelihood(effects, point[1]) + density.log_prior(effects, point[1])

    return jax.lax.map(one, (flat, points[:, : density.n_free])) + jnp.log(sd).sum(axis=1)


def to_positions(density: Density, draws: dict[str, Array]) -> Float[Array, "point size"]:
    """The kernel of `positions_of`."""
    return jax.vmap(density.position)(draws)


_log_densities = Program(log_densities)
_effects_at = Program(effects_at)
_to_positions = Program(to_positions)


def positions_of(density: Density, draws: dict[str, np.ndarray]) -> Points:
    """Draws of the named parameters, as positions of the density."""
    with in_float64():
        return over_draws(_to_positions, draws, density)
