"""Partial centring (Papaspiliopoulos, Roberts and Sköld 2007), coefficient by coefficient.

An effect is written in the basis that makes both the likelihood's information, h, and the prior's precision, q,
diagonal. Let a and b be the scores of the likelihood and the prior at the centre. If the hyperparameters multiply the
likelihood's precision by r and the prior's by t, each coefficient is close to normal given them, and the sampler moves
its standardised value z:

    coefficient = v (r a + t b) + sqrt(v) z,        v = 1 / (r h + t q)

This is only a change of variables: a poor h or q costs speed, never accuracy.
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

Coefficients = Float[Array | np.ndarray, " coefficient"]


class PartialCentring(eqx.Module):
    """The map from standardised coefficients to effects, built around the point (`centre`, `free`).

    Attributes:
        centre: The effects there, end to end.
        free: The hyperparameters there, unconstrained.
        bases: Each effect's.
        information: h.
        precision: q.
        slopes: log t is linear in the hyperparameters with these, which is exact for a scale.
        likelihood_score: a.
        prior_score: b.
        blocks: Each maps some coefficients by itself. The arrays above leave those as they are.
        expansions: Further changes to log t and to b, for hyperparameters that change a prior's shape.
        noise_scaling: 1 / r.
    """

    centre: Float[Array | np.ndarray, " value"]
    free: Float[Array | np.ndarray, " hyper"]
    bases: tuple[Float[Array | np.ndarray, "value coefficient"], ...]
    information: Coefficients
    precision: Coefficients
    slopes: Float[Array | np.ndarray, "hyper coefficient"]
    likelihood_score: Coefficients
    prior_score: Coefficients
    blocks: tuple[KroneckerBlock, ...] = ()
    expansions: tuple[BasisExpansion, ...] = ()
    noise_scaling: NoiseScaling | None = None

    def log_volumes(self) -> list[float]:
        """The log determinant of each effect's basis, in that effect's free coordinates."""
        return [np.linalg.slogdet(np.transpose(basis) @ basis)[1] / 2 for basis in self.bases]

    def __call__(self, standard: Float[Array, " coefficient"], free: Free) -> tuple[Flat, Float[Array, " coefficient"]]:
        """The effects, and the standard deviation by which each coefficient was multiplied."""
        moved = free - self.free
        log_t = moved @ self.slopes
        prior_score = self.prior_score
        for expansion in self.expansions:
            change_of_log_t, change_of_score = expansion(moved)
            log_t = log_t + change_of_log_t
            prior_score = prior_score + change_of_score
        t = jnp.exp(log_t)
        r = 1 / self.noise_scaling(moved) if self.noise_scaling else 1
        sd = jax.lax.rsqrt(self.information * r + self.precision * t)
        coefficients = sd * (standard + sd * (self.likelihood_score * r + prior_score * t))
        for block in self.blocks:
            own, own_sd = block(standard[block.span], free)
            coefficients = coefficients.at[block.span].set(own)
            sd = sd.at[block.span].set(own_sd)
        pieces = jnp.split(coefficients, np.cumsum([basis.shape[1] for basis in self.bases])[:-1])
        return self.centre + jnp.concatenate([b @ piece for b, piece in zip(self.bases, pieces, strict=True)]), sd
