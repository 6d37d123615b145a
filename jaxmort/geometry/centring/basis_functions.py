"""Each coefficient's log prior precision, in basis functions of a hyperparameter that changes shape, such as rho."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

KNOTS = (-3.0, -1.5, 0.0, 1.5, 3.0)
NODES = np.array([-5.0, -3.5, -2.2, -1.0, -0.1, 0.1, 1.0, 2.2, 3.5, 5.0])
"""Where an expansion can bend, and where it is measured, as distances from the centre on the free scale."""


class BasisExpansion(eqx.Module):
    """Two changes to each coefficient as the free `index` moves: to the log of its prior precision, and to its score.

    The score changes because no one basis keeps the precision diagonal. Without that, the coefficients drift away from
    their map where a cohort effect turns from rough to smooth, and chains stick there.
    """

    index: int
    weights: Float[Array | np.ndarray, "knot+1 2*free"]

    def __call__(self, moved: Float[Array, " hyper"]) -> tuple[Float[Array, " free"], Float[Array, " free"]]:
        """The two changes."""
        both = _shapes(moved[self.index]) @ self.weights
        return both[: len(both) // 2], both[len(both) // 2 :]


def fit_expansion(
    index: int, log_precision_ratios: Float[Array, "node free"], score: Float[Array, "node free"]
) -> BasisExpansion:
    """The expansion through the changes at `NODES`, which follows the nearest most closely."""
    changes = jnp.nan_to_num(jnp.hstack([log_precision_ratios, score]), posinf=0, neginf=0)
    least_squares = np.linalg.pinv(_shapes(NODES) / NODES[:, None]) / NODES
    return BasisExpansion(index, least_squares @ changes)


def _shapes(moved: Any) -> Float[Array | np.ndarray, "*batch knot+1"]:
    """A line, and a hyperbola at each knot, all through 0."""
    knots = np.array((0, *KNOTS), moved.dtype)
    line = (np.arange(len(knots)) == 0).astype(moved.dtype)
    offset = moved[..., None] - knots
    return line * offset + (1 - line) * ((1 + offset**2) ** 0.5 - np.sqrt(1 + knots**2))
