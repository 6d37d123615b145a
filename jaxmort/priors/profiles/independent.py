"""Independent values from one distribution."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.distributions import is_normal
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Space


class Independent(Prior):
    """Each value follows `distribution` on its own. For constraints, use `Exchangeable`.

    Args:
        name: The effect's name in results and settings.
        distribution: One on the whole real line, such as `Normal` or `Laplace`.
        sums_to: Must be None.
        starts_at: Must be None.
        detrended: Must be 0.

    Example:
        >>> alpha = jm.priors.Independent("alpha", jm.priors.Normal(-5, 3))
    """

    distribution: Hyperprior
    causal: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.distribution, Hyperprior) or self.distribution.support != (-jnp.inf, jnp.inf):
            raise InputError(f"{self.name} needs a distribution on the whole real line, such as Normal(0, 1).")
        self.require_unconstrained(f"Independent values cannot be constrained. Make {self.name} Exchangeable.")

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        return {}

    def component_scales(self) -> tuple[str, ...] | None:
        return () if is_normal(self.distribution) else None

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        return jnp.sum(self.distribution.log_prob(values))

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        return self.distribution.sample(key, space.shape)

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        return self.distribution.sample(key, (steps, *values.shape[1:]))
