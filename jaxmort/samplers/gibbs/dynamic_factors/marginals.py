"""The posterior of an autoregression's hyperparameters with its values integrated out.

Loadings are far smoother than their noise, so given them, their coefficients and scales can barely move. They also hold
the factors in place, although mixing those with each other and with the covariates changes the fit at the anchor ages
alone. With the loadings integrated out, all of these few directions are free.
"""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.kalman.algebra import inverse, product
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.series.column_autoregression import ByColumn, Coefficients, ColumnAutoregression, ColumnSpace
from jaxmort.priors.series.lagged import PointsByColumn
from jaxmort.priors.series.vector_autoregression import VectorAutoregression
from jaxmort.priors.space import Space
from jaxmort.samplers.gibbs.dynamic_factors.conditionals import Information, log_column_evidence


class Marginal(eqx.Module):
    """The hyperparameters of one autoregression, given what the cells say about its values."""

    prior: ColumnAutoregression
    space: ColumnSpace
    information: Information

    @property
    def _priors(self) -> dict[str, Hyperprior]:
        """This sampler takes no model whose scales are fixed."""
        return cast(dict[str, Hyperprior], self.prior.hyperparameters())

    def pack(self, coefficients: Coefficients, scale: ByColumn) -> Float[Array, " free"]:
        """The position for these hyperparameters."""
        free = self._priors["coefficients"].unconstrain(coefficients)
        return jnp.append(free, jnp.log(scale))

    def unpack(self, position: Float[Array, " free"]) -> tuple[Coefficients, ByColumn]:
        """The inverse of `pack`."""
        rows = position.reshape(-1, self.prior.width)
        return self._priors["coefficients"].constrain(rows[:-1]), jnp.exp(rows[-1])

    def log_density(self, position: Float[Array, " free"]) -> Float[Array, ""]:
        """The log density of a position, up to a constant."""
        coefficients, scale = self.unpack(position)
        priors = self._priors
        total = priors["coefficients"].free_log_density(position[: -len(scale)].reshape(priors["coefficients"].shape))
        total += jnp.sum(priors["scale"].log_prob(scale) + jnp.log(scale))
        return total + log_column_evidence(self.prior, self.space, coefficients, scale, self.information)


class Mixing(eqx.Module):
    """The loadings' hyperparameters, and a matrix that makes the latent factors from the columns of `basis`.

    `loadings.information` is for those columns as factors.
    """

    loadings: Marginal
    prior: VectorAutoregression
    space: Space
    basis: PointsByColumn

    def at(
        self, position: Float[Array, " free"]
    ) -> tuple[Marginal, Float[Array, " hyper"], Float[Array, "year latent"]]:
        """The loadings' marginal, the position in it, and the latent factors."""
        width = self.prior.width
        latent = self.prior.latent
        matrix = position[-width * latent :].reshape(width, latent)
        information = self.loadings.information.mixed(jnp.concatenate([matrix, np.eye(width)[:, latent:]], axis=1))
        marginal = Marginal(self.loadings.prior, self.loadings.space, information)
        return marginal, position[: -width * latent], product(self.basis, matrix)

    def log_density(self, position: Float[Array, " free"]) -> Float[Array, ""]:
        """The log density of a position, up to a constant."""
        marginal, hyper, mixed = self.at(position)
        n_years, width = self.basis.shape
        latent = self.prior.latent
        factors = jnp.concatenate([mixed, self.basis[:, latent:]], axis=1)
        total = marginal.log_density(hyper) + self.prior.log_density(factors, {}, self.space)
        # The Jacobian: this block of the matrix stretches the part of each factor that the projection do not see.
        block = position[len(hyper) : len(hyper) + latent**2].reshape(latent, latent)
        return total + (n_years - 1 - width) * inverse(product(block.T, block))[1] / 2
