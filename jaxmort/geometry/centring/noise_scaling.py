"""How the data's precision for each coefficient falls as the likelihood's noise grows.

Left out, this makes a shallow funnel between the dispersion and all coefficients at once, and puts the joint mode two
standard deviations below the dispersion's posterior mean, as a variance divided by n is too low.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

DIFFERENCE = 0.1
"""The move of a hyperparameter, on its free scale, by which the curvatures are differenced."""
LARGEST_SHARE = 0.999
"""Below 1, so that no variance falls to 0 with the noise."""


class NoiseScaling(eqx.Module):
    """Of the variance that the data leave a coefficient, `shares` grow as `exp(rate * move)` in the free `index`."""

    index: int
    rate: Float[Array | np.ndarray, ""]
    shares: Float[Array | np.ndarray, " coefficient"]

    def __call__(self, moved: Float[Array, " hyper"]) -> Float[Array, " coefficient"]:
        """The factor on that variance."""
        return 1 - self.shares + self.shares * jnp.exp(self.rate * moved[self.index])


def fit_noise_scaling(
    index: int,
    information: Float[Array, " coefficient"],
    above: Float[Array, " coefficient"],
    below: Float[Array, " coefficient"],
) -> NoiseScaling:
    """The rate and the shares that match the information at a point, and `DIFFERENCE` above and below it.

    With the growth g = exp(|rate| DIFFERENCE) - 1, a variance rises by its share times g on one side, and falls by its
    share times g / (1 + g) on the other. So rise / fall = 1 + g.
    """
    up = jnp.nan_to_num(information / above - 1)
    down = jnp.nan_to_num(information / below - 1)
    grows = up.sum() >= 0
    rise = jnp.where(grows, up, down)
    fall = jnp.where(grows, down, up)
    growth = jnp.maximum(rise.sum() / jnp.maximum(-fall.sum(), 1e-12) - 1, rise.max(initial=1e-6))
    shares = jnp.clip(rise / growth, 0, LARGEST_SHARE)
    return NoiseScaling(index, jnp.where(grows, 1, -1) * jnp.log1p(growth) / DIFFERENCE, shares)
