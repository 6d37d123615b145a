"""Priors whose parts along some directions are given, so that terms which could trade places keep their own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.distributions import LOG_TWO_PI
from jaxmort.priors.exchangeable import Exchangeable
from jaxmort.priors.gaussian import GaussianSpace
from jaxmort.priors.hyperpriors import Hyper
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.random_walk import RandomWalk
from jaxmort.priors.space import Axis, Space, complement


class PinnedProfile(Exchangeable):
    """A profile with `pins.T @ values = pinned`, and exchangeable normal departures in all other directions.

    The columns of `pins` are orthonormal.
    """

    pins: Float[np.ndarray, "point pin"] = eqx.field(kw_only=True)
    pinned: Float[np.ndarray, " pin"] = eqx.field(kw_only=True)

    def __check_init__(self) -> None:
        if self.sums_to is not None or self.starts_at is not None or self.detrended:
            raise InputError(f"The pins of {self.name} are its constraints. For others, make it Exchangeable.")

    def space(self, axis: Axis) -> GaussianSpace:
        _require_length(self, self.pins, axis)
        step, offset = np.asarray(axis.step, dtype=float), self.pins @ self.pinned
        return GaussianSpace(offset, complement(self.pins), axis.centred, step, self.pins, np.zeros(()))


class PinnedWalk(RandomWalk):
    """A random walk that sums to 0, given that `pin @ values = pinned`. `pin` has length 1 and sums to 0.

    The drift is integrated out before the walk is conditioned, so a pinned slope still informs the drift.
    """

    pin: Float[np.ndarray, " point"] = eqx.field(kw_only=True)
    pinned: Float[np.ndarray, ""] = eqx.field(kw_only=True)

    def __check_init__(self) -> None:
        if self.sums_to != 0 or self.starts_at is not None or self.detrended:
            raise InputError(f"{self.name} is pinned and sums to 0. For other constraints, make it a RandomWalk.")

    def space(self, axis: Axis) -> GaussianSpace:
        _require_length(self, self.pin, axis)
        loose, basis = super().space(axis), complement(np.column_stack([np.ones_like(self.pin), self.pin]))
        return GaussianSpace(self.pin * self.pinned, basis, loose.points, loose.step, loose.normals, loose.log_jacobian)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        weights, mean, leverage = self._steps(hyper, space)
        variance, gap = weights @ leverage, self.pinned - weights @ mean
        # The walk's own density counts one direction too few, because the space lacks that of the pin.
        loose = super().log_density(values, hyper, space) - jnp.log(self.shock_sd(hyper, space)) - LOG_TWO_PI / 2
        return loose + (gap**2 / variance + jnp.log(variance) + LOG_TWO_PI) / 2

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        weights, mean, leverage = self._steps(hyper, space)
        noise = jax.random.normal(key, space.shape)
        steps = mean + self.shock_sd(hyper, space) * noise[1:] + self._drift_sd(space) * noise[0]
        steps += leverage * (self.pinned - weights @ steps) / (weights @ leverage)
        values = jnp.cumsum(jnp.pad(steps, (1, 0)))
        return values - values.mean()

    def _steps(self, hyper: Hyper, space: Space) -> tuple[Array, Array, Array]:
        """The weight of each step in the pin, its mean, and its covariance with the pin."""
        weights = -np.tri(len(self.pin) - 1, len(self.pin), dtype=self.pin.dtype) @ self.pin
        leverage = self.shock_sd(hyper, space) ** 2 * weights + self._drift_sd(space) ** 2 * weights.sum()
        return weights, self._mean(hyper, space.points, space), leverage  # type: ignore[return-value]

    def _drift_sd(self, space: Space) -> Array | float:
        return self.drift.sd * space.step if self.coefficient_names() else 0.0  # type: ignore[union-attr]


def _require_length(prior: Prior, pins: np.ndarray, axis: Axis) -> None:
    if len(pins) != len(axis.labels):
        raise InputError(
            f"{prior.name} is pinned on {len(pins)} {axis.name}s, but the data have {len(axis.labels)}. Build the "
            "model from these data."
        )
