"""The posterior mode in rescaled coordinates, and the curvature there."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxmort.compilation import Program
from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.density import Density
from jaxmort.samplers.expansion import expand_likelihood, expand_prior, split_effects
from jaxmort.samplers.newton import Matrix, Maximum, Vector, maximise
from jaxmort.samplers.rescaling import Rescaling, fixed_effects, rescale
from jaxmort.samplers.start import crude_effects, fit_effects

ROUNDS = 6
TOLERANCE = 1e-3
DIFFERENCE = 1e-5


class Mode(NamedTuple):
    """The mode, as hyperparameters followed by standardised coefficients, and minus the Hessian there."""

    rescaling: Rescaling
    point: Vector
    curvature: Matrix


def _gradient(density: Density, rescaling: Rescaling, point: Float[Array, " size"]) -> tuple:
    def log_density(point: Float[Array, " size"]) -> tuple[Array, tuple[Array, Array]]:
        free, standard = point[: density.n_free], point[density.n_free :]
        flat, sd = rescaling(standard, free)
        effects = split_effects(density, flat)
        return density.log_likelihood(effects, free) + density.log_prior(effects, free) + jnp.log(sd).sum(), (flat, sd)

    (value, (flat, sd)), gradient = jax.value_and_grad(log_density, has_aux=True)(point)
    return value, gradient, flat, sd


_gradient_program = Program(_gradient)


def find_mode(density: Density, data: Population) -> Mode:
    """Start from the penalised maximum likelihood fit, then rescale and climb in turn until the two agree."""
    flat, free = crude_effects(density, data), np.zeros(density.n_free)
    free = fit_hyperparameters(density, flat, free)
    flat = fit_effects(density, flat, free, penalised=True, tolerance=1.0).point
    for _ in range(ROUNDS):
        rescaling = rescale(density, flat, free)
        found = _climb(density, rescaling, np.append(free, np.zeros(density.size - len(free))), effects=True)
        moved = np.abs(found.point[: len(free)] - free).max(initial=0)
        free, flat = found.point[: len(free)], np.asarray(_gradient_program(density, rescaling, found.point)[2])
        if moved < 0.1:
            break
    return Mode(rescaling, found.point, found.curvature)


def fit_hyperparameters(density: Density, flat: Vector, free: Vector) -> Vector:
    """The most probable hyperparameters for given effects, searched from `free`."""
    start = np.append(free, np.zeros(density.size - len(free)))
    found = _climb(density, fixed_effects(density, flat, free), start, effects=False)
    if not np.isfinite(found.value):
        raise InputError(
            "The model's log density is not finite at its starting values. Check that the priors allow log rates "
            "like those of the data."
        )
    return found.point


def _climb(density: Density, rescaling: Rescaling, start: Vector, *, effects: bool) -> Maximum:
    """Newton's method over the hyperparameters, and over the coefficients too if `effects`.

    The coefficients' curvature follows from the expansions, because the effects are linear in them. The few
    hyperparameters' comes from differences of the gradient, which needs no further compilation.
    """
    n_free = density.n_free
    size = len(start) if effects else n_free
    basis = linalg.block_diag(*rescaling.bases)

    def evaluate(point: Vector) -> list[np.ndarray]:
        return [np.asarray(part) for part in _gradient_program(density, rescaling, np.append(point, start[size:]))]

    def objective(point: Vector) -> tuple[float, Callable[[], tuple[Vector, Matrix]]]:
        value, gradient, flat, sd = evaluate(point)

        def derivatives() -> tuple[Vector, Matrix]:
            curvature = np.zeros((size, size))
            for index, unit in enumerate(np.eye(n_free, size)):
                column = (gradient - evaluate(point + DIFFERENCE * unit)[1])[:size] / DIFFERENCE
                curvature[index], curvature[:, index] = column, column
            if effects:
                free = point[:n_free]
                inner = (
                    expand_likelihood(density, flat, free)[0].curvature + expand_prior(density, flat, free).curvature
                )
                curvature[n_free:, n_free:] = (basis * sd).T @ inner @ (basis * sd)
            return gradient[:size], curvature

        return float(value), derivatives

    return maximise(objective, start[:size], tolerance=TOLERANCE if effects else 0.1)
