"""The backward pass: smoothing and sampling.

Given the next state and the data so far, a state is `gain @ next + level + noise`. These are found for all steps at
once, outside the scan, which is left with one affine map a step.
"""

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

    def step(later: tuple[Mean, Square], link: tuple[Square, Mean, Square]) -> tuple[tuple, tuple]:
        gain, level, noise = link
        now = level + product(gain, later[0]), symmetric(noise + product(gain, later[1], gain.T))
        return now, now

    beyond = jnp.zeros_like(run.columns[0]), jnp.zeros_like(run.covariance_given_flat[0])
    _, (columns, covariances) = jax.lax.scan(step, beyond, _links(run), reverse=True)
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
    gains, levels, noises = _links(run)
    lower, kept = jax.vmap(cholesky)(noises, rounding(noises, 0.9) * diagonal(run.covariance_given_flat))
    shocks = apply(lower, kept * normals[: steps * size].reshape(steps, size))
    drawn = run.flat._replace(mean=run.flat.mean + apply(run.flat.root, normals[steps * size :]))
    path = _unwind(gains, (drawn.centre(levels) + shocks)[..., None])[..., 0]
    if columns == 1:
        return path

    def marked() -> Array:
        return jnp.where(run.flat.undetermined(_unwind(gains, levels)), jnp.nan, path)

    return jax.lax.cond(run.flat.unseen.any(), marked, lambda: path)


def _unwind(gains: Float[Array, "step state state"], levels: Float[Array, "step state column"]) -> Array:
    def step(later: Mean, link: tuple[Square, Mean]) -> tuple[Mean, Mean]:
        now = link[1] + product(link[0], later)
        return now, now

    return jax.lax.scan(step, jnp.zeros_like(levels[0]), (gains, levels), reverse=True)[1]


def _links(run: Forward) -> tuple[Array, Array, Array]:
    """The gain, level and noise covariance of every step. The last has no next state, so no gain."""
    columns = run.columns
    covariances = run.covariance_given_flat
    axes = Moves(*(0 if part.ndim == 3 else None for part in run.moves))  # type: ignore[arg-type]
    links = jax.vmap(_link, (0, 0, axes))(columns[:-1], covariances[:-1], run.moves)
    last = jnp.zeros_like(covariances[-1:]), columns[-1:], covariances[-1:]
    gains, levels, noises = (jnp.concatenate(pair) for pair in zip(links, last, strict=True))
    return gains, levels, noises


def _link(mean: Mean, covariance: Square, move: Moves) -> tuple[Square, Mean, Square]:
    """Regress a state on the components of the next that are not fixed by the others (Rauch, Tung and Striebel)."""
    predicted, spread = predict(mean, covariance, move)
    floor = rounding(mean) * (variance_bound(move.transition, covariance) + diagonal(move.innovation))
    lower, kept = cholesky(spread, floor)
    whitened = solve_lower(lower, product(move.transition, covariance)) * kept[:, None]
    gain = solve_lower(lower, whitened, transpose=True).T
    rest = jnp.eye(len(mean), dtype=mean.dtype) - product(gain, move.transition)
    noise = product(rest, covariance, rest.T) + product(gain, move.innovation, gain.T)
    return gain, mean - product(gain, predicted), symmetric(noise)
