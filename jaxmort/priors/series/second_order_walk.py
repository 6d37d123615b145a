"""A random walk of order 2."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.priors.gaussian import Differences, GaussianPrior, Points
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.space import Space


class SecondOrderWalk(GaussianPrior):
    """A walk whose slope is a random walk. A constraint sets the level, or `start` does.

    Args:
        name: The effect's name in results and settings.
        scale: The standard deviation of the slope's steps, per year.
        drift: The slope from which it sets out, per year.
        start: If given, the first value is this and one shock.
        sums_to: Fixes the sum of the effect.
        starts_at: Fixes its first value.
        detrended: Makes it orthogonal to the polynomials of degree 1 to this.

    Example:
        >>> kappa = jm.priors.SecondOrderWalk("kappa", scale=0.1, drift=jm.priors.Normal(0, 3), sums_to=0)
    """

    drift: Hyperprior | float = eqx.field(default=0.0, kw_only=True)
    start: Hyperprior | float | None = eqx.field(default=None, kw_only=True)

    @property
    def coefficient_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("drift",) if self.start is None else ("start", "drift")

    @property
    def differences(self) -> int:
        return int(self.start is None)

    def regressor(self, name: str, points: Points, space: Space) -> Points:
        if self.start is None:
            return jnp.full_like(points, space.step)
        return points - points[0] if name == "drift" else jnp.ones_like(points)

    def shock_sd(self, hyper: Hyper, space: Space) -> Float[Array, ""]:
        return hyper["scale"] * space.step**1.5

    def colour(self, shocks: Differences, hyper: Hyper) -> Differences:
        for _ in range(2 - self.differences):
            shocks = jnp.cumsum(shocks, axis=0)
        return shocks

    def whiten(self, series: Differences, hyper: Hyper) -> Differences:
        order = 2 - self.differences
        return jnp.diff(jnp.pad(series, ((order, 0), (0, 0))), order, axis=0)
