"""A monotone transformation that takes the skew out of each hyperparameter, in the spirit of Yeo and Johnson (2000).

A scale that may be 0 has a long tail on one side of its logarithm and a wall on the other. No one step size suits both.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Values = Float[Array | np.ndarray, "*batch joint"]
SKEWS = np.linspace(-0.8, 0.8, 33)
"""Those that are tried. At 1 the transformation would be flat on one side, and have no inverse."""
WIDTH = 1.5
"""The bend takes this many standard deviations."""
DOUBT = 15.0
"""What a skew of 1 costs in log likelihood, so that a short pilot's noise bends little."""


class SkewTransform(eqx.Module):
    """A hyperbola through (`middle`, `middle`), with slope 1 there and `1 - skew` and `1 + skew` far to each side.

    free = straight + skew (sqrt(width^2 + (straight - middle)^2) - width)
    """

    middle: Float[Array | np.ndarray, " joint"]
    width: Float[Array | np.ndarray, " joint"]
    skew: Float[Array | np.ndarray, "*batch joint"]

    def __call__(self, straight: Values) -> tuple[Any, Any]:
        """The free values, and the slope at each: JAX arrays in a program, NumPy arrays on the host."""
        offset = straight - self.middle
        radius = (self.width**2 + offset**2) ** 0.5
        return straight + self.skew * (radius - self.width), 1 + self.skew * offset / radius

    def inverse(self, free: Values) -> Values:
        height = free - self.middle + self.skew * self.width
        flatness = 1 - self.skew**2
        return self.middle + (height - self.skew * (height**2 + flatness * self.width**2) ** 0.5) / flatness


def no_skew(size: int) -> SkewTransform:
    """The identity."""
    return SkewTransform(np.zeros(size), np.ones(size), np.zeros(size))


def fit_skew(draws: Float[Array, "draw joint"]) -> SkewTransform:
    """The transformation under which the draws of each hyperparameter are most probably normal."""
    low, middle, high = jnp.sort(draws, axis=0)[np.round(np.array([0.16, 0.5, 0.84]) * (len(draws) - 1)).astype(int)]
    width = jnp.maximum(WIDTH * (high - low) / 2, 1e-6)
    skews = jnp.asarray(SKEWS, draws.dtype)
    trials = SkewTransform(middle, width, skews[:, None, None])
    straight = trials.inverse(draws)
    cost = jnp.log(straight.std(axis=1) + 1e-9) + jnp.log(trials(straight)[1]).mean(axis=1)
    return SkewTransform(middle, width, skews[jnp.argmin(len(draws) * cost + DOUBT * skews[:, None] ** 2, axis=0)])
