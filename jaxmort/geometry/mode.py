"""The posterior mode in partially centred coordinates, and the curvature there."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.data.population import Population
from jaxmort.geometry.centring.construction import build_centring
from jaxmort.geometry.centring.partial_centring import PartialCentring, expand_standardised
from jaxmort.geometry.expansion import Flat
from jaxmort.geometry.newton import (
    Derivatives,
    Matrix,
    Maximum,
    Objective,
    Vector,
    cautious,
    differentiated,
    maximise,
    searches_on_device,
)
from jaxmort.geometry.start import starting_point
from jaxmort.models.density import Density, Free
from jaxmort.runtime.compilation import Program, vectoriser

ROUNDS, CHUNK_ROUNDS = 6, 2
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
    for _ in range(CHUNK_ROUNDS if vectoriser.get() else ROUNDS):
        centring, start = build_centring(density, flat, free), np.pad(free, (0, density.size - len(free)))
        if searches_on_device():
            found, flat = jax.device_get(search_on_device(density, centring, start))
        else:
            found = _search(density, partial(_on_host, density, centring), start)
            flat = expand_standardised(density, centring, found.point)[2]
        moved, free = np.abs(found.point[: len(free)] - free).max(initial=0), found.point[: len(free)]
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


def _on_host(density: Density, centring: PartialCentring, point: Vector) -> tuple[float, Derivatives]:
    return expand_standardised(density, centring, point)[:2]


def _search(density: Density, objective: Objective, start: Vector) -> Maximum:
    return maximise(objective, start, tolerance=TOLERANCE, solve=cautious(density.n_free))


@Program
def search_on_device(density: Density, centring: PartialCentring, start: Vector) -> tuple[Maximum, Flat]:
    """The search as one program, and the effects where it ends."""

    def at(point: Any) -> tuple[Float[Array, ""], Flat]:
        free, standard = jnp.split(point, [density.n_free])
        total, flat, sd = centred_density(density, centring, standard, free)
        return total + jnp.log(sd).sum(), flat

    found = _search(density, differentiated(lambda point: at(point)[0]), start)
    return found, at(found.point)[1]
