"""Normal log rates with one period index, as a state space: the index given the rest, and the density without it.

The Kalman kernels know nothing of the constraint that the index sums to 0. So a path is drawn without it and then
conditioned on it, which takes the covariance of each state with each sum: the smoothed mean for a unit pull on it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort import kalman
from jaxmort.errors import InputError
from jaxmort.kalman.algebra import apply, inverse
from jaxmort.models.density import Density, Effects, Free
from jaxmort.models.likelihoods.log_rates import LogRates
from jaxmort.models.model import Model
from jaxmort.models.terms import Term
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.priors.hyperpriors.hyperprior import Hyper
from jaxmort.priors.series.drifting_index import DriftingIndex, Step
from jaxmort.priors.series.random_walk import RandomWalk

States = Float[Array, "year state"]
_PLAIN = (1, 0, None, 0)


class Solution(NamedTuple):
    """The states without the constraint: their covariance with each index's sum, a draw, their mean, their integral."""

    covariances: Float[Array, "year state index"]
    drawn: States
    mean: States
    log_integral: Float[Array, ""]


def as_index(prior: object) -> DriftingIndex | None:
    """The same prior as a `DriftingIndex`, if it is one or a plain random walk that sums to 0."""
    if type(prior) is RandomWalk and (prior.differences, prior.sums_to, prior.starts_at, prior.detrended) == _PLAIN:
        return DriftingIndex(prior.name, scale=prior.scale, drift=prior.drift)
    return prior if type(prior) is DriftingIndex else None


def index_term(model: Model) -> Term | None:
    """The one term of a model of log rates whose period index is a state, if there is just one."""
    terms = [term for term in model.terms if as_index(term.period) is not None]
    return terms[0] if type(model.likelihood) is LogRates and len(terms) == 1 else None


def count_normals(index: DriftingIndex, hyper: Hyper, years: int) -> int:
    """How many standard normals `condition_states` takes."""
    system = index.system(hyper, jnp.ones(()))
    return years * jnp.shape(system.transition)[0] + (0 if system.diffuse is None else jnp.shape(system.diffuse)[1])


def condition_states(
    index: DriftingIndex, hyper: Hyper, step: Step, seen: kalman.Information, normals: Float[Array, " normal"]
) -> tuple[States, Float[Array, ""]]:
    """A draw of the states, given what is `seen` of the indexes and given that each sums to 0.

    Also the log of the integral over the states of their prior times exp(`seen`).
    """
    system = index.system(hyper, step)
    years, width = jnp.shape(seen.vector)
    solve = solve_scalar if jnp.size(system.transition) == 1 else solve_general
    covariances, drawn, mean, log_integral = solve(system, seen, normals)
    precision, log_determinant = inverse(covariances[:, :width].sum(axis=0))
    states = drawn - apply(covariances, apply(precision, drawn[:, :width].sum(axis=0)))
    # The free coordinates are orthonormal, so what counts is the density at 0 of each sum over the root of its length.
    sums = mean[:, :width].sum(axis=0)
    at_zero = -((sums * apply(precision, sums)).sum() + log_determinant + width * (LOG_TWO_PI - math.log(years))) / 2
    return states, log_integral + at_zero + index.log_jacobian(hyper["rho"], years)


def solve_general(system: kalman.StateSpace, seen: kalman.Information, normals: Float[Array, " normal"]) -> Solution:
    """Forward filtering and backward sampling, for all the pulls at once: they share their covariances."""
    years, width = jnp.shape(seen.vector)
    spare = jnp.shape(system.transition)[0] - width
    precision = jnp.pad(seen.precision, ((0, 0), (0, spare), (0, spare)))

    def solve(vector: Array, real: Array, random: Array) -> tuple[States, Array]:
        shifted = replace(system, intercept=real * system.intercept, initial_mean=real * system.initial_mean)
        run = kalman.forward(shifted, kalman.Information(precision, jnp.pad(vector, ((0, 0), (0, spare)))))
        return kalman.sample_from(random * normals, run), run.log_likelihood

    pulls = jnp.broadcast_to(jnp.eye(width)[:, None], (width, years, width))
    vectors = jnp.concatenate([pulls, jnp.stack([seen.vector] * 2)])
    rows = jnp.arange(width + 2)
    paths, log_integrals = jax.vmap(solve)(vectors, 1.0 * (rows >= width), 1.0 * (rows == width))
    return Solution(jnp.moveaxis(paths[:width], 0, -1), paths[-2], paths[-1], log_integrals[-1])


def solve_scalar(system: kalman.StateSpace, seen: kalman.Information, normals: Float[Array, " normal"]) -> Solution:
    """The same for a single state, in information form. There a diffuse start is just no information."""
    rho, variance, drift = (jnp.reshape(part, ()) for part in (system.transition, system.innovation, system.intercept))
    pull = jnp.ravel(seen.vector)
    first = jnp.zeros(3)
    log_integral = jnp.zeros(())
    if system.diffuse is None:
        mean, spread = jnp.reshape(system.initial_mean, ()), jnp.reshape(system.initial_covariance, ())  # type: ignore[arg-type]
        first = jnp.stack([1 / spread, 0, mean / spread])
        log_integral = -(mean**2 / spread + jnp.log(spread) + LOG_TWO_PI) / 2

    def forward(predicted: Array, new: Array) -> tuple[Array, Array]:
        now = predicted + new
        return (now * jnp.stack([1, rho, rho]) + now[0] * jnp.stack([0, 0, drift])) / (rho**2 + variance * now[0]), now

    news = jnp.stack([jnp.ravel(seen.precision), jnp.ones_like(pull), pull], axis=1)
    precision, unit, pull = jax.lax.scan(forward, first, news)[1].T
    # The last year has no successor to link it to.
    last = jnp.arange(len(pull)) == len(pull) - 1
    divisor = jnp.where(last, precision, rho**2 + variance * precision)
    spread = jnp.where(last, 1, variance) / divisor
    gain = jnp.where(last, 0, rho) / divisor
    level = spread * pull - gain * drift
    levels = jnp.stack([spread * unit, level + jnp.sqrt(spread) * normals[: len(pull)], level], axis=1)
    paths = jax.lax.scan(lambda later, x: (x[0] + x[1] * later,) * 2, jnp.zeros(3), (levels, gain), reverse=True)[1]
    squares = pull * (level - gain * drift) - jnp.where(last, 0, precision * drift**2 / divisor)
    log_integral += ((squares - jnp.log(divisor)).sum() + LOG_TWO_PI) / 2
    return Solution(paths[:, :1, None], paths[:, 1:2], paths[:, 2:], log_integral)


class StatesIntegrated(eqx.Module):
    """The density of `pedroza`, `li-zhou` or a model like them, with the index integrated out by the Kalman filter.

    A position is that of `density` without the index's coordinates.

    Args:
        density: From `Model.density`. The model needs normal log rates and one period index: a `RandomWalk` that sums
            to 0, or the index of those presets.

    Example:
        >>> data = jm.synthetic(ages=(60, 69), years=(2000, 2019))
        >>> density = jm.preset("pedroza", data).density(data)
        >>> density.size - jm.models.StatesIntegrated(density).size
        19
    """

    density: Density

    def __check_init__(self) -> None:
        if index_term(self.density.model) is None:
            raise InputError(
                f"The states of {self.density.model.name} cannot be integrated out. That needs normal log rates and "
                "one period index, a RandomWalk that sums to 0 or the index of li-zhou."
            )

    @property
    def size(self) -> int:
        """The length of a position."""
        return self.density.size - len(self._place)

    def log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        """The log density of the position and the data, with every constant and Jacobian."""
        density = self.density
        effects, free = self._unpack(position)
        others = [prior for prior in density.priors if prior is not self._term.period]
        total: Array | int = sum(
            p.log_density(effects[p.name], density.hyper(p, free), density.spaces[p.name]) for p in others
        )
        total += sum(slot.prior.free_log_density(slot.free(free)) for slot in density.slots)
        return total + density.log_likelihood(effects, free) + self._condition(effects, free, None)[1]

    def parameters(self, key: PRNGKeyArray, position: Float[Array, " size"]) -> dict[str, Array]:
        """The named parameters at a position, with a draw of the index."""
        effects, free = self._unpack(position)
        name = self._index.name
        index_key, key = jax.random.split(key)
        drawn = self._condition(effects, free, index_key)[0][:, : self._index.width]
        return self.density.name_parameters(key, effects | {name: drawn.reshape(effects[name].shape)}, free)

    def position(self, parameters: dict[str, Array]) -> Float[Array, " size"]:
        """The inverse of `parameters`."""
        whole = self.density.position(parameters)
        return jnp.concatenate([whole[: self._place.start], whole[self._place.stop :]])

    @property
    def _term(self) -> Term:
        return index_term(self.density.model)  # type: ignore[return-value]

    @property
    def _index(self) -> DriftingIndex:
        return as_index(self._term.period)  # type: ignore[return-value]

    @property
    def _place(self) -> range:
        names = [prior.name for prior in self.density.priors]
        spaces = self.density.spaces
        start = sum(spaces[name].size for name in names[: names.index(self._index.name)])
        return range(start, start + spaces[self._index.name].size)

    def _unpack(self, position: Float[Array, " size"]) -> tuple[Effects, Free]:
        """The effects, with the index at 0."""
        before, after = jnp.split(position, [self._place.start])
        return self.density.unpack(jnp.concatenate([before, jnp.zeros(len(self._place), before.dtype), after]))

    def _condition(self, effects: Effects, free: Free, key: PRNGKeyArray | None) -> tuple[States, Array]:
        density = self.density
        index = self._index
        term = self._term
        likelihood = density.model.likelihood
        cells = density.cells
        ages, years = density.cells.observed.shape
        factors = next(f for t, f in zip(density.model.terms, density.factors(effects), strict=True) if t is term)
        loading = jnp.broadcast_to(jnp.reshape(factors.get("age", jnp.ones(ages)), (ages, -1)), (ages, index.width))
        weights = cells.observed / likelihood.cell_sd(density.hyper(likelihood, free), cells) ** 2
        seen = kalman.Information(
            jnp.einsum("at,ai,aj->tij", weights, loading, loading),
            (weights * (cells.values - density.predictor(effects))).T @ loading,
        )
        hyper = {"rho": 1.0} | density.hyper(term.period, free)  # type: ignore[arg-type]
        count = count_normals(index, hyper, years)  # type: ignore[arg-type]
        normals = jnp.zeros(count) if key is None else jax.random.normal(key, (count,))
        return condition_states(index, hyper, density.spaces[index.name].step, seen, normals)  # type: ignore[arg-type]
