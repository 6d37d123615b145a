"""Whether draws follow a density, from its gradients alone.

By Stein's identity, E[g(x) . f(x) + div f(x)] = 0 for the gradient g of the log density and any smooth field f. One
half of each chain chooses the affine field f(x) = b + A x on which that fails most, and the other half tests it:

    b = W E[g]        A = W (E[g x'] + I)        score = mean of (g . (b + A x) + tr A), over its standard error

Here x is standardised, and W is diagonal, with 1 / max(var g, 1).
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmort.fitting.blocks import in_blocks
from jaxmort.models.density import Density
from jaxmort.runtime.compilation import Program, in_float64
from jaxmort.samplers.diagnostics import diagnose

MOST_DRAWS = 8000
"""Longer runs are thinned to about this many. More would see smaller faults, for a gradient each."""
MOST_COORDINATES = 1000
"""Of a larger position, the field moves only so many, evenly spaced."""
FEWEST_DRAWS = 50
"""Of each chain. With fewer, the standard error cannot be estimated."""


def stein_score(density: Density, positions: Float[np.ndarray, "chain draw size"]) -> float:
    """How far the identity fails, in standard errors: standard normal for draws from the density, and else large."""
    chains, length, whole = positions.shape
    if length < FEWEST_DRAWS:
        return 0.0
    thin = max(min(chains * length // MOST_DRAWS, length // FEWEST_DRAWS), 1)
    kept = positions[:, ::thin]
    size = min(whole, MOST_COORDINATES)
    moved = np.arange(size) * whole // size
    with in_float64():
        blocks = [block[:, moved] for block in in_blocks(_gradients, kept.reshape(-1, whole), density)]
    kept = kept[..., moved]
    gradients = np.concatenate(blocks).reshape(kept.shape)

    half = kept.shape[1] // 2
    sd = kept[:, :half].std(axis=(0, 1))
    x = (kept - kept[:, :half].mean(axis=(0, 1))) / np.where(sd > 0, sd, 1)
    g = gradients * sd
    b, a = _worst_field(x[:, :half].reshape(-1, size), g[:, :half].reshape(-1, size))
    terms = np.sum(g[:, half:] * (b + x[:, half:] @ a.T), axis=2) + np.trace(a)
    effective = min(float(diagnose(terms).ess_bulk), terms.size)
    return float(terms.mean() * np.sqrt(effective) / terms.std()) if effective else np.inf


def _worst_field(
    x: Float[np.ndarray, "draw size"], g: Float[np.ndarray, "draw size"]
) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, "size size"]]:
    """b and A. Where parameters are correlated their gradients are large and noisy; W keeps them from the lead."""
    count, size = x.shape
    w = 1 / np.maximum(g.var(axis=0), 1)
    b = w * g.mean(axis=0)
    a = w[:, None] * (g.T @ x / count + np.eye(size))
    return b, a


@Program
def _gradients(density: Density, positions: Float[Array, "draw size"]) -> Float[Array, "draw size"]:
    return jax.lax.map(jax.grad(density.log_density), positions)
