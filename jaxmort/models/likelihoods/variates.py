"""Random variates for whole surfaces, where JAX's own are slow."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.models.arithmetic import log1p
from jaxmort.runtime.random_bits import normals, uniforms

SPARES = 3
"""Further proposals in a round. Each costs a pass over the cells, and saves a whole round if one cell is refused."""


def unit_gamma(key: PRNGKeyArray, concentration: Float[Array, ""], shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Gamma variates with mean 1, by the rejection method of Marsaglia and Tsang (2000).

    With d = concentration - 1/3, z normal, s = z / sqrt(9 d) and u uniform, d (1 + s)^3 is accepted if

        margin = log u - d (3 (log(1 + s) - s) + s^2 (3/2 - s)) < 0

    which is their test in a form that survives a large d. A concentration a below 1 takes the variate of a + 1, times
    a uniform to the power 1 / a. Given acceptance, exp(margin) is such a uniform.

    `jax.random.gamma` loops over elements. This proposes for all at once, with a few spares for those refused, so
    that at the concentrations of mortality data one round nearly always fills the surface.
    """
    cells = math.prod(shape)
    precision = jnp.result_type(concentration, float)
    proposals = cells + SPARES
    concentration = jnp.asarray(concentration, jnp.float32)
    d = jnp.where(concentration < 1, concentration + 1, concentration) - 1 / 3

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """The state is the data of a key, and the log of each cell's variate over d, NaN until it has one."""
        key_data, logs = state
        round_key = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(key))
        words = jax.random.bits(round_key, (2 * proposals + len(key_data),), jnp.uint32)
        for_z, for_u, next_key_data = jnp.split(words, [proposals, 2 * proposals])
        s = normals(for_z) * jax.lax.rsqrt(9 * d)
        log_base = log1p(s)
        margin = jnp.log(uniforms(for_u, jnp.float32)) - d * (3 * (log_base - s) + s**2 * (1.5 - s))
        proposed = 3 * log_base + margin * jnp.where(concentration < 1, 1 / concentration, 0)
        accepted = jnp.where(margin < 0, proposed, jnp.nan)
        logs = jnp.where(jnp.isnan(logs), accepted[:cells], logs)
        for spare in accepted[cells:]:
            empty = jnp.isnan(logs)
            logs = jnp.where(empty & (jnp.arange(cells) == jnp.argmax(empty)), spare, logs)
        return next_key_data, logs

    def unfinished(state: tuple[Array, Array]) -> Array:
        _, logs = state
        return jnp.isnan(logs).any() & jnp.isfinite(d) & (concentration > 0)

    start = (jax.random.key_data(key), jnp.full(cells, jnp.nan, jnp.float32))
    _, logs = jax.lax.while_loop(unfinished, propose, start)
    return (jnp.exp(logs.astype(precision)) * (d / concentration)).reshape(shape)
