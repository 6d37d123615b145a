"""Random bits in bulk: the very ones of `jax.random.bits`, by Threefry-2x32 (Salmon et al. 2011).

On a CPU, JAX runs the rounds as a loop over whole arrays. Written out, they are one kernel, and four times as fast.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
PARITY = np.uint32(0x1BD11BDA)


def random_words(key: PRNGKeyArray, count: int) -> UInt32[Array, " count"]:
    """Independent random words."""
    material = jax.random.key_data(key)
    if len(material) != 2:
        return jax.random.bits(key, (count,), jnp.uint32)
    return _threefry(material, count)


def uniforms(words: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """Strictly between 0 and 1."""
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((words >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept


def normals(words: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """In float32, since float64 would call the C library for each. They reach 5.3, which one in ten million passes."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms(words, np.float32) - 1)


@jax.jit(static_argnums=1)
def _threefry(material: UInt32[Array, "2"], count: int) -> UInt32[Array, " count"]:
    add = jax.lax.add
    xor = jax.lax.bitwise_xor
    keys = (*material, material[0] ^ material[1] ^ PARITY)
    left = jnp.broadcast_to(keys[0], count)
    right = add(jax.lax.iota(np.uint32, count), keys[1])
    for done in range(1, 21):
        left = add(left, right)
        turn = np.uint32(ROTATIONS[(done - 1) % 8])
        right = xor(left, xor(jax.lax.shift_left(right, turn), jax.lax.shift_right_logical(right, 32 - turn)))
        if done % 4 == 0:
            left = add(left, keys[done // 4 % 3])
            right = add(right, keys[(done // 4 + 1) % 3] + np.uint32(done // 4))
    return xor(left, right)
