"""The base for a walk of one's own."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.priors.hyperpriors.hyperprior import Hyper
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.series.steps import StepSpace, shift_to_constraint, step_space
from jaxmort.priors.space import Axis, Space


class Walk(Prior):
    """A series with independent steps. A subclass gives `log_steps` and `draw_steps`; this does the rest.

    A step is from one point of the axis to the next, however many years that is. Exactly one of `sums_to` and
    `starts_at` sets the level.

    Args:
        name: The effect's name in results and settings.
        sums_to: Sets the level by the sum of the series.
        starts_at: Sets the level by the first value.
        detrended: Must be 0.

    Example:
        >>> class LaplaceWalk(jm.priors.Walk):
        ...     def log_steps(self, steps, hyper):
        ...         return jm.priors.Laplace(0, 1).log_prob(steps)
        ...
        ...     def draw_steps(self, key, hyper, count):
        ...         return jm.priors.Laplace(0, 1).sample(key, (count,))
        >>> kappa = LaplaceWalk("kappa", sums_to=0)
    """

    @abc.abstractmethod
    def log_steps(self, steps: Float[Array, " step"], hyper: Hyper) -> Float[Array, " step"]:
        """The normalised log density of each step."""

    @abc.abstractmethod
    def draw_steps(self, key: PRNGKeyArray, hyper: Hyper, count: int) -> Float[Array, " count"]:
        """Independent steps from that density."""

    def space(self, axis: Axis) -> StepSpace:
        return step_space(self, super().space(axis), None)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, StepSpace)
        return space.log_jacobian + jnp.sum(self.log_steps(jnp.diff(values), hyper))

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        steps = self.draw_steps(key, hyper, len(space.points) - 1)
        return shift_to_constraint(self, jnp.append(0.0, jnp.cumsum(steps)))

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        return values[-1] + jnp.cumsum(self.draw_steps(key, hyper, steps))
