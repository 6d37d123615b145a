"""The posterior of a model with priors in NumPyro, in the white coordinates of its `Target`."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxmort.comparison.evidence.proposals import Points
from jaxmort.fitting.blocks import over_draws
from jaxmort.geometry.target import Position
from jaxmort.runtime.compilation import Program, seldom


class SiteCoordinates(NamedTuple):
    """As `Coordinates`, for a `GenerativeTarget` that no pilot has adapted."""

    target: Any

    @property
    def log_jacobian(self) -> float:
        return self.target.log_volume()

    def log_density(self, points: Points) -> Float[np.ndarray, " point"]:
        return over_draws(_log_densities, points, self.target).astype(float)

    def points(self, draws: dict[str, np.ndarray]) -> Points:
        """The points that stand for draws of the named parameters."""
        others = self.target.centring.others
        unmix = None if others is None else np.linalg.pinv(linalg.block_diag(*others.centring.bases)[:, others.kept])
        straight = over_draws(_straightened, draws, self.target, unmix) - self.target.centre
        return linalg.solve_triangular(self.target.root, straight.T, lower=True, check_finite=False).T


@Program
def _log_densities(target: Any, points: Float[Array, "point size"]) -> Float[Array, " point"]:
    return jax.lax.map(lambda white: target.evaluate(Position(white, white[:0]))[0], points)


@Program
@seldom
def _straightened(target: Any, unmix: Any, draws: dict[str, Array]) -> Float[Array, "point size"]:
    return jax.lax.map(lambda draw: target.straightened(draw, unmix), draws)
