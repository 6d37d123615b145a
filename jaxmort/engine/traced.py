"""A sampler's warm-up and run inside one program. `driver` takes the same steps, a block at a launch."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxmort.runtime.trees import Packed, map_arrays, shape_of
from jaxmort.samplers.chains import BLOCK, Kernel, Trace, advance
from jaxmort.samplers.pilots import ChainState, Pilot


def warm_up(key: PRNGKeyArray, state: ChainState, pilots: Sequence[Pilot]) -> ChainState:
    """Neighbouring pilots that differ only in their arrays are one loop, with one copy of the kernel."""
    packed = Packed(state)
    for number, (_, group) in enumerate(itertools.groupby(pilots, shape_of)):
        alike = list(group)
        stacked = Packed(map_arrays(lambda *arrays: jnp.stack(arrays), *alike))
        keys = jax.random.split(jax.random.fold_in(key, number), len(alike))
        packed, _ = jax.lax.scan(_take_pilot, packed, (stacked, keys))
    return packed.unpack()


def run(key: PRNGKeyArray, kernel: Kernel, position: Any, draws: int, thin: int) -> Trace:
    """So many draws of the parameters, one from every `thin` iterations. It holds only a block of the others."""
    # Of every `thin` blocks, draw j comes from block `sources[j]`, where it is iteration `places[j]`.
    sources, places = np.divmod(thin * np.arange(1, BLOCK + 1) - 1, BLOCK)

    def block(position: Any, key: PRNGKeyArray) -> tuple[Any, Trace]:
        position, trace = _advance(key, kernel, position)
        return position, Trace(trace.parameters, trace.info)

    def thinned_block(position: Any, key: PRNGKeyArray) -> tuple[Any, Trace]:
        def step(number: Int[Array, ""], carry: tuple[Any, Trace]) -> tuple[Any, Trace]:
            def taken(new: Array, old: Array) -> Array:
                return jnp.where((sources == number).reshape(BLOCK, *[1] * (new.ndim - 2)), new[:, places], old)

            position, trace = block(carry[0], jax.random.fold_in(key, number))
            return position, jax.tree.map(taken, trace, carry[1])

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, position, key)[1])
        return jax.lax.fori_loop(0, thin, step, (position, empty))

    keys = jax.random.split(key, math.ceil(draws / BLOCK))
    _, blocks = jax.lax.scan(block if thin == 1 else thinned_block, position, keys)
    return _end_to_end(blocks).select(slice(draws))


def _take_pilot(
    packed: Packed[ChainState], given: tuple[Packed[Pilot], PRNGKeyArray]
) -> tuple[Packed[ChainState], None]:
    pilot = given[0].unpack()

    def piloted(carry: tuple[Packed[ChainState], PRNGKeyArray]) -> tuple[Packed[ChainState], PRNGKeyArray]:
        state = carry[0].unpack()
        key, following = jax.random.split(carry[1])

        def block(position: Any, key: PRNGKeyArray) -> tuple[Any, Trace]:
            position, trace = _advance(key, state.kernel, position)
            return position, trace if pilot.parameters else trace._replace(parameters={})

        position, blocks = jax.lax.scan(block, state.position, jax.random.split(key, pilot.blocks))
        if pilot.update is None:
            return Packed(state._replace(position=position)), following
        return Packed(pilot.update(state, position, _end_to_end(blocks), pilot.settings)), following

    if pilot.enter:
        packed = Packed(pilot.enter(packed.unpack(), pilot.settings))
    if pilot.repeated:
        packed, _ = jax.lax.while_loop(lambda carry: ~carry[0].unpack().settled, piloted, (packed, given[1]))
    elif pilot.blocks:
        packed, _ = piloted((packed, given[1]))
    return packed, None


def _advance(key: PRNGKeyArray, kernel: Kernel, position: Any) -> tuple[Any, Trace]:
    chains = len(jax.tree.leaves(position)[0])
    return advance(kernel, jax.random.bits(key, (chains, 2), jnp.uint32), position)


def _end_to_end(blocks: Trace) -> Trace:
    """From (block, chain, iteration, ...) to (chain, iteration, ...)."""

    def joined(values: Array) -> Array:
        count, chains, length, *shape = values.shape
        return values.swapaxes(0, 1).reshape(chains, count * length, *shape)

    return jax.tree.map(joined, blocks)
