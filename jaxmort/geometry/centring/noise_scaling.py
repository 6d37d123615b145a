"""How the data's precision for each coefficient falls as the likelihood's noise grows.

Left out, this makes a shallow funnel between the dispersion and all coefficients at once, and puts the joint mode two
standard deviations below the dispersion's posterior mean, as a variance divided by n is too low.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.geometry.newton import Vector

DIFFERENCE = 0.1
LARGEST_SHARE = 0.999


class NoiseScaling(eqx.Module):
    """Of the variance that the data leave a coefficient, `shares` grow as `exp(rate * move)` in the free `index`."""

    index: int
    rate: Float[Array | np.ndarray, ""]
    shares: Float[Array | np.ndarray, " free"]

    def __call__(self, moved: Float[Array, " hyper"]) -> Float[Array, " free"]:
        """The factor on that variance."""
        return 1 - self.shares + self.shares * jnp.exp(self.rate * moved[self.index])

    def logarithm(self, moved: Vector) -> tuple[Vector, Vector, Vector]:
        """On the host, the log of the factor and its first two derivatives."""
        grown = self.shares * np.exp(self.rate * moved[self.index])
        share = grown / (1 - self.shares + grown)
        return np.log1p(grown - self.shares), self.rate * share, self.rate**2 * share * (1 - share)


def fit_noise_scaling(index: int, information: Vector, *sides: Vector) -> NoiseScaling:
    """The rate and the shares that match the information at a point, and `DIFFERENCE` above and below it."""
    up, down = (np.nan_to_num(information / side - 1) for side in sides)
    sign = 1.0 if up.sum() >= 0 else -1.0
    rise, fall = (up, down) if sign > 0 else (down, up)
    growth = max(rise.sum() / max(-fall.sum(), 1e-12) - 1, rise.max(initial=0), 1e-6)
    shares = np.clip(rise / growth, 0, LARGEST_SHARE)
    return NoiseScaling(index, np.asarray(sign * np.log1p(growth) / DIFFERENCE), shares)
