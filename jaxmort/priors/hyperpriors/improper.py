"""Improper priors, as the state-space papers use them. A model that holds one has no evidence."""

import math
from typing import ClassVar, NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.correlation import Lkj
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.part import parts_within


class Improper(Hyperprior):
    """A density without a finite integral. `log_prob` holds no constant."""

    proper: ClassVar[bool] = False

    def refuse(self) -> NoReturn:
        """Raise the error for anything that needs a probability distribution."""
        raise InputError(f"{self} is improper, so it has neither draws nor quantiles. Use a proper prior.")

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> NoReturn:
        self.refuse()

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> NoReturn:
        self.refuse()

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> NoReturn:
        self.refuse()


class Flat(Improper):
    """A constant density, which is improper. On a scale, that is 1/sd on the variance.

    Args:
        low: The lowest value, or None for the whole real line.

    Example:
        >>> jm.priors.Flat(low=0).support
        (0.0, inf)
    """

    low: float | None = None

    @property
    def support(self) -> tuple[float, float]:
        low = -math.inf if self.low is None else float(self.low)
        return low, math.inf

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.zeros_like(value)


class Jeffreys(Improper):
    """The improper density 1/x on positive values. On a scale, that is 1/variance on the variance.

    Example:
        >>> jm.priors.Jeffreys().support
        (0.0, inf)
    """

    pole_at_zero: ClassVar[bool] = True

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -jnp.log(value)


class JeffreysCorrelation(Improper):
    """The correlations of a covariance with the density `det ** -((size + 1) / 2)`. Its scales are `Jeffreys`."""

    size: int

    @property
    def uniform(self) -> Lkj:
        """The uniform distribution on correlation matrices, which lends its free scale."""
        return Lkj(self.size, 1.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.uniform.shape

    @property
    def free_shape(self) -> tuple[int, ...]:
        return self.uniform.free_shape

    def log_prob(self, value: Float[Array, "size size"]) -> Float[Array, ""]:
        half_log_determinant = jnp.log(jnp.diag(jnp.linalg.cholesky(value))).sum()
        return -(len(value) + 1) * half_log_determinant

    def constrain(self, free: Float[Array, " free"]) -> Float[Array, "size size"]:
        return self.uniform.constrain(free)

    def unconstrain(self, value: Float[Array, "size size"]) -> Float[Array, " free"]:
        return self.uniform.unconstrain(value)

    def free_log_density(self, free: Float[Array, " free"]) -> Float[Array, ""]:
        return self.uniform.free_log_density(free) + self.log_prob(self.constrain(free))


def is_improper(part: object) -> bool:
    """Whether a model, or any part of one, holds an improper hyperprior."""
    return any(isinstance(each, Improper) for each in parts_within(part))


class Derived(Hyperprior):
    """Stands for a positive hyperparameter whose value comes from the sites of a NumPyro model."""

    derived: ClassVar[bool] = True

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def log_prob(self, value: Float[Array, "*shape"]) -> NoReturn:
        raise InputError("This value comes from the sites of a NumPyro model, and has no distribution of its own.")

    cdf = quantile = log_prob  # type: ignore[assignment]
