"""A smooth age profile over the whole of life."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.priors.components import Components
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Axis, Space

MEAN_LOG_RATE = -5.0
CURVE_SD = 3.0
"""With the mean, this covers the log rates of real populations, which lie between about -10 and 0."""
INFANT_SD = 2.0
"""The standard deviation of the departure of age 0 from the curve."""
LENGTH_SCALE = 40.0
"""In stretched years. A longer one borrows from more distant ages, and leaves more of any hump to the noise."""


def middles(ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
    """The middle one of the ages in each group. The last group is taken as wide as the one before."""
    widths = np.diff(ages)
    return ages + (np.append(widths, widths[-1] if len(widths) else 1) - 1) / 2


def stretched(ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
    """Stretched age, `x + 8 ln(1 + x)` at the middle of each group. It widens the years of childhood."""
    x = middles(ages)
    return x + 8 * np.log1p(x)


class ProfileSpace(Space):
    """The basis holds the eigenvectors of K, and `spectrum` its eigenvalues. The free coordinates are independent."""

    spectrum: Float[Array | np.ndarray, " free"]


class LifeCourse(Prior):
    """Log death rates by age, as a Gaussian process in stretched age s with a Matérn 5/2 kernel:

        values  ~ N(MEAN_LOG_RATE, K + roughness^2 I)
        K[i, j] = CURVE_SD^2 (1 + r + r^2 / 3) exp(-r),      r = sqrt(5) |s[i] - s[j]| / LENGTH_SCALE

    Age 0 has the further variance `INFANT_SD^2`. Ages with few deaths, or none, borrow from their neighbours.
    """

    roughness: Hyperprior | float = eqx.field(kw_only=True)

    def __check_init__(self) -> None:
        self.require_positive("roughness")
        self.require_unconstrained(f"{self.name} holds the level of the log rates, so it cannot be constrained.")

    def space(self, axis: Axis) -> ProfileSpace:
        s = stretched(axis.labels)
        r = math.sqrt(5) * np.abs(s[:, None] - s) / LENGTH_SCALE
        matern = CURVE_SD**2 * (1 + r + r**2 / 3) * np.exp(-r)
        infancy = np.diag(INFANT_SD**2 * (axis.labels == 0))
        spectrum, basis = np.linalg.eigh(matern + infancy)
        offset = np.full(len(s), MEAN_LOG_RATE)
        return ProfileSpace(offset, basis, axis.centred, np.asarray(axis.step, float), np.maximum(spectrum, 0))

    def component_scales(self) -> tuple[str, ...]:
        return ("roughness",)

    def components(self, space: Space) -> Components:
        assert isinstance(space, ProfileSpace)
        return Components.of_series(space.basis, space.offset, [space.spectrum, np.ones(space.size)])

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, ProfileSpace)
        variances = space.spectrum + hyper["roughness"] ** 2
        free = (values - space.offset) @ space.basis
        return -jnp.sum(free**2 / variances + jnp.log(variances) + LOG_TWO_PI) / 2

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        assert isinstance(space, ProfileSpace)
        sd = jnp.sqrt(space.spectrum + hyper["roughness"] ** 2)
        return space.offset + space.basis @ (sd * jax.random.normal(key, (space.size,)))
