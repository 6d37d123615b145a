"""Maxima in the model's own coordinates, on the host: of the likelihood, and of the effects' posterior."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from jaxmort.data.population import Population
from jaxmort.geometry.expansion import expand_likelihood, expand_prior, joint_space
from jaxmort.geometry.mode import starting_point
from jaxmort.geometry.newton import Derivatives, Maximum, Vector, along, maximise
from jaxmort.models.cohorts import cell_places
from jaxmort.models.density import Density
from jaxmort.models.identification import UNIDENTIFIED


def maximise_effects(density: Density, flat: Vector, free: Vector, *, tolerance: float) -> Maximum:
    """The most probable effects for these hyperparameters, searched from `flat`."""

    def objective(flat: Vector) -> tuple[float, Derivatives]:
        likelihood, _ = expand_likelihood(density, flat, free)
        prior = expand_prior(density, flat, free)
        derivatives = likelihood.gradient + prior.gradient, likelihood.curvature + prior.curvature
        return likelihood.value + prior.value, lambda: derivatives

    _, basis = joint_space(density)
    found = maximise(along(objective, flat, basis), np.zeros(basis.shape[1]), tolerance=tolerance, iterations=50)
    return found._replace(point=flat + basis @ found.point)


def unseen_cohorts(density: Density) -> Bool[np.ndarray, " value"]:
    """Which of all the effects' values belong to a cohort without an observed cell."""
    observed = np.asarray(density.cells.observed)
    unseen = np.bincount(cell_places(observed.shape, density.offsets)["cohort"].ravel(), observed.ravel()) == 0
    sizes = [(axis, density.spaces[prior.name].offset.size) for axis, prior in density.model.effects]
    return np.concatenate([np.repeat(unseen, n // len(unseen)) if a == "cohort" else [False] * n for a, n in sizes])


def identified_directions(density: Density, flat: Vector, free: Vector) -> Float[np.ndarray, "hyper+value identified"]:
    """The moves of the likelihood's hyperparameters, and of the effects, that the data can see."""
    basis = joint_space(density)[1]
    unseen = unseen_cohorts(density)
    if unseen.any():
        basis = basis @ linalg.null_space(basis[unseen])
    information = basis.T @ expand_likelihood(density, flat, free)[1] @ basis
    scale = 1 / np.sqrt(np.maximum(np.diag(information), UNIDENTIFIED))
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    own = np.eye(len(free))[:, density.likelihood_places]
    return linalg.block_diag(own, (basis * scale) @ vectors[:, values > UNIDENTIFIED])


def maximise_likelihood(density: Density, data: Population) -> tuple[Vector, Vector, Maximum, int]:
    """The effects and hyperparameters without any prior, the search's end, and how many values the data identify.

    Directions about which the data say nothing, such as a year without data, stay where the priors put them.
    """
    flat, free = starting_point(density, data)
    # A cohort without data is held at 0. Left free, it would take up the constraints, and they would bind no other.
    basis = joint_space(density)[1]
    unseen = unseen_cohorts(density)
    if unseen.any():
        flat = flat - basis @ np.linalg.lstsq(basis[unseen], flat[unseen])[0]
    directions = identified_directions(density, flat, free)

    def objective(point: Vector) -> tuple[float, Derivatives]:
        found = expand_likelihood(density, point[len(free) :], point[: len(free)])[0]
        return found.value, found.joint

    start = np.append(free, flat)
    size = directions.shape[1]
    found = maximise(along(objective, start, directions), np.zeros(size), tolerance=1e-8, iterations=1000)
    point = start + directions @ found.point
    return point[len(free) :], point[: len(free)], found, size
