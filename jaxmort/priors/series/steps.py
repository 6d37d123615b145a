"""What walks share when a constraint sets their level and leaves their steps free."""

import numpy as np
from jaxtyping import Array, Float

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Space


class StepSpace(Space):
    """`log_jacobian` is that of the map from the free coordinates to the steps, and to a free first value."""

    log_jacobian: Float[Array | np.ndarray, ""]


def step_space(prior: Prior, space: Space, start: Hyperprior | None) -> StepSpace:
    """The space of one walk. A second constraint would condition the steps, and is refused."""
    ways_to_set_level = [given for given in (prior.sums_to, prior.starts_at, start) if given is not None]
    if prior.detrended or len(ways_to_set_level) != 1:
        raise InputError(
            f"The level of {prior.name} must be set by exactly one of sums_to, starts_at and start, and "
            f"{type(prior).__name__} cannot be detrended. Give sums_to=0, and none for the others."
        )
    if len(space.points) < 2:
        raise InputError(f"{prior.name} is a walk, so it needs 2 or more points. Select more.")
    log_jacobian = 0.0 if prior.sums_to is None else np.linalg.slogdet(np.diff(space.basis, axis=0))[1]
    return StepSpace(space.offset, space.basis, space.points, space.step, np.asarray(log_jacobian))


def shift_to_constraint(prior: Prior, walk: Values) -> Values:
    """The walk, shifted to meet the prior's constraint."""
    if prior.sums_to is None:
        return walk - walk[0] + prior.starts_at  # type: ignore[operator]
    return walk + (prior.sums_to - walk.sum(axis=0)) / len(walk)
