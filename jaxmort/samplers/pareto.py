"""Pareto-smoothed importance sampling (Vehtari et al. 2024), in NumPy, for many sets of weights at once."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

MAX_K = 0.7
SHORTEST_TAIL = 5
FLAT = 1e-10
"""Log weights that differ by less than this differ by rounding."""


class Smoothed(NamedTuple):
    """Log weights whose exponentials sum to 1 over the draws, and the shape of their tail.

    `k` is infinite where the tail cannot be fitted or a ratio is NaN, and 0 where the largest weights are all equal.
    """

    log_weights: Float[np.ndarray, "draw *column"]
    k: Float[np.ndarray, "*column"]

    @property
    def ess(self) -> Float[np.ndarray, "*column"]:
        """What the weights leave of independent draws."""
        return 1 / np.exp(2 * self.log_weights).sum(axis=0)


def k_limit(draws: int) -> float:
    """The largest k at which this many draws give a reliable estimate."""
    return min(1 - 1 / math.log10(max(draws, 2)), MAX_K)


def smooth(log_ratios: Float[np.ndarray, "draw *column"], efficiency: float = 1.0) -> Smoothed:
    """Replace the largest ratios of each column by the quantiles of a generalised Pareto fitted to them.

    `efficiency` is the effective size of the draws over their number: correlated draws need a longer tail.
    """
    count = len(log_ratios)
    shape = np.shape(log_ratios)[1:]
    rows = np.array(np.reshape(log_ratios, (count, -1)).T, dtype=float, order="C")
    length = math.ceil(min(count / 5, 3 * math.sqrt(count / efficiency)))
    k = np.full(len(rows), np.inf)
    with np.errstate(all="ignore"):
        rows -= rows.max(axis=1, keepdims=True)
        # A few columns at a time keep the grid of the fit in the processor's cache.
        for start in range(0, len(rows) if length >= SHORTEST_TAIL else 0, 32):
            k[start : start + 32] = _smooth_in_place(rows[start : start + 32], length)
        rows -= np.log(np.exp(rows).sum(axis=1, keepdims=True))
    return Smoothed(rows.T.reshape(count, *shape), k.reshape(shape))


def _smooth_in_place(rows: Float[np.ndarray, "column draw"], length: int) -> Float[np.ndarray, " column"]:
    places = np.argpartition(rows, -length - 1, axis=1)[:, -length - 1 :]
    places = np.take_along_axis(places, np.argsort(np.take_along_axis(rows, places, axis=1), axis=1), axis=1)
    largest = np.take_along_axis(rows, places, axis=1)
    cutoff = np.exp(largest[:, :1])
    k, scale = _fit_pareto(np.exp(largest[:, 1:]) - cutoff)
    exponential = -np.log1p(-(np.arange(length) + 0.5) / length)
    smoothed = np.minimum(np.log(cutoff + scale * exponential * special.exprel(k * exponential)), 0)
    flat = largest[:, :1] > -FLAT
    fitted = np.isfinite(k) & (scale > 0) & ~flat
    np.put_along_axis(rows, places[:, 1:], np.where(fitted, smoothed, largest[:, 1:]), axis=1)
    return np.where(fitted, k, np.where(flat, 0, np.inf))[:, 0]


def _fit_pareto(
    excess: Float[np.ndarray, "column tail"],
) -> tuple[Float[np.ndarray, "column 1"], Float[np.ndarray, "column 1"]]:
    """Shape and scale from sorted excesses (Zhang and Stephens 2009). The shape is shrunk a little towards 1/2."""
    length = excess.shape[1]
    points = 30 + math.isqrt(length)
    quartile = excess[:, int(length / 4 + 0.5) - 1, None]
    grid = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * quartile) - 1 / excess[:, -1:]
    shapes = np.log1p(grid[:, :, None] * excess[:, None]).mean(axis=2)
    profile = length * (np.log(grid / shapes) - shapes)
    ratio = np.sum(special.softmax(np.where(np.isnan(profile), -np.inf, profile), axis=1) * grid, axis=1, keepdims=True)
    shape = np.log1p(ratio * excess).mean(axis=1, keepdims=True)
    return (length * shape + 5) / (length + 10), shape / ratio
