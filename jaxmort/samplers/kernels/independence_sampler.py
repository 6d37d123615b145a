"""The independence sampler (Tierney 1994), for a target so close to a standard normal that it needs no gradient.

No proposal depends on the chain, so those of a whole run are evaluated together, and only the choice is sequential.
"""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.geometry.target import Point, Position, Target
from jaxmort.runtime.compilation import as_key
from jaxmort.runtime.random_bits import normals, uniforms
from jaxmort.samplers.chains import Info, Kernel, Trace

SHARE = 0.04
WIDTH = 2.0
"""This share of proposals has its hyperparameters so many times as wide, to cover their tails (Hesterberg 1995)."""
AT_ONCE = 20
"""Proposals whose cells stay in the processor's cache together."""


class Proposals(NamedTuple):
    """With the log of the target's density over a standard normal's, and over the proposal's."""

    white: Float[Array, "*batch white"]
    remainder: Float[Array, "*batch"]
    log_weight: Float[Array, "*batch"]


class IndependenceSampler(Kernel):
    """For a dense target with no hyperparameter that is updated alone. A trace's `positions` hold its `Proposals`.

    A proposal is made, and coloured, in float32. Its density and its test are in float64.
    """

    target: Target

    vmap_on_cpu: ClassVar[bool] = False

    def __init__(self, target: Any) -> None:
        self.target = eqx.tree_at(lambda each: each.root, target, target.root.astype(np.float32))

    def run(self, key: PRNGKeyArray, position: Position, length: int) -> tuple[Position, Trace]:
        size = len(position.white)
        n = self.target.n_joint
        dtype = position.white.dtype
        lots = math.ceil((length + 1) / AT_ONCE)
        count = lots * math.ceil((length + 1) / lots)
        bits = jax.random.bits(key, (count * (size + 4),), jnp.uint32).reshape(count, -1)
        coin, test = uniforms(bits[:, 2:4], dtype).T
        white = normals(bits[:, 4:]) * jnp.where((coin[:, None] < SHARE) & (np.arange(size) < n), np.float32(WIDTH), 1)
        # The chain's own position takes the first place.
        white = jnp.where(np.arange(count)[:, None] == 0, position.white.astype(np.float32), white)

        def evaluate(white: Array) -> tuple[Array, Array, Array, Point]:
            squares = white.astype(dtype) ** 2 @ np.stack([np.ones(size, dtype), np.arange(size) < n], axis=1) / 2
            # The proposal passes through, or XLA would make its variates again for each use outside the loop.
            return white, squares, *self.target.evaluate(Position(white, position.alone))

        found = jax.lax.map(jax.vmap(evaluate), white.reshape(lots, -1, size))
        white, squares, densities, points = jax.tree.map(lambda each: each.reshape(count, *each.shape[2:]), found)
        remainders = jnp.where(jnp.isfinite(densities), densities + squares[:, 0], -jnp.inf)
        wide = math.log(SHARE / WIDTH**n) + squares[:, 1] * (1 - WIDTH**-2)
        weights = remainders - jnp.logaddexp(math.log(1 - SHARE), wide)

        def choose(held: Array, proposal: tuple[Array, Array]) -> tuple[Array, Any]:
            gain = weights[proposal[0]] - weights[held]
            held = jnp.where(proposal[1] < gain, proposal[0], held)
            return held, (held, gain)

        used = slice(1, length + 1)
        places = jnp.arange(count, dtype=np.int32)
        last, (held, gains) = jax.lax.scan(choose, places[0], (places[used], jnp.log(test[used])))
        parameters = jax.vmap(self.target.parameters, (0, 0, None))(
            as_key(bits[used, :2]), jax.tree.map(lambda values: values[held], points), position.alone
        )
        accepted = jnp.where(jnp.isnan(gains), 0, jnp.exp(jnp.minimum(gains, 0)))
        info = Info(accepted, jnp.zeros(length, bool), jnp.ones(length, np.int32))
        proposals = Proposals(white[used], remainders[used], weights[used])
        return position._replace(white=white[last].astype(dtype)), Trace(parameters, info, proposals)
