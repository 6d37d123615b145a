"""Random variates for whole surfaces, where JAX's own are slow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


def unit_gamma(key: PRNGKeyArray, concentration: Float[Array, ""], shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Gamma variates with mean 1, by the rejection method of Marsaglia and Tsang (2000).

    `jax.random.gamma` loops over elements. This proposes for all at once, and at the concentrations of mortality
    data the first round nearly always fills the surface.
    """
    boosted = concentration < 1
    d = jnp.where(boosted, concentration + 1, concentration) - 1 / 3

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, normal_key, uniform_key = jax.random.split(state[0], 3)
        normal = jax.random.normal(normal_key, shape, jnp.float32).astype(d.dtype)
        step = normal / jnp.sqrt(9 * d)
        # d * (1 - v + log v) for v = (1 + step) ** 3, in a form that survives a huge d.
        log_ratio = normal**2 / 2 + d * (3 * (jnp.log1p(step) - step) - step**2 * (3 + step))
        accepted = jnp.log(jax.random.uniform(uniform_key, shape, jnp.float32)) < log_ratio
        return key, jnp.where(jnp.isnan(state[1]) & accepted, (1 + step) ** 3, state[1])

    def unfinished(state: tuple[Array, Array]) -> Array:
        return jnp.isnan(state[1]).any() & jnp.isfinite(d)

    key, cubes = jax.lax.while_loop(unfinished, propose, (key, jnp.full(shape, jnp.nan, d.dtype)))
    draws = cubes * (d / concentration)
    return jax.lax.cond(
        boosted, lambda: draws * jax.random.uniform(key, shape, d.dtype) ** (1 / concentration), lambda: draws
    )
