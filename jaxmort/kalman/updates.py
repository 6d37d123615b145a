"""Three ways to condition the state on one step's observations.

A mean has a column for the data and one for each diffuse direction (de Jong 1991): given the flat coefficients, the
state's mean is `mean @ [1, *flat]`. Covariances are updated in Joseph's form, a sum of semidefinite terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmort.kalman.algebra import (
    Square,
    apply,
    cholesky,
    diagonal,
    inverse,
    product,
    rounding,
    solve_lower,
    symmetric,
    variance_bound,
)
from jaxmort.kalman.system import Cells

Mean = Float[Array, "state column"]


class Surprise(NamedTuple):
    """The error and variance of each cell's prediction from all earlier cells.

    Errors are standardised, except for cells that are not `random`: those missing, or fixed by the earlier ones.
    """

    error: Float[Array, "*step cell column"]
    variance: Float[Array, "*step cell"]
    random: Bool[Array, "*step cell"]


class Shift(NamedTuple):
    """How information moved the mean: from `before` by `change`, which is the covariance times `pull`."""

    before: Float[Array, "*step state column"]
    change: Float[Array, "*step state column"]
    pull: Float[Array, "*step state column"]
    log_determinant: Float[Array, "*step"]


def in_data_column(values: Float[Array, "..."], mean: Mean) -> Float[Array, "... column"]:
    """`values` in the first of as many columns as `mean` has, and zero in the others."""
    return jnp.where(jnp.arange(mean.shape[-1]) == 0, values[..., None], 0)


def _without_dust(covariance: Square, before: Square) -> Square:
    """Give states that were observed exactly no variance: the backward pass would divide by what rounding left."""
    unknown = ~(diagonal(covariance) <= rounding(covariance, 1.5) * diagonal(before))
    return jnp.where(unknown[:, None] & unknown, symmetric(covariance), 0)


def vector_update(mean: Mean, covariance: Square, cells: Cells) -> tuple[Mean, Square, Surprise]:
    """All cells at once, through the Cholesky factor of their covariance."""
    loading = jnp.where(cells.seen[:, None], cells.loading, 0)
    independent = cells.noise.ndim == 1
    noise = cells.noise * jnp.eye(len(loading), dtype=mean.dtype) if independent else cells.noise
    cross = product(loading, covariance)
    floor = rounding(mean) * (variance_bound(loading, covariance) + diagonal(noise))
    if independent:
        floor = jnp.where(cells.noise > 0, -jnp.inf, floor)
    lower, kept = cholesky(product(cross, loading.T) + noise, floor)
    raw = in_data_column(cells.values, mean) - product(loading, mean)
    gain = solve_lower(lower, solve_lower(lower, cross) * kept[:, None], transpose=True).T
    through = gain * cells.noise if independent else product(gain, noise)
    once = covariance - product(gain, cross)
    updated = once + product(through - product(once, loading.T), gain.T)
    surprise = Surprise(solve_lower(lower, raw), diagonal(lower) ** 2, kept & cells.seen)
    return mean + product(gain, raw), _without_dust(updated, covariance), surprise


def sequential_update(mean: Mean, covariance: Square, cells: Cells) -> tuple[Mean, Square, Surprise]:
    """One cell at a time (Koopman and Durbin 2000), which needs diagonal noise and no factorisation."""
    loading = jnp.where(cells.seen[:, None], cells.loading, 0)
    floors = jnp.where(cells.noise == 0, rounding(mean) * variance_bound(loading, covariance), -jnp.inf)

    def one(state: tuple[Mean, Square], cell: tuple[Array, ...]) -> tuple[tuple[Mean, Square], Surprise]:
        mean, covariance = state
        value, seen, row, noise, floor = cell
        cross = apply(covariance, row)
        variance = apply(row[None], cross)[0] + noise
        random = seen & ~(variance <= floor)
        variance = jnp.where(random, variance, 1)
        gain = jnp.where(random, cross / variance, 0)
        raw = in_data_column(value, mean) - apply(mean.T, row)
        once = covariance - gain[:, None] * cross
        updated = once + (noise * gain - apply(once, row))[:, None] * gain
        return (mean + gain[:, None] * raw, updated), Surprise(raw / jnp.sqrt(variance), variance, random)

    inputs = cells.values, cells.seen, loading, cells.noise, floors
    (mean, updated), surprise = jax.lax.scan(one, (mean, covariance), inputs)
    return mean, _without_dust(updated, covariance), surprise


def information_update(
    mean: Mean, covariance: Square, precision: Square, vector: Float[Array, " state"]
) -> tuple[Mean, Square, Shift]:
    """Collapsed cells. Only `I + covariance @ precision` is inverted, so either may be singular."""
    shrink, log_determinant = inverse(jnp.eye(len(mean), dtype=mean.dtype) + product(covariance, precision))
    gain = product(shrink, covariance)
    score = in_data_column(vector, mean) - product(precision, mean)
    change = product(gain, score)
    updated = gain if len(mean) == 1 else symmetric(product(gain, shrink.T + product(precision, gain.T)))
    return mean + change, updated, Shift(mean, change, product(shrink.T, score), log_determinant)


def collapse(cells: Cells) -> tuple[Float[Array, "step state state"], Float[Array, "step state"]]:
    """The precision and information vector of every step, for noise that is diagonal and positive."""
    weights = cells.seen / cells.noise
    loading = cells.loading
    count, size = cells.loading.shape[-2:]
    if loading.ndim == 2 and size <= len(weights):
        squares = (loading[:, :, None] * loading[:, None, :]).reshape(count, size * size)
        return product(weights, squares).reshape(-1, size, size), product(weights * cells.values, loading)
    weighted = (weights[:, :, None] * loading).mT
    return product(weighted, loading), apply(weighted, cells.values)
