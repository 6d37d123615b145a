"""Poisson log-normal deaths, with each cell's own shock z integrated out.

deaths ~ Poisson(exposure exp(predictor + scale z)),    z ~ N(0, 1)
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from jaxmort.models.arithmetic import log1p
from jaxmort.models.likelihoods.counts import CountLikelihood, Counts
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior

NODES = 7
"""Of the quadrature. A cell's log density is then right to 1e-8 at a scale of 0.2, and to 1e-3 at a scale of 1."""
NEWTON_STEPS = 4
"""Towards the mode of z. Each costs an exponential a cell. The nodes need only be near the mode."""


class PoissonLogNormal(CountLikelihood):
    """Poisson deaths whose log rate is the predictor plus a normal shock.

    Args:
        scale: The prior, or the value, of the shock's standard deviation: `cell_scale` in the results.
        clip: How many of the first and of the last cohorts that have data are left out, and treated as missing.
        weights: Ages x years of 0 and 1. Cells with 0 are treated as missing.

    Example:
        >>> likelihood = jm.models.PoissonLogNormal(jm.priors.HalfNormal(0.2))
    """

    scale: Hyperprior | float

    def __check_init__(self) -> None:
        self.require_positive("scale")

    def label(self, name: str) -> str:
        return f"cell_{name}"

    def pointwise(self, predictor: Surface, hyper: Hyper, cells: Counts) -> Surface:
        """Adaptive Gauss-Hermite quadrature. Derivatives hold the nodes still, so they are quadratures too."""
        gap = predictor - cells.origin
        scale = jnp.asarray(hyper["scale"], predictor.dtype)
        centre, width = _laplace(*jax.lax.stop_gradient((gap, scale)), cells)

        def log_integrand(shock: Surface) -> Surface:
            shifted = gap + scale * shock
            return cells.deaths * shifted - (cells.reference * jnp.exp(shifted) - cells.deaths) - shock**2 / 2

        nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
        weights = weights * np.exp(nodes**2 / 2) / weights.sum()
        peak = jax.lax.stop_gradient(log_integrand(centre))
        area = sum(
            weight * jnp.exp(log_integrand(centre + node * width) - peak)
            for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True)
        )
        return jnp.where(cells.observed, cells.saturated + peak + log1p(width * area - 1), 0)

    def cell_variance(self, hyper: Hyper) -> Float[Array, ""]:
        return hyper["scale"] ** 2

    def moments(self, predictor: Surface, hyper: Hyper, cells: Counts) -> tuple[Surface, Surface]:
        mean = cells.expected(predictor + hyper["scale"] ** 2 / 2)
        return mean, mean * (1 + mean * jnp.expm1(hyper["scale"] ** 2))

    def chance_below(self, count: np.ndarray, predictor: np.ndarray, hyper: Hyper, cells: Counts) -> np.ndarray:
        """The chance that a gamma variate of shape `count` exceeds the log-normal mean, summed over the narrower."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(3 * NODES)
        scale = float(hyper["scale"])
        count = count[..., None]
        log_mean = (np.log(np.where(cells.observed, cells.reference, 1)) + predictor - cells.origin)[..., None]
        by_shock = special.gammaincc(count, np.exp(log_mean + scale * nodes)) @ weights / weights.sum()
        offsets = nodes / np.sqrt(np.maximum(count, 4))
        masses = weights * np.exp(nodes**2 / 2 - np.maximum(count, 4) * (np.expm1(offsets) - offsets))
        by_gamma = np.average(special.ndtr((np.log(count) + offsets - log_mean) / scale), axis=-1, weights=masses)
        return np.where(count[..., 0] > max(4, scale**-2), by_gamma, by_shock)

    def rates(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper) -> Surface:
        return jnp.exp(predictor + hyper["scale"] * jax.random.normal(key, predictor.shape, predictor.dtype))

    def cell_rates(self, rng: np.random.Generator, predictor: np.ndarray, hyper: Hyper, cells: Counts) -> np.ndarray:
        """Exact, by rejection.

        With v = scale^2, the shock's mode is v deaths - w, where w exp(w) = v expected exp(v deaths): Wright's omega.
        An offset u from the mode has the density of N(0, v) times exp(-w (exp(u) - 1 - u) / v), which is at most 1.
        """
        variance = float(hyper["scale"]) ** 2
        with np.errstate(divide="ignore"):
            log_expected = np.log(cells.reference) + predictor - cells.origin
        w = special.wrightomega(np.log(variance) + log_expected + variance * cells.deaths).ravel()
        offsets = np.zeros(w.size)
        waiting = np.arange(w.size)
        while len(waiting):
            u = np.sqrt(variance) * rng.standard_normal(len(waiting))
            offsets[waiting] = u
            is_refused = rng.exponential(variance, len(waiting)) < w[waiting] * (np.expm1(u) - u)
            waiting = waiting[is_refused]
        return np.exp(predictor + variance * cells.deaths + (offsets - w).reshape(predictor.shape))


def _laplace(gap: Surface, scale: Array, cells: Counts) -> tuple[Surface, Surface]:
    """The mode and the width of each standardised shock. Newton's steps start above the mode and never pass it."""
    shock = -gap * cells.deaths * scale / (1 + cells.deaths * scale**2)
    for _ in range(NEWTON_STEPS):
        expected = cells.reference * jnp.exp(gap + scale * shock)
        curvature = 1 + expected * scale**2
        shock += (scale * (cells.deaths - expected) - shock) / curvature
    return shock, jax.lax.rsqrt(curvature)
