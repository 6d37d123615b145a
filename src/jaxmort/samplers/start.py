"""Starting values: least squares on crude rates, then maximum likelihood."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxmort.data.population import Population
from jaxmort.models.density import Density
from jaxmort.models.terms import Term
from jaxmort.samplers.expansion import expand_likelihood, expand_prior, joint_space
from jaxmort.samplers.newton import Matrix, Maximum, Vector, maximise

Grid = Float[np.ndarray, "age year"]

# No cell's crude predictor is taken as closer to a model than this, so that the largest cells do not decide all.
MISFIT_SD = 0.1


def crude_effects(density: Density, data: Population) -> Vector:
    """Fit the terms one after another to what the earlier ones leave of the crude predictor."""
    residual, precision = density.model.likelihood.crude(data)
    weights = precision / (1 + MISFIT_SD**2 * precision)
    values = []
    for term, known in zip(density.model.terms, density.known, strict=True):
        factors, residual = _fit_term(density, term, known, residual, weights)
        values += [factors[axis].ravel() for axis in term.factors if axis not in known]
    offset, basis = joint_space(density)
    return offset + basis @ (basis.T @ (np.concatenate(values) - offset))


def _fit_term(density: Density, term: Term, known: dict, residual: Grid, weights: Grid) -> tuple[dict, Grid]:
    """Weighted alternating least squares, a column at a time. Returns the factors and the new residual."""
    age, year = np.indices(residual.shape)
    places = {"age": age, "year": year, "cohort": year - age + len(residual) - 1}
    factors = {}
    for axis, factor in term.factors.items():
        start = known[axis] if axis in known else np.ones(density.spaces[factor.name].shape)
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
            _meet_profile_constraint(density.spaces[term.factors["age"].name].offset, column, *map(views.get, unknown))
    return factors, residual


def _meet_profile_constraint(offset: Vector, column: int, index: Vector, profile: Vector) -> None:
    """Move size from the index to the age profile, in place, until the profile has the sum that it must."""
    wanted = np.reshape(offset, (len(offset), -1))[:, column]
    if abs(wanted @ profile) > 0:
        ratio = (wanted @ wanted) / (wanted @ profile)
        profile *= ratio
        index /= ratio


def fit_effects(density: Density, flat: Vector, free: Vector, *, penalised: bool, tolerance: float) -> Maximum:
    """Maximise the likelihood over the effects, from `flat` and for given hyperparameters.

    With `penalised`, the priors count too. That keeps the maximum finite where an age has no deaths.
    """
    _, basis = joint_space(density)

    def objective(move: Vector) -> tuple[float, Callable[[], tuple[Vector, Matrix]]]:
        parts = [expand_likelihood(density, flat + basis @ move, free)[0]]
        parts += [expand_prior(density, flat + basis @ move, free)] if penalised else []
        value, gradient, curvature = map(sum, zip(*parts, strict=True))
        return value, lambda: (basis.T @ gradient, basis.T @ curvature @ basis)

    found = maximise(objective, np.zeros(basis.shape[1]), tolerance=tolerance, iterations=50 if penalised else 500)
    return found._replace(point=flat + basis @ found.point)
