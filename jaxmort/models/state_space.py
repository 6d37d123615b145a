"""Normal log rates with one period index, as a state space: the index given the rest, and the density without it.

The Kalman kernels know nothing of the constraint that the index sums to 0. So a path x is drawn without it, and is
then conditioned on its sum s being 0:

    x - Cov(x, s) Var(s)^-1 s

Cov(x, s) is the smoothed mean of a system without intercepts, whose information vector is 1 in every year.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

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
UNROLLED_YEARS = 50
"""In one turn of a loop on an accelerator. More would launch fewer kernels, and take longer to compile."""


class Solution(NamedTuple):
    """The posterior of the states without the constraint.

    Attributes:
        covariances: Cov(x, s), for the sum s of each index.
        drawn: A draw.
        mean: Their mean.
        log_integral: The log integral over them of their prior times the likelihood.
    """

    covariances: Float[Array, "year state index"]
    drawn: States
    mean: States
    log_integral: Float[Array, ""]


def as_index(prior: object) -> DriftingIndex | None:
    """The same prior as a `DriftingIndex`, if it is one or a plain random walk that sums to 0."""
    if type(prior) is RandomWalk and (prior.sums_to, prior.starts_at, prior.detrended) == (0, None, 0):
        return DriftingIndex(prior.name, scale=prior.scale, drift=prior.drift)
    return prior if type(prior) is DriftingIndex else None


def index_term(model: Model) -> Term | None:
    """The one term of a model of log rates whose period index is a state, if there is just one."""
    terms = [term for term in model.terms if as_index(term.period) is not None]
    return terms[0] if type(model.likelihood) is LogRates and len(terms) == 1 else None


def count_normals(index: DriftingIndex, hyper: Hyper, years: int) -> int:
    """How many standard normals `condition_states` takes."""
    system = index.system(hyper, jnp.ones(()))
    n_diffuse = 0 if system.diffuse is None else jnp.shape(system.diffuse)[1]
    return years * jnp.shape(system.transition)[0] + n_diffuse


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
    drawn_sums = drawn[:, :width].sum(axis=0)
    states = drawn - apply(covariances, apply(precision, drawn_sums))
    # The free coordinates are orthonormal, so what counts is the density at 0 of each sum over the root of its length.
    mean_sums = mean[:, :width].sum(axis=0)
    squares = (mean_sums * apply(precision, mean_sums)).sum()
    at_zero = -(squares + log_determinant + width * (LOG_TWO_PI - math.log(years))) / 2
    return states, log_integral + at_zero + index.log_jacobian(hyper["rho"], years)


def solve_general(system: kalman.StateSpace, seen: kalman.Information, normals: Float[Array, " normal"]) -> Solution:
    """Forward filtering and backward sampling. The runs for each sum, the draw and the mean share their covariances."""
    years, width = jnp.shape(seen.vector)
    n_drifts = jnp.shape(system.transition)[0] - width
    precision = jnp.pad(seen.precision, ((0, 0), (0, n_drifts), (0, n_drifts)))

    def solve(vector: Array, with_means: Array, with_noise: Array) -> tuple[States, Array]:
        moves = replace(system, intercept=with_means * system.intercept, initial_mean=with_means * system.initial_mean)
        run = kalman.forward(moves, kalman.Information(precision, jnp.pad(vector, ((0, 0), (0, n_drifts)))))
        return kalman.sample_from(with_noise * normals, run), run.log_likelihood

    # A run for the sum of each index, then one for the draw, and one for the mean.
    of_sums = jnp.broadcast_to(jnp.eye(width)[:, None], (width, years, width))
    vectors = jnp.concatenate([of_sums, jnp.stack([seen.vector] * 2)])
    runs = jnp.arange(width + 2)
    paths, log_integrals = jax.vmap(solve)(vectors, 1.0 * (runs >= width), 1.0 * (runs == width))
    return Solution(jnp.moveaxis(paths[:width], 0, -1), paths[-2], paths[-1], log_integrals[-1])


def solve_scalar(system: kalman.StateSpace, seen: kalman.Information, normals: Float[Array, " normal"]) -> Solution:
    """The same for one state, `x[t + 1] = rho x[t] + c + N(0, q)`, by the information filter.

    A diffuse start is then just no information. With the filtered precision J, the information h, and `D = rho^2 + q
    J`:

        forward     the next state has the predicted precision J / D, and the information (rho h + J c) / D
        backward    x[t] given x[t + 1] is N((q h + rho (x[t + 1] - c)) / D, q / D)

    The filter carries three numbers: J, the h for Cov(x, s), and the h of the data.
    """
    rho = jnp.reshape(system.transition, ())
    q = jnp.reshape(system.innovation, ())
    c = jnp.reshape(system.intercept, ())
    n_years = jnp.size(seen.vector)
    first = jnp.zeros(3)
    log_integral = jnp.zeros(())
    if system.diffuse is None:
        first_mean = jnp.reshape(system.initial_mean, ())
        first_variance = jnp.reshape(system.initial_covariance, ())  # type: ignore[arg-type]
        first = jnp.stack([1 / first_variance, 0, first_mean / first_variance])
        log_integral = -(first_mean**2 / first_variance + jnp.log(first_variance) + LOG_TWO_PI) / 2

    def forward(predicted: Array, observed: Array) -> tuple[Array, Array]:
        filtered = predicted + observed
        j = filtered[0]
        following = (filtered * jnp.stack([1, rho, rho]) + j * jnp.stack([0, 0, c])) / (rho**2 + q * j)
        return following, filtered

    vector = jnp.ravel(seen.vector)
    observed = jnp.stack([jnp.ravel(seen.precision), jnp.ones_like(vector), vector], axis=1)
    _, filtered = _scan(forward, first, observed)
    j, h_of_sum, h = filtered.T

    # The last year has no successor, so its distribution is the filtered one, N(h / J, 1 / J).
    is_last = jnp.arange(n_years) == n_years - 1
    d = jnp.where(is_last, j, rho**2 + q * j)
    variance = jnp.where(is_last, 1, q) / d
    gain = jnp.where(is_last, 0, rho) / d
    intercept = variance * h - gain * c

    def backward(later: Array, kernel: tuple[Array, Array]) -> tuple[Array, Array]:
        added, weight = kernel
        now = added + weight * later
        return now, now

    # The three paths are Cov(x, s), a draw, and the mean.
    with_noise = intercept + jnp.sqrt(variance) * normals[:n_years]
    inputs = jnp.stack([variance * h_of_sum, with_noise, intercept], axis=1)
    _, paths = _scan(backward, jnp.zeros(3), (inputs, gain), reverse=True)

    squares = h * (intercept - gain * c) - jnp.where(is_last, 0, j * c**2 / d)
    log_integral += ((squares - jnp.log(d)).sum() + LOG_TWO_PI) / 2
    return Solution(paths[:, :1, None], paths[:, 1:2], paths[:, 2:], log_integral)


def _scan(step: Callable[..., Any], first: Array, inputs: Any, *, reverse: bool = False) -> Any:
    """`jax.lax.scan` of a tiny step. On an accelerator each turn would launch four kernels, so there it is unrolled."""
    looped = partial(jax.lax.scan, step, reverse=reverse)
    return jax.lax.platform_dependent(first, inputs, cpu=looped, default=partial(looped, unroll=UNROLLED_YEARS))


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
        # The likelihood is taken with the index at 0, and the integral over the index is relative to that.
        _, log_integral = self._condition(effects, free, None)
        return total + density.log_likelihood(effects, free) + log_integral

    def parameters(self, key: PRNGKeyArray, position: Float[Array, " size"]) -> dict[str, Array]:
        """The named parameters at a position, with a draw of the index."""
        effects, free = self._unpack(position)
        name = self._index.name
        index_key, key = jax.random.split(key)
        states, _ = self._condition(effects, free, index_key)
        drawn = states[:, : self._index.width]
        return self.density.name_parameters(key, effects | {name: drawn.reshape(effects[name].shape)}, free)

    def position(self, parameters: dict[str, Array]) -> Float[Array, " size"]:
        """The inverse of `parameters`."""
        with_index = self.density.position(parameters)
        return jnp.concatenate([with_index[: self._place.start], with_index[self._place.stop :]])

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
        place = next(place for place, each in enumerate(density.model.terms) if each is term)
        profile = density.factors(effects)[place].get("age", jnp.ones(ages))
        loading = jnp.broadcast_to(jnp.reshape(profile, (ages, -1)), (ages, index.width))
        weights = cells.observed / likelihood.cell_sd(density.hyper(likelihood, free), cells) ** 2
        seen = kalman.Information(
            precision=jnp.einsum("at,ai,aj->tij", weights, loading, loading),
            vector=(weights * (cells.values - density.predictor(effects))).T @ loading,
        )
        hyper = {"rho": 1.0} | density.hyper(term.period, free)  # type: ignore[arg-type]
        count = count_normals(index, hyper, years)  # type: ignore[arg-type]
        normals = jnp.zeros(count) if key is None else jax.random.normal(key, (count,))
        return condition_states(index, hyper, density.spaces[index.name].step, seen, normals)  # type: ignore[arg-type]
