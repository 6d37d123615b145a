"""Where the effects of a pooled group lie in a vector, and which of them each member has.

Members are padded to `blocks` x `slots`. A block holds those with one level of the largest key, as a district holds
two sexes. Its own effects meet other blocks only through the common ones, so the curvature is a block-arrow matrix.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Layout(NamedTuple):
    """Each effect has independent copies: `own` says how many in each block, 1 or one for each slot.

    Any other is common to the blocks, and a member has the sum of its copies under `weights`; a shared effect has one
    copy, and no entry. Where the whole group is one block, its own effects have weights too.

    A vector holds each block's own effects in turn, and then the common ones.
    """

    blocks: int
    slots: int
    own: dict[str, int]
    weights: dict[str, Float[Array | np.ndarray, "member copy"]]

    def copies(self, name: str) -> int:
        """In one block, or in all for a common effect."""
        if self.own.get(name):
            return self.own[name]
        return self.weights[name].shape[1] if name in self.weights else 1

    def count(self, name: str) -> int:
        """The copies in all blocks together."""
        return self.copies(name) * (self.blocks if name in self.own else 1)

    def spans(self, sizes: Mapping[str, int]) -> tuple[dict[str, slice], int, int]:
        """Each effect's place in its block or among the common entries, and the lengths of those two."""
        spans = {}
        block_length = 0
        common_length = 0
        for name, size in sizes.items():
            length = self.copies(name) * size
            if name in self.own:
                spans[name] = slice(block_length, block_length + length)
                block_length += length
            else:
                spans[name] = slice(common_length, common_length + length)
                common_length += length
        return spans, block_length, common_length

    def split(self, vector: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
        """The effects, each with a first axis of all its copies."""
        spans, width, _ = self.spans({name: math.prod(shape) for name, shape in shapes.items()})
        own = vector[: self.blocks * width].reshape(self.blocks, width)
        common = vector[self.blocks * width :]
        return {
            name: (own[:, span] if name in self.own else common[span]).reshape(-1, *shapes[name])
            for name, span in spans.items()
        }

    def join(self, effects: Mapping[str, Array]) -> Float[Array, " entry"]:
        """The inverse of `split`."""
        own = [values.reshape(self.blocks, -1) for name, values in effects.items() if name in self.own]
        common = [values.ravel() for name, values in effects.items() if name not in self.own]
        return jnp.concatenate([jnp.hstack(own).ravel(), *common] if own else common)

    def spread(self, name: str, values: Any) -> Any:
        """From a first axis of copies to one of members; of length 1 for a shared effect."""
        if name in self.weights:
            return (self.weights[name] @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        return values.repeat(self.slots // self.own[name], axis=0) if name in self.own else values
