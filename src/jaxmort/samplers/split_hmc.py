"""Split Hamiltonian Monte Carlo for a target that is close to a standard normal.

The normal part of the dynamics is a rotation of position and momentum, and is followed exactly. Only the remainder
kicks. The kicks are computed in float32: any force that depends on the position alone keeps the map reversible and
its volume, so the Metropolis test in float64 makes the sampler exact.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmort.samplers import independence
from jaxmort.samplers.chains import Info, Kernel, Trace
from jaxmort.samplers.target import Point, Position, Target

DIVERGENCE = 1000.0


class State(NamedTuple):
    position: Position
    log_density: Float[Array, ""]
    point: Point


class Noise(NamedTuple):
    """The randomness of one iteration. It is drawn for a whole run at once, which is far cheaper."""

    momentum: Float[Array, " white"]
    angle: Float[Array, ""]
    test: Float[Array, ""]
    alone: Float[Array, "candidate+1 alone"]


class SplitHMC(Kernel):
    """`steps` kicks along a total angle drawn evenly from the range `angles`."""

    target: Target
    steps: Int[Array | np.ndarray, ""]
    angles: Float[Array | np.ndarray, "2"]

    def run(self, key: PRNGKeyArray, position: Position, length: int) -> tuple[Position, Trace]:
        noise_key, parameter_key = jax.random.split(key)
        noise = self._noise(noise_key, position, length + 1)
        rough = single_precision(self.target)

        def iterate(state: State, noise: Noise) -> tuple[State, tuple[State, Info]]:
            state, info = self.step(rough, state, noise)
            return state, (state, info)

        # A first move through no angle from "impossible" evaluates the start, so the density is compiled only once.
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.target.evaluate, position)[1])
        start = State(position, jnp.full((), -jnp.inf, position.white.dtype), blank)
        last, history = jax.lax.scan(iterate, start, noise._replace(angle=noise.angle.at[0].set(0)))
        states, info = jax.tree.map(lambda values: values[1:], history)
        keys = jax.random.split(parameter_key, length)
        parameters = jax.vmap(self.target.parameters)(keys, states.point, states.position.alone)
        return last.position, Trace(parameters, info, states.position)

    def step(self, rough: Target, state: State, noise: Noise) -> tuple[State, Info]:
        """One trajectory and its test, then the hyperparameters that are updated alone."""
        white, momentum = self._trajectory(rough, state.position, noise)
        position = state.position._replace(white=white)
        log_density, point = self.target.evaluate(position)
        gain = log_density - state.log_density + (noise.momentum @ noise.momentum - momentum @ momentum) / 2
        gain = jnp.where(jnp.isfinite(log_density) & ~jnp.isnan(gain), gain, -jnp.inf)
        accepted = jnp.log(noise.test) < gain
        state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), State(position, log_density, point), state)

        alone, change = independence.step(
            lambda alone: self.target.conditional(state.point, alone), state.position.alone, noise.alone
        )
        state = State(state.position._replace(alone=alone), state.log_density + change, state.point)
        return state, Info(jnp.exp(jnp.minimum(gain, 0)), gain < -DIVERGENCE, jnp.asarray(self.steps))

    def _trajectory(self, rough: Target, position: Position, noise: Noise) -> tuple[Array, Array]:
        """Rotate, kick, rotate: no gradient is needed at either end."""
        half = noise.angle / (2 * self.steps)
        cos, sin = jnp.cos(half), jnp.sin(half)
        alone = position.alone.astype(jnp.float32)
        gradient = jax.grad(lambda white: rough.evaluate(Position(white, alone))[0])

        def advance(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            white, momentum = cos * pair[0] + sin * pair[1], cos * pair[1] - sin * pair[0]
            # 2 sin(half) in place of the step's length makes the kick exact for a constant force.
            momentum += jnp.where(sin == 0, 0, 2 * sin * (gradient(white.astype(jnp.float32)) + white))
            return cos * white + sin * momentum, cos * momentum - sin * white

        return jax.lax.fori_loop(0, self.steps, advance, (position.white, noise.momentum))

    def _noise(self, key: PRNGKeyArray, position: Position, length: int) -> Noise:
        size, dtype = len(position.white), position.white.dtype
        shape = (independence.CANDIDATES + 1, len(position.alone))
        # One call for all of it: each further one would be compiled separately.
        uniform = jax.random.uniform(key, (length, size + 2 + shape[0] * shape[1]), dtype, jnp.finfo(dtype).eps)
        momentum, angle, test, alone = jnp.split(uniform, [size, size + 1, size + 2], axis=1)
        return Noise(
            np.sqrt(2).item() * jax.lax.erf_inv(2 * momentum - 1),
            self.angles[0] + (self.angles[1] - self.angles[0]) * angle[:, 0],
            test[:, 0],
            alone.reshape(length, *shape),
        )


def single_precision(tree: Any) -> Any:
    """The same tree with its floating-point arrays in float32."""
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32) if eqx.is_inexact_array(leaf) else leaf, tree)
