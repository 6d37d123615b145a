"""Autoregressions."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmort.priors.components import Components
from jaxmort.priors.gaussian import Differences, GaussianPrior, Points
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.space import Space


class Autoregression(GaussianPrior):
    """AR(1) deviations from a line, with t in years from the middle of the axis.

        value[t]     = intercept + slope * t + deviation[t]
        deviation[t] = rho * deviation[t - 1] + N(0, scale^2)

    Args:
        name: The effect's name in results and settings.
        scale: The standard deviation of a shock, per year.
        rho: The coefficient. The first deviation is one shock, so it may be 1 or more (Wong 2017, equation 3.3).
        intercept: The line's value at the middle.
        slope: Its change per year.
        sums_to: Fixes the sum of the effect.
        starts_at: Fixes its first value.
        detrended: Makes it orthogonal to the polynomials of degree 1 to this.

    Example:
        >>> kappa = jm.priors.Autoregression("kappa", scale=1.0, rho=jm.priors.Beta(3, 2), sums_to=0)
    """

    rho: Hyperprior | float = eqx.field(kw_only=True)
    intercept: Hyperprior | float = eqx.field(default=0.0, kw_only=True)
    slope: Hyperprior | float = eqx.field(default=0.0, kw_only=True)

    coefficient_fields: ClassVar[tuple[str, ...]] = ("intercept", "slope")
    updated_alone: ClassVar[tuple[str, ...]] = ("rho",)
    causal: ClassVar[bool] = True
    markov: ClassVar[bool] = True

    def regressor(self, name: str, points: Points, space: Space) -> Points:
        return points if name == "slope" else jnp.ones_like(points)

    def components(self, space: Space) -> Components:
        """In closed form where there is no line and no constraint, which spares compiling a Hessian."""
        if (self.intercept, self.slope) != (0, 0) or space.size < len(space.points):
            return super().components(space)
        t = np.arange(space.size)
        lags = np.abs(t[:, None] - t)
        colouring = np.tril(np.power(self.rho, lags, dtype=float))  # type: ignore[arg-type]
        vectors, sds, _ = np.linalg.svd(colouring)
        return Components.of_series(vectors, np.zeros(space.size), [0 * sds, space.step * sds**2])

    def colour(self, shocks: Differences, hyper: Hyper) -> Differences:
        def step(last: Array, shock: Array) -> tuple[Array, Array]:
            deviation = hyper["rho"] * last + shock
            return deviation, deviation

        _, deviations = jax.lax.scan(step, jnp.zeros_like(shocks[0]), shocks)
        return deviations

    def whiten(self, series: Differences, hyper: Hyper) -> Differences:
        return series - hyper["rho"] * jnp.pad(series[:-1], ((1, 0), (0, 0)))
