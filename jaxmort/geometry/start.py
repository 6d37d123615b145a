"""Starting values: least squares on crude rates, then maximum likelihood."""

from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.geometry.expansion import expand, expand_likelihood, expand_prior, joint_space
from jaxmort.geometry.newton import (
    Derivatives,
    Matrix,
    Maximum,
    Objective,
    Vector,
    along,
    cautious,
    differentiated,
    maximise,
    searches_on_device,
)
from jaxmort.models.cohorts import cell_places
from jaxmort.models.density import Density
from jaxmort.models.identification import UNIDENTIFIED, require_identified
from jaxmort.models.terms import Term
from jaxmort.runtime.compilation import Program
from jaxmort.runtime.hardware import arithmetic

Grid = Float[np.ndarray, "age year"]

# No cell's crude predictor is taken as closer to a model than this, so that the largest cells do not decide all.
MISFIT_SD = 0.1


def crude_effects(density: Density, data: Population) -> Vector:
    """Fit the terms one after another to what the earlier ones leave of the crude predictor."""
    residual, precision = density.model.likelihood.crude(data)
    weights = precision / (1 + MISFIT_SD**2 * precision)
    values: dict[str, Any] = {}
    for term, known in zip(density.model.terms, density.known, strict=True):
        known = known | {
            axis: values[f.name] for axis, f in term.factors.items() if axis not in known and f.name in values
        }
        factors, residual = _fit_term(density, term, known, residual, weights)
        values |= {term.factors[axis].name: factors[axis] for axis in term.factors if axis not in known}
    offset, basis = joint_space(density)
    return offset + basis @ (basis.T @ (np.concatenate([each.ravel() for each in values.values()]) - offset))


def _fit_term(density: Density, term: Term, known: dict, residual: Grid, weights: Grid) -> tuple[dict, Grid]:
    """Weighted alternating least squares, a column at a time. Returns the factors and the new residual."""
    places = cell_places(residual.shape, density.offsets)
    factors = {}
    for axis, factor in term.factors.items():
        start = known[axis] if axis in known else np.ones(density.spaces[factor.name].shape)
        if axis == "age" and axis not in known and start.ndim > 1 and density.spaces[factor.name].offset.any(0).all():
            start = density.spaces[factor.name].offset
        factors[axis] = np.array(start, dtype=float).reshape(len(start), -1)
    unknown = [axis for axis in reversed(factors) if axis not in known]
    for column in range(max(values.shape[1] for values in factors.values())):
        views = {axis: values[:, column % values.shape[1]] for axis, values in factors.items()}
        for axis in unknown * (10 if len(unknown) > 1 else 1):
            other = np.prod([views[a][places[a]] for a in views if a != axis], axis=0)
            place, size = places[axis].ravel(), len(views[axis])
            total = np.bincount(place, (weights * other * residual).ravel(), size)
            mass = np.bincount(place, (weights * other**2).ravel(), size)
            seen = np.flatnonzero(mass > 0)
            views[axis][:] = np.interp(np.arange(size), seen, total[seen] / mass[seen]) if len(seen) else 0
        residual = residual - np.prod([views[axis][places[axis]] for axis in views], axis=0)
        if len(unknown) > 1:
            offset = np.asarray(density.spaces[term.factors["age"].name].offset)
            _meet_profile_constraint(offset, column, *(views[axis] for axis in unknown))
    return factors, residual


def _meet_profile_constraint(offset: Vector, column: int, index: Vector, profile: Vector) -> None:
    """Move size from the index to the age profile, in place, until the profile has the sum that it must."""
    wanted = np.reshape(offset, (len(offset), -1))[:, column]
    if abs(wanted @ profile) > 0:
        ratio = (wanted @ wanted) / (wanted @ profile)
        profile *= ratio
        index /= ratio


def starting_point(density: Density, data: Population) -> tuple[Vector, Vector]:
    """The effects by maximum likelihood, and the most probable hyperparameters for the crude effects.

    The priors count as a penalty. That keeps the maximum finite where an age has no deaths.
    """
    require_identified(density)
    flat = crude_effects(density, data)
    if searches_on_device():
        value, flat, free = jax.device_get(_start_on_device(density, flat, joint_space(density)[1]))
    else:
        value, free = _most_probable(lambda free: _hyper_objective(density, flat, free), np.zeros(density.n_free))
        flat = maximise_effects(density, flat, free, tolerance=1.0).point if np.isfinite(value) else flat
    if not np.isfinite(value):
        raise InputError(
            "The model's log density is not finite at its starting values. Check that the priors allow log rates "
            "like those of the data."
        )
    return flat, free


def _most_probable(objective: Objective, zero: Any) -> tuple[float, Vector]:
    found = maximise(objective, zero, tolerance=0.1, solve=cautious(len(zero)))
    return found.value, found.point


@Program
def _start_on_device(density: Density, flat: Vector, basis: Matrix) -> tuple[float, Vector, Vector]:
    """Both searches as one program."""

    def log_density(flat: Any, free: Any) -> Any:
        return density.log_likelihood(density.split(flat), free) + density.log_prior(density.split(flat), free)

    value, free = _most_probable(differentiated(partial(log_density, flat)), jnp.zeros(density.n_free))
    objective: Any = differentiated(lambda move: log_density(flat + basis @ move, free))
    zero: Any = jnp.zeros(basis.shape[1])
    return value, flat + basis @ maximise(objective, zero, tolerance=1.0, iterations=50).point, free


def maximise_effects(density: Density, flat: Vector, free: Vector, *, tolerance: float) -> Maximum:
    """The most probable effects for these hyperparameters, searched from `flat`."""

    def objective(flat: Vector) -> tuple[float, Derivatives]:
        parts: tuple[Any, Any] = expand_likelihood(density, flat, free)[0], expand_prior(density, flat, free)
        value, gradient, curvature, _ = (first + second for first, second in zip(*parts, strict=True))
        return value, lambda: (gradient, curvature)

    _, basis = joint_space(density)
    found = maximise(along(objective, flat, basis), np.zeros(basis.shape[1]), tolerance=tolerance, iterations=50)
    return found._replace(point=flat + basis @ found.point)


def prior_medians(density: Density) -> Vector:
    """The medians of the scalar hyperparameters' priors, on the free scale; 0 where there is none."""
    free = np.zeros(density.n_free)
    for slot in (slot for slot in density.slots if not slot.prior.shape):
        with arithmetic(), suppress(InputError):
            free[slot.place] = slot.prior.unconstrain(slot.prior.quantile(np.array(0.5)))  # type: ignore[arg-type]
    return free


def _hyper_objective(density: Density, flat: Vector, free: Vector) -> tuple[float, Derivatives]:
    value, derivatives = expand(density, flat, free)

    def corner() -> tuple[Vector, Matrix]:
        gradient, curvature = derivatives()
        return gradient[: len(free)], curvature[: len(free), : len(free)]

    return value, corner


def unseen_cohorts(density: Density) -> Bool[np.ndarray, " value"]:
    """Which of all the effects' values belong to a cohort without an observed cell."""
    observed = np.asarray(density.cells.observed)
    unseen = np.bincount(cell_places(observed.shape, density.offsets)["cohort"].ravel(), observed.ravel()) == 0
    sizes = [(axis, density.spaces[prior.name].offset.size) for axis, prior in density.model.effects]
    return np.concatenate([np.repeat(unseen, n // len(unseen)) if a == "cohort" else [False] * n for a, n in sizes])


def identified_directions(density: Density, flat: Vector, free: Vector) -> Float[np.ndarray, "hyper+value identified"]:
    """The moves of the likelihood's hyperparameters, and of the effects, that the data can see."""
    basis, unseen = joint_space(density)[1], unseen_cohorts(density)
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
    basis, unseen = joint_space(density)[1], unseen_cohorts(density)
    if unseen.any():
        flat = flat - basis @ np.linalg.lstsq(basis[unseen], flat[unseen])[0]
    directions = identified_directions(density, flat, free)

    def objective(point: Vector) -> tuple[float, Derivatives]:
        return expand(density, point[len(free) :], point[: len(free)], prior=False)

    start, size = np.append(free, flat), directions.shape[1]
    found = maximise(along(objective, start, directions), np.zeros(size), tolerance=1e-8, iterations=1000)
    point = start + directions @ found.point
    return point[len(free) :], point[: len(free)], found, size
