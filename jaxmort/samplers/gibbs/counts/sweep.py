"""The kernel: a fixed order of steps, each of which leaves the posterior invariant."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmort.samplers.chains import Info, Kernel, Trace
from jaxmort.samplers.gibbs.counts.conditionals import Conditionals, CountState

Normals = Float[Array, " normal"]
LogUniforms = Float[Array, " test"]
Moved = tuple[CountState, Bool[Array, " test"]]
"""The new state, and which proposals were accepted."""


class Step(eqx.Module):
    """One update. It is handed its random numbers: `normals` standard normals, and the logs of `tests` uniforms."""

    normals: int = eqx.field(default=1, kw_only=True)
    tests: int = eqx.field(default=1, kw_only=True)

    def prepare(self, normals: Float[Array, "iteration normal"]) -> Float[Array, "iteration value"]:
        """Whatever can be done to the normals of many iterations at once."""
        return normals

    @abc.abstractmethod
    def __call__(
        self, given: Conditionals, state: CountState, normals: Normals, log_uniforms: LogUniforms
    ) -> Moved: ...


class MetropolisWalk(Step):
    """Random-walk Metropolis, with one proposal variance for each test."""

    variances: Float[Array | np.ndarray, " test"] = eqx.field(kw_only=True)

    def prepare(self, normals: Float[Array, "iteration normal"]) -> Float[Array, "iteration value"]:
        return normals * jnp.sqrt(self.variances)


class SweepState(NamedTuple):
    """Where a chain is, and the share of each step's proposals that its last run accepted."""

    state: CountState
    accepted: tuple[Float[Array | np.ndarray, " test"], ...]


class Sweep(Kernel):
    """An iteration takes each step once. Its acceptance rate is the mean over the pure random-walk steps."""

    given: Conditionals
    steps: tuple[Step, ...]

    def run(self, key: PRNGKeyArray, position: SweepState, length: int) -> tuple[SweepState, Trace]:
        flat, unpack = ravel_pytree(position.state.parameters)

        def iterate(now: SweepState, noise: list[tuple[Array, Array]]) -> tuple[SweepState, Array]:
            state = now.state
            counts = []
            rates = []
            for step, count, numbers in zip(self.steps, now.accepted, noise, strict=True):
                state, accepted = step(self.given, state, *numbers)
                counts.append(count + accepted)
                rates += [jnp.mean(accepted, dtype=flat.dtype)] if isinstance(step, MetropolisWalk) else []
            record = jnp.append(ravel_pytree(state.parameters)[0], sum(rates) / len(rates))
            return SweepState(state, tuple(counts)), record

        start = SweepState(position.state, tuple(map(jnp.zeros_like, position.accepted)))
        last, history = jax.lax.scan(iterate, start, self._noise(key, length, flat.dtype))
        info = Info(history[:, -1], jnp.zeros(length, bool), jnp.zeros(length, jnp.int32))
        shares = tuple(count / length for count in last.accepted)
        return SweepState(last.state, shares), Trace(jax.vmap(unpack)(history[:, :-1]), info)

    def _noise(self, key: PRNGKeyArray, length: int, dtype: np.dtype) -> list[tuple[Array, Array]]:
        """The numbers of every step of a run, from one flat call. In float32 they cost a third as much."""
        sizes = [length * size for step in self.steps for size in (step.normals, step.tests)]
        bits = jax.random.bits(key, (sum(sizes),), jnp.uint32)
        pieces = jnp.split(((bits >> 9).astype(jnp.float32) + 0.5) / 2**23, np.cumsum(sizes)[:-1])
        noise = []
        for step, first, second in zip(self.steps, pieces[::2], pieces[1::2], strict=True):
            normals = (math.sqrt(2) * jax.lax.erf_inv(2 * first - 1)).astype(dtype).reshape(length, step.normals)
            noise.append((step.prepare(normals), jnp.log(second).astype(dtype).reshape(length, step.tests)))
        return noise
