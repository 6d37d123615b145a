"""A posterior in its raw coordinates: the unconstrained positions of its `Density`, neither whitened nor recentred."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmort.geometry.target import Position, Target
from jaxmort.models.density import Density
from jaxmort.runtime.compilation import Program, in_float64
from jaxmort.samplers.sampler import Job


def raw_starts(job: Job) -> Float[np.ndarray, "chain size"]:
    """A position for each chain: a draw from the normal approximation at the mode."""
    target = job.target
    white = job.chains.normal(len(target.centre))
    alone = job.chains.normal(len(target.alone_centre))
    with in_float64():
        return np.asarray(_to_raw(job.density, target, Position(white, alone)))


@Program
def _to_raw(density: Density, target: Target, positions: Position) -> Float[Array, "chain size"]:
    def one(position: Position) -> Float[Array, " size"]:
        point = target.evaluate(position)[1]
        return density.position(target.parameters(jax.random.key(0), point, position.alone))

    return jax.lax.map(one, positions)
