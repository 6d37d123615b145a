"""Newton's method with Levenberg-Marquardt damping (Nocedal and Wright 2006, chapter 10): the one search for a mode.

It runs on the host for a NumPy start, and inside a program for a JAX one. The caller's `solve` holds the structure of
the curvature: dense here, or by blocks in `grouped_blocks`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from jaxmort.geometry import linear_algebra

Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n n"]
Derivatives = Callable[[], tuple[Vector, Matrix]]
"""Gives the gradient and minus the Hessian, which are worked out only for a point that is accepted."""
Objective = Callable[[Vector], tuple[float, Derivatives]]
Solver = Callable[[Vector, Matrix, float], Vector]
"""Gives the step for a gradient, a curvature and a damping; NaN if there is none."""
STRIDE = 1.5
"""A hyperparameter's longest step. A longer one can gain height and yet land on a correlation of 1, and stay."""
NO_DAMPING = 1e-12
MOST_DAMPING = 1e12


class Maximum(NamedTuple):
    """Where a search is, or ended. `newton` is the undamped step from there."""

    point: Vector
    value: float
    gradient: Vector
    curvature: Matrix
    newton: Vector
    damping: float
    steps: int
    converged: bool


def dense_step(gradient: Vector, curvature: Matrix, damping: float) -> Vector:
    """The damped step by a Cholesky factor."""
    xp = gradient.__array_namespace__()
    damped = curvature + xp.diag(damping * xp.maximum(xp.abs(xp.diag(curvature)), 1e-6))
    if xp is jnp:
        return linear_algebra.solve(damped, gradient[:, None])[:, 0]  # type: ignore[arg-type, return-value]
    try:
        return linalg.cho_solve(linalg.cho_factor(damped, check_finite=False), gradient, check_finite=False)
    except linalg.LinAlgError:
        return np.full_like(gradient, np.nan)


def maximise(
    objective: Objective, start: Vector, *, tolerance: Any, iterations: int = 100, solve: Solver = dense_step
) -> Maximum:
    """Step until a full Newton step promises less than `tolerance`. A step that loses height raises the damping."""
    xp: Any = start.__array_namespace__()
    branch: Any = jax.lax.cond if xp is jnp else lambda test, yes, no: yes() if test else no()

    def attempt(now: Maximum) -> Maximum:
        step = branch(now.damping > 0, lambda: solve(now.gradient, now.curvature, now.damping), lambda: now.newton)
        refused = now._replace(damping=xp.where(now.steps, xp.maximum(8 * now.damping, 1e-5), MOST_DAMPING))

        def accept(value: float, gradient: Vector, curvature: Matrix) -> Maximum:
            newton = solve(gradient, curvature, NO_DAMPING)
            damping = xp.where(now.damping > 1e-8, now.damping / 8, 0.0)
            converged = gradient @ newton / 2 < tolerance
            found = Maximum(now.point + step, value, gradient, curvature, newton, damping, now.steps + 1, converged)
            finite = xp.isfinite(gradient).all() & xp.isfinite(curvature).all()
            return branch(finite | (now.steps == 0), lambda: found, lambda: refused)

        def evaluate() -> Maximum:
            value, derivatives = objective(now.point + step)
            return branch(
                (value >= now.value) | (now.steps == 0), lambda: accept(value, *derivatives()), lambda: refused
            )

        return branch(xp.isfinite(step).all(), evaluate, lambda: refused)

    def unfinished(now: Maximum) -> bool:
        return xp.logical_not(now.converged) & (now.steps <= iterations) & (now.damping < MOST_DAMPING)

    # The first attempt, a step of 0, evaluates the start. So a program holds the objective only once.
    zero = xp.zeros((), start.dtype)
    shape = (len(start) if xp is jnp else 0,) * 2
    now = Maximum(start, zero - np.inf, 0 * start, xp.zeros(shape, start.dtype), 0 * start, zero, 0, False)
    if xp is jnp:
        return jax.lax.while_loop(unfinished, attempt, now)
    while unfinished(now):
        now = attempt(now)
    return now._replace(converged=bool(now.converged))


def along(objective: Objective, origin: Vector, directions: Float[np.ndarray, "n m"]) -> Objective:
    """The objective of a move from `origin` along some directions."""

    def restricted(move: Vector) -> tuple[float, Derivatives]:
        value, derivatives = objective(origin + directions @ move)

        def projected() -> tuple[Vector, Matrix]:
            gradient, curvature = derivatives()
            return directions.T @ gradient, directions.T @ curvature @ directions

        return value, projected

    return restricted


def cautious(count: int) -> Solver:
    """A solver that asks for more damping until none of the first `count` entries moves further than `STRIDE`."""

    def solve(gradient: Vector, curvature: Matrix, damping: float) -> Vector:
        step = dense_step(gradient, curvature, damping)
        return gradient.__array_namespace__().where(abs(step[:count]).max(initial=0) > STRIDE, np.nan, step)

    return solve


def shortened(solve: Solver, hyper: Bool[np.ndarray, " n"]) -> Solver:
    """A solver whose steps move no `hyper` entry by more than 1, since near 0 a log scale has no curvature."""

    def short(gradient: Vector, curvature: Matrix, damping: float) -> Vector:
        step = solve(gradient, curvature, damping)
        return step / np.abs(step[hyper]).max(initial=1)

    return short
