"""Poisson and binomial variates for whole surfaces, by inversion.

JAX's own round the mean to float32 or loop until every cell accepts, and are slow to compile.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

SMALL_MEAN = 16.0
"""Below it the probabilities are summed. A larger one needs more terms; at a smaller one the series is less exact."""
_TERMS = 44
"""A count with a mean below `SMALL_MEAN` reaches this with a chance under 1e-8."""


def draw_counts(key: PRNGKeyArray, mean: Float[Array, "*shape"], chance: Array | float = 0.0) -> Float[Array, "*shape"]:
    """Binomial counts with this mean and a `chance` of at most 1/2 a trial. With a chance of 0 they are Poisson."""
    words = jax.random.bits(key, (math.prod(mean.shape),), jnp.uint32).reshape(mean.shape)
    return count_quantile(((words >> 9).astype(mean.dtype) + 0.5) / 2**23, mean, chance)


def count_quantile(level: Array, mean: Float[Array, "*shape"], chance: Array | float = 0.0) -> Float[Array, "*shape"]:
    """Exact below `SMALL_MEAN`. Above, a Cornish-Fisher series, which is off by one for under 1 level in 400.

    The exact sum starts from P(0) = (1 - chance)^(mean / chance), and steps by

        P(k + 1) = P(k) (mean - k chance) / ((1 - chance) (k + 1))
    """
    chance = jnp.asarray(chance, mean.dtype)
    some = jnp.maximum(chance, 1e-20)

    mass = jnp.exp(mean * (jnp.log1p(-some) / some))
    left = level
    small = jnp.zeros_like(mean)
    for count in range(_TERMS):
        left = left - mass
        remaining = mean - count * chance
        small = jnp.where((left > 0) & (remaining > 0), count + 1, small)
        mass *= remaining * (1 / (1 - chance) / (count + 1))

    normal = math.sqrt(2) * jax.lax.erf_inv((2 * level - 1).astype(jnp.float32)).astype(mean.dtype)
    sd = jnp.sqrt(jnp.maximum(mean, 1) * (1 - chance))
    skew = 1 - 2 * chance
    kurtosis = 1 - 6 * chance * (1 - chance)
    square = normal**2
    last = normal * ((kurtosis * (square - 3) - 1) / 24 - skew**2 * (2 * square - 5) / 36)
    large = jnp.floor(mean + sd * normal + skew * (square - 1) / 6 + last / sd + 0.5)
    return jnp.where(mean < SMALL_MEAN, small, jnp.maximum(large, 0))
