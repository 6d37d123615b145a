"""Split Hamiltonian Monte Carlo (Shahbaba et al. 2014) for a target that is close to a standard normal.

The normal part of the dynamics is a rotation of position and momentum, and is followed exactly. Only the remainder
kicks. The kicks are computed in float32: any force that depends on the position alone keeps the map reversible and
its volume, so the Metropolis test in float64 makes the sampler exact.
"""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmort.geometry.target import Point, Position, Target
from jaxmort.runtime.compilation import as_key
from jaxmort.runtime.random_bits import normals, random_words, uniforms
from jaxmort.samplers.chains import Info, Kernel, Trace
from jaxmort.samplers.kernels import independence

DIVERGENCE = 1000.0


class State(NamedTuple):
    position: Position
    point: Point
    log_density: Float[Array, ""]


class Noise(NamedTuple):
    """The randomness of one iteration. It is drawn for a whole run at once, which is far cheaper."""

    momentum: Float[Array, " white"]
    angle: Float[Array, ""]
    steps: Int[Array, ""]
    test: Float[Array, ""]
    alone: Float[Array, "candidate+1 alone"]


def _as_count(value: Any) -> Any:
    return np.array(value, np.int32) if isinstance(value, int) else value


def _as_range(value: Any) -> Any:
    return np.array(value, np.float32) if isinstance(value, tuple) else value


class SplitHMC(Kernel):
    """`steps` kicks along a total angle drawn evenly from the range `angles`.

    Only one iteration in `spacing` has kicks. The others are a bare rotation and its test, and need no gradient.
    A kick is scaled down until it moves no hyperparameter's momentum by more than `clip` (Roberts and Tweedie 1996).
    For each iteration a trace's `forces` hold the hyperparameters at its last kick, then the force on the coefficients.
    Numbers become arrays, so that one program serves every tuning.
    """

    target: Target
    steps: Any = eqx.field(converter=_as_count)
    angles: Any = eqx.field(converter=_as_range)
    spacing: Any = eqx.field(converter=_as_count, default=1)
    clip: float | None = None

    vmap_on_cpu: ClassVar[bool] = False

    def on(self, target: Any) -> "SplitHMC":
        """With the same tuning, for another target."""
        return dataclasses.replace(self, target=target)

    def run(self, key: PRNGKeyArray, position: Position, length: int) -> tuple[Position, Trace]:
        # A first move through no angle from "impossible" evaluates the start, so the density is compiled only once.
        noise, keys = self._noise(key, position, length + 1)
        dtype = position.white.dtype
        rough = single_precision(self.target)
        blank = Point(jnp.zeros(self.target.centring.centre.shape, dtype), jnp.zeros(self.target.n_joint, dtype))
        # The state travels as one vector: each separate array would cost its own small kernels, to compile and to run.
        start, unpack = ravel_pytree(State(position, blank, jnp.full((), -jnp.inf, dtype)))

        def iterate(packed: Array, noise: Noise) -> tuple[Array, tuple[Array, Array]]:
            state, gain, kick = self.step(rough, unpack(packed), noise)
            packed = ravel_pytree(state)[0]
            return packed, (jnp.append(packed, gain), kick)

        last, records = jax.lax.scan(iterate, start, noise)
        history, kicks = records
        states = jax.vmap(unpack)(history[1:, :-1])
        gains = history[1:, -1]
        parameters = jax.vmap(self.target.parameters)(keys[1:], states.point, states.position.alone)
        info = Info(jnp.exp(jnp.minimum(gains, 0)), gains < -DIVERGENCE, noise.steps[1:])
        return unpack(last).position, Trace(parameters, info, states.position, kicks[1:])

    def refined(self) -> "SplitHMC":
        return dataclasses.replace(self, steps=3 * int(self.steps))

    def step(self, rough: Target, state: State, noise: Noise) -> tuple[State, Float[Array, ""], Float[Array, " white"]]:
        """One trajectory and its test, then the hyperparameters that are updated alone. Also the test's log ratio.

        `rough` is the target in float32.
        """
        white, momentum, kick = self._trajectory(rough, state.position, noise)
        position = state.position._replace(white=white)
        log_density, point = self.target.evaluate(position)
        gain = log_density - state.log_density + (noise.momentum - momentum) @ (noise.momentum + momentum) / 2
        gain = jnp.where(jnp.isfinite(log_density) & ~jnp.isnan(gain), gain, -jnp.inf)
        new, unpack = ravel_pytree(State(position, point, log_density))
        old, _ = ravel_pytree(state)
        state = unpack(jnp.where(noise.test < gain, new, old))

        alone, change = independence.step(
            partial(self.target.conditional, state.point), state.position.alone, noise.alone
        )
        return State(state.position._replace(alone=alone), state.point, state.log_density + change), gain, kick

    def _trajectory(self, rough: Target, position: Position, noise: Noise) -> tuple[Array, Array, Array]:
        """Rotate, kick, rotate: no gradient is needed at either end."""
        half = noise.angle / jnp.maximum(2 * noise.steps, 1)
        cos = jnp.cos(half)
        sin = jnp.sin(half)
        alone = position.alone.astype(jnp.float32)
        gradient = jax.grad(lambda white: rough.evaluate(Position(white, alone))[0])

        def rotate(white: Array, momentum: Array, cos: Array, sin: Array) -> tuple[Array, Array]:
            return cos * white + sin * momentum, cos * momentum - sin * white

        def advance(done: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            white, momentum, _ = carry
            force = gradient(white.astype(jnp.float32)) + white
            kick = jnp.where(np.arange(len(white)) < self.target.n_joint, white, force).astype(jnp.float32)
            if self.clip:
                force /= jnp.maximum(2 * sin * jnp.abs(force[: self.target.n_joint]).max(initial=0) / self.clip, 1)
            # The half turns after this kick and before the next are made as one.
            last = done == noise.steps - 1
            turn = jnp.where(last, cos, cos**2 - sin**2), jnp.where(last, sin, 2 * sin * cos)
            # 2 sin(half) in place of the step's length makes the kick exact for a constant force.
            return *rotate(white, momentum + 2 * sin * force, *turn), kick

        white, momentum = rotate(jnp.asarray(position.white), noise.momentum, cos, sin)
        return jax.lax.fori_loop(0, noise.steps, advance, (white, momentum, jnp.zeros(len(white), jnp.float32)))

    def _noise(self, key: PRNGKeyArray, position: Position, length: int) -> tuple[Noise, PRNGKeyArray]:
        """The noise, and a key for each iteration, from one call: each further one would be compiled separately."""
        size = len(position.white)
        dtype = position.white.dtype
        shape = (independence.CANDIDATES + 1, len(position.alone))
        bits = random_words(key, length * (size + 4 + shape[0] * shape[1])).reshape(length, -1)
        angle, test, alone = jnp.split(uniforms(bits[:, 2 + size :], dtype), [1, 2], axis=1)
        count = jnp.arange(length, dtype=jnp.int32)
        noise = Noise(
            normals(bits[:, 2 : 2 + size]).astype(dtype),
            (count > 0) * (self.angles[0] + (self.angles[1] - self.angles[0]) * angle[:, 0]),
            jnp.where((count > 0) & (count % self.spacing == 0), self.steps, 0),
            jnp.log(test[:, 0]),
            alone.reshape(length, *shape),
        )
        return noise, as_key(bits[:, :2])


def single_precision(tree: Any) -> Any:
    """The same tree with its floating-point arrays in float32."""
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32) if eqx.is_inexact_array(leaf) else leaf, tree)
