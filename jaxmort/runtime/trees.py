"""Trees whose leaves are arrays and constants, such as a model, where JAX takes only arrays."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Generic, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def is_array(leaf: Any) -> bool:
    """Whether a leaf is an input of a program, rather than built in."""
    return isinstance(leaf, (np.ndarray, np.generic, jax.Array))


@dataclass(frozen=True)
class Skeleton:
    """A tree without its arrays, whose places among the `constants` hold None."""

    structure: Any
    constants: tuple[Any, ...]

    def filled(self, arrays: Iterable[Any]) -> Any:
        supply = iter(arrays)
        return jax.tree.unflatten(self.structure, [next(supply) if each is None else each for each in self.constants])

    def __reduce__(self) -> tuple[Any, ...]:
        """As a tree: the structure of an Equinox module holds a sentinel that would not survive pickling."""
        return _skeleton_of, (self.filled(itertools.repeat(np.zeros(0))),)


def _skeleton_of(tree: Any) -> Skeleton:
    return Packed(tree).skeleton


@jax.tree_util.register_pytree_node_class
class Packed(Generic[Tree]):
    """A tree whose arrays are the only leaves. The rest is its `skeleton`, which JAX treats as structure."""

    def __init__(self, tree: Tree) -> None:
        leaves, structure = jax.tree.flatten(tree)
        self.arrays = [leaf for leaf in leaves if is_array(leaf)]
        self.skeleton = Skeleton(structure, tuple(None if is_array(leaf) else leaf for leaf in leaves))

    def unpack(self) -> Tree:
        return self.skeleton.filled(self.arrays)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.arrays, self.skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: Any, arrays: Sequence[Any]) -> Self:
        packed = object.__new__(cls)
        packed.arrays = list(arrays)
        packed.skeleton = skeleton
        return packed


@dataclass_transform(frozen_default=True, eq_default=False)
class ArrayTree:
    """The base of frozen dataclasses that flatten as `Packed` does, so that plain `jit` and `vmap` take them."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)
        jax.tree_util.register_pytree_node_class(cls)

    @cached_property
    def _packed(self) -> Packed[tuple[Any, ...]]:
        return Packed(tuple(getattr(self, field.name) for field in fields(self)))  # type: ignore[arg-type]

    def tree_flatten(self) -> tuple[list[Any], Any]:
        """The constants' types are structure too, since 1 equals 1.0."""
        skeleton = self._packed.skeleton
        return self._packed.arrays, (skeleton, tuple(map(type, skeleton.constants)))

    @classmethod
    def tree_unflatten(cls, structure: Any, arrays: Sequence[Any]) -> Self:
        """It keeps the leaves that it is given, because JAX also passes placeholders that are no arrays."""
        packed: Packed[tuple[Any, ...]] = Packed.tree_unflatten(structure[0], arrays)
        tree = cls(*packed.unpack())
        vars(tree)["_packed"] = packed
        return tree


def map_arrays(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """`jax.tree.map` over the arrays alone. The constants are those of the first tree."""
    return jax.tree.map(lambda *leaves: function(*leaves) if is_array(leaves[0]) else leaves[0], tree, *others)


def stack(trees: Sequence[Tree]) -> Tree:
    """On the host, trees that differ only in their arrays as one, whose arrays have a new first axis."""
    return map_arrays(lambda *arrays: np.stack(arrays), *trees)


def shape_of(tree: Any) -> Hashable:
    """What two trees must have in common to be stacked."""
    arrays, structure = jax.tree.flatten(Packed(tree))
    return structure, tuple((array.shape, array.dtype) for array in arrays)


def member_of(stacked: Tree, place: Any) -> Tree:
    """One of the trees that were stacked, or with an array of places some of them."""
    return map_arrays(lambda array: array[place, ...], stacked)


def fetched(tree: Tree) -> Tree:
    """With NumPy's arrays."""
    return jax.device_get(Packed(tree)).unpack()


def select(test: Any, yes: Tree, no: Tree) -> Tree:
    """Inside a program, one of two trees of one structure."""
    return map_arrays(lambda first, second: first if first is second else jnp.where(test, first, second), yes, no)


def blank(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Zeros in the shape of a result, from which a loop can start. A jitted function is traced only once."""
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function, *arguments))
