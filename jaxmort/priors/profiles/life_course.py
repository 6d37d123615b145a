"""A smooth age profile over the whole of life."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.components import Components
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Axis, Space

LEVEL = -5.0
LEVEL_SD = 3.0
INFANT_SD = 2.0
LENGTH = 40.0


def middles(ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
    """The middle one of the ages in each group. The last group is taken as wide as the one before."""
    widths = np.diff(ages)
    return ages + (np.append(widths, widths[-1] if len(widths) else 1) - 1) / 2


def stretched(ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
    """The groups' places on a scale that gives childhood more room, because rates change fastest there."""
    return middles(ages) + 8 * np.log1p(middles(ages))


class ProfileSpace(Space):
    """The basis holds the eigenvectors of the smooth part's covariance, and `spectrum` its eigenvalues."""

    spectrum: Float[Array | np.ndarray, " free"]


class LifeCourse(Prior):
    """Log death rates by age: a Matérn 5/2 curve in stretched age, plus independent noise of size `roughness`.

    Infancy is free of the curve. Ages with few deaths, or none, borrow from their neighbours.
    """

    roughness: Hyperprior | float = eqx.field(kw_only=True)

    def __check_init__(self) -> None:
        self.require_positive("roughness")
        if self.sums_to is not None or self.starts_at is not None or self.detrended:
            raise InputError(f"{self.name} holds the level of the log rates, so it cannot be constrained.")

    def space(self, axis: Axis) -> ProfileSpace:
        places = stretched(axis.labels)
        distance = math.sqrt(5) * np.abs(places[:, None] - places) / LENGTH
        smooth = LEVEL_SD**2 * (1 + distance + distance**2 / 3) * np.exp(-distance)
        spectrum, basis = np.linalg.eigh(smooth + np.diag(INFANT_SD**2 * (axis.labels == 0)))
        offset = np.full(len(places), LEVEL)
        return ProfileSpace(offset, basis, axis.centred, np.asarray(axis.step, float), np.maximum(spectrum, 0))

    def component_scales(self) -> tuple[str, ...]:
        return ("roughness",)

    def components(self, space: Space) -> Components:
        assert isinstance(space, ProfileSpace)
        return Components.of_series(space.basis, space.offset, [space.spectrum, np.ones(space.size)])

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, ProfileSpace)
        variances = space.spectrum + hyper["roughness"] ** 2
        return -jnp.sum(((values - space.offset) @ space.basis) ** 2 / variances + jnp.log(variances) + LOG_TWO_PI) / 2

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        assert isinstance(space, ProfileSpace)
        sd = jnp.sqrt(space.spectrum + hyper["roughness"] ** 2)
        return space.offset + space.basis @ (sd * jax.random.normal(key, (space.size,)))
