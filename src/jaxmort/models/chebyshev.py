"""A smooth function of one variable, tabulated as short Chebyshev series."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# For a function that is analytic within pi of the real line, as sums of lgamma(deaths + exp(x)) are, each further
# term on a piece of this width gains a factor of 6: these leave an error near 1e-11 a cell.
WIDTH = 2.0
TERMS = 13


class Chebyshev(eqx.Module):
    """One series for each piece of the range from `low`, stored as coefficients of powers, highest first."""

    powers: Float[Array | np.ndarray, "piece term"]
    low: float

    def __call__(self, x: Float[Array, ""], slope_below: Float[Array, ""]) -> Float[Array, ""]:
        """The function's value: constant above the range, and a straight line below it."""
        pieces = len(self.powers)
        place = jnp.clip((x - self.low) / WIDTH, 0, pieces)
        piece = jnp.minimum(place.astype(jnp.int32), pieces - 1)
        value = jnp.zeros_like(x)
        for coefficient in jnp.asarray(self.powers)[piece]:
            value = value * (2 * (place - piece) - 1) + coefficient
        return value + slope_below * jnp.minimum(x - self.low, 0)


def tabulate(
    function: Callable[[Float[np.ndarray, " node"]], Float[np.ndarray, " node"]], low: float, high: float
) -> Chebyshev:
    """Interpolate `function` at the Chebyshev points of each piece."""
    nodes = np.polynomial.chebyshev.chebpts1(TERMS)
    values = [function(start + WIDTH * (nodes + 1) / 2) for start in np.arange(low, high, WIDTH)]
    return Chebyshev(np.linalg.solve(np.vander(nodes), np.transpose(values)).T.copy(), low)
