"""Partial centring (Papaspiliopoulos, Roberts and Sköld 2007), coefficient by coefficient.

An effect is written in the basis that makes both the likelihood's information, h, and the prior's precision, q,
diagonal. Given the hyperparameters, each coefficient is then close to normal with variance v = 1 / (h + q), and the
sampler moves its standardised value. This is only a change of variables: a poor h or q costs speed, never accuracy.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.geometry.centring.basis_functions import BasisExpansion
from jaxmort.geometry.centring.kronecker import KroneckerBlock
from jaxmort.geometry.centring.noise_scaling import NoiseScaling
from jaxmort.geometry.expansion import Flat
from jaxmort.models.density import Free

Coefficients = Float[Array | np.ndarray, " free"]


class PartialCentring(eqx.Module):
    """The map from standardised coefficients to effects, built around the point (`centre`, `free`).

    log q is taken as linear in the free hyperparameters, which is exact for a scale. Those that change a
    prior's shape have `expansions`. `noise_scaling` lets h follow the likelihood's noise. `data_pull` and
    `prior_pull` are the gradients of the likelihood and the prior at the centre. A coefficient under one of the
    `blocks` is left as it is by those arrays, and mapped by the block.
    """

    centre: Float[Array | np.ndarray, " value"]
    free: Float[Array | np.ndarray, " hyper"]
    bases: tuple[Float[Array | np.ndarray, "value free"], ...]
    information: Coefficients
    precision: Coefficients
    slopes: Float[Array | np.ndarray, "hyper free"]
    data_pull: Coefficients
    prior_pull: Coefficients
    blocks: tuple[KroneckerBlock, ...] = ()
    expansions: tuple[BasisExpansion, ...] = ()
    noise_scaling: NoiseScaling | None = None

    def log_volumes(self) -> list[float]:
        """The log determinant of each effect's basis, in that effect's free coordinates."""
        return [np.linalg.slogdet(np.transpose(basis) @ basis)[1] / 2 for basis in self.bases]

    def __call__(self, standard: Float[Array, " free"], free: Free) -> tuple[Flat, Float[Array, " free"]]:
        """The effects, and the standard deviation by which each coefficient was multiplied."""
        moved = free - self.free
        log_tightening = moved @ self.slopes
        prior_pull = self.prior_pull
        for tighter, stronger in (expansion(moved) for expansion in self.expansions):
            log_tightening = log_tightening + tighter
            prior_pull = prior_pull + stronger
        tightening = jnp.exp(log_tightening)
        attenuation = 1 / self.noise_scaling(moved) if self.noise_scaling else 1
        sd = jax.lax.rsqrt(self.information * attenuation + self.precision * tightening)
        coefficients = sd * (standard + sd * (self.data_pull * attenuation + prior_pull * tightening))
        for block in self.blocks:
            own, own_sd = block(standard[block.span], free)
            coefficients = coefficients.at[block.span].set(own)
            sd = sd.at[block.span].set(own_sd)
        pieces = jnp.split(coefficients, np.cumsum([basis.shape[1] for basis in self.bases])[:-1])
        return self.centre + jnp.concatenate([b @ piece for b, piece in zip(self.bases, pieces, strict=True)]), sd
