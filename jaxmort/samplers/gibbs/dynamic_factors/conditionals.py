"""The conditional distributions of a dynamic factor model, each given all the rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort import kalman
from jaxmort.kalman.algebra import product
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.hyperpriors.stationary import Stationary
from jaxmort.priors.series.column_autoregression import ByColumn, Coefficients, ColumnAutoregression, ColumnSpace
from jaxmort.priors.series.lagged import PointsByColumn
from jaxmort.priors.series.vector_autoregression import (
    INTERCEPT_SD,
    START_SD,
    Dynamics,
    VectorAutoregression,
    companion,
)
from jaxmort.samplers.gibbs.dynamic_factors import banded
from jaxmort.samplers.kernels.independence import CANDIDATES, choose, log_student, student_quantile

REGRESSION_CANDIDATES = 11
"""More let the coefficients move more often, and each costs an evaluation of the prior."""
WIDENING = 1.15
"""Candidates for coefficients are spread this much wider than the regression says, to cover the tails."""


class Information(NamedTuple):
    """What the cells say about each point: they add `vector @ x - x @ precision @ x / 2` to the log density."""

    precision: banded.Precision
    vector: PointsByColumn

    def mixed(self, matrix: Float[Array, "column column"]) -> "Information":
        """The same for the regressors times `matrix`."""
        return Information(product(matrix.T, self.precision, matrix), product(self.vector, matrix))


def likely_log_scales(prior: Hyperprior, squares: ByColumn, count: Array | int) -> ByColumn:
    """Near the posterior mode of log standard deviations, given `count` normal errors with these sums of `squares`."""
    centre = jnp.log(squares / count) / 2
    for _ in range(2):
        slope = jax.jvp(lambda logs: prior.log_prob(jnp.exp(logs)), (centre,), (jnp.ones_like(centre),))[1]
        slope = jnp.nan_to_num(slope + 1)
        centre = jnp.log((squares + jnp.exp(2 * centre) * jnp.maximum(slope, 0)) / (count - jnp.minimum(slope, 0))) / 2
    return centre


def draw_scales(
    key: PRNGKeyArray,
    current: ByColumn,
    prior: Hyperprior,
    rest: Callable[[ByColumn], ByColumn],
    squares: ByColumn,
    count: Array | int,
) -> ByColumn:
    """Update independent standard deviations, whose log density is the prior's plus `rest`.

    `rest` is roughly that of `count` normal errors with these sums of `squares`. Heavy-tailed candidates are drawn
    around the mode that this gives, and one of them or the current value is kept, by importance weight.
    """

    def log_prior(logs: ByColumn) -> ByColumn:
        return prior.log_prob(jnp.exp(logs)) + logs

    centre = likely_log_scales(prior, squares, count)
    width = 1 / jnp.sqrt(2.0 * count)
    tiny = jnp.finfo(current.dtype).eps
    uniform = jax.random.uniform(key, ((CANDIDATES + 1) * len(current),), current.dtype, tiny).reshape(-1, len(current))
    standard = jnp.concatenate([(jnp.log(current)[None] - centre) / width, student_quantile(uniform[1:])])
    logs = centre + width * standard
    log_weights = jax.vmap(lambda logs: log_prior(logs) + rest(jnp.exp(logs)))(logs) - log_student(standard)
    return jnp.exp(logs[choose(log_weights, uniform[0]), np.arange(len(current))])


def draw_autoregression(
    key: PRNGKeyArray,
    prior: ColumnAutoregression,
    space: ColumnSpace,
    table: PointsByColumn,
    coefficients: Coefficients,
    scale: ByColumn,
) -> tuple[Coefficients, ByColumn, Float[Array, ""]]:
    """The coefficients, then the scales. Also the share of the columns whose coefficients moved.

    Conditioning on the constraints spoils the conjugacy of the paper's equation 22, so that posterior only supplies
    candidates. A constraint on the sum acts much like an intercept, and half of them allow for one.
    """
    first, second = jax.random.split(key)
    lags = prior.lags
    width = prior.width
    count = REGRESSION_CANDIDATES
    normals = jax.random.normal(first, ((count * (lags + 1) + 1) * width,), table.dtype).reshape(-1, width)
    rows = jnp.concatenate([prior.lagged(table), jnp.diff(table, axis=0)[lags - 1 :, None]], axis=1) / scale
    rows = jnp.stack([rows, rows - rows.mean(axis=0)]).transpose(0, 3, 1, 2)
    known = jnp.pad((prior.dummy_observations() / scale) ** 2 + 1, ((0, 1), (0, 0)), constant_values=1)
    factor = jnp.linalg.cholesky(rows.mT @ rows + jax.vmap(jnp.diag)(known.T))
    lower = factor[..., :lags, :lags]
    score = factor[..., lags, :lags, None]
    standard = WIDENING * normals[1 + count :].reshape(count, lags, width).T
    either = solve_triangular(lower, score + standard, lower=True, trans=1)
    proposed = jnp.where(normals[1 : 1 + count, None] < 0, either[0].T, either[1].T)
    departures = jnp.concatenate([(coefficients - prior.walk())[None], proposed])
    whitened = lower.mT @ departures.T - score
    log_volumes = jnp.log(jnp.diagonal(lower, axis1=2, axis2=3)).sum(axis=2, keepdims=True)
    log_proposal = jnp.logaddexp(*(log_volumes - jnp.sum(whitened**2, axis=2) / (2 * WIDENING**2))).T

    candidates = prior.walk() + departures
    all_constraints = jax.vmap(lambda each: prior.constraints(each, space))(candidates)
    log_target = jax.vmap(prior.by_column, (None, 0, None, 0))(table, candidates, scale, all_constraints)
    log_target += jax.vmap(Stationary(lags, (width,), prior.shrinkage).log_prob)(candidates)
    chosen = choose(log_target - log_proposal, ndtr(normals[0]))
    coefficients = candidates[chosen, :, np.arange(width)].T
    constraints = jax.tree.map(lambda each: each[chosen, np.arange(width)], all_constraints)

    shocks = prior.shocks(table, coefficients)
    squares = jnp.sum(shocks**2, axis=0)
    count = len(shocks)
    if prior.tightness:
        squares += jnp.sum((prior.dummy_observations() * (coefficients - prior.walk())) ** 2, axis=0)
        count += prior.lags

    def rest(scale: ByColumn) -> ByColumn:
        return prior.by_column(table, coefficients, scale, constraints)

    scale = draw_scales(second, scale, prior.scale, rest, squares, count)  # type: ignore[arg-type]
    return coefficients, scale, (chosen > 0).mean(dtype=table.dtype)


def draw_columns(
    key: PRNGKeyArray,
    prior: ColumnAutoregression,
    space: ColumnSpace,
    coefficients: Coefficients,
    scale: ByColumn,
    information: Information,
    *,
    smoother: bool,
) -> PointsByColumn:
    """The values of an autoregression over ages or cohorts, by the Kalman `smoother` or in banded form."""
    law = _law(prior, len(space.points), coefficients, scale)
    vectors = _vectors(space, information)
    if smoother:
        drawn = _smooth_columns(key, *law, information.precision, vectors)
    else:
        drawn = banded.draw(key, _equations(*law), information.precision, vectors)
    return banded.constrain(drawn, vectors, jnp.reshape(space.offset, information.vector.shape))


def log_column_evidence(
    prior: ColumnAutoregression,
    space: ColumnSpace,
    coefficients: Coefficients,
    scale: ByColumn,
    information: Information,
) -> Float[Array, ""]:
    """The log integral of the prior's density times the information, up to a constant."""
    n_points = len(space.points)
    offset = jnp.reshape(space.offset, information.vector.shape)
    equations = _equations(*_law(prior, n_points, coefficients, scale))
    total = prior.log_dummies(coefficients, scale) - (n_points - prior.lags) * jnp.log(scale)
    total -= prior.log_constraints(prior.constraints(coefficients, space), scale)
    return total.sum() + banded.log_evidence(equations, information.precision, _vectors(space, information), offset)


def _law(
    prior: ColumnAutoregression, n_points: int, coefficients: Coefficients, scale: ByColumn
) -> tuple[Float[Array, "point lag column"], PointsByColumn, PointsByColumn]:
    """The coefficients, the intercept and the standard deviation at each point."""
    early = (np.arange(n_points) < prior.lags)[:, None]
    mean = jnp.where(early, prior.start.mean, jnp.zeros_like(scale))
    sd = jnp.where(early, prior.start.sd, scale)
    return jnp.where(early[..., None], 0, coefficients), mean, sd


def _equations(lagged: Float[Array, "point lag column"], mean: PointsByColumn, sd: PointsByColumn) -> banded.Equations:
    n_points, lags, width = lagged.shape
    ends = slice(None, None, len(sd) - 1)
    weights = jnp.concatenate([jnp.ones_like(lagged[ends, :1]), -lagged[ends]], axis=1) / sd[ends, None]
    kinds = (np.arange(n_points) >= lags).astype(int)
    return banded.Equations(weights[:, None] * np.eye(width)[:, None], kinds, mean / sd[0])


def _vectors(space: ColumnSpace, information: Information) -> banded.Vectors:
    n_points, width = information.vector.shape
    normals = (space.normals[:, :, None, :] * np.eye(width)[:, :, None]).reshape(n_points, width, -1)
    return jnp.concatenate([information.vector[..., None], normals], axis=2)


def _smooth_columns(
    key: PRNGKeyArray, lagged: Array, mean: PointsByColumn, sd: PointsByColumn, precision: Array, vectors: Array
) -> Array:
    """As `banded.draw`. A draw is affine in the information, so differences of draws give the covariances."""
    n_points, lags, width = lagged.shape
    older = (0, (lags - 1) * width)
    covariances = jax.vmap(jnp.diag)(jnp.pad(sd**2, ((0, 0), older)))
    means = jnp.pad(mean, ((0, 0), older))
    moves = kalman.StateSpace(
        transition=jax.vmap(lambda each: companion(jax.vmap(jnp.diag)(each)))(lagged[1:]),
        innovation=covariances[1:],
        intercept=means[1:],
        initial_mean=means[0],
        initial_covariance=covariances[0],
    )
    noise = jax.random.normal(key, (n_points * lags * width,), sd.dtype)

    def path(vector: PointsByColumn) -> PointsByColumn:
        information = kalman.Information(jnp.pad(precision, ((0, 0), older, older)), jnp.pad(vector, ((0, 0), older)))
        return kalman.sample_from(noise, kalman.forward(moves, information))[:, :width]

    # A push of this size moves the draw by far more than its rounding error.
    push = 1 / jnp.min(sd)
    paths = jax.vmap(path, 2, 2)(vectors.at[..., 1:].multiply(push).at[..., 1:].add(vectors[..., :1]))
    return paths.at[..., 1:].add(-paths[..., :1]).at[..., 1:].divide(push)


def draw_factors(
    key: PRNGKeyArray, prior: VectorAutoregression, dynamics: Dynamics, table: PointsByColumn, information: Information
) -> Float[Array, "year latent"]:
    """The latent factors in banded form, given the intercept of the series as they stand.

    The prior of that intercept involves the first year's values, and so takes the place of their equation.
    """
    n_years, width = table.shape
    latent = prior.latent
    lags = prior.lags
    identity = jnp.eye(width)
    total = dynamics.coefficients.sum(axis=0)
    intercept = dynamics.intercept + table[0] - total @ table[0]
    blank = jnp.zeros((lags + 1, width, width))
    kinds = jnp.stack(
        [
            blank.at[0].set(identity - total) * prior.proper / INTERCEPT_SD,
            blank.at[0].set(identity).at[1].set(-identity) / START_SD,
            jnp.concatenate([identity[None], -dynamics.coefficients]),
        ]
    )
    whiten = jnp.linalg.inv(dynamics.root)
    kind = np.where(np.arange(n_years) < lags, np.arange(n_years) > 0, 2)
    weights = jnp.einsum("ef,kjfc->kejc", whiten, kinds)
    targets = np.array([prior.proper / INTERCEPT_SD, 0, 1])[kind, None] * (whiten @ intercept)
    padded = jnp.pad(table[:, latent:], ((lags, 0), (0, 0)))
    given = jnp.stack([padded[lags - lag : lags - lag + n_years] for lag in range(lags + 1)], axis=1)
    targets -= jnp.sum(weights[kind, ..., latent:] * given[:, None], axis=(2, 3))

    normals = jnp.broadcast_to(jnp.eye(latent) / np.sqrt(n_years), (n_years, latent, latent))
    vectors = jnp.concatenate([information.vector[..., None], normals], axis=2)
    drawn = banded.draw(key, banded.Equations(weights[..., :latent], kind, targets), information.precision, vectors)
    return banded.constrain(drawn, vectors, jnp.zeros((n_years, latent)))
