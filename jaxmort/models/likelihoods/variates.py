"""Random variates for whole surfaces, where JAX's own are slow."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.models.arithmetic import exp, log1p
from jaxmort.runtime.random_bits import normals, random_words, uniforms

SPARES = 3


def unit_gamma(key: PRNGKeyArray, concentration: Float[Array, ""], shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Gamma variates with mean 1, by the rejection method of Marsaglia and Tsang (2000).

    `jax.random.gamma` loops over elements. This proposes for all at once, with a few spares for those refused, so
    that at the concentrations of mortality data one round nearly always fills the surface. Each call for random bits
    is slow to compile, so one flat call gives a round its normals, its uniforms and the key of the next.
    """
    cells = math.prod(shape)
    precision = jnp.result_type(concentration, float)
    size = cells + SPARES
    concentration = jnp.asarray(concentration, jnp.float32)
    d = jnp.where(concentration < 1, concentration + 1, concentration) - 1 / 3

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        words = random_words(jax.random.wrap_key_data(state[0], impl=kind), 2 * size + len(state[0]))
        step = normals(words[:size]) * jax.lax.rsqrt(9 * d)
        growth = log1p(step)
        # The log of a uniform over the chance of acceptance, in a form that survives a large d.
        margin = jnp.log(uniforms(words[size : 2 * size], jnp.float32)) - d * (
            3 * (growth - step) + step**2 * (1.5 - step)
        )
        # Given acceptance, exp(margin) is a fresh uniform: the one that a concentration below 1 needs.
        logs = 3 * growth + margin * jnp.where(concentration < 1, 1 / concentration, 0)
        logs = jnp.where(margin < 0, logs, jnp.nan)
        filled = jnp.where(jnp.isnan(state[1]), logs[:cells], state[1])
        for spare in logs[cells:]:
            empty = jnp.isnan(filled)
            filled = jnp.where(empty & (jnp.arange(cells) == jnp.argmax(empty)), spare, filled)
        return words[2 * size :], filled

    def unfinished(state: tuple[Array, Array]) -> Array:
        return jnp.isnan(state[1]).any() & jnp.isfinite(d) & (concentration > 0)

    kind = jax.random.key_impl(key)
    _, logs = jax.lax.while_loop(unfinished, propose, (jax.random.key_data(key), jnp.full(cells, jnp.nan, jnp.float32)))
    return (exp(logs.astype(precision)) * (d / concentration)).reshape(shape)
