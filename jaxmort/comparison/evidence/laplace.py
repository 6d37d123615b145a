"""Laplace's approximation to the evidence, in partially centred coordinates.

With H the curvature at the mode, d the dimension, and g the slope that `_tilt` adds there:

    log evidence = log density at the mode + (d log 2 pi - log det H + g' H^-1 g) / 2
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.engine.bridge_sampling.coordinates import parameters_of, points_of
from jaxmort.fitting.blocks import over_draws
from jaxmort.fitting.result import Fit
from jaxmort.geometry.centring.partial_centring import PartialCentring
from jaxmort.geometry.expansion import expand_likelihood
from jaxmort.geometry.mode import Mode, find_mode
from jaxmort.geometry.newton import Vector
from jaxmort.models.density import Density
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.runtime.compilation import Program, seldom

DIFFERENCE = 1e-4
JUDGING_DRAWS = 250
LARGEST_EXCESS = 20.0
"""Of the draws' median squared distance from the centre over that of a normal's."""


def laplace(fit: Fit, density: Density) -> tuple[float, tuple[str, ...]]:
    """The log evidence, and why it cannot be trusted. The draws serve only to judge it."""
    mode = find_mode(density, fit.data)
    eigenvalues = np.linalg.eigvalsh(np.nan_to_num(mode.curvature))
    if eigenvalues.min() <= 0 or not mode.converged:
        return math.nan, ("The search for the mode did not end at a smooth maximum.",)
    tilt = _tilt(density, mode)
    shift = np.linalg.solve(mode.curvature, tilt)
    log_volume = (density.size * LOG_TWO_PI - np.log(eigenvalues).sum() + tilt @ shift) / 2
    log_evidence = float(mode.value + log_volume + sum(mode.centring.log_volumes()))

    gaps = over_draws(_points_of, fit.draws(JUDGING_DRAWS), density, mode.centring) - mode.point - shift
    squared_distances = np.fmin(np.sum(gaps @ mode.curvature * gaps, axis=1), np.inf)
    if abs(np.median(squared_distances) - density.size) < max(LARGEST_EXCESS, math.sqrt(density.size)):
        return log_evidence, ()
    return log_evidence, ("The draws are not spread as the normal at the mode says.",)


def _tilt(density: Density, mode: Mode) -> Vector:
    """The slope, in the likelihood's hyperparameters, of the log volume that the effects fill.

    More noise leaves the effects more room, so its joint mode is too low, as a variance divided by n is. With hundreds
    of effects that would cost the evidence several units. The centring allows for most of it, and this is the rest.
    """
    n = density.n_free
    free = mode.point[:n]
    identity = np.eye(density.size)
    effects, _ = over_draws(_effects_at, mode.point + identity[n:], mode.centring)
    jacobian = (effects - mode.flat).T
    covariance = jacobian @ np.linalg.solve(mode.curvature[n:, n:], jacobian.T)
    _, information = expand_likelihood(density, mode.flat, free)

    tilt = np.zeros(density.size)
    for index in density.likelihood_places:
        step = DIFFERENCE * identity[index]
        _, moved = expand_likelihood(density, mode.flat, free + step[:n])
        _, sd = over_draws(_effects_at, np.stack([mode.point, mode.point + step]), mode.centring)
        before, after = np.log(sd).sum(axis=1)
        tilt[index] = -(np.sum(covariance * (moved - information)) / 2 + after - before) / DIFFERENCE
    return tilt


@Program
def _effects_at(centring: PartialCentring, points: Float[Array, "point size"]) -> tuple[Array, Array]:
    """The effects at each point, end to end, and the standard deviation of each coefficient."""
    free, standard = jnp.split(points, [len(centring.free)], axis=1)
    return jax.vmap(centring)(standard, free)


@Program
@seldom
def _points_of(density: Density, centring: PartialCentring, draws: dict[str, Array]) -> Float[Array, "point size"]:
    return points_of(centring, parameters_of(density, draws))
