"""Scores of simulated forecasts against what happened. Draws run along the first axis, and lower is better."""

import numpy as np
from jaxtyping import Float

Draws = Float[np.ndarray, "draw *cell"]
Cells = Float[np.ndarray, "*cell"]
LEVEL = 0.95


def crps(ordered: Draws, observed: Cells) -> Cells:
    """The continuous ranked probability score of sorted draws, in the form without bias (Ferro 2014):

    mean of |x[i] - y|  -  sum over i and j of |x[i] - x[j]| / (2 n (n - 1))
    """
    count = len(ordered)
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(ordered - observed).mean(axis=0) - np.tensordot(weights, ordered, 1)


def log_score(draws: Draws, observed: Cells, least_bandwidth: Cells | float = 0.0) -> Cells:
    """Minus the log of a kernel estimate of the density, with Silverman's bandwidth.

    The kernel is logistic: beyond the last draw a normal one would let a single cell decide the mean. With d the
    distances to the draws in units of its scale s, the density is the mean of exp(-d) / (s (1 + exp(-d))^2).
    """
    bandwidth = np.maximum(0.9 * draws.std(axis=0) * len(draws) ** -0.2, np.maximum(least_bandwidth, 1e-9))
    scale = bandwidth * np.sqrt(3) / np.pi
    distance = np.abs(draws - observed) / scale
    nearest = distance.min(axis=0)
    relative = np.exp(nearest - distance)
    return nearest + np.log(scale) - np.log(np.mean(relative / (1 + relative * np.exp(-nearest)) ** 2, axis=0))


def interval_score(lower: Cells, upper: Cells, observed: Cells, level: float = LEVEL) -> Cells:
    """The width of a central interval, plus a penalty for a miss (Gneiting and Raftery 2007)."""
    return upper - lower + 2 / (1 - level) * (np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0))


def randomised_rank(rng: np.random.Generator, draws: Draws, observed: Cells) -> Cells:
    """The probability integral transform. Ties are broken at random, so it is uniform for counts too."""
    below = (draws < observed).sum(axis=0)
    tied = (draws == observed).sum(axis=0)
    return (below + rng.random(np.shape(observed)) * (tied + 1)) / (len(draws) + 1)


def score(draws: Draws, observed: Cells, least_bandwidth: Cells | float = 0.0) -> dict[str, Cells]:
    """The forecast's median and 95% interval, and its scores."""
    ordered = np.sort(draws, axis=0)
    lower = _quantile(ordered, (1 - LEVEL) / 2)
    median = _quantile(ordered, 0.5)
    upper = _quantile(ordered, (1 + LEVEL) / 2)
    return {
        "observed": observed,
        "median": median,
        "lower": lower,
        "upper": upper,
        "error": median - observed,
        "crps": crps(ordered, observed),
        "log_score": log_score(ordered, observed, least_bandwidth),
        "interval_score": interval_score(lower, upper, observed),
    }


def _quantile(ordered: Draws, level: float) -> Cells:
    """`np.quantile` of sorted draws, without its copy of them all."""
    below, part = divmod(level * (len(ordered) - 1), 1)
    return np.quantile(ordered[int(below) : int(below) + 2], part, axis=0)
