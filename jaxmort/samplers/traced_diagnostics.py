"""The diagnostics of `diagnostics` inside a program, so that draws are judged where they lie.

The formulas are the same functions. What differs is how draws are ranked and correlated: on a CPU, NumPy sorts many
times as fast as XLA, so draws that are on the host stay with it.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.samplers.diagnostics import (
    ParameterDiagnostics,
    geyer,
    quantiles_of_half_ranks,
    scale_reduction,
    tail_limits,
)

AT_ONCE = 128
"""Parameters. Each takes some twenty times the memory of its draws."""


def diagnose(
    draws: Mapping[str, Float[Array, "chain draw *shape"]], fixed: Mapping[str, Any], superchains: int = 0
) -> dict[str, ParameterDiagnostics]:
    """The diagnostics of every parameter. A value that never moved or is not finite fails, unless it is `fixed`."""
    # About its first draw, a value keeps in float32 the order that it has in float64.
    rows = [(each - each[0, 0]).astype(jnp.float32).reshape(*each.shape[:2], -1) for each in draws.values()]
    values = jnp.moveaxis(jnp.concatenate(rows, axis=2), 2, 0)
    count = len(values)
    size = math.ceil(count / math.ceil(count / AT_ONCE))
    lots = jnp.pad(values, ((0, -count % size), (0, 0), (0, 0))).reshape(-1, size, *values.shape[1:])
    results = jax.lax.map(partial(_of_lot, superchains=superchains), lots).swapaxes(0, 1).reshape(3, -1)
    found = {}
    start = 0
    for name, each in draws.items():
        stop = start + math.prod(each.shape[2:])
        own = results[:, start:stop].reshape(3, *each.shape[2:])
        is_fixed = fixed.get(name, False)
        if is_fixed is None:
            is_fixed = jnp.ptp(each, axis=(0, 1)) <= 1e-12 * jnp.abs(each).max(axis=(0, 1))
        found[name] = ParameterDiagnostics(*jnp.where(is_fixed, jnp.nan, own))
        start = stop
    return found


def _of_lot(values: Float[Array, "parameter chain draw"], superchains: int) -> Float[Array, "3 parameter"]:
    half = values.shape[2] // 2
    split = jnp.concatenate([values[..., :half], values[..., -half:]], axis=2).reshape(len(values), -1, half)
    scores, ordered = _normal_scores(split)
    middle = ordered.shape[1] // 2
    median = (ordered[:, middle - 1] + ordered[:, middle])[:, None, None] / 2
    low, high = tail_limits(ordered)
    folded, _ = _normal_scores(jnp.abs(split - median))
    rhat = jnp.fmax(scale_reduction(scores, superchains), scale_reduction(folded, superchains))
    bulk, lower, upper = jax.vmap(_ess)(jnp.stack([scores, split <= low, split <= high]))
    results = jnp.stack([bulk, jnp.minimum(lower, upper), jnp.where(jnp.isnan(rhat), jnp.inf, rhat)])
    has_moved = jnp.isfinite(values).all(axis=(1, 2)) & (ordered[:, 0] < ordered[:, -1])
    return jnp.where(has_moved, results, np.array([[0], [0], [np.inf]], np.float32))


def _normal_scores(split: Float[Array, "parameter half draw"]) -> tuple[Array, Float[Array, "parameter value"]]:
    """Normal quantiles of the ranks, and the values in order. Ties share their mean rank."""
    flat = split.reshape(len(split), -1)
    size = flat.shape[1]
    places = jax.lax.broadcasted_iota(jnp.int32, flat.shape, 1)
    ordered, order = jax.lax.sort_key_val(flat, places, is_stable=False)
    differs = ordered[:, 1:] != ordered[:, :-1]
    first = jax.lax.cummax(jnp.where(jnp.pad(differs, ((0, 0), (1, 0))), places, 0), axis=1)
    last = jax.lax.cummin(jnp.where(jnp.pad(differs, ((0, 0), (0, 1))), places, size - 1), axis=1, reverse=True)
    in_order = jnp.asarray(quantiles_of_half_ranks(size))[first + last]
    scores = jax.vmap(lambda row, at: jnp.zeros_like(row).at[at].set(row, unique_indices=True))(in_order, order)
    return scores.reshape(split.shape), ordered


def _ess(split: Float[Array, "parameter half draw"]) -> Float[Array, " parameter"]:
    length = split.shape[2]
    padded = 1 << (2 * length - 1).bit_length()
    means = split.mean(axis=2, keepdims=True)
    spectrum = jnp.fft.rfft(split - means, padded)
    covariance = jnp.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    return geyer(covariance, means, length)[0]
