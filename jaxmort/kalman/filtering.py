"""The forward pass and the log likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.errors import InputError, unknown
from jaxmort.kalman.algebra import Square, apply, diagonal, product, rounding, symmetric
from jaxmort.kalman.diffuse import FlatPosterior, posterior
from jaxmort.kalman.system import (
    Cells,
    Information,
    Moves,
    Observations,
    StateSpace,
    cells_of,
    exact_cells,
    extent,
    moves_of,
    shaped,
)
from jaxmort.kalman.updates import (
    Mean,
    MeanUpdate,
    PredictionErrors,
    collapse,
    in_data_column,
    information_update,
    sequential_update,
    vector_update,
)

METHODS = ("auto", "collapsed", "sequential", "vector")
_Filtered = tuple[Mean, Square, MeanUpdate | None, PredictionErrors | None]


class Forward(NamedTuple):
    """A forward pass. Read `log_likelihood`; the rest is for `filtered`, `smooth` and `sample`.

    With a diffuse start the likelihood is integrated over the flat coefficients with density 1. That is the limit, as
    v grows, of the log likelihood under `flat ~ N(0, v I)` plus `r / 2 * log(2 pi v)`, where r counts the directions
    that the data determine. A cell that earlier ones fix exactly adds nothing, or minus infinity if it contradicts
    them.

    Attributes:
        log_likelihood: The log density of the observations.
        columns: Each filtered mean with `flat` at 0, then its change with each flat coefficient.
        covariance_given_flat: Each filtered covariance, given the flat coefficients.
        squares: What each step adds to the quadratic form in those coefficients.
        flat: Their posterior given all the observations.
        moves: The transition, innovation and intercept, as checked arrays.

    Example:
        >>> walk = jm.kalman.StateSpace(np.eye(1), np.eye(1), diffuse=np.eye(1))
        >>> run = jm.kalman.forward(walk, jm.kalman.Observations(np.array([[0.0], [3.0]]), np.eye(1), variance=1.0))
        >>> print(f"{run.log_likelihood:.2f}")
        -2.97
    """

    log_likelihood: Float[Array, ""]
    columns: Float[Array, "step state column"]
    covariance_given_flat: Float[Array, "step state state"]
    squares: Float[Array, "step flat column"]
    flat: FlatPosterior
    moves: Moves


class Moments(NamedTuple):
    """The mean and covariance of each step's state.

    A diffuse state that the data have not determined has infinite variance, and its other moments mean nothing.

    Attributes:
        mean: Steps x states.
        covariance: Steps x states x states.

    Example:
        >>> walk = jm.kalman.StateSpace(np.eye(1), np.eye(1), diffuse=np.eye(1))
        >>> run = jm.kalman.forward(walk, jm.kalman.Observations(np.array([[0.0], [3.0]]), np.eye(1), variance=1.0))
        >>> jm.kalman.smooth(run).covariance.shape
        (2, 1, 1)
    """

    mean: Float[Array, "step state"]
    covariance: Float[Array, "step state state"]


def forward(model: StateSpace, observations: Observations | Information, method: str = "auto") -> Forward:
    """Filter the observations, in the precision of the arrays given.

    Args:
        model: How the state starts and moves.
        observations: What is seen of it at each step.
        method: "auto", "collapsed", "sequential" or "vector"; all give the same result. "auto" picks one that is fast.
            A full `covariance` needs "vector", and `Information` needs "collapsed".

    Returns:
        The log likelihood, and what `filtered`, `smooth` and `sample` need.

    Example:
        >>> walk = jm.kalman.StateSpace(np.eye(1), np.eye(1), diffuse=np.eye(1))
        >>> run = jm.kalman.forward(walk, jm.kalman.Observations(np.array([[0.0], [3.0]]), np.eye(1), variance=1.0))
        >>> print(f"{run.log_likelihood:.2f}")
        -2.97
    """
    if method not in METHODS:
        raise unknown("Kalman method", method, METHODS)
    dtype = jnp.result_type(float, *jax.tree.leaves((model, observations)))
    if isinstance(observations, Information):
        if method not in ("auto", "collapsed"):
            raise InputError(f"Information is already collapsed, so the {method} filter cannot read it. Use 'auto'.")
        steps, _ = extent("vector", observations.vector, "step x state")
        moves = moves_of(model, steps, dtype)
        size = moves.transition.shape[-1]
        precision = shaped("precision", observations.precision, dtype, (size, size), (steps, size, size))
        vector = shaped("vector", observations.vector, dtype, (steps, size))
        return _filter(_first_state(model, moves), moves, (precision, vector), None, None, "collapsed")

    steps, count = extent("values", observations.values, "step x cell")
    moves = moves_of(model, steps, dtype)
    size = moves.transition.shape[-1]
    cells = cells_of(observations, size, dtype)
    exact = exact_cells(observations)
    if observations.covariance is not None:
        if method not in ("auto", "vector"):
            raise InputError(f"The {method} filter needs independent noise. Give `variance`, or use 'auto'.")
        method = "vector"
    elif method == "auto":
        method = fastest(size, count - int(exact.sum()))
    if method != "collapsed" or exact.all():
        return _filter(_first_state(model, moves), moves, None, None, cells, method)
    noisy = cells
    noiseless = None
    if exact.any():
        noisy = cells.take(np.flatnonzero(~exact))
        noiseless = cells.take(np.flatnonzero(exact))
    return _filter(_first_state(model, moves), moves, collapse(noisy), noisy, noiseless, method)


def fastest(states: int, noisy_cells: int) -> str:
    """The method for independent noise that `benchmarks/kalman.py` finds fastest on a CPU."""
    return "sequential" if states > 2 and noisy_cells <= 8 else "collapsed"


def filtered(run: Forward) -> Moments:
    """The moments of each state given the observations up to its step.

    Args:
        run: The result of `forward`.

    Returns:
        The mean and covariance at each step.

    Example:
        >>> walk = jm.kalman.StateSpace(np.eye(1), np.eye(1), diffuse=np.eye(1))
        >>> run = jm.kalman.forward(walk, jm.kalman.Observations(np.array([[0.0], [3.0]]), np.eye(1), variance=1.0))
        >>> print(f"{jm.kalman.filtered(run).mean[-1, 0]:.1f}")
        2.0
    """
    flats = jax.vmap(posterior)(jnp.cumsum(run.squares, axis=0))
    return Moments(*jax.vmap(marginal)(flats, run.columns, run.covariance_given_flat))


def marginal(flat: FlatPosterior, columns: Mean, covariance: Square) -> tuple[Float[Array, " state"], Square]:
    """One state's moments, with the flat coefficients integrated out."""
    if len(flat.mean):
        spread = product(columns[:, 1:], flat.root)
        infinite = flat.undetermined(columns) & jnp.eye(len(columns), dtype=bool)
        covariance = jnp.where(infinite, jnp.inf, covariance + product(spread, spread.T))
    return flat.at_mean(columns), covariance


def predict(mean: Mean, covariance: Square, move: Moves) -> tuple[Mean, Square]:
    """The moments one step later: `T a + c` and `T P T' + Q`, for the transition T, intercept c and innovation Q."""
    next_mean = product(move.transition, mean) + in_data_column(move.intercept[:, 0], mean)
    next_covariance = product(move.transition, covariance, move.transition.T) + move.innovation
    return next_mean, symmetric(next_covariance)


def _first_state(model: StateSpace, moves: Moves) -> tuple[Mean, Square]:
    """The mean, with a further column for each diffuse direction, and the covariance."""
    size = moves.transition.shape[-1]
    dtype = moves.transition.dtype
    if model.initial_covariance is None and model.diffuse is None:
        raise InputError("The first state has no distribution. Give `initial_covariance`, `diffuse` or both.")
    mean = jnp.broadcast_to(shaped("initial_mean", model.initial_mean, dtype, (), (size,)), (size,))[:, None]
    covariance = jnp.zeros((size, size), dtype)
    if model.initial_covariance is not None:
        covariance = shaped("initial_covariance", model.initial_covariance, dtype, (size, size))
    if model.diffuse is None:
        return mean, covariance
    n_directions = jnp.shape(model.diffuse)[-1] if jnp.ndim(model.diffuse) else size
    directions = shaped("diffuse", model.diffuse, dtype, (size, n_directions))
    # FlatPosterior plus Gaussian is still flat, so variance along these directions changes no result. It lets an exact
    # observation of a diffuse state be treated like any other. The innovations lend it a size that suits the state.
    typical = jnp.max(diagonal(moves.innovation), initial=0)
    lengths = (directions**2).sum(axis=0)
    spread = jax.lax.stop_gradient(jnp.where(typical > 0, typical, 1) / jnp.where(lengths > 0, lengths, 1))
    return jnp.concatenate([mean, directions], axis=1), covariance + product(directions * spread, directions.T)


def _matrix_at(step: Array, matrices: Array) -> Array:
    """One step's entry of a matrix that may vary. The move after the last step is not used, so any will do."""
    if matrices.ndim == 2:
        return matrices
    return _row(step, matrices) if len(matrices) else jnp.zeros(matrices.shape[1:], matrices.dtype)


def _row(step: Array, array: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, step, keepdims=False, allow_negative_indices=False)


@jax.jit(static_argnames="method")
def _filter(
    start: tuple[Mean, Square],
    moves: Moves,
    information: tuple[Array, Array] | None,
    collapsed: Cells | None,
    cells: Cells | None,
    method: str,
) -> Forward:
    """Condition each step on `information`, which sums up the cells in `collapsed` if any, and then on `cells`."""
    update = vector_update if method == "vector" else sequential_update

    def step(state: tuple[Array, Mean, Square], _: None) -> tuple[tuple[Array, Mean, Square], _Filtered]:
        t, mean, covariance = state
        mean_update = None
        errors = None
        if information is not None:
            precision, vector = information
            mean, covariance, mean_update = information_update(
                mean, covariance, _matrix_at(t, precision), _row(t, vector)
            )
        if cells is not None:
            now = Cells(_row(t, cells.values), _row(t, cells.seen), _matrix_at(t, cells.loading), _row(t, cells.noise))
            mean, covariance, errors = update(mean, covariance, now)
        move = Moves(*(_matrix_at(t, part) for part in moves))
        next_mean, next_covariance = predict(mean, covariance, move)
        return (t + 1, next_mean, next_covariance), (mean, covariance, mean_update, errors)

    if information is not None:
        steps = len(information[1])
    else:
        assert cells is not None
        steps = len(cells.values)
    _, (columns, covariances, mean_update, errors) = jax.lax.scan(step, (jnp.int32(0), *start), length=steps)

    # Each step's part of the matrix [E'e, S] that `diffuse.posterior` takes.
    n_columns = columns.shape[-1]
    squares = jnp.zeros((steps, n_columns - 1, n_columns), columns.dtype)
    if mean_update is not None:
        squares -= product(mean_update.before[..., 1:].mT, mean_update.weighted_change)
    if errors is not None:
        squares += product(errors.error[..., 1:].mT, errors.error * errors.random[..., None])
    flat = posterior(squares.sum(axis=0))

    log_likelihood = flat.log_volume
    if information is not None:
        assert mean_update is not None
        log_likelihood += _collapsed_log_likelihood(flat, mean_update, information, collapsed)
    if cells is not None:
        assert errors is not None
        log_likelihood += _cell_log_likelihood(flat, errors, cells, columns)
    return Forward(log_likelihood, columns, covariances, squares, flat, moves)


def _collapsed_log_likelihood(
    flat: FlatPosterior, mean_update: MeanUpdate, information: tuple[Array, Array], cells: Cells | None
) -> Array:
    """The sum over the steps of `log p(y | a+) - ((a+ - a)' P^-1 (a+ - a) + log det(I + P J)) / 2`.

    If the `cells` are at hand, the first term comes from their residuals, which avoids a difference of large sums.
    """
    change = flat.at_mean(mean_update.change)
    mean = flat.at_mean(mean_update.before) + change
    penalty = (change * flat.at_mean(mean_update.weighted_change)).sum() + mean_update.log_determinant.sum()
    if cells is None:
        precision, vector = information
        return (mean * (vector - apply(precision, mean) / 2)).sum() - penalty / 2
    fitted = product(mean, cells.loading.T) if cells.loading.ndim == 2 else apply(cells.loading, mean)
    misfit = (cells.values - fitted) ** 2 / cells.noise + jnp.log(2 * jnp.pi * cells.noise)
    return -(jnp.where(cells.seen, misfit, 0).sum() + penalty) / 2


def _cell_log_likelihood(flat: FlatPosterior, errors: PredictionErrors, cells: Cells, columns: Array) -> Array:
    """The prediction error decomposition. Minus infinity if a cell contradicts the earlier ones that fix it."""
    error = flat.at_mean(errors.error)
    deviance = jnp.where(errors.random, error**2 + jnp.log(2 * jnp.pi * errors.variance), 0).sum()
    magnitude = jnp.abs(cells.values) + apply(jnp.abs(cells.loading), jnp.abs(flat.at_mean(columns)))
    tolerance = rounding(error, 0.25) * magnitude.max(axis=0)
    contradicted = cells.seen & ~errors.random & (jnp.abs(error) > tolerance)
    return jnp.where(contradicted.any(), -jnp.inf, -deviance / 2)
