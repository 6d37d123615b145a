"""A sampler of NumPyro or BlackJAX. Arguments: the problem's file, and that of the result.

On an accelerator it is mapped over series and chains by `jax.vmap`. On a CPU each core takes a share of the chains, and
runs those of NUTS one after another, so that none waits for another's tree.
"""

# ruff: noqa: E402 (JAX is configured before BlackJAX's import starts it)

import jax
from loky import cpu_count

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", cpu_count())

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray

from contenders import posterior
from contenders.jax_samplers import SAMPLERS, Run, Sampler
from contenders.problem import Problem, Result, Series, Timer, load, save

JITTER = 0.3
"""The standard deviation of the chains' starts in z."""


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `jax.vmap`, by a loop."""
    return lambda *arguments: jax.lax.map(lambda each: function(*each), arguments)


def stacked(all_series: list[Series]) -> tuple[Series, Series]:
    """The arrays of all series, and the axis of each for `jax.vmap`. Those that are the same in all are held once."""
    most = max(len(series["distinct"]) for series in all_series)
    padded = [posterior.with_room(series, most) for series in all_series]

    def is_shared(first: np.ndarray, *others: np.ndarray) -> bool:
        return all(np.array_equal(first, other) for other in others)

    arrays = jax.tree.map(lambda *each: each[0] if is_shared(*each) else np.stack(each), *padded)
    return arrays, jax.tree.map(lambda *each: None if is_shared(*each) else 0, *padded)


def sample(problem: Problem) -> Result:
    peer = problem.peer
    count = len(problem.series)
    devices = jax.devices(problem.device)[: math.gcd(peer.chains, problem.cores) if problem.device == "cpu" else 1]
    is_lone = problem.device == "cpu" and count == 1
    arrays, axes = stacked(problem.series)

    def sampler_of(series: Series) -> Sampler:
        log_density = partial(posterior.log_density, jnp, gammaln, series=series, form=peer.form)
        return SAMPLERS[peer.sampler](log_density, peer, in_turn if is_lone else jax.vmap)

    def warm_up(series: Series, key: PRNGKeyArray) -> Any:
        for_start, for_warm_up = jax.random.split(key)
        positions = JITTER * jax.random.normal(for_start, (peer.chains // len(devices), posterior.size_of(series)))
        return sampler_of(series).warm_up(for_warm_up, positions)

    def run(series: Series, key: PRNGKeyArray, warmed: Any) -> Run:
        return sampler_of(series).run(key, warmed)

    def compiled(stage: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        """For arguments whose axes are (device, series, ...), after the arrays of the series."""

        def on_device(arrays: Series, *own: Any) -> Any:
            if is_lone:
                return in_turn(partial(stage, arrays))(*own)
            return jax.vmap(stage, (axes, *[0] * len(own)))(arrays, *own)

        return jax.pmap(on_device, devices=devices).lower(*arguments).compile()

    copies = jax.tree.map(lambda array: np.broadcast_to(array, (len(devices), *array.shape)), arrays)
    copies = jax.pmap(lambda copy: copy, devices=devices)(copies)
    keys = np.random.default_rng(1).integers(2**32, size=(2, len(devices), count, 2), dtype=np.uint32)
    with Timer() as compiling_warm_up:
        program = compiled(warm_up, copies, keys[0])
    with Timer() as warming:
        warmed = jax.block_until_ready(program(copies, keys[0]))
    with Timer() as compiling_run:
        program = compiled(run, copies, keys[1], warmed)
    with Timer() as sampling:
        positions, gradients = jax.block_until_ready(program(copies, keys[1], warmed))

    positions = np.asarray(positions).swapaxes(0, 1).reshape(count, peer.chains, peer.draws, -1)
    name = jax.vmap(partial(posterior.parameters, jnp, form=peer.form), (0, None))
    named = jax.jit(jax.vmap(jax.vmap(name, (0, None)), (0, axes)))(positions, arrays)
    return Result(
        jax.device_get(named),
        warming.seconds,
        sampling.seconds,
        compiling_warm_up.seconds + compiling_run.seconds,
        sampling.finished,
        float(np.sum(np.asarray(gradients))),
        warming.cpu + sampling.cpu,
    )


if __name__ == "__main__":
    given = load(sys.argv[1])
    jax.config.update("jax_default_device", jax.devices(given.device)[0])
    save(sample(given), sys.argv[2])
