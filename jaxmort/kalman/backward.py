"""The backward pass: smoothing (Rauch, Tung and Striebel) and sampling.

With the filtered moments a and P of a state, the transition T, the intercept c and the innovation covariance Q,

    state | next state, data so far  ~  N(gain @ next + intercept, covariance)

    gain       = P T' (T P T' + Q)^+
    intercept  = a - gain (T a + c)
    covariance = (I - gain T) P (I - gain T)' + gain Q gain'

These backward kernels are found for all steps at once, outside the scan, which is left with one affine map a step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.kalman.algebra import (
    Square,
    apply,
    cholesky,
    diagonal,
    product,
    rounding,
    solve_lower,
    symmetric,
    variance_bound,
)
from jaxmort.kalman.filtering import Forward, Moments, marginal, predict
from jaxmort.kalman.system import Moves, shaped
from jaxmort.kalman.updates import Mean


class _Kernel(NamedTuple):
    """The distribution of a state given the next one and the data so far."""

    gain: Float[Array, "*step state state"]
    intercept: Float[Array, "*step state column"]
    covariance: Float[Array, "*step state state"]


@jax.jit
def smooth(run: Forward) -> Moments:
    """The moments of each state given all the observations.

    Args:
        run: The result of `forward`.

    Returns:
        The mean and covariance at each step.

    Example:
        >>> walk = jm.kalman.StateSpace(np.eye(1), np.eye(1), diffuse=np.eye(1))
        >>> run = jm.kalman.forward(walk, jm.kalman.Observations(np.array([[0.0], [3.0]]), np.eye(1), variance=1.0))
        >>> print(f"{jm.kalman.smooth(run).mean[0, 0]:.1f}")
        1.0
    """

    def step(later: tuple[Mean, Square], kernel: _Kernel) -> tuple[tuple[Mean, Square], tuple[Mean, Square]]:
        later_mean, later_covariance = later
        mean = kernel.intercept + product(kernel.gain, later_mean)
        covariance = symmetric(kernel.covariance + product(kernel.gain, later_covariance, kernel.gain.T))
        return (mean, covariance), (mean, covariance)

    after_last = jnp.zeros_like(run.columns[0]), jnp.zeros_like(run.covariance_given_flat[0])
    _, smoothed = jax.lax.scan(step, after_last, _backward_kernels(run), reverse=True)
    columns, covariances = smoothed
    return Moments(*jax.vmap(marginal, (None, 0, 0))(run.flat, columns, covariances))


def sample(key: PRNGKeyArray, run: Forward) -> Float[Array, "step state"]:
    """One path of the states given all the observations.

    Args:
        key: A JAX random key.
        run: The result of `forward`.

    Returns:
        Steps x states. Diffuse states that the data do not determine are NaN.

    Example:
        >>> import jax
        >>> walk = jm.kalman.StateSpace(np.eye(1), np.eye(1), diffuse=np.eye(1))
        >>> run = jm.kalman.forward(walk, jm.kalman.Observations(np.array([[0.0], [3.0]]), np.eye(1), variance=1.0))
        >>> jm.kalman.sample(jax.random.key(0), run).shape
        (2, 1)
    """
    steps, size, columns = run.columns.shape
    return sample_from(jax.random.normal(key, (steps * size + columns - 1,), run.columns.dtype), run)


@jax.jit
def sample_from(normals: Float[Array, " normal"], run: Forward) -> Float[Array, "step state"]:
    """`sample` as an affine map of standard normals.

    Args:
        normals: A vector of steps x states of them, and then one for each diffuse direction.
        run: The result of `forward`.

    Returns:
        The path, steps x states. Zeros give the smoothed mean.

    Example:
        >>> walk = jm.kalman.StateSpace(np.eye(1), np.eye(1), diffuse=np.eye(1))
        >>> run = jm.kalman.forward(walk, jm.kalman.Observations(np.array([[0.0], [3.0]]), np.eye(1), variance=1.0))
        >>> jm.kalman.sample_from(np.zeros(3), run).shape
        (2, 1)
    """
    steps, size, columns = run.columns.shape
    normals = shaped("normals", normals, run.columns.dtype, (steps * size + columns - 1,))
    for_states = normals[: steps * size].reshape(steps, size)
    for_flat = normals[steps * size :]

    kernels = _backward_kernels(run)
    floor = rounding(kernels.covariance, 0.9) * diagonal(run.covariance_given_flat)
    lower, kept = jax.vmap(cholesky)(kernels.covariance, floor)
    shocks = apply(lower, kept * for_states)
    drawn_flat = run.flat._replace(mean=run.flat.mean + apply(run.flat.root, for_flat))
    inputs = drawn_flat.at_mean(kernels.intercept) + shocks
    path = _run_backwards(kernels.gain, inputs[..., None])[..., 0]
    if columns == 1:
        return path

    def with_undetermined_as_nan() -> Array:
        smoothed_columns = _run_backwards(kernels.gain, kernels.intercept)
        return jnp.where(run.flat.undetermined(smoothed_columns), jnp.nan, path)

    return jax.lax.cond(run.flat.null_projection.any(), with_undetermined_as_nan, lambda: path)


def _run_backwards(
    gains: Float[Array, "step state state"], inputs: Float[Array, "step state column"]
) -> Float[Array, "step state column"]:
    """`x[t] = inputs[t] + gains[t] @ x[t + 1]`, from the last step to the first."""

    def step(later: Mean, at_step: tuple[Square, Mean]) -> tuple[Mean, Mean]:
        gain, added = at_step
        now = added + product(gain, later)
        return now, now

    _, path = jax.lax.scan(step, jnp.zeros_like(inputs[0]), (gains, inputs), reverse=True)
    return path


def _backward_kernels(run: Forward) -> _Kernel:
    """Those of all steps. The last has no next state, so it is the filtered distribution."""
    means = run.columns
    covariances = run.covariance_given_flat
    move_axes = Moves(*(0 if part.ndim == 3 else None for part in run.moves))  # type: ignore[arg-type]
    earlier = jax.vmap(_backward_kernel, (0, 0, move_axes))(means[:-1], covariances[:-1], run.moves)
    last = _Kernel(jnp.zeros_like(covariances[-1:]), means[-1:], covariances[-1:])
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, last)


def _backward_kernel(mean: Mean, covariance: Square, move: Moves) -> _Kernel:
    """Regress a state on those components of the next that the others do not fix."""
    next_mean, next_covariance = predict(mean, covariance, move)
    floor = rounding(mean) * (variance_bound(move.transition, covariance) + diagonal(move.innovation))
    lower, kept = cholesky(next_covariance, floor)
    whitened = solve_lower(lower, product(move.transition, covariance)) * kept[:, None]
    gain = solve_lower(lower, whitened, transpose=True).T
    unexplained = jnp.eye(len(mean), dtype=mean.dtype) - product(gain, move.transition)
    conditional = product(unexplained, covariance, unexplained.T) + product(gain, move.innovation, gain.T)
    return _Kernel(gain, mean - product(gain, next_mean), symmetric(conditional))
