"""Steps on a density of a few dozen dimensions that is close to one or several normals.

A position is given to one of the normals, at random and by their densities there. It then moves by split Hamiltonian
Monte Carlo in that normal's coordinates, and is offered the matching place in another (Pompe et al. 2020). The
normals decide the speed alone: both moves are tested against the density itself.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmort.geometry.linear_algebra import cholesky, solve_lower
from jaxmort.geometry.newton import Matrix, Vector
from jaxmort.kalman.algebra import diagonal

Point = Float[Array, " free"]
Objective = Callable[[Vector], tuple[float, Vector]]
"""A log density and its gradient."""
ANGLES = (0.5, 2.0)
"""The usual lengths of a trajectory, in radians: around a quarter turn, which gives an independent draw of a normal."""
SHORT_SHARE = 0.2
SHORTEST = 0.03
"""This share of the trajectories is shorter, down to this part of the least angle. Only those can leave a place where
the density is far steeper than its normal."""
DIVERGENT = 50.0
"""A trajectory whose kinetic energy changes by more is refused: where it ends, the density may be rounding error of any
size. The way back has the opposite change, so the move stays reversible."""
DIFFERENCE = 1e-4
"""The step by which a mode's Hessian is taken from gradients."""
FAR_BELOW = 15.0
PATIENCE = 60
"""A search is given up if it is this far below the highest mode after so many steps, or much farther earlier."""
WIDEST = 3.0
"""No normal is wider than this in any direction of the search's coordinates."""


class LocalMode(NamedTuple):
    """The Laplace approximation at a local maximum."""

    log_mass: float
    height: float
    centre: Vector
    root: Matrix


class NormalMixture(eqx.Module):
    """`centres[i] + roots[i] @ standard normals` resembles mode i, for the first `count`. The others are filler.

    The roots have these `inverses` and log determinants. A trajectory has so many leapfrog `steps`.
    """

    centres: Float[Array | np.ndarray, "mode free"]
    roots: Float[Array | np.ndarray, "mode free free"]
    inverses: Float[Array | np.ndarray, "mode free free"]
    log_volumes: Float[Array | np.ndarray, " mode"]
    count: Int[Array | np.ndarray, ""]
    steps: Int[Array | np.ndarray, ""]

    @classmethod
    def of(cls, centres: Sequence[Vector], roots: Sequence[Matrix], steps: int, room: int = 0) -> "NormalMixture":
        """On the host, filled up to `room` modes."""
        places = np.arange(max(len(centres), room)) % len(centres)
        stacked = np.array(roots)[places]
        return cls(
            centres=np.array(centres)[places],
            roots=stacked,
            inverses=np.linalg.inv(stacked),
            log_volumes=np.linalg.slogdet(stacked)[1],
            count=np.array(len(centres), np.int32),
            steps=np.array(steps, np.int32),
        )

    def move(
        self, key: PRNGKeyArray, log_density: Callable[[Point], Array], position: Point
    ) -> tuple[Point, Float[Array, ""]]:
        """The next position, and the chance that its trajectory had of being accepted."""
        count = self.count
        normals = jax.random.normal(key, (len(position) + 5,), position.dtype)
        momentum = normals[5:]
        owner, other, angle = ndtr(normals[:3])
        tests = log_ndtr(normals[3:5])
        owner = jnp.minimum(jnp.sum(jnp.cumsum(jnp.exp(self._log_shares(position))) < owner), count - 1)
        other = (owner + 1 + (other * (count - 1)).astype(owner.dtype)) % count
        centre = jnp.asarray(self.centres)[owner]
        root = jnp.asarray(self.roots)[owner]
        usual = ANGLES[0] + (ANGLES[1] - ANGLES[0]) * (angle - SHORT_SHARE) / (1 - SHORT_SHARE)
        short = ANGLES[0] * SHORTEST ** (1 - angle / SHORT_SHARE)
        half = jnp.where(angle < SHORT_SHARE, short, usual) / (2 * self.steps)
        cos = jnp.cos(half)
        sin = jnp.sin(half)

        def advance(_: Array, pair: tuple[Point, Point]) -> tuple[Point, Point]:
            white = cos * pair[0] + sin * pair[1]
            speed = cos * pair[1] - sin * pair[0]
            speed += 2 * sin * (jax.grad(log_density)(centre + root @ white) @ root + white)
            return cos * white + sin * speed, cos * speed - sin * white

        white = jnp.asarray(self.inverses)[owner] @ (position - centre)
        moved, speed = jax.lax.fori_loop(0, self.steps, advance, (white, momentum))

        def test(now: tuple[Array, Array, Point], stage: tuple[Array, ...]) -> tuple[tuple, Array]:
            value, white, _ = now
            number, mode, threshold, energy = stage
            white = jnp.where(number == 1, moved, white)
            proposed = jnp.asarray(self.centres)[mode] + jnp.asarray(self.roots)[mode] @ white
            found = log_density(proposed) + (self._log_shares(proposed) + self.log_volumes)[mode]
            gain = jnp.where(jnp.isfinite(found) & (jnp.abs(energy) < DIVERGENT), found + energy - value, -jnp.inf)
            return jax.tree.map(
                lambda new, old: jnp.where(threshold < gain, new, old), (found, white, proposed), now
            ), gain

        # The start, the trajectory's end and the jump share one loop, so that the density is compiled only once.
        energy = (momentum @ momentum - speed @ speed) / 2
        stages = jnp.arange(3), jnp.stack([owner, owner, other]), jnp.append(0, tests), jnp.array([0, energy, 0])
        stages = jax.tree.map(lambda each: each[: 2 + (len(self.centres) > 1)], stages)
        (_, _, position), gains = jax.lax.scan(test, (jnp.full((), -jnp.inf, white.dtype), white, position), stages)
        return position, jnp.exp(jnp.minimum(gains[1], 0))

    def _log_shares(self, position: Point) -> Float[Array, " mode"]:
        white = jnp.sum(self.inverses * (position - self.centres)[:, None], axis=2)
        return jax.nn.log_softmax(-jnp.sum(white**2, axis=1) / 2 - self.log_volumes, where=self._is_used)

    @property
    def _is_used(self) -> Bool[Array, " mode"]:
        return jnp.arange(len(self.centres)) < self.count

    def adapted(self, draws: Float[Array, "draw free"], steps: Int[Array, ""]) -> "NormalMixture":
        """Each normal moved towards the draws that are nearest to it, as if it had some imaginary ones already."""
        size = draws.shape[1]
        nearest = jax.vmap(self._log_shares)(draws).argmax(axis=1)
        is_own = (nearest == jnp.arange(len(self.centres))[:, None])[..., None]
        counts = is_own.sum(axis=1)
        white = (draws - self.centres[:, None]) @ self.inverses.mT
        shifts = jnp.sum(white, axis=1, where=is_own) / (counts + size)
        deviations = jnp.where(is_own, white - shifts[:, None], 0)
        covariances = (deviations.mT @ deviations + 5 * size * jnp.eye(size)) / (counts[..., None] + 5 * size)
        factors = cholesky(covariances)
        return NormalMixture(
            centres=self.centres + (self.roots @ shifts[..., None])[..., 0],
            roots=self.roots @ factors,
            inverses=solve_lower(factors, jnp.asarray(self.inverses)),
            log_volumes=self.log_volumes + jnp.log(diagonal(factors)).sum(axis=1),
            count=self.count,
            steps=steps,
        )


def add_mode(objective: Objective, start: Vector, known: list[LocalMode]) -> None:
    """Add the mode above `start` to `known`, unless it is there or far below them."""
    from scipy import optimize

    def loss(point: Vector) -> tuple[float, Vector]:
        value, gradient = objective(point)
        return (-value, -gradient) if np.isfinite(value + gradient.sum()) else (1e30, np.zeros_like(point))

    def is_known(point: Vector) -> bool:
        return any(np.sum(np.linalg.solve(mode.root, point - mode.centre) ** 2) < len(point) for mode in known)

    best = max((mode.height for mode in known), default=-np.inf)
    turns = itertools.count(1)

    def stop_early(intermediate_result: Any) -> None:
        lag = best + intermediate_result.fun
        if is_known(intermediate_result.x) or lag > FAR_BELOW * max(1, (PATIENCE / next(turns)) ** 4):
            raise StopIteration

    options = {"gtol": 0.02, "maxiter": 300}
    found = optimize.minimize(loss, start, jac=True, method="BFGS", callback=stop_early, options=options)
    if found.fun < min(1e30, FAR_BELOW - best) and not is_known(found.x):
        hessian = np.array([loss(found.x + DIFFERENCE * unit)[1] - found.jac for unit in np.eye(len(start))])
        values, vectors = np.linalg.eigh((hessian + hessian.T) / (2 * DIFFERENCE))
        widths = np.maximum(np.abs(values), WIDEST**-2) ** -0.5
        known.append(LocalMode(np.log(widths).sum() - found.fun, -found.fun, found.x, vectors * widths))
        known.sort(key=lambda mode: -mode.log_mass)
