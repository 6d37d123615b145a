"""Starting values, on the host: least squares on crude rates, and the medians of the hyperpriors."""

from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.geometry.expansion import joint_space
from jaxmort.geometry.newton import Vector
from jaxmort.models.cohorts import cell_places
from jaxmort.models.density import Density
from jaxmort.models.terms import Term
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
            place = places[axis].ravel()
            size = len(views[axis])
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


def prior_medians(density: Density) -> Vector:
    """The medians of the scalar hyperparameters' priors, on the free scale; 0 where there is none."""
    free = np.zeros(density.n_free)
    for slot in (slot for slot in density.slots if not slot.prior.shape):
        with arithmetic(), suppress(InputError):
            free[slot.place] = slot.prior.unconstrain(slot.prior.quantile(np.array(0.5)))  # type: ignore[arg-type]
    return free
