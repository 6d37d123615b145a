"""What the kernels take: how the state moves, and what is seen of it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmort.errors import InputError


class StateSpace(eqx.Module):
    """How the state starts and moves.

        state[0]     = initial_mean + diffuse @ flat + N(0, initial_covariance)
        state[t + 1] = transition @ state[t] + intercept + N(0, innovation)

    Both covariances may be singular. `transition`, `innovation` and `intercept` may have a leading axis with one entry
    for each move, which is one fewer than the steps. What is left out is zero.

    Args:
        transition: The matrix that moves the state, states x states.
        innovation: The covariance of a move's noise.
        intercept: What each move adds: one number, or one for each state.
        initial_mean: The mean of the first state: one number, or one for each state.
        initial_covariance: Its covariance. Give this, `diffuse` or both.
        diffuse: The directions, as columns, in which the start has a flat prior. The identity makes the whole start
            diffuse, some of its columns a part.

    Example:
        >>> walk = jm.kalman.StateSpace(np.eye(1), innovation=0.1 * np.eye(1), intercept=-0.5, diffuse=np.eye(1))
    """

    transition: Float[ArrayLike, "*move state state"]
    innovation: Float[ArrayLike, "*move state state"]
    intercept: Float[ArrayLike, "..."] = 0.0
    initial_mean: Float[ArrayLike, "..."] = 0.0
    initial_covariance: Float[ArrayLike, "state state"] | None = None
    diffuse: Float[ArrayLike, "state flat"] | None = None


class Observations(eqx.Module):
    """`values[t] = loading @ state[t] + offset + noise`. Give the noise either a `variance` or a `covariance`.

    Args:
        values: Steps x cells, with NaN where a cell is missing. Nothing that belongs to a missing cell is read.
        loading: Cells x states, or one such matrix for each step.
        variance: That of independent noise, broadcast to `values`.
        offset: A known part of each value, broadcast to `values`.
        covariance: That of correlated noise: cells x cells, or one such matrix for each step.
        exact: The cells whose variance may be zero, which cannot be collapsed. Traced variances cannot be inspected: a
            zero among them that is not listed makes the collapsed filter return NaN.

    Example:
        >>> seen = jm.kalman.Observations(np.array([[1.1, 0.4], [0.4, np.nan]]), loading=np.ones((2, 1)), variance=0.04)
    """

    values: Float[ArrayLike, "step cell"]
    loading: Float[ArrayLike, "*step cell state"]
    variance: Float[ArrayLike, "..."] | None = None
    offset: Float[ArrayLike, "..."] = 0.0
    covariance: Float[ArrayLike, "*step cell cell"] | None = None
    exact: tuple[int, ...] = eqx.field(static=True, default=(), converter=lambda cells: tuple(map(int, cells)))


class Information(eqx.Module):
    """Observations already collapsed: step t adds `vector[t] @ x - x @ precision[t] @ x / 2` to the log density.

    Args:
        precision: States x states, or one such matrix for each step. It may be singular.
        vector: Steps x states. Where nothing is seen, it and the precision are zero.

    Example:
        >>> seen = jm.kalman.Information(precision=np.eye(1), vector=np.array([[0.0], [3.0]]))
    """

    precision: Float[ArrayLike, "*step state state"]
    vector: Float[ArrayLike, "step state"]


class Moves(NamedTuple):
    """The moves, each with a leading axis only if it varies."""

    transition: Float[Array, "*move state state"]
    innovation: Float[Array, "*move state state"]
    intercept: Float[Array, "*move state 1"]


class Cells(NamedTuple):
    """Observations without NaN: a missing cell has value 0 and noise of variance 1, and `seen` masks its loading."""

    values: Float[Array, "step cell"]
    seen: Bool[Array, "step cell"]
    loading: Float[Array, "*step cell state"]
    noise: Float[Array, "step cell *cell"]

    def take(self, cells: np.ndarray) -> "Cells":
        """Some of the cells, if the noise is diagonal."""
        return Cells(self.values[:, cells], self.seen[:, cells], self.loading[..., cells, :], self.noise[:, cells])


def shaped(name: str, value: ArrayLike, dtype: DTypeLike, *shapes: tuple[int, ...]) -> Array:
    """`value` as an array, if it has one of `shapes`."""
    array = jnp.asarray(value, dtype)
    if array.shape not in shapes:
        raise InputError(f"`{name}` has shape {array.shape}. Give it shape {' or '.join(map(str, shapes))}.")
    return array


def extent(name: str, value: ArrayLike, axes: str) -> tuple[int, int]:
    """The shape of a table with at least one row and column."""
    shape = jnp.shape(value)
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"`{name}` has shape {shape}. Give it two axes, {axes}, neither of them empty.")
    return shape[0], shape[1]


def moves_of(model: StateSpace, steps: int, dtype: DTypeLike) -> Moves:
    """The model's moves, with their shapes checked."""
    size = max((*jnp.shape(model.transition)[-1:], 1))
    constant = (size, size)
    varying = (steps - 1, size, size)
    intercept = shaped("intercept", model.intercept, dtype, (), (size,), (steps - 1, size))
    return Moves(
        transition=shaped("transition", model.transition, dtype, constant, varying),
        innovation=shaped("innovation", model.innovation, dtype, constant, varying),
        intercept=jnp.broadcast_to(intercept, intercept.shape or (size,))[..., None],
    )


def cells_of(observations: Observations, size: int, dtype: DTypeLike) -> Cells:
    """The observations less their offset, with their shapes checked and their missing cells masked."""
    steps, count = jnp.shape(observations.values)
    values = jnp.asarray(observations.values, dtype)
    seen = ~jnp.isnan(values)

    def by_cell(name: str, value: ArrayLike) -> Array:
        return shaped(name, value, dtype, (), (count,), (steps, 1), (1, count), (steps, count))

    if (observations.variance is None) == (observations.covariance is None):
        raise InputError("The noise needs exactly one of `variance` and `covariance`. Give one, and not the other.")
    if observations.covariance is None:
        assert observations.variance is not None
        noise = jnp.where(seen, by_cell("variance", observations.variance), 1)
    else:
        full = shaped("covariance", observations.covariance, dtype, (count, count), (steps, count, count))
        noise = jnp.where(seen[:, :, None] & seen[:, None, :], full, jnp.eye(count, dtype=dtype))
    loading = shaped("loading", observations.loading, dtype, (count, size), (steps, count, size))
    is_read = seen if loading.ndim == 3 else seen.any(axis=0)
    loading = jnp.where(is_read[..., None], loading, 0)
    values = jnp.where(seen, values - by_cell("offset", observations.offset), 0)
    return Cells(values, seen, loading, noise)


def exact_cells(observations: Observations) -> np.ndarray:
    """The cells without noise: those listed as exact, and those whose variance is a plain array with a 0 in it."""
    shape = jnp.shape(observations.values)
    exact = np.zeros(shape[1], bool)
    if any(not -shape[1] <= cell < shape[1] for cell in observations.exact):
        raise InputError(f"`exact` is {observations.exact}, but a step has {shape[1]} cells. Count them from 0.")
    exact[list(observations.exact)] = True
    if observations.variance is not None and not isinstance(observations.variance, jax.core.Tracer):
        exact |= np.broadcast_to(np.asarray(observations.variance) == 0, shape).any(axis=0)
    return exact
