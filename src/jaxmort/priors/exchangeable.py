"""Normal values that share a scale."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.priors.distributions import LOG_TWO_PI
from jaxmort.priors.gaussian import GaussianPrior
from jaxmort.priors.hyperpriors import Hyper
from jaxmort.priors.prior import Values
from jaxmort.priors.space import Space


class Exchangeable(GaussianPrior):
    """Normal values with mean 0 and a common `scale`, given the constraints. With `sums_to=1` the mean is 1/n."""

    def shock_sd(self, hyper: Hyper, space: Space) -> Float[Array, ""]:
        return hyper["scale"]

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        # The general form subtracts two large sums of squares when the scale is small; this one does not.
        squares = jnp.sum(((values - space.offset) / hyper["scale"]) ** 2)
        return -squares / 2 - space.size * (jnp.log(hyper["scale"]) + LOG_TWO_PI / 2)
