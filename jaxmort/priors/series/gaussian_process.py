"""Gaussian processes."""

import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError, unknown
from jaxmort.priors.gaussian import Differences, GaussianPrior, Points
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.prior import Values
from jaxmort.priors.space import Space

KERNELS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda r: jnp.exp(-r),
    "matern32": lambda r: (1 + math.sqrt(3) * r) * jnp.exp(-math.sqrt(3) * r),
    "matern52": lambda r: (1 + math.sqrt(5) * r + 5 / 3 * r**2) * jnp.exp(-math.sqrt(5) * r),
    "squared_exponential": lambda r: jnp.exp(-(r**2) / 2),
}
"""The correlation at a distance of r length scales."""


class GaussianProcess(GaussianPrior):
    """The line `mean + slope * x` plus a stationary process, x being centred.

    Args:
        name: The effect's name in results and settings.
        scale: The standard deviation of the process.
        length: The correlation is `kernel` of the distance over this length, in years.
        kernel: "exponential", "matern32", "matern52" or "squared_exponential".
        nugget: Independent noise, as a multiple of the scale. It lets single points depart from the curve, and keeps
            the covariance invertible in float32.
        mean: The line's value at the middle of the axis.
        slope: Its change per year.
        sums_to: Fixes the sum of the effect.
        starts_at: Fixes its first value.
        detrended: Makes it orthogonal to the polynomials of degree 1 to this.

    Example:
        >>> beta = jm.priors.GaussianProcess("beta", scale=jm.priors.HalfNormal(0.01), length=20.0, sums_to=1)
    """

    length: Hyperprior | float = eqx.field(kw_only=True)
    kernel: str = eqx.field(default="matern52", kw_only=True)
    nugget: Hyperprior | float = eqx.field(default=0.03, kw_only=True)
    mean: Hyperprior | float = eqx.field(default=0.0, kw_only=True)
    slope: Hyperprior | float = eqx.field(default=0.0, kw_only=True)

    coefficient_fields: ClassVar[tuple[str, ...]] = ("mean", "slope")

    def __check_init__(self) -> None:
        self.require_positive("length")
        self.require_positive("nugget")
        if not isinstance(self.kernel, str):
            raise InputError(f"The kernel of {self.name} must be one of {', '.join(KERNELS)}.")
        if self.kernel not in KERNELS:
            raise unknown("kernel", self.kernel, KERNELS)

    def regressor(self, name: str, points: Points, space: Space) -> Points:
        return points if name == "slope" else jnp.ones_like(points)

    def shock_sd(self, hyper: Hyper, space: Space) -> Float[Array, ""]:
        return hyper["scale"]

    def colour(self, shocks: Differences, hyper: Hyper) -> Differences:
        return hyper["root"][: len(shocks), : len(shocks)] @ shocks

    def whiten(self, series: Differences, hyper: Hyper) -> Differences:
        return jax.scipy.linalg.solve_triangular(hyper["root"][: len(series), : len(series)], series, lower=True)

    def log_determinant(self, hyper: Hyper, length: int) -> Float[Array, ""]:
        return jnp.log(jnp.diag(hyper["root"])[:length]).sum()

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        return super().log_density(values, self._with_root(hyper, space), space)

    def draw_coefficients(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space) -> Hyper:
        return super().draw_coefficients(key, values, self._with_root(hyper, space), space)

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        return super().simulate(key, self._with_root(hyper, space), space)

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        return super().extend(key, values, self._with_root(hyper, space, steps), space, steps)

    def expect(self, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        """The mean of `extend`."""
        without_shocks = hyper | {"scale": jnp.zeros((), values.dtype)}
        return self.extend(jax.random.key(0), values, without_shocks, space, steps)

    def _with_root(self, hyper: Hyper, space: Space, steps: int = 0) -> Hyper:
        """Add the Cholesky factor of the correlation, on the points and on `steps` more."""
        points = space.points_with(steps)
        correlation = KERNELS[self.kernel](jnp.abs(points[:, None] - points) / hyper["length"])
        noise = hyper["nugget"] ** 2 * jnp.eye(len(points), dtype=points.dtype)
        return hyper | {"root": jnp.linalg.cholesky(correlation + noise)}
