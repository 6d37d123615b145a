"""Laplace's approximation to the evidence, in the rescaled coordinates."""

import math

import numpy as np

from jaxmort.comparison.coordinates import Coordinates
from jaxmort.data.population import Population
from jaxmort.models.density import Density
from jaxmort.priors.distributions import LOG_TWO_PI
from jaxmort.samplers.expansion import expand_likelihood
from jaxmort.samplers.mode import Mode, find_mode
from jaxmort.samplers.newton import Vector
from jaxmort.samplers.rescaling import rescaled

_DIFFERENCE = 1e-4


def laplace(density: Density, data: Population) -> float:
    """The log evidence, or NaN if the search for the mode does not end at a smooth maximum."""
    mode = find_mode(density, data)
    peak, derivatives, flat = rescaled(density, mode.rescaling, mode.point)
    values, gradient = np.linalg.eigvalsh(np.nan_to_num(mode.curvature)), derivatives()[0]
    if values.min() <= 0 or not gradient @ np.linalg.solve(mode.curvature, gradient) < 1:
        return math.nan
    tilt = _tilt(density, mode, flat)
    volume = (density.size * LOG_TWO_PI - np.log(values).sum() + tilt @ np.linalg.solve(mode.curvature, tilt)) / 2
    return float(peak + volume + Coordinates(density, mode.rescaling).log_jacobian)


def _tilt(density: Density, mode: Mode, flat: Vector) -> Vector:
    """The slope, in the likelihood's hyperparameters, of the log volume that the effects fill.

    More noise leaves the effects more room, so its joint mode is too low, as a variance divided by n is. With hundreds
    of effects that would cost the evidence several units. The rescaling already allows for the priors' scales.
    """
    n, tilt = density.n_free, np.zeros(density.size)
    free = mode.point[:n]
    units = (Coordinates(density, mode.rescaling).effects(mode.point + np.eye(density.size)[n:])[0] - flat).T
    covariance = units @ np.linalg.solve(mode.curvature[n:, n:], units.T)
    here = expand_likelihood(density, flat, free)[1]
    for slot in density.slots:
        for index in range(n)[slot.place] if slot.owner is density.model.likelihood else ():
            moved = expand_likelihood(density, flat, free + _DIFFERENCE * np.eye(n)[index])[1]
            tilt[index] = -np.sum(covariance * (moved - here)) / (2 * _DIFFERENCE)
    return tilt
