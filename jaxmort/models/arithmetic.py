"""The operations that run on every cell, in forms that XLA turns into vector code on a CPU."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_ONE = 0x3F800000  # the bits of 1 in float32
_WIDEST = 0.2
"""The largest argument of the series for atanh."""


def _economised(taylor: Float[np.ndarray, " term"], domain: tuple[float, float], terms: int) -> list[float]:
    """A Taylor series with fewer terms, and the same first one (Lanczos 1956)."""
    short = (
        np.polynomial.Polynomial(taylor[1:]).convert(kind=np.polynomial.Chebyshev, domain=domain).truncate(terms - 1)
    )
    return [float(taylor[0]), *map(float, short.convert(kind=np.polynomial.Polynomial).coef)]


_SERIES = {size: _economised(2 / np.arange(1, 41, 2), (0, _WIDEST**2), size) for size in (4, 8)}
"""Of 2 atanh(x) / x in x^2, by the bytes of a number."""


@jax.custom_jvp
def log_growth(gain: Float[Array, "*shape"], base: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """log(1 + gain / base), to the last few bits, if base and base + gain lie between 1e-37 and 1e37; NaN if not.

    The sum is brought near the base by a power of two, and log(a / b) = 2 atanh((a - b) / (a + b)) is summed as a
    series. XLA would call the C library once for each float64 logarithm: with `jnp.log1p`, the whole command
    `jaxmort fit --model lee-carter --draws 10000` takes 22% more processor time on 111 ages x 56 years.
    """
    whole = base + gain
    of_whole, of_base = (jax.lax.bitcast_convert_type(each.astype(jnp.float32), jnp.int32) for each in (whole, base))
    exponent = (of_whole - of_base + (1 << 22)) >> 23
    scaled = whole * jax.lax.bitcast_convert_type(_ONE - (exponent << 23), jnp.float32).astype(gain.dtype)
    above = jax.lax.select(exponent == 0, gain, scaled - base)
    below = scaled + base
    above = jax.lax.select((whole > 1e-37) & (whole < 1e37), above, jnp.full_like(above, jnp.nan))
    # XLA ends a kernel at the division. The exponent passes through it, or the next kernel would work it out again.
    both = (above + exponent.astype(gain.dtype) * below) / below
    exponent = jnp.round(both)
    ratio = both - exponent
    return ratio * _polynomial(_SERIES[gain.dtype.itemsize], ratio * ratio) + math.log(2) * exponent


log_growth.defjvps(
    lambda tangent, _, gain, base: tangent / (base + gain),
    lambda tangent, _, gain, base: -tangent * gain / (base * (base + gain)),
)


def _polynomial(coefficients: list[Any], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Summed in pairs (Estrin 1960): by Horner's rule each product would wait for the last."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        coefficients = [*(low + high * x for low, high in pairs), *coefficients[len(coefficients) // 2 * 2 :]]
        x = x * x
    return coefficients[0]


def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + x)."""
    return log_growth(x, jnp.ones((), x.dtype))


@jax.custom_jvp
def outer(by_age: Float[Array, " age"], by_year: Float[Array, " year"]) -> Float[Array, "age year"]:
    """A plain product, which fuses with the likelihood into vector code also under `vmap`.

    Its derivative is written as a dot, so that gradients are products of a matrix and a vector rather than reductions.
    """
    return by_age[:, None] * by_year


_OUTER = (((), ()), ((), ()))
outer.defjvps(
    lambda tangent, _, by_age, by_year: jax.lax.dot_general(tangent, by_year, _OUTER),
    lambda tangent, _, by_age, by_year: jax.lax.dot_general(by_age, tangent, _OUTER),
)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def toeplitz(series: Float[Array, " cohort"], shape: tuple[int, int]) -> Float[Array, "age year"]:
    """The series along the diagonals, from the lower left corner."""
    starts = np.arange(shape[0], dtype=np.int32)[::-1, None]
    axes = jax.lax.GatherDimensionNumbers((1,), (), (0,))
    return jax.lax.gather(series, starts, axes, shape[1:], mode="promise_in_bounds")


@toeplitz.defjvp
def _toeplitz_jvp(shape: tuple[int, int], primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Written so that the gradient is `diagonal_sums`. That of a gather is a scatter, which is slow."""
    (series,) = primals
    n_years = shape[1]

    def diagonal_sums(cells: Float[Array, "age year"]) -> Float[Array, " cohort"]:
        # Rows one shorter than they were shift by one each time.
        rows = jnp.pad(cells[::-1].T, ((0, 0), (0, len(series) + 1 - shape[0]))).ravel()[: n_years * len(series)]
        return jnp.ones(n_years, cells.dtype) @ rows.reshape(n_years, -1)

    transposed = jax.linear_transpose(diagonal_sums, jax.ShapeDtypeStruct(shape, series.dtype))
    return toeplitz(series, shape), transposed(*tangents)[0]


def total(cells: Float[Array, "age year"]) -> Float[Array, ""]:
    """The sum of all cells."""
    return jnp.sum(cells @ jnp.ones(cells.shape[-1], cells.dtype))
