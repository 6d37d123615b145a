"""The operations that run on every cell, in forms that XLA turns into vector code on a CPU."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_ROOT_HALF = 0x3F3504F3  # the bits of sqrt(1/2) in float32
_ONE = 0x3F800000


@jax.custom_jvp
def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + x), to the last few bits, for 1 + x between 1e-37 and 1e37; NaN elsewhere.

    XLA calls the C library once for each float64 logarithm, which is most of the time of an iteration. Here 1 + x is
    brought near 1 by a power of two, and log(1 + f) = 2 atanh(f / (2 + f)) is summed as a series.
    """
    whole = 1 + x
    exponent = (jax.lax.bitcast_convert_type(whole.astype(jnp.float32), jnp.int32) - _ROOT_HALF) >> 23
    scale = jax.lax.bitcast_convert_type(_ONE - (exponent << 23), jnp.float32).astype(x.dtype)
    near = (scale - 1) + scale * x
    near = jax.lax.select(exponent < 0, scale * whole - 1, near)
    ratio = near / (2 + near)
    square = ratio * ratio
    series: Array | float = 0.0
    for power in range(19 if x.dtype == jnp.float64 else 9, 0, -2):
        series = series * square + 2 / power
    value = ratio * series + math.log(2) * exponent.astype(x.dtype)
    return jax.lax.select((whole > 1e-37) & (whole < 1e37), value, jnp.full_like(x, jnp.nan))


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def outer(by_age: Float[Array, " age"], by_year: Float[Array, " year"]) -> Float[Array, "age year"]:
    """As a dot, so that its gradients are products of a matrix and a vector rather than reductions."""
    return jax.lax.dot_general(by_age, by_year, (((), ()), ((), ())))


def total(cells: Float[Array, "age year"]) -> Float[Array, ""]:
    """The sum of all cells."""
    return jnp.sum(jnp.ones(len(cells), cells.dtype) @ cells)
