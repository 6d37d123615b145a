"""The posterior mode in partially centred coordinates, and the curvature there.

The search goes in rounds. The first finds the most probable hyperparameters for the crude effects, and the second the
most probable effects for those. Each later one centres the effects anew and moves everything, until the
hyperparameters stay where they are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.geometry.centring.construction import build_centring, plain_centring
from jaxmort.geometry.centring.partial_centring import PartialCentring
from jaxmort.geometry.expansion import Flat, Quadratic, likelihood_expansion, prior_expansion
from jaxmort.geometry.newton import Derivatives, Vector, cautious, maximise
from jaxmort.geometry.start import crude_effects
from jaxmort.models.density import Density, Free
from jaxmort.models.identification import require_identified
from jaxmort.runtime.compilation import Program, seldom
from jaxmort.runtime.trees import Packed, blank, fetched

OF_HYPERPARAMETERS, OF_EFFECTS, CENTRED = range(3)
ROUNDS = 6
"""The most that are centred."""
TOLERANCES = (0.1, 1.0, 1e-3)
"""The gain in log density that each kind of round may leave."""
SETTLED = 0.1
"""The move of a hyperparameter below which the centring is kept."""
NOT_FINITE = (
    "The model's log density is not finite at its starting values. Check that the priors allow log rates like those of "
    "the data."
)


class Mode(NamedTuple):
    """The mode, as hyperparameters followed by standardised coefficients, and minus the Hessian there."""

    centring: PartialCentring
    point: Any
    curvature: Any
    flat: Any
    value: Any
    converged: Any


def centred_density(
    density: Density, centring: PartialCentring, standard: Float[Array, " free"], free: Free
) -> tuple[Float[Array, ""], Flat, Float[Array, " free"]]:
    """The log density of the parameters, the effects, and factors whose product is the centring's Jacobian."""
    flat, sd = centring(standard, free)
    effects = density.split(flat)
    return density.log_likelihood(effects, free) + density.log_prior(effects, free), flat, sd


@seldom
def centred_expansion(
    density: Density, centring: PartialCentring, point: Float[Array, " size"], likelihood: Any = True
) -> tuple[Float[Array, ""], Float[Array, " size"], Float[Array, "size size"], Flat]:
    """At (hyperparameters, standardised coefficients): the log density, its gradient and curvature, and the effects.

    The density is replaced by its second-order expansion at that point, which has the same derivatives there, and only
    the centring is differentiated. Without `likelihood` it is the prior's.
    """

    def natural(point: Array) -> tuple[Array, Array]:
        free, standard = jnp.split(point, [density.n_free])
        flat, sd = centring(standard, free)
        return jnp.concatenate([free, flat]), jnp.log(sd).sum()

    here, log_jacobian = natural(point)
    free, flat = jnp.split(here, [density.n_free])
    of_data = likelihood_expansion(density, flat, free)[0]
    of_prior = prior_expansion(density, flat, free)
    expansion = Quadratic(*(jnp.where(likelihood, a, 0) + b for a, b in zip(of_data, of_prior, strict=True)))
    slope, bend = expansion.joint()

    def gradient(point: Array) -> tuple[Array, Array]:
        (there, _), pull = jax.vjp(natural, point)
        (found,) = pull((slope - bend @ (there - here), jnp.ones(())))
        return -found, found

    curvature, found = jax.jacfwd(gradient, has_aux=True)(point)
    return expansion.value + log_jacobian, found, (curvature + curvature.T) / 2, flat


@seldom
def search(density: Density, flat: Flat, free: Free, first: Any = 0, end: Any = CENTRED + ROUNDS) -> Mode:
    """The rounds from `first` up to `end`. They are one loop, so that the density is compiled only once."""
    count = density.n_free
    build = jax.jit(lambda flat, free: Packed(build_centring(density, flat, free)))
    zeros = blank(build, flat, free)
    is_hyper = np.arange(density.size) < count

    def run(state: tuple[Packed[Mode], Int[Array, ""]]) -> tuple[Packed[Mode], Int[Array, ""]]:
        last = state[0].unpack()
        kind = jnp.minimum(state[1], CENTRED)
        centring = jax.lax.cond(
            kind == CENTRED,
            build,
            lambda flat, free: Packed(plain_centring(density, zeros.unpack(), flat, free)),
            last.flat,
            last.point[:count],
        ).unpack()
        moving = jnp.where(is_hyper, kind != OF_EFFECTS, kind != OF_HYPERPARAMETERS)

        def objective(point: Any) -> tuple[Any, Any]:
            value, gradient, curvature, _ = centred_expansion(density, centring, point)
            restricted = jnp.where(moving[:, None] & moving, curvature, jnp.eye(len(point)))
            return value, lambda: (jnp.where(moving, gradient, 0), restricted)

        start: Any = jnp.where(is_hyper, last.point, 0)
        top = maximise(objective, start, tolerance=jnp.array(TOLERANCES)[kind], solve=cautious(count))
        flat = centring(top.point[count:], top.point[:count])[0]
        has_settled = (kind == CENTRED) & (jnp.abs(top.point - start)[:count].max(initial=0) < SETTLED)
        found = Mode(centring, top.point, top.curvature, flat, top.value, top.converged)
        return Packed(found), jnp.where(has_settled | ~jnp.isfinite(top.value), end, state[1] + 1)

    def unfinished(state: tuple[Packed[Mode], Int[Array, ""]]) -> Bool[Array, ""]:
        return state[1] < end

    point = jnp.pad(free, (0, density.size - count))
    nothing = Mode(zeros.unpack(), point, jnp.eye(density.size), flat, jnp.zeros(()), jnp.zeros((), bool))
    return jax.lax.while_loop(unfinished, run, (Packed(nothing), jnp.asarray(first, int)))[0].unpack()


_search = Program(search)
_centred_expansion = Program(centred_expansion)
_build_centring = Program(seldom(build_centring))


def find_mode(density: Density, data: Population) -> Mode:
    """For the host: the whole search, from the crude effects."""
    require_identified(density)
    return search_from(density, crude_effects(density, data), np.zeros(density.n_free), first=0)


def starting_point(density: Density, data: Population) -> tuple[Vector, Vector]:
    """For the host: the effects and the hyperparameters after the rounds that are not centred.

    The priors count as a penalty. That keeps the maximum finite where an age has no deaths.
    """
    require_identified(density)
    found = search_from(density, crude_effects(density, data), np.zeros(density.n_free), first=0, end=CENTRED)
    return found.flat, found.point[: density.n_free]


def search_from(
    density: Density, flat: Vector, free: Vector, first: int = CENTRED, end: int = CENTRED + ROUNDS
) -> Mode:
    """`search`, for the host."""
    found = fetched(_search(density, flat, free, np.array(first), np.array(end)))
    if not np.isfinite(found.value):
        raise InputError(NOT_FINITE)
    return found._replace(converged=bool(found.converged))


def centring_at(density: Density, flat: Vector, free: Vector, known: Any = None) -> PartialCentring:
    """`build_centring`, for the host."""
    return fetched(_build_centring(density, flat, free, known))


def expand_standardised(
    density: Density, centring: PartialCentring, point: Vector, *, likelihood: bool = True
) -> tuple[float, Derivatives, Vector]:
    """`centred_expansion`, for the host."""
    found = _centred_expansion(density, centring, point, np.bool_(likelihood))
    value, gradient, curvature, flat = jax.device_get(found)
    return float(value), lambda: (gradient, curvature), flat
