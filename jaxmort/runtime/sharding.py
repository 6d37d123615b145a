"""One function on each device's share of an axis."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxmort.runtime.hardware import arithmetic
from jaxmort.runtime.trees import Packed


def placed(tree: Any, mesh: Mesh, *axis: str) -> Any:
    """A tree's arrays on a mesh, in the current precision: divided along their first axis if named, or copied."""
    # One device holds the whole, and XLA marks its results so. Any other mark would compile each stage once more.
    division = PartitionSpec(*axis) if mesh.size > 1 else PartitionSpec()
    with arithmetic():
        return jax.device_put(Packed(tree), NamedSharding(mesh, division)).unpack()


def over_devices(function: Callable[[Any, Any], Any], mesh: Mesh | None, common: Any, divided: Any) -> Any:
    """`function(common, share)`, with the first axis of all arrays in `divided`, and in the result, over a mesh.

    No empty array crosses the edge of `shard_map`, which crashes on them in JAX 0.11.2. They are made again beyond it.
    """
    if mesh is None or mesh.size == 1:
        return function(common, divided)
    common = Packed(common)
    divided = Packed(divided)
    results: list[Packed] = []

    def on_device(all_common: list[Array | None], shares: list[Array | None]) -> list[Array | None]:
        results[:] = [Packed(function(_refilled(common, all_common, 1), _refilled(divided, shares, 1 / mesh.size)))]
        return _without_empty(results[0])

    axis = PartitionSpec(*mesh.axis_names)
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=(PartitionSpec(), axis), out_specs=axis, check_vma=False)
    arrays = mapped(_without_empty(common), _without_empty(divided))
    return _refilled(results[0], arrays, mesh.size)


def _without_empty(packed: Packed) -> list[Array | None]:
    return [array if array.size else None for array in packed.arrays]


def _refilled(like: Packed, arrays: list[Array | None], factor: float) -> Any:
    """The tree of `like` with these arrays. An empty one is as in `like`, with its first axis times `factor`."""
    packed = copy.copy(like)
    packed.arrays = [
        jnp.zeros((round(factor * old.shape[0]), *old.shape[1:]), old.dtype) if new is None else new
        for old, new in zip(like.arrays, arrays, strict=True)
    ]
    return packed.unpack()
