"""A random walk with heavy tails."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.distributions import log_gamma
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.series.steps import StepSpace, shift_to_constraint, step_space
from jaxmort.priors.space import Axis, Space


class StudentWalk(Prior):
    """Steps of `drift` plus `scale` times Student's t, so that a few can be large.

    Exactly one of `start`, `sums_to` and `starts_at` sets the level.

    Args:
        name: The effect's name in results and settings.
        scale: The width of a step, per year.
        drift: The centre of a step, per year.
        df: The degrees of freedom.
        start: The prior of the first value.
        sums_to: Sets the level by the sum of the series.
        starts_at: Sets the level by the first value.
        detrended: Must be 0.

    Example:
        >>> kappa = jm.priors.StudentWalk("kappa", scale=jm.priors.HalfNormal(5), df=4, sums_to=0)
    """

    scale: Hyperprior | float = eqx.field(kw_only=True)
    drift: Hyperprior | float = eqx.field(default=0.0, kw_only=True)
    df: Hyperprior | float = eqx.field(default=4.0, kw_only=True)
    start: Hyperprior | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        self.require_positive("scale")
        self.require_positive("df")
        if not isinstance(self.drift, Hyperprior | int | float) or not isinstance(self.start, Hyperprior | None):
            raise InputError(f"The drift and the start of {self.name} must be distributions, such as Normal(0, 1).")

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        return {name: value for name, value in super().hyperparameters().items() if name != "start"}

    def space(self, axis: Axis) -> StepSpace:
        return step_space(self, super().space(axis), self.start)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, StepSpace)
        df = hyper["df"]
        width = hyper["scale"] * jnp.sqrt(space.step)
        shocks = (jnp.diff(values) - hyper["drift"] * space.step) / width
        log_constant = log_gamma((df + 1) / 2) - log_gamma(df / 2) - jnp.log(math.pi * df * width**2) / 2
        total = space.log_jacobian + len(shocks) * log_constant - (df + 1) / 2 * jnp.log1p(shocks**2 / df).sum()
        return total if self.start is None else total + self.start.log_prob(values[0])

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        key, for_start = jax.random.split(key)
        walk = jnp.append(0.0, self.extend(key, jnp.zeros(1), hyper, space, len(space.points) - 1))
        return shift_to_constraint(self, walk) if self.start is None else walk + self.start.sample(for_start)

    def expect(self, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        """The centre of `extend`."""
        return values[-1] + hyper["drift"] * space.step * jnp.arange(1, steps + 1, dtype=values.dtype)

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        shocks = jax.random.t(key, hyper["df"], (steps,), values.dtype)
        return values[-1] + jnp.cumsum(hyper["drift"] * space.step + hyper["scale"] * jnp.sqrt(space.step) * shocks)
