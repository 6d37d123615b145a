"""Empirical priors from the two-step estimates of Li and Lee (2005), so that no term can take another's place."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.common_trend import common_trend
from jaxmort.priors.gaussian import GaussianSpace
from jaxmort.priors.hyperpriors.hyperprior import Hyper
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.profiles.exchangeable import Exchangeable
from jaxmort.priors.series.random_walk import RandomWalk
from jaxmort.priors.space import Axis, Space, complement


class PinnedProfile(Exchangeable):
    """A profile with `pins.T @ values = pinned`, and exchangeable normal departures in all other directions.

    The columns of `pins` are orthonormal.
    """

    pins: Float[np.ndarray, "point pin"] = eqx.field(kw_only=True)
    pinned: Float[np.ndarray, " pin"] = eqx.field(kw_only=True)

    from_group: ClassVar[bool] = True

    def __check_init__(self) -> None:
        self.require_unconstrained(f"The pins of {self.name} are its constraints. For others, make it Exchangeable.")

    def for_group(self, populations: Sequence[Population], likelihood: Any, *, shared: bool) -> list[Prior]:
        """A shared profile takes the common trend's smooth shape; any other, the direction of its population's own."""
        trend = common_trend(populations, likelihood)
        if shared:
            return [self.replace(pins=trend.shapes, pinned=trend.common)] * len(populations)
        # A root mean square of 1/A gives the index the same scale as in Lee-Carter.
        size = np.array([len(trend.shapes) ** -0.5])
        return [self.replace(pins=trend.shapes @ direction[:, None], pinned=size) for direction in trend.own]

    def space(self, axis: Axis) -> GaussianSpace:
        _require_length(self, self.pins, axis)
        step = np.asarray(axis.step, dtype=float)
        offset = self.pins @ self.pinned
        return GaussianSpace(offset, complement(self.pins), axis.centred, step, self.pins, np.zeros(()))


class TetheredWalk(RandomWalk):
    """A random walk, times the likelihood of having observed it as `path`, up to a level, with this `precision`."""

    path: Float[np.ndarray, " point"] = eqx.field(kw_only=True)
    precision: Float[np.ndarray, " point"] = eqx.field(kw_only=True)

    proper: ClassVar[bool] = False
    """The product is not normalised."""
    from_group: ClassVar[bool] = True

    def for_group(self, populations: Sequence[Population], likelihood: Any, *, shared: bool) -> list[Prior]:
        trend = common_trend(populations, likelihood)
        return [self.replace(path=trend.path, precision=trend.precision)] * len(populations)

    def space(self, axis: Axis) -> GaussianSpace:
        _require_length(self, self.path, axis)
        return super().space(axis)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        gaps = values - self.path
        gaps -= gaps @ self.precision / self.precision.sum()
        return super().log_density(values, hyper, space) - gaps**2 @ self.precision / 2

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        """The density is normal, so its gradient and Hessian at one point give its mean and covariance."""
        score = jax.grad(lambda free: self.log_density(space.offset + space.basis @ free, hyper, space))
        origin = jnp.zeros(space.size)
        covariance = jnp.linalg.inv(-jax.jacfwd(score)(origin))
        free = jax.random.multivariate_normal(key, covariance @ score(origin), covariance)
        return space.offset + space.basis @ free


def _require_length(prior: Prior, pins: np.ndarray, axis: Axis) -> None:
    if len(pins) != len(axis.labels):
        raise InputError(
            f"{prior.name} is pinned on {len(pins)} {axis.name}s, but the data have {len(axis.labels)}. Build the "
            "model from these data."
        )
