"""What every likelihood offers."""

import abc
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.data.population import Population
from jaxmort.priors.hyperpriors import Hierarchical, Hyper

Surface = Float[Array, "age year"]


class Likelihood(Hierarchical):
    """How the observations arise from the predictor, the sum of a model's terms. Cells are independent."""

    @abc.abstractmethod
    def prepare(self, data: Population) -> Any:
        """The data as the other methods want them: a pytree of arrays, with `observed` among its fields."""

    @abc.abstractmethod
    def pointwise(self, predictor: Surface, hyper: Hyper, cells: Any) -> Surface:
        """The normalised log density of each cell; 0 where it is not observed."""

    def log_density(self, predictor: Surface, hyper: Hyper, cells: Any) -> Float[Array, ""]:
        """The sum of `pointwise`. Samplers spend their time here, so a likelihood may do it faster."""
        return self.pointwise(predictor, hyper, cells).sum()

    @abc.abstractmethod
    def crude(self, data: Population) -> tuple[Float[np.ndarray, "age year"], Float[np.ndarray, "age year"]]:
        """A rough, finite estimate of the predictor in each cell, and its precision (0 where there is none)."""

    @abc.abstractmethod
    def rates(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper) -> Surface:
        """A draw of the underlying death rates of new cells: with overdispersion, without counting noise."""
