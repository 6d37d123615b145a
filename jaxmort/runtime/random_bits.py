"""Variates from the words of `jax.random.bits`.

Each call of `jax.random` in a program is compiled separately, so a kernel draws all its words at once and divides them.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32


def uniforms(words: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """Strictly between 0 and 1."""
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((words >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept


def normals(words: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """In float32, since float64 would call the C library for each. They reach 5.3, which one in ten million passes."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms(words, np.float32) - 1)
