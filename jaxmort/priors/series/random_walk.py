"""Random walks."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxmort.priors.gaussian import GaussianPrior, Points
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.space import Space


class RandomWalk(GaussianPrior):
    """Independent normal steps. The walk says nothing about the level, so a constraint must set it.

    Args:
        name: The effect's name in results and settings.
        scale: The standard deviation of a step, per year.
        drift: The mean of a step, per year.
        sums_to: Fixes the sum of the effect.
        starts_at: Fixes its first value.
        detrended: Makes it orthogonal to the polynomials of degree 1 to this.

    Example:
        >>> kappa = jm.priors.RandomWalk("kappa", drift=jm.priors.Normal(0, 3), scale=1.5, sums_to=0)
    """

    drift: Hyperprior | float = eqx.field(default=0.0, kw_only=True)

    coefficient_fields: ClassVar[tuple[str, ...]] = ("drift",)
    causal: ClassVar[bool] = True
    markov: ClassVar[bool] = True

    @property
    def differences(self) -> int:
        return 1

    def regressor(self, name: str, points: Points, space: Space) -> Points:
        return jnp.full_like(points, space.step)
