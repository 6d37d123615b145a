"""Laplace's approximation to the evidence, in the whitened coordinates."""

import math

import numpy as np

from jaxmort.comparison.evidence.coordinates import Coordinates, positions_of
from jaxmort.fitting.blocks import DRAWS_AT_ONCE
from jaxmort.fitting.result import Fit
from jaxmort.geometry.expansion import expand_likelihood
from jaxmort.geometry.mode import Mode, find_mode
from jaxmort.geometry.newton import Vector
from jaxmort.models.density import Density
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI

_DIFFERENCE = 1e-4
_MAX_EXCESS = 20.0
"""Of the draws' median squared distance from the centre over that of a normal's."""


def laplace(fit: Fit, density: Density) -> tuple[float, tuple[str, ...]]:
    """The log evidence, and why it cannot be trusted. The draws serve only to judge it."""
    mode = find_mode(density, fit.data)
    values = np.linalg.eigvalsh(np.nan_to_num(mode.curvature))
    if values.min() <= 0 or not mode.converged:
        return math.nan, ("The search for the mode did not end at a smooth maximum.",)
    tilt = _tilt(density, mode, mode.flat)
    shift = np.linalg.solve(mode.curvature, tilt)
    volume = (density.size * LOG_TWO_PI - np.log(values).sum() + tilt @ shift) / 2
    coordinates = Coordinates(density, mode.centring)
    gaps = coordinates.points(positions_of(density, fit.draws(DRAWS_AT_ONCE))) - mode.point - shift
    excess = np.median(np.fmin(np.sum(gaps @ mode.curvature * gaps, axis=1), np.inf)) - density.size
    close = abs(excess) < max(_MAX_EXCESS, math.sqrt(density.size))
    problems = () if close else ("The draws are not spread as the normal at the mode says.",)
    return float(mode.value + volume + coordinates.log_jacobian), problems


def _tilt(density: Density, mode: Mode, flat: Vector) -> Vector:
    """The slope, in the likelihood's hyperparameters, of the log volume that the effects fill.

    More noise leaves the effects more room, so its joint mode is too low, as a variance divided by n is. With hundreds
    of effects that would cost the evidence several units. The centring allows for most of it, and this is the rest.
    """
    n = density.n_free
    tilt = np.zeros(density.size)
    free = mode.point[:n]
    coordinates = Coordinates(density, mode.centring)
    units = (coordinates.effects(mode.point + np.eye(density.size)[n:])[0] - flat).T
    covariance = units @ np.linalg.solve(mode.curvature[n:, n:], units.T)
    here = expand_likelihood(density, flat, free)[1]
    for index in density.likelihood_places:
        step = _DIFFERENCE * np.eye(density.size)[index]
        moved = expand_likelihood(density, flat, free + step[:n])[1]
        before, after = np.log(coordinates.effects(np.stack([mode.point, mode.point + step]))[1]).sum(axis=1)
        tilt[index] = -(np.sum(covariance * (moved - here)) / 2 + after - before) / _DIFFERENCE
    return tilt
