"""Three ways to condition the state on one step's observations, `y = Z state + N(0, H)`.

For a state with the mean a and the covariance P, the Kalman update is

    v  = y - Z a                            the prediction error
    F  = Z P Z' + H                         its covariance
    K  = P Z' F^-1                          the gain
    a+ = a + K v
    P+ = (I - K Z) P (I - K Z)' + K H K'    Joseph's form, a sum of semidefinite terms

With `P1 = P - K Z P`, the last is computed as `P1 + (K H - P1 Z') K'`.

A mean has a column for the data and one for each diffuse direction (de Jong 1991): given the flat coefficients, the
state's mean is `mean @ [1, *flat]`. The errors have the same columns.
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


class PredictionErrors(NamedTuple):
    """The error and variance of each cell's prediction from all earlier cells.

    Errors are standardised, except for cells that are not `random`: those missing, or fixed by the earlier ones.
    """

    error: Float[Array, "*step cell column"]
    variance: Float[Array, "*step cell"]
    random: Bool[Array, "*step cell"]


class MeanUpdate(NamedTuple):
    """How `information_update` moved the mean.

    Attributes:
        before: The predicted mean a.
        change: `a+ - a`.
        weighted_change: `P^-1 (a+ - a)`, found without inverting P.
        log_determinant: `log det(I + P J)`.
    """

    before: Float[Array, "*step state column"]
    change: Float[Array, "*step state column"]
    weighted_change: Float[Array, "*step state column"]
    log_determinant: Float[Array, "*step"]


def in_data_column(values: Float[Array, "..."], mean: Mean) -> Float[Array, "... column"]:
    """`values` in the first of as many columns as `mean` has, and zero in the others."""
    return jnp.where(jnp.arange(mean.shape[-1]) == 0, values[..., None], 0)


def _zero_if_known(covariance: Square, before: Square) -> Square:
    """Give states that were observed exactly a variance of 0: the backward pass would divide by what rounding left."""
    unknown = ~(diagonal(covariance) <= rounding(covariance, 1.5) * diagonal(before))
    return jnp.where(unknown[:, None] & unknown, symmetric(covariance), 0)


def vector_update(mean: Mean, covariance: Square, cells: Cells) -> tuple[Mean, Square, PredictionErrors]:
    """All cells at once, through the Cholesky factor of F."""
    z = jnp.where(cells.seen[:, None], cells.loading, 0)
    independent = cells.noise.ndim == 1
    h = cells.noise * jnp.eye(len(z), dtype=mean.dtype) if independent else cells.noise
    zp = product(z, covariance)
    # A cell whose variance given the earlier ones is under its floor is fixed by them. One with noise never is.
    floor = rounding(mean) * (variance_bound(z, covariance) + diagonal(h))
    if independent:
        floor = jnp.where(cells.noise > 0, -jnp.inf, floor)
    f_lower, kept = cholesky(product(zp, z.T) + h, floor)

    v = in_data_column(cells.values, mean) - product(z, mean)
    gain = solve_lower(f_lower, solve_lower(f_lower, zp) * kept[:, None], transpose=True).T
    gain_h = gain * cells.noise if independent else product(gain, h)
    p1 = covariance - product(gain, zp)
    updated = p1 + product(gain_h - product(p1, z.T), gain.T)
    errors = PredictionErrors(solve_lower(f_lower, v), diagonal(f_lower) ** 2, kept & cells.seen)
    return mean + product(gain, v), _zero_if_known(updated, covariance), errors


def sequential_update(mean: Mean, covariance: Square, cells: Cells) -> tuple[Mean, Square, PredictionErrors]:
    """One cell at a time (Koopman and Durbin 2000), which needs diagonal noise and no factorisation."""
    loading = jnp.where(cells.seen[:, None], cells.loading, 0)
    floors = jnp.where(cells.noise == 0, rounding(mean) * variance_bound(loading, covariance), -jnp.inf)

    def one_cell(state: tuple[Mean, Square], cell: tuple[Array, ...]) -> tuple[tuple[Mean, Square], PredictionErrors]:
        a, p = state
        y, seen, z, h, floor = cell
        pz = apply(p, z)
        f = apply(z[None], pz)[0] + h
        random = seen & ~(f <= floor)
        f = jnp.where(random, f, 1)
        gain = jnp.where(random, pz / f, 0)
        v = in_data_column(y, a) - apply(a.T, z)
        p1 = p - gain[:, None] * pz
        updated = p1 + (h * gain - apply(p1, z))[:, None] * gain
        return (a + gain[:, None] * v, updated), PredictionErrors(v / jnp.sqrt(f), f, random)

    inputs = cells.values, cells.seen, loading, cells.noise, floors
    (mean, updated), errors = jax.lax.scan(one_cell, (mean, covariance), inputs)
    return mean, _zero_if_known(updated, covariance), errors


def information_update(
    mean: Mean, covariance: Square, precision: Square, vector: Float[Array, " state"]
) -> tuple[Mean, Square, MeanUpdate]:
    """Cells that are collapsed to the precision `J = Z' H^-1 Z` and the vector `j = Z' H^-1 y`:

        G  = (I + P J)^-1
        a+ = a + G P (j - J a)
        P+ = G P = G P G' + (G P) J (G P)'

    Only `I + P J` is inverted, so either P or J may be singular.
    """
    g, log_determinant = inverse(jnp.eye(len(mean), dtype=mean.dtype) + product(covariance, precision))
    gp = product(g, covariance)
    score = in_data_column(vector, mean) - product(precision, mean)
    change = product(gp, score)
    # For one state, G P is positive whatever the rounding.
    updated = gp if len(mean) == 1 else symmetric(product(gp, g.T + product(precision, gp.T)))
    return mean + change, updated, MeanUpdate(mean, change, product(g.T, score), log_determinant)


def collapse(cells: Cells) -> tuple[Float[Array, "step state state"], Float[Array, "step state"]]:
    """The J and j of `information_update` for every step, if the noise is diagonal and positive."""
    weights = cells.seen / cells.noise
    loading = cells.loading
    count, size = cells.loading.shape[-2:]
    if loading.ndim == 2 and size <= len(weights):
        # The loading is constant, so one matrix product serves all steps.
        squares = (loading[:, :, None] * loading[:, None, :]).reshape(count, size * size)
        return product(weights, squares).reshape(-1, size, size), product(weights * cells.values, loading)
    weighted = (weights[:, :, None] * loading).mT
    return product(weighted, loading), apply(weighted, cells.values)
