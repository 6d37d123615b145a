"""Several indexes that walk together, as in the models of StMoMo (Villegas, Kaishev and Millossovich 2018).

The n steps are independent N(mu, S), with `S = h diag(scale) correlation diag(scale)` for periods of h years. A normal
drift gives mu the prior N(m, V), and is integrated out. The steps' deviations from their mean do not involve mu, and
`sqrt(n) (mean step - m)` is N(0, S + n V), so the density is a product of those two parts.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.correlation import Lkj
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI, is_normal
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.hyperpriors.repeated import repeated
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.series.steps import StepSpace, shift_to_constraint, step_space
from jaxmort.priors.space import Axis, Space

Square = Float[Array, "column column"]


class MultivariateWalk(Prior):
    """A random walk in several indexes, with correlated normal steps.

    The constants of `scale`, `drift` and `start` are one number or one for each column. Exactly one of `start`,
    `sums_to` and `starts_at` sets the level.

    Args:
        name: The effect's name in results and settings.
        columns: The number of indexes, 2 or more.
        scale: The standard deviation of each index's steps, per year.
        drift: Their mean, per year.
        correlation: The prior of the steps' correlation matrix, by default `Lkj(columns, 2)`, or one number for all
            pairs. 0 makes the walks independent.
        start: The prior of the first values.
        sums_to: Sets the level by the sum of each index.
        starts_at: Sets the level by the first value.
        detrended: Must be 0.

    Example:
        >>> kappa = jm.priors.MultivariateWalk("kappa", columns=2, scale=jm.priors.HalfNormal([0.05, 0.01]), sums_to=0)
    """

    columns: int = eqx.field(kw_only=True)
    scale: Hyperprior | float = eqx.field(kw_only=True)
    drift: Hyperprior | float = eqx.field(default=0.0, kw_only=True)
    correlation: Hyperprior | float | None = eqx.field(default=None, kw_only=True)
    start: Hyperprior | None = eqx.field(default=None, kw_only=True)
    causal: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if type(self.columns) is not int or self.columns < 2:
            raise InputError(f"{self.name} needs 2 or more columns. For one, use RandomWalk.")
        self.require_positive("scale")
        for name in ("scale", "drift", "start"):
            value = getattr(self, name)
            kinds = Hyperprior | None if name == "start" else Hyperprior | int | float
            if not isinstance(value, kinds) or getattr(value, "shape", ()) not in ((), (self.columns,)):
                raise InputError(
                    f"{self.label(name)} cannot be {value!r}. Give a prior whose constants are one number or a list "
                    f"of {self.columns}."
                )
        if isinstance(self.correlation, Hyperprior):
            valid = self.correlation.shape == (self.columns, self.columns)
        elif isinstance(self.correlation, int | float):
            # The range in which a matrix of equal correlations is positive definite.
            valid = -1 / (self.columns - 1) < self.correlation < 1
        else:
            valid = self.correlation is None
        if not valid:
            raise InputError(
                f"{self.label('correlation')} cannot be {self.correlation!r}. Give Lkj({self.columns}, 2), or 0."
            )

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        priors = {}
        for name in ("scale", "drift"):
            if name not in self.coefficient_names():
                priors[name] = repeated(getattr(self, name), self.columns)
        priors["correlation"] = Lkj(self.columns) if self.correlation is None else self.correlation
        return priors

    def coefficient_names(self) -> tuple[str, ...]:
        return ("drift",) if is_normal(self.drift) else ()

    def normal_coefficients(self) -> dict[str, Hyperprior]:
        drift = repeated(self.drift, self.columns)
        return dict.fromkeys(self.coefficient_names(), drift) if isinstance(drift, Hyperprior) else {}

    @property
    def column_dimensions(self) -> tuple[str, ...]:
        return ("factor",)

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        return {"scale": ("factor",), "drift": ("factor",), "correlation": ("factor", "other_factor")}

    def coordinates(self) -> dict[str, Sequence[object]]:
        return dict.fromkeys(("factor", "other_factor"), range(1, self.columns + 1))

    def fixed_entries(self) -> dict[str, Bool[np.ndarray, "column column"]]:
        return {"correlation": np.eye(self.columns, dtype=bool)}

    def space(self, axis: Axis) -> StepSpace:
        one = step_space(self, super().space(axis), self.start)
        offset = np.repeat(one.offset[:, None], self.columns, axis=1)
        basis = np.kron(one.basis, np.eye(self.columns))
        return StepSpace(offset, basis, one.points, one.step, np.asarray(self.columns * one.log_jacobian))

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        assert isinstance(space, StepSpace)
        steps = jnp.diff(values, axis=0)
        n = len(steps)
        mean_step = jnp.full(n, 1 / n, values.dtype) @ steps
        covariance = self._covariance(hyper, space)
        drift_mean, drift_variance = self._drift(hyper, space)

        squares, log_determinant = _mahalanobis(covariance, steps - mean_step)
        of_deviations = squares + (n - 1) * log_determinant
        scaled_mean = math.sqrt(n) * (mean_step - drift_mean)
        squares, log_determinant = _mahalanobis(covariance + n * drift_variance, scaled_mean[None])
        of_mean = squares + log_determinant

        total = space.log_jacobian - (of_deviations + of_mean) / 2 - steps.size * LOG_TWO_PI / 2
        if self.start is not None:
            total += jnp.sum(self.start.log_prob(values[0]))
        return total

    def draw_coefficients(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space) -> Hyper:
        """Draw mu and a mean step from the prior, and add `V (V + S / n)^-1` times the error in that mean step."""
        if not is_normal(self.drift):
            return {}
        n = len(values) - 1
        drift_mean, drift_variance = self._drift(hyper, space)
        covariance_of_mean = self._covariance(hyper, space) / n
        normals = jax.random.normal(key, (2 * self.columns,), values.dtype).reshape(2, -1)
        from_prior = drift_mean + jnp.sqrt(drift_variance) @ normals[0]
        mean_step = (values[-1] - values[0]) / n
        error = mean_step - from_prior - jnp.linalg.cholesky(covariance_of_mean) @ normals[1]
        mu = from_prior + drift_variance @ jnp.linalg.solve(drift_variance + covariance_of_mean, error)
        return {"drift": mu / space.step}

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        key, for_drift, for_start = jax.random.split(key, 3)
        if is_normal(self.drift):
            hyper = {"drift": self.drift.sample(for_drift, (self.columns,))} | hyper
        first = jnp.zeros((1, self.columns))
        walk = jnp.concatenate([first, self.extend(key, first, hyper, space, len(space.points) - 1)])
        if self.start is None:
            return shift_to_constraint(self, walk)
        return walk + self.start.sample(for_start, (self.columns,))

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        root = jnp.linalg.cholesky(self._correlation(hyper, values.dtype))
        shocks = jax.random.normal(key, (steps * self.columns,), values.dtype).reshape(steps, -1) @ root.T
        moves = hyper["drift"] * space.step + hyper["scale"] * jnp.sqrt(space.step) * shocks
        return values[-1] + jnp.cumsum(moves, axis=0)

    def expect(self, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        """The mean of `extend`."""
        return values[-1] + hyper["drift"] * space.step * jnp.arange(1, steps + 1, dtype=values.dtype)[:, None]

    def roughness(self, space: Space) -> Float[Array | np.ndarray, "point point"]:
        """Apart from level and drift, the prior's precision is the Kronecker product of this and `column_precision`."""
        steps = np.diff(np.eye(len(space.points)), axis=0)
        return steps.T @ (steps - steps.mean(axis=0)) / space.step

    def column_precision(self, hyper: Hyper, dtype: jnp.dtype) -> list[list[Array]]:
        """The inverse covariance of one year's steps, entry by entry, by unrolled Gauss-Jordan elimination."""
        sd = jnp.broadcast_to(jnp.asarray(hyper["scale"], dtype), self.columns)
        matrix = [list(jnp.unstack(row)) for row in jnp.unstack(sd[:, None] * self._correlation(hyper, dtype) * sd)]
        for k in range(self.columns):
            pivot = matrix[k][k]
            matrix[k][k] = jnp.ones((), dtype)
            matrix[k] = [entry / pivot for entry in matrix[k]]
            for j in set(range(self.columns)) - {k}:
                weight = matrix[j][k]
                matrix[j][k] = jnp.zeros((), dtype)
                matrix[j] = [entry - weight * above for entry, above in zip(matrix[j], matrix[k], strict=True)]
        return matrix

    def _correlation(self, hyper: Hyper, dtype: jnp.dtype) -> Square:
        return jnp.where(np.eye(self.columns, dtype=bool), 1, jnp.asarray(hyper["correlation"], dtype))

    def _covariance(self, hyper: Hyper, space: Space) -> Square:
        sd = jnp.broadcast_to(hyper["scale"] * jnp.sqrt(space.step), self.columns)
        return sd[:, None] * self._correlation(hyper, sd.dtype) * sd

    def _drift(self, hyper: Hyper, space: Space) -> tuple[Float[Array | np.ndarray, " #column"], Square]:
        """The m and V of the drift over one step. V is 0 unless the drift is integrated out."""
        mean = self.drift.mean if is_normal(self.drift) else hyper["drift"]
        sd = self.drift.sd if is_normal(self.drift) else 0.0
        return mean * space.step, jnp.where(np.eye(self.columns, dtype=bool), (sd * space.step) ** 2, 0)


def _mahalanobis(covariance: Square, rows: Float[Array, "row column"]) -> tuple[Array, Array]:
    """The sum of the rows' squared Mahalanobis lengths, and the log determinant, by unrolled elimination."""
    matrix = [list(jnp.unstack(row)) for row in jnp.unstack(covariance)]
    columns = list(jnp.unstack(rows, axis=1))
    squares: Array | float = 0.0
    log_determinant: Array | float = 0.0
    for k, pivot in enumerate(matrix):
        squares = squares + columns[k] ** 2 / pivot[k]
        log_determinant = log_determinant + jnp.log(pivot[k])
        for j in range(k + 1, len(matrix)):
            weight = pivot[j] / pivot[k]
            columns[j] = columns[j] - weight * columns[k]
            matrix[j][j:] = [entry - weight * above for entry, above in zip(matrix[j][j:], pivot[j:], strict=True)]
    return jnp.sum(jnp.asarray(squares)), jnp.asarray(log_determinant)
