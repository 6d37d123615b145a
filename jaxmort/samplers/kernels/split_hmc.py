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
from jaxmort.runtime.random_bits import normals, uniforms
from jaxmort.samplers.chains import BLOCK, Info, Kernel, Trace
from jaxmort.samplers.kernels import independence

DIVERGENCE = 1000.0
"""The error in the energy that marks a divergent transition, as in Stan."""
IN_BULK = 20_000
"""Up to so many coordinates, a block's noise is drawn and its parameters are named all at once, which saves many small
kernels. With more, holding every iteration's state would take gigabytes."""


class SplitHMCState(NamedTuple):
    position: Position
    point: Point
    log_density: Float[Array, ""]


class IterationNoise(NamedTuple):
    """The randomness of one iteration."""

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

    With h = angle / (2 steps) and the force f(x) = grad log p(x) + x, a step rotates (x, momentum) by h, adds
    2 sin(h) f(x) to the momentum, which is the kick, and rotates by h again.

    Only one iteration in `spacing` has kicks. The others are a bare rotation and its test, and need no gradient.
    A kick is scaled down until it moves no hyperparameter's momentum by more than `clip` (Roberts and Tweedie 1996).
    For each iteration a trace's `forces` hold the hyperparameters at its last kick, then the force on the coefficients.
    They and its `positions` cover the coordinates that the target adapts.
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

    @property
    def launch_length(self) -> int:
        return BLOCK if self.target.centre.shape[-1] <= IN_BULK else BLOCK // 5

    def run(self, key: PRNGKeyArray, position: Position, length: int) -> tuple[Position, Trace]:
        dtype = position.white.dtype
        in_float32 = single_precision(self.target)
        blank = Point(jnp.zeros(self.target.centring.centre.shape, dtype), jnp.zeros(self.target.n_joint, dtype))
        # The state travels as one vector: each separate array would cost its own small kernels, to compile and to run.
        start, unpack = ravel_pytree(SplitHMCState(position, blank, jnp.full((), -jnp.inf, dtype)))
        # Iteration 0 moves through no angle from "impossible". That evaluates the start with the one compiled density.
        numbers = jnp.arange(length + 1, dtype=jnp.int32)
        adapted = self.target.n_adapted

        def iterate(packed: Array, noise: IterationNoise) -> tuple[Array, tuple[Array, Array]]:
            state, log_ratio, force = self.step(in_float32, unpack(packed), noise)
            packed = ravel_pytree(state)[0]
            return packed, (jnp.append(packed, log_ratio), force[:adapted])

        def record(outcome: Array, force: Array, steps: Array, key: PRNGKeyArray) -> Trace:
            (white, alone), point, _ = unpack(outcome[:-1])
            parameters = self.target.parameters(key, point, alone)
            log_ratio = outcome[-1]
            info = Info(jnp.exp(jnp.minimum(log_ratio, 0)), log_ratio < -DIVERGENCE, steps)
            return Trace(parameters, info, Position(white[:adapted], alone), force)

        def iterate_and_record(packed: Array, number: Array) -> tuple[Array, Trace]:
            drawn = self._noise(jax.random.fold_in(key, number), position, number[None])
            noise, own_key = jax.tree.map(lambda each: each[0], drawn)
            packed, result = iterate(packed, noise)
            return packed, record(*result, noise.steps, own_key)

        if len(position.white) > IN_BULK:
            last, trace = jax.lax.scan(iterate_and_record, start, numbers)
            return unpack(last).position, jax.tree.map(lambda values: values[1:], trace)
        noise, keys = self._noise(key, position, numbers)
        last, results = jax.lax.scan(iterate, start, noise)
        after_start = jax.tree.map(lambda values: values[1:], (*results, noise.steps, keys))
        return unpack(last).position, jax.vmap(record)(*after_start)

    def refined(self) -> "SplitHMC":
        return dataclasses.replace(self, steps=3 * int(self.steps), spacing=1)

    def step(
        self, in_float32: Target, state: SplitHMCState, noise: IterationNoise
    ) -> tuple[SplitHMCState, Float[Array, ""], Float[Array, " white"]]:
        """One trajectory and its test, then the hyperparameters that are updated alone. Also the test's log ratio."""
        white, momentum, recorded = self._trajectory(in_float32, state.position, noise)
        position = state.position._replace(white=white)
        log_density, point = self.target.evaluate(position)
        log_ratio = log_density - state.log_density + (noise.momentum - momentum) @ (noise.momentum + momentum) / 2
        log_ratio = jnp.where(jnp.isfinite(log_density) & ~jnp.isnan(log_ratio), log_ratio, -jnp.inf)
        new, unpack = ravel_pytree(SplitHMCState(position, point, log_density))
        old, _ = ravel_pytree(state)
        state = unpack(jnp.where(noise.test < log_ratio, new, old))

        alone, change = independence.step(
            partial(self.target.conditional, state.point), state.position.alone, noise.alone
        )
        return (
            SplitHMCState(state.position._replace(alone=alone), state.point, state.log_density + change),
            log_ratio,
            recorded,
        )

    def _trajectory(self, in_float32: Target, position: Position, noise: IterationNoise) -> tuple[Array, Array, Array]:
        """Rotate, kick, rotate: no gradient is needed at either end."""
        half = noise.angle / jnp.maximum(2 * noise.steps, 1)
        cos = jnp.cos(half)
        sin = jnp.sin(half)
        alone = position.alone.astype(jnp.float32)
        gradient = jax.grad(lambda white: in_float32.evaluate(Position(white, alone))[0])

        def rotate(white: Array, momentum: Array, cos: Array, sin: Array) -> tuple[Array, Array]:
            return cos * white + sin * momentum, cos * momentum - sin * white

        def advance(done: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            white, momentum, _ = carry
            force = gradient(white.astype(jnp.float32)) + white
            # For the warm-up, which regresses the coefficients' forces on the hyperparameters' positions.
            recorded = jnp.where(np.arange(len(white)) < self.target.n_joint, white, force).astype(jnp.float32)
            if self.clip:
                force /= jnp.maximum(2 * sin * jnp.abs(force[: self.target.n_joint]).max(initial=0) / self.clip, 1)
            # The half turns after this kick and before the next are made as one.
            last = done == noise.steps - 1
            turn = jnp.where(last, cos, cos**2 - sin**2), jnp.where(last, sin, 2 * sin * cos)
            # 2 sin(half) in place of the step's length makes the kick exact for a constant force.
            return *rotate(white, momentum + 2 * sin * force, *turn), recorded

        white, momentum = rotate(jnp.asarray(position.white), noise.momentum, cos, sin)
        return jax.lax.fori_loop(0, noise.steps, advance, (white, momentum, jnp.zeros(len(white), jnp.float32)))

    def _noise(
        self, key: PRNGKeyArray, position: Position, numbers: Int[Array, " iteration"]
    ) -> tuple[IterationNoise, PRNGKeyArray]:
        """The noise, and a key for each iteration, from one call: each further one would be compiled separately."""
        length = len(numbers)
        size = len(position.white)
        dtype = position.white.dtype
        shape = (independence.CANDIDATES + 1, len(position.alone))
        bits = jax.random.bits(key, (length * (size + 4 + shape[0] * shape[1]),), jnp.uint32).reshape(length, -1)
        angle, test, alone = jnp.split(uniforms(bits[:, 2 + size :], dtype), [1, 2], axis=1)
        noise = IterationNoise(
            normals(bits[:, 2 : 2 + size]).astype(dtype),
            (numbers > 0) * (self.angles[0] + (self.angles[1] - self.angles[0]) * angle[:, 0]),
            jnp.where((numbers > 0) & (numbers % self.spacing == 0), self.steps, 0),
            jnp.log(test[:, 0]),
            alone.reshape(length, *shape),
        )
        return noise, as_key(bits[:, :2])


def single_precision(tree: Any) -> Any:
    """The same tree with its floating-point arrays in float32."""
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32) if eqx.is_inexact_array(leaf) else leaf, tree)
