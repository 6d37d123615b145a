"""A posterior in partially centred coordinates, where it is close to normal, with every constant kept.

A point is the free hyperparameters h, followed by standardised coefficients z. The centring maps those to the effects,

    effects = centre + B c(z, h),        log Jacobian = log det(B' B) / 2 + sum of log sd(h)

where B holds the effects' bases, and c is affine and triangular in z, with sd(h) on its diagonal.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmort.engine.bridge_sampling.proposals import Points
from jaxmort.geometry.centring.partial_centring import PartialCentring
from jaxmort.geometry.linear_algebra import invert
from jaxmort.geometry.mode import centred_density
from jaxmort.models.density import Density

TOLERANCE = 1e-4
"""In standard deviations, how closely a point must give back its draw."""


class Parameters(NamedTuple):
    """Draws in the model's own terms: the values of all effects end to end, and the free hyperparameters."""

    effects: Float[Array, "draw value"]
    free: Float[Array, "draw hyper"]


class CentredDensity(eqx.Module):
    """The log density of a point and the data. Its integral is the evidence."""

    density: Density
    centring: PartialCentring
    log_volume: Float[Array, ""]
    """log det(B' B) / 2."""

    @classmethod
    def of(cls, density: Density, centring: PartialCentring) -> "CentredDensity":
        bases = jax.scipy.linalg.block_diag(*centring.bases)
        _, log_determinant = invert(bases.T @ bases)
        return cls(density, centring, log_determinant / 2)

    def __call__(self, point: Float[Array, " size"]) -> Float[Array, ""]:
        free, standard = jnp.split(point, [self.density.n_free])
        value, _, sd = centred_density(self.density, self.centring, standard, free)
        return value + jnp.log(sd).sum() + self.log_volume


def parameters_of(density: Density, draws: dict[str, Float[Array, "draw *shape"]]) -> Parameters:
    """From draws of the named parameters."""

    def of_draw(draw: dict[str, Array]) -> Parameters:
        effects, free = density.unpack(density.position(draw))
        return Parameters(jnp.concatenate([values.ravel() for values in effects.values()]), free)

    return jax.vmap(of_draw)(jax.tree.map(lambda values: values.astype(float), draws))


def points_of(centring: PartialCentring, draws: Parameters) -> Points:
    """The points that stand for these draws; NaN where the scales are too extreme to tell.

    Each round of z += (B' B)^-1 B' (effects - centring(z, h)) / sd settles one more column of an effect whose columns
    depend on each other, and the whole of any other. One more round proves that the map has been inverted.
    """
    bases = jax.scipy.linalg.block_diag(*centring.bases)
    to_coefficients = bases @ invert(bases.T @ bases)[0]
    columns = max((len(block.pull) for block in centring.blocks), default=1)

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        effects, sd = jax.vmap(centring)(state[0], draws.free)
        step = (draws.effects - effects) @ to_coefficients / sd
        return state[0] + step, step

    zeros = jnp.zeros((len(draws.free), bases.shape[1]))
    standard, last_step = jax.lax.fori_loop(0, columns + 1, improve, (zeros, zeros))
    return jnp.hstack([draws.free, jnp.where(jnp.abs(last_step) <= TOLERANCE, standard, jnp.nan)])


def without_rescaling(centring: PartialCentring, chosen: Bool[Array, " coefficient"]) -> PartialCentring:
    """With the chosen coefficients no longer rescaled by their priors' hyperparameters."""
    expansions = [
        replace(expansion, weights=jnp.where(jnp.tile(chosen, 2), 0, expansion.weights))
        for expansion in centring.expansions
    ]
    return replace(centring, slopes=jnp.where(chosen, 0, centring.slopes), expansions=tuple(expansions))
