"""What stands directly above the predictor: the deaths, or the cells' own rates where a scheme keeps those."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxmort.models.arithmetic import log1p
from jaxmort.models.density import Density
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.priors.hyperpriors.hyperprior import Hyper

Weights = tuple[Surface, ...]


class Layer(eqx.Module):
    """Independent cells. `log_rates` are the kept ones, or None."""

    @abc.abstractmethod
    def weights(self, density: Density, predictor: Surface, hyper: Hyper, log_rates: Surface) -> Weights:
        """What `gain` needs to know of each cell. Any rows or columns may be cut from them."""

    @abc.abstractmethod
    def gain(self, weights: Weights, change: Surface) -> Surface:
        """The rise in each cell's log density when its predictor changes; 0 where it is not observed."""

    def log_density(self, density: Density, predictor: Surface, hyper: Hyper, log_rates: Surface) -> Float[Array, ""]:
        """The log density of all cells, less what does not depend on `hyper`."""
        return density.model.likelihood.log_density(predictor, hyper, density.cells)


class PoissonDeaths(Layer):
    def weights(self, density: Density, predictor: Surface, hyper: Hyper, log_rates: Surface) -> Weights:
        return density.cells.deaths, density.cells.expected(predictor)

    def gain(self, weights: Weights, change: Surface) -> Surface:
        deaths, expected = weights
        return deaths * change - expected * (jnp.exp(change) - 1)


class NegativeBinomialDeaths(Layer):
    def weights(self, density: Density, predictor: Surface, hyper: Hyper, log_rates: Surface) -> Weights:
        deaths = density.cells.deaths
        expected = density.cells.expected(predictor)
        return deaths, deaths + hyper["phi"], expected / (expected + hyper["phi"])

    def gain(self, weights: Weights, change: Surface) -> Surface:
        deaths, power, share = weights
        return deaths * change - power * log1p(share * (jnp.exp(change) - 1))

    def log_density(self, density: Density, predictor: Surface, hyper: Hyper, log_rates: Surface) -> Float[Array, ""]:
        # The likelihood's own sums by a matrix product, which under vmap keeps XLA from vectorising the cells.
        cells = density.cells
        phi = hyper["phi"]
        misfit = log1p((cells.expected(predictor) - cells.deaths) / (cells.deaths + phi))
        return cells.dispersion_table(jnp.log(phi)) - jnp.sum((cells.deaths + phi) * misfit)


class GammaRates(Layer):
    """Each rate is gamma with shape phi and mean exp(predictor)."""

    def weights(self, density: Density, predictor: Surface, hyper: Hyper, log_rates: Surface) -> Weights:
        return hyper["phi"] * density.cells.observed, jnp.exp(shocks(density, predictor, log_rates))

    def gain(self, weights: Weights, change: Surface) -> Surface:
        phi, frailty = weights
        return -phi * (change + frailty * (jnp.exp(-change) - 1))

    def log_density(self, density: Density, predictor: Surface, hyper: Hyper, log_rates: Surface) -> Float[Array, ""]:
        phi = hyper["phi"]
        shock = shocks(density, predictor, log_rates)
        constant = phi * (jnp.log(phi) - 1) - gammaln(phi)
        return density.cells.observed.sum() * constant + phi * jnp.sum(shock + 1 - jnp.exp(shock))


class LogNormalRates(Layer):
    """Each log rate is normal around the predictor."""

    def weights(self, density: Density, predictor: Surface, hyper: Hyper, log_rates: Surface) -> Weights:
        return density.cells.observed / hyper["scale"] ** 2, shocks(density, predictor, log_rates)

    def gain(self, weights: Weights, change: Surface) -> Surface:
        precision, shock = weights
        return precision * change * (shock - change / 2)

    def log_density(self, density: Density, predictor: Surface, hyper: Hyper, log_rates: Surface) -> Float[Array, ""]:
        squares = jnp.sum(shocks(density, predictor, log_rates) ** 2)
        return -density.cells.observed.sum() * jnp.log(hyper["scale"]) - squares / (2 * hyper["scale"] ** 2)


def shocks(density: Density, predictor: Surface, log_rates: Surface) -> Surface:
    """The kept log rates less the predictor. The rate of a cell that is not observed is integrated out."""
    return jnp.where(density.cells.observed, log_rates - predictor, 0)
