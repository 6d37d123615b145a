"""A vector autoregression of latent and observed series, with its conjugate prior integrated out.

This is the prior of the factors and covariates in Reichmuth and Sarferaz (2008). It is written as a regression of the
steps `Y[t] = z[t] - z[t - 1]` on the lags, less the first values, and a constant:

    Y = X B + E,      rows of E ~ N(0, Sigma),      B | Sigma ~ N(0, Sigma x P^-1),      Sigma ~ InverseWishart(S, nu)

So B is the coefficients' departure from a random walk. Everything follows from one Cholesky factor,

    [[X'X + P, X'Y    ],   =   F F',      F = [[F11, 0  ],
     [Y'X,     Y'Y + S]]                       [F21, F22]]

With m columns and n steps, the posterior of Sigma is InverseWishart(F22 F22', nu + n), that of B given Sigma has the
mean `F11'^-1 F21'`, and the marginal density of the series is proportional to `det(F11)^-m det(F22)^-(nu + n)`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike
from scipy import special

from jaxmort import kalman
from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.priors.hyperpriors.hyperprior import Hyper
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.series.lagged import LaggedPrior, PointsByColumn, constants, continue_recursion
from jaxmort.priors.space import Axis, Space

START_SD = 4.0
"""The steps before the first with all its lags are this many times as wide as a shock."""
INTERCEPT_SD = 10.0
"""The prior standard deviation of the intercept, in shocks."""
SQUARINGS = 16
"""`largest_root` raises the companion matrix to the power 2^16. Each further squaring halves its error."""
MOST_TRIES = 1000
"""With `explosive=False`, the last of this many draws is kept whatever its roots, so that the loop ends."""


def _optional_constants(values: ArrayLike | None) -> Float[np.ndarray, "..."] | None:
    return None if values is None else constants(values)


def _optional() -> Any:
    """A field for an array that may be left out, and is then not stored."""
    return eqx.field(default=None, kw_only=True, converter=_optional_constants, metadata={"stored_if_set": True})


class Dynamics(NamedTuple):
    """The parameters of the autoregression of the series less their first values. `root @ root.T` is Sigma."""

    coefficients: Float[Array, "lag column lagged"]
    intercept: Float[Array, " column"]
    root: Float[Array, "column column"]


class _Attempt(NamedTuple):
    """The state of the rejection sampler of dynamics without explosive roots."""

    tries: Int[Array, ""]
    dynamics: Dynamics
    largest_root: Float[Array, ""]


class VectorAutoregression(LaggedPrior):
    """`z[t] = intercept + sum over lags j of coefficients[j] @ z[t - j] + N(0, covariance)`.

    The covariance is inverse Wishart with `diag(scale ** 2)` and one degree of freedom more than there are columns, and
    given it the rest is normal; all are integrated out. The density is that of all columns together, latent and
    observed. It says nothing about their levels, so one constraint must set that of each latent column.

    Args:
        name: The effect's name in results and settings.
        scale: A guess at the size of each column's shocks: one number, or one for each.
        lags: The order of the autoregression.
        columns: The names of the columns, latent first. Without several, the effect and its hyperparameters have no
            axis for them.
        tightness: The weight of dummy observations that draw the coefficients towards a random walk; 0 for none. That
            for lag j of a column has the size `tightness * j * spread` (Sims and Zha 1998).
        spread: The typical size of a column in those observations: one number, or one for each.
        sum_of_coefficients: The weight of one more dummy observation for each column, which draws the sum of its own
            lags' coefficients towards 1, and that of its lags in the other equations towards 0; 0 for none. It has the
            size `sum_of_coefficients * level` at every lag (Sims and Zha 1998).
        level: How far from its mean a column starts: one number, or one for each. Left out, it is `spread`.
        observed: Points x series at which the last columns are fixed.
        flat: Whether only the dummy observations remain, which makes the prior improper.
        explosive: If false, the coefficients of each draw of the series are drawn given that no root exceeds 1.
        future: Points x series that a forecast takes as the next values of the observed columns; NaN where one is free.
        sums_to: Sets the level by the sum of each latent column.
        starts_at: Sets the level by the first value.
        detrended: Must be 0.

    Example:
        >>> kappa = jm.priors.VectorAutoregression("kappa", columns=("k1", "k2"), lags=2, scale=0.1, sums_to=0)
    """

    scale: Float[np.ndarray, "..."] = eqx.field(kw_only=True, converter=constants)
    observed: Float[np.ndarray, "point series"] | None = eqx.field(
        default=None, kw_only=True, converter=_optional_constants
    )
    flat: bool = eqx.field(default=False, kw_only=True)
    explosive: bool = eqx.field(default=True, kw_only=True)
    sum_of_coefficients: float = eqx.field(default=0, kw_only=True, metadata={"stored_if_set": True})
    level: Float[np.ndarray, "..."] | None = _optional()
    future: Float[np.ndarray, "step series"] | None = _optional()

    def __check_init__(self) -> None:
        self.require_sizes("scale")
        if self.level is not None:
            self.require_sizes("level")
        weight = self.sum_of_coefficients
        if type(weight) is bool or not (isinstance(weight, int | float) and 0 <= weight < np.inf):
            raise InputError(f"sum_of_coefficients cannot be {weight!r}. Give a weight such as 5, or 0 for none.")
        if self.future is not None and (self.future.shape[1:] != (self.width - self.latent,) or not self.future.size):
            raise InputError(f"{self.name}.future needs one or more rows, and a column for each observed series.")
        given = self.observed
        if given is not None and not (given.ndim == 2 and given.shape[1] < self.width and np.isfinite(given).all()):
            raise InputError(
                f"{self.name}.observed must be finite, with a row for each point and fewer than the {self.width} "
                "`columns`. Name the latent columns first, then the observed ones."
            )

    @property
    def proper(self) -> bool:
        return not self.flat

    @property
    def empirical(self) -> bool:
        return self.tightness > 0 or self.sum_of_coefficients > 0

    @property
    def latent(self) -> int:
        """The number of columns that are estimated."""
        return self.width - (0 if self.observed is None else self.observed.shape[1])

    def hyperparameters(self) -> dict:
        return {}

    def coefficient_names(self) -> tuple[str, ...]:
        return ("coefficients", "intercept", "covariance", "root")

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        pair = ("factor", "lagged_factor")
        return {"coefficients": (f"{self.name}_lag", *pair), "intercept": pair[:1], "covariance": pair}

    def space(self, axis: Axis) -> Space:
        # Coefficients with no prior at all each need an equation of their own.
        for_coefficients = self.lags * self.width if self.flat and not self.tightness else self.lags
        self.require_length(axis, self.lags + for_coefficients + self.width + 1)
        single = Prior.space(self, axis)
        size = len(axis.labels)
        if single.size != size - 1 or self.detrended:
            raise InputError(f"{self.name} needs its level set, and nothing else. Constrain it with sums_to=0 alone.")
        observed = np.zeros((size, 0)) if self.observed is None else self.observed
        if len(observed) != size:
            raise InputError(
                f"The covariates of {self.name} cover {len(observed)} {axis.name}s, but the data have {size}. "
                "Build the model from these data."
            )
        offset = np.column_stack([*[single.offset] * self.latent, observed]).reshape(size, *self.column_shape)
        return Space(offset, np.kron(single.basis, np.eye(self.width, self.latent)), single.points, single.step)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        table = values.reshape(len(values), -1)
        m = self.width
        n = len(values) - 1
        degrees_of_freedom = self._degrees_of_freedom(n)
        log_diagonal = jnp.log(jnp.diagonal(self._cholesky(table)))
        total = -m * log_diagonal[:-m].sum() - degrees_of_freedom * log_diagonal[-m:].sum()
        total += _log_wishart_volume(degrees_of_freedom, m) + self._prior_constant()
        total -= m * (n * LOG_TWO_PI / 2 + (self.lags - 1) * math.log(START_SD))
        # That of the map from the free coordinates to the steps.
        log_jacobian = self.latent * jnp.log(self._level_normal(space).sum()) / 2
        return total + log_jacobian

    def log_prior(self, dynamics: Dynamics) -> Float[Array, ""]:
        """The log prior density of the coefficients, the intercept and the covariance."""
        departures = (dynamics.coefficients - self._walk()).mT.reshape(-1, self.width)
        # The exponent is the trace of Sigma^-1 (B'PB + S), so B is stacked on the identity.
        rows = jnp.concatenate([departures, dynamics.intercept[None], jnp.eye(self.width)])
        white = jnp.linalg.solve(dynamics.root, rows.T)
        squares = jnp.sum(white @ self._prior_cross_products() * white)
        volume = (self._degrees_of_freedom(0) + len(rows) + 1) * jnp.linalg.slogdet(dynamics.root)[1]
        return self._prior_constant() - volume - (squares + self._n_regressors * self.width * LOG_TWO_PI) / 2

    def draw_dynamics(self, key: PRNGKeyArray, table: PointsByColumn) -> Dynamics:
        """A draw given the series, whatever its roots."""
        return self._draw(key, self._cholesky(table), self._degrees_of_freedom(len(table) - 1))

    def dynamics(self, hyper: Hyper, table: PointsByColumn) -> Dynamics:
        """The dynamics that a result of `draw_coefficients` stands for."""
        coefficients = jnp.reshape(hyper["coefficients"], (self.lags, self.width, self.width))
        intercept = hyper["intercept"] - table[0] + coefficients.sum(axis=0) @ table[0]
        root = jnp.linalg.cholesky(jnp.reshape(hyper["covariance"], (self.width, self.width)))
        return Dynamics(coefficients, intercept, root)

    def draw_coefficients(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space) -> Hyper:
        table = values.reshape(len(values), -1)
        factor = self._cholesky(table)
        degrees_of_freedom = self._degrees_of_freedom(len(table) - 1)

        def attempt(number: Array | int) -> _Attempt:
            drawn = self._draw(jax.random.fold_in(key, number), factor, degrees_of_freedom)
            return _Attempt(jnp.asarray(number + 1), drawn, largest_root(drawn.coefficients))

        def needs_another(last: _Attempt) -> Array:
            return (last.tries == 0) | ((last.largest_root > 1) & (last.tries < MOST_TRIES))

        if self.explosive:
            kept = attempt(0)
        else:
            blank = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(attempt, 0))
            kept = jax.lax.while_loop(needs_another, lambda last: attempt(last.tries), blank)
        drawn = kept.dynamics
        intercept = drawn.intercept + table[0] - drawn.coefficients.sum(axis=0) @ table[0]
        return {
            "coefficients": drawn.coefficients.reshape(self.lags, *self.column_shape * 2),
            "intercept": intercept.reshape(self.column_shape),
            "covariance": (drawn.root @ drawn.root.T).reshape(self.column_shape * 2),
            "root": kept.largest_root,
        }

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        """A draw of all columns together. The observed ones are drawn too, and keep only their means."""
        if self.flat:
            raise InputError(f"The prior of {self.name} is improper, so it cannot be simulated. Leave out `flat`.")
        first, second = jax.random.split(key)
        drawn = self._draw(first, jnp.linalg.cholesky(self._prior_cross_products()), self._degrees_of_freedom(0))
        size = len(space.points)
        shocks = jax.random.normal(second, (size * self.width,)).reshape(size, -1) @ drawn.root.T
        start = jnp.cumsum(START_SD * shocks[: self.lags].at[0].set(0), axis=0)
        table = jnp.concatenate(
            [start, continue_recursion(drawn.coefficients, start, drawn.intercept + shocks[self.lags :])]
        )
        offset = jnp.reshape(space.offset, table.shape)
        normal = self._level_normal(space)
        to_constraint = normal @ (offset - table) / normal.sum()
        to_observed_mean = (offset - table).mean(axis=0)
        shift = jnp.where(np.arange(self.width) < self.latent, to_constraint, to_observed_mean)
        return (table + shift).reshape(space.shape)

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        return self._continue(values, hyper, steps, lambda size: jax.random.normal(key, (size,), values.dtype))

    def expect(self, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        """The mean of `extend`."""
        return self._continue(values, hyper, steps, lambda size: jnp.zeros(size, values.dtype))

    def _continue(self, values: Values, hyper: Hyper, steps: int, normals: Callable[[int], Array]) -> Values:
        table = values.reshape(len(values), -1)
        dynamics = self.dynamics(hyper, table)
        length = max(steps, 0 if self.future is None else len(self.future))
        shocks = normals(length * self.width).reshape(length, -1) @ dynamics.root.T
        path = continue_recursion(dynamics.coefficients, table, hyper["intercept"] + shocks)
        if self.future is not None:
            gaps = self.future - path[: len(self.future), self.latent :]
            path += _conditioning_shift(dynamics, gaps, length).astype(path.dtype)
        return path[:steps].reshape(steps, *values.shape[1:])

    @property
    def _n_regressors(self) -> int:
        return self.lags * self.width + 1

    def _level_normal(self, space: Space) -> Float[Array, " point"]:
        """The projection of a column of ones on the normal of the constraint that sets the level."""
        basis = jnp.asarray(space.basis[:: self.width, :: self.latent])
        return 1 - basis @ basis.sum(axis=0)

    def _walk(self) -> Float[np.ndarray, "lag column lagged"]:
        """The coefficients of independent random walks."""
        return np.eye(self.lags)[0][:, None, None] * np.eye(self.width)

    def _degrees_of_freedom(self, steps: int) -> int:
        """The degrees of freedom of the covariance after some steps. Each coefficient with a flat prior takes one."""
        if not self.flat:
            return steps + self.width + 1
        if self.tightness:
            return steps - 1
        n_sum_dummies = self.width if self.sum_of_coefficients else 0
        return steps - (self._n_regressors - n_sum_dummies)

    def _prior_diagonal(self) -> Float[Array, " regressor+column"]:
        """The diagonal of P, for the lags and the constant, and then that of S. A flat prior keeps only the dummies."""
        weak = jnp.broadcast_to(self.scale**2, (self.width,)) * self.proper
        of_lags = (self.dummy_observations() ** 2 + weak).ravel()
        of_constant = jnp.full(1, self.proper / INTERCEPT_SD**2, weak.dtype)
        return jnp.concatenate([of_lags, of_constant, weak])

    def _sum_dummies(self) -> Float[Array, "column regressor+column"]:
        """The regressors and the steps of the dummy observations on the sums of the coefficients."""
        sizes = self.sum_of_coefficients * jnp.eye(self.width) * (self.spread if self.level is None else self.level)
        return jnp.pad(jnp.tile(sizes, self.lags), ((0, 0), (0, self.width + 1)))

    def _prior_cross_products(self) -> Float[Array, "regressor+column regressor+column"]:
        """The block diagonal matrix of P and S."""
        squares = jnp.diag(self._prior_diagonal())
        rows = self._sum_dummies()
        return squares + rows.T @ rows if self.sum_of_coefficients else squares

    def _prior_constant(self) -> Float[Array, ""] | float:
        """The log normalising constant of the normal and inverse Wishart prior, less the normal's powers of 2 pi."""
        if self.flat:
            return 0.0
        logs = jnp.log(self._prior_diagonal()) / 2
        degrees_of_freedom = self._degrees_of_freedom(0)
        total = self.width * logs[: -self.width].sum() + degrees_of_freedom * logs[-self.width :].sum()
        if self.sum_of_coefficients:
            # The matrix determinant lemma. No two of these dummy observations share a regressor.
            total += self.width * jnp.log1p(self._sum_dummies() ** 2 @ (1 / self._prior_diagonal())).sum() / 2
        return total - _log_wishart_volume(degrees_of_freedom, self.width)

    def _cholesky(self, table: PointsByColumn) -> Float[Array, "regressor+column regressor+column"]:
        """The factor F."""
        steps = jnp.diff(table, axis=0)
        lagged = self.lagged(table - table[0])
        regressors = jnp.pad(lagged.reshape(len(lagged), -1), ((0, 0), (0, 1)), constant_values=1)
        full_rows = jnp.concatenate([regressors, steps[self.lags - 1 :]], axis=1)
        # The steps that lack some of their lags have no regressors, and a wider distribution.
        first_rows = jnp.pad(steps[: self.lags - 1] / START_SD, ((0, 0), (self._n_regressors, 0)))
        rows = jnp.concatenate([first_rows, full_rows])
        return jax.lax.linalg.cholesky(rows.T @ rows + self._prior_cross_products(), symmetrize_input=False)

    def _draw(self, key: PRNGKeyArray, factor: Array, degrees_of_freedom: int) -> Dynamics:
        """Sigma from its inverse Wishart, and then B given Sigma, for the factor F."""
        k = self._n_regressors
        m = self.width
        f11 = factor[:k, :k]
        f21 = factor[k:, :k]
        f22 = factor[k:, k:]
        normals = jax.random.normal(key, ((k + degrees_of_freedom) * m,), factor.dtype).reshape(-1, m)
        wishart_root = jnp.linalg.cholesky(normals[k:].T @ normals[k:])
        sigma_root = solve_triangular(wishart_root, f22.T, lower=True).T
        b = solve_triangular(f11, f21.T + normals[:k] @ sigma_root.T, lower=True, trans=1)
        coefficients = b[:-1].reshape(self.lags, m, m).mT + self._walk()
        return Dynamics(coefficients, intercept=b[-1], root=sigma_root)


def _conditioning_shift(dynamics: Dynamics, gaps: Float[Array, "given series"], steps: int) -> PointsByColumn:
    """The expected effect of the coming shocks, given that they move the last columns by `gaps`.

    Added to a free path that misses given values by these gaps, it makes a draw of the path given those values.
    """
    lags, width, _ = dynamics.coefficients.shape
    count = gaps.shape[1]
    dtype = jnp.result_type(float)
    root = dynamics.root.astype(dtype)
    coefficients = dynamics.coefficients.astype(dtype)
    # Each series is measured in its own shocks, so that rounding does not depend on the units.
    units = jnp.linalg.norm(root, axis=1)
    innovation = jnp.pad(root @ root.T / jnp.outer(units, units), (0, (lags - 1) * width))
    transition = companion(coefficients * units / units[:, None])
    moves = kalman.StateSpace(transition, innovation, initial_covariance=innovation)
    loading = jnp.eye(count, lags * width, width - count)
    seen = kalman.Observations(gaps / units[-count:], loading, 0.0, exact=range(count))  # type: ignore[arg-type]
    given = kalman.smooth(kalman.forward(moves, seen)).mean[:, :width] * units
    later = continue_recursion(coefficients, jnp.pad(given, ((lags, 0), (0, 0))), jnp.zeros((steps - len(gaps), width)))
    return jnp.concatenate([given, later])


def _log_wishart_volume(degrees_of_freedom: int, width: int) -> float:
    """The log normalising constant of a Wishart or an inverse Wishart whose scale matrix is the identity."""
    return float(special.multigammaln(degrees_of_freedom / 2, width)) + degrees_of_freedom * width * math.log(2) / 2


def companion(coefficients: Float[Array, "lag column lagged"]) -> Float[Array, "state state"]:
    """The matrix that moves the stack of the latest values, the newest first, on by one point."""
    lags, width, _ = coefficients.shape
    shift = jnp.eye((lags - 1) * width, lags * width, dtype=coefficients.dtype)
    return jnp.concatenate([jnp.concatenate(list(coefficients), axis=1), shift])


def largest_root(coefficients: Float[Array, "lag column lagged"]) -> Float[Array, ""]:
    """The spectral radius of the companion matrix A, as `|A^k|^(1/k)` for a large k (Gelfand's formula).

    Accelerators have no routine for the eigenvalues of a general matrix. Each square is rescaled, lest it overflow.
    """

    def square(power: Array, _: None) -> tuple[Array, Array]:
        size = jnp.maximum(jnp.abs(power).max(), jnp.finfo(power.dtype).tiny)
        return (power / size) @ (power / size), jnp.log(size)

    _, logs = jax.lax.scan(square, companion(coefficients), length=SQUARINGS)
    return jnp.exp(jnp.sum(logs * 0.5 ** jnp.arange(SQUARINGS)) + logs[-1] * 0.5 ** (SQUARINGS - 1))
