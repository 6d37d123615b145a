"""The posterior mode in partially centred coordinates, and the curvature there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.data.population import Population
from jaxmort.geometry.centring.construction import build_centring
from jaxmort.geometry.centring.partial_centring import PartialCentring, expand_standardised
from jaxmort.geometry.expansion import Flat
from jaxmort.geometry.newton import Matrix, Maximum, Objective, Vector, cautious, maximise
from jaxmort.geometry.start import starting_point
from jaxmort.models.density import Density, Free
from jaxmort.runtime.compilation import Program, vectoriser
from jaxmort.runtime.hardware import current_device

ROUNDS = 6
TOLERANCE = 1e-3


class Mode(NamedTuple):
    """The mode, as hyperparameters followed by standardised coefficients, and minus the Hessian there."""

    centring: PartialCentring
    point: Vector
    curvature: Matrix
    converged: bool = True


def find_mode(density: Density, data: Population) -> Mode:
    """The search from the penalised maximum likelihood fit."""
    return search_from(density, *starting_point(density, data))


def search_from(density: Density, flat: Vector, free: Vector) -> Mode:
    """Centre and maximise in turn until the two agree."""
    # On a CPU the host's derivatives win, because a Hessian takes seconds to compile. On an accelerator, or in a
    # vectorised batch, each of them would carry a matrix to the host and back.
    search = search_on_device if vectoriser.get() or current_device().platform != "cpu" else _search
    for _ in range(ROUNDS):
        centring = build_centring(density, flat, free)
        found = jax.device_get(search(density, centring, np.pad(free, (0, density.size - len(free)))))
        moved = np.abs(found.point[: len(free)] - free).max(initial=0)
        free, flat = found.point[: len(free)], expand_standardised(density, centring, found.point)[2]
        if moved < 0.1:
            break
    return Mode(centring, found.point, found.curvature, bool(found.converged))


def centred_density(
    density: Density, centring: PartialCentring, standard: Float[Array, " free"], free: Free
) -> tuple[Float[Array, ""], Flat, Float[Array, " free"]]:
    """The log density of the parameters, the effects, and factors whose product is the centring's Jacobian."""
    flat, sd = centring(standard, free)
    effects = density.split(flat)
    return density.log_likelihood(effects, free) + density.log_prior(effects, free), flat, sd


def _search(density: Density, centring: PartialCentring, start: Vector, objective: Objective | None = None) -> Maximum:
    objective = objective or (lambda point: expand_standardised(density, centring, point)[:2])
    return maximise(objective, start, tolerance=TOLERANCE, solve=cautious(density.n_free))


@Program
def search_on_device(density: Density, centring: PartialCentring, start: Vector) -> Maximum:
    """The search as one program, with derivatives by autodiff."""

    def log_density(point: Vector) -> Float[Array, ""]:
        free, standard = jnp.split(point, [density.n_free])
        total, _, sd = centred_density(density, centring, standard, free)
        return total + jnp.log(sd).sum()

    def expanded(point: Vector) -> tuple:
        value, gradient = jax.value_and_grad(log_density)(point)
        return -gradient, (value, gradient)

    def objective(point: Vector) -> tuple:
        curvature, (value, gradient) = jax.jacfwd(expanded, has_aux=True)(point)
        return value, lambda: (gradient, curvature)

    return _search(density, centring, start, objective)
