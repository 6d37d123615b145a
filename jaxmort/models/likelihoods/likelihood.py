"""What every likelihood offers."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.arithmetic import total
from jaxmort.priors.hyperpriors.hyperprior import Hierarchical, Hyper

Surface = Float[Array, "age year"]


class Likelihood(Hierarchical):
    """How the observations arise from the predictor, the sum of a model's terms. Cells are independent.

    A subclass gives `prepare`, `pointwise`, `crude` and `rates`.

    Example:
        >>> isinstance(jm.models.Poisson(), jm.models.Likelihood)
        True
    """

    describes: ClassVar[str] = "observations"
    """What the density is of, and given what. Only densities of the same thing can be compared."""

    @abc.abstractmethod
    def prepare(self, data: Population) -> Any:
        """The data as the other methods want them: a pytree of arrays, with `observed` among its fields."""

    @abc.abstractmethod
    def pointwise(self, predictor: Surface, hyper: Hyper, cells: Any) -> Surface:
        """The normalised log density of each cell; 0 where it is not observed."""

    def log_density(self, predictor: Surface, hyper: Hyper, cells: Any) -> Float[Array, ""]:
        """The sum of `pointwise`. Samplers spend their time here, so a likelihood may do it faster."""
        return total(self.pointwise(predictor, hyper, cells))

    @abc.abstractmethod
    def crude(self, data: Population) -> tuple[Float[np.ndarray, "age year"], Float[np.ndarray, "age year"]]:
        """A rough, finite estimate of the predictor in each cell, and its precision (0 where there is none)."""

    @abc.abstractmethod
    def rates(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper) -> Surface:
        """A draw of the underlying death rates of new cells: with overdispersion, without counting noise."""

    def moments(self, predictor: Surface, hyper: Hyper, cells: Any) -> tuple[Surface, Surface]:
        """The mean and the variance of the observation in each observed cell."""
        raise InputError(f"{type(self).__name__} does not give the moments of its observations. Give it a `moments`.")

    def observations(self, cells: Any) -> Surface:
        """What the density is of, such as the deaths; 0 where it is not observed."""
        raise InputError(f"{type(self).__name__} does not say what it observes. Give it an `observations`.")

    def replicate(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper, cells: Any) -> Surface:
        """A new draw of `observations`."""
        raise InputError(f"{type(self).__name__} cannot simulate its observations. Give it a `replicate`.")

    def ranks(self, predictor: np.ndarray, hyper: Hyper, cells: Any) -> tuple[np.ndarray, np.ndarray]:
        """On the host, the chance of a value below each observation, and of one that is not above it."""
        raise InputError(f"{type(self).__name__} has no distribution function. Give it a `ranks`.")

    def cell_variance(self, hyper: Hyper) -> Float[Array, ""] | float | None:
        """If a cell is near a normal reading of its predictor, the variance that `hyper` adds to `linearised`'s."""
        return None

    def linearised(self, predictor: Surface, cells: Any) -> tuple[Surface, Surface]:
        """The working response of iteratively weighted least squares, and its precision (0 where not observed).

        A likelihood that has a `cell_variance` gives it.
        """
        raise InputError(f"{type(self).__name__} has a `cell_variance`, so it needs a `linearised` too.")

    def cell_by_cell(self, data: Population) -> tuple[Self, Population]:
        """The same likelihood of the same cells, in a form in which leaving out some cells changes no other."""
        return self, data

    def check_draws(self, model: Any, draws: Mapping[str, np.ndarray]) -> None:
        """Raise `InputError` if draws (chain, draw, ...) show that a model has no posterior to sample."""

    def derived_groups(self, density: Any, data: Population, draws: Callable[[int], dict], seed: int) -> dict[str, Any]:
        """Further groups for a fit's file, each as variables and coordinates. `draws(n)` gives n posterior draws."""
        return {}

    def central_rates(self, predictor: Surface, hyper: Hyper) -> Surface:
        """The death rates that a predictor stands for, without overdispersion."""
        return jnp.exp(predictor)

    def link(self, rates: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The inverse of `central_rates`, on the host. It is not finite for a rate that no predictor gives."""
        return np.log(rates)

    def count_deaths(
        self, rng: np.random.Generator, rates: Float[np.ndarray, "*shape"], exposures: Float[np.ndarray, "*#shape"]
    ) -> Float[np.ndarray, "*shape"]:
        """A draw of the deaths at these underlying rates and central exposures.

        It is made on the host, because JAX rounds the mean of a Poisson variate to float32.
        """
        return rng.poisson(rates * exposures).astype(float)
