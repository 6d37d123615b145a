"""Normal approximations in the whitened coordinates: draws from one, and the variational search for the best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.geometry.target import Position, Target
from jaxmort.samplers.chains import Info, Kernel, Trace

LEARNING_RATE = 0.05
LARGEST_GRADIENT = 10.0
"""Adam's first rate, and the clip on its gradients, so that one draw in a steep tail does not throw the search."""


class Shape(NamedTuple):
    """A normal over the hyperparameters that are updated alone, then the white coordinates.

    Its Cholesky factor has the diagonal `exp(log_sd)`, and below that `columns`: one for each hyperparameter.
    """

    mean: Float[Array | np.ndarray, " size"]
    log_sd: Float[Array | np.ndarray, " size"]
    columns: Float[Array | np.ndarray, "size hyper"]

    def positions(self, noise: Float[Array, "draw size"]) -> Float[Array, "draw size"]:
        return self.mean + jnp.exp(self.log_sd) * noise + noise[:, : self.columns.shape[1]] @ self._below.T

    @property
    def divergence(self) -> Float[Array, ""]:
        """Kullback and Leibler's, from the standard normal."""
        return jnp.sum(self.mean**2 + jnp.expm1(2 * self.log_sd) - 2 * self.log_sd) / 2 + jnp.sum(self._below**2) / 2

    @property
    def _below(self) -> Float[Array, "size hyper"]:
        return jnp.tril(self.columns, -1)


def standard_shape(target: Target) -> Shape:
    """The standard normal, which in these coordinates is the Laplace approximation."""
    size = len(target.alone_centre) + len(target.centre)
    return Shape(np.zeros(size), np.zeros(size), np.zeros((size, len(target.alone_centre) + target.n_joint)))


class Approximation(Kernel):
    """Independent draws. They need no state, so what it records as a position is the log importance ratio."""

    target: Target
    shape: Shape

    def run(self, key: PRNGKeyArray, position: Float[Array, ""], length: int) -> tuple[Float[Array, ""], Trace]:
        keys = jax.random.split(key, length + 1)
        noise = jax.random.normal(keys[0], (length * len(self.shape.mean),), position.dtype).reshape(length, -1)

        def one(draw: tuple[PRNGKeyArray, Array]) -> tuple[Array, dict[str, Array]]:
            where = _position(self.target, draw[1])
            log_density, point = self.target.evaluate(where)
            return log_density, self.target.parameters(draw[0], point, where.alone)

        log_densities, parameters = jax.lax.map(one, (keys[1:], self.shape.positions(noise)))
        ratios = jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities + jnp.sum(noise**2, axis=1) / 2)
        info = Info(jnp.ones(length), jnp.zeros(length, bool), jnp.zeros(length, jnp.int32))
        return ratios[-1], Trace(parameters, info, ratios)


def maximise_bound(target: Target, start: Shape, noise: Float[Array, "step pair size"]) -> Shape:
    """Search the evidence lower bound with Adam, on a mirrored pair of draws for each row of `noise`.

    The standard normal part of the bound is known, so only the remainder is simulated, with far less variance.
    """
    import optax

    def remainder(vector: Float[Array, " size"]) -> Float[Array, ""]:
        return target.evaluate(_position(target, vector))[0] + vector @ vector / 2

    def loss(shape: Shape, noise: Float[Array, "pair size"]) -> Float[Array, ""]:
        return shape.divergence - jax.vmap(remainder)(shape.positions(jnp.concatenate([noise, -noise]))).mean()

    schedule = optax.cosine_decay_schedule(LEARNING_RATE, len(noise))
    optimiser = optax.chain(optax.zero_nans(), optax.clip(LARGEST_GRADIENT), optax.adam(schedule))

    def step(carry: tuple, noise: Array) -> tuple[tuple, Shape]:
        updates, state = optimiser.update(jax.grad(loss)(carry[0], noise), carry[1])
        shape = optax.apply_updates(carry[0], updates)
        return (shape, state), shape

    path = jax.lax.scan(step, (start, optimiser.init(start)), noise)[1]
    return jax.tree.map(lambda values: values[len(noise) // 3 :].mean(axis=0), path)


def _position(target: Target, vector: Float[Array, " size"]) -> Position:
    return Position(vector[len(target.alone_centre) :], vector[: len(target.alone_centre)])
