"""An autoregression of any order for each column, given its constraints.

Reichmuth and Sarferaz (2008) put this prior on the age profiles of their factors. With N the orthonormal normals of a
column's constraints, which fix `N'x = N' offset`, the density of a column x is

    p(first `lags` values) * p(shocks) / p(N'x) * (the likelihood of any dummy observations)

N'x is linear in the first values and the shocks, so p(N'x) is a normal density, which `constraints` works out.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxmort.data.ranges import listing, runs
from jaxmort.errors import InputError
from jaxmort.kalman.algebra import inverse
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI, Normal, is_normal
from jaxmort.priors.hyperpriors.hyperprior import SMALLEST_SCALE, Hyper, Hyperprior
from jaxmort.priors.hyperpriors.repeated import repeated
from jaxmort.priors.hyperpriors.stationary import Stationary
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.series.lagged import LaggedPrior, PointsByColumn, continue_recursion
from jaxmort.priors.space import Axis, Space, complement, solve_constraints

Coefficients = Float[Array, "lag column"]
ByColumn = Float[Array, " column"]


class ColumnSpace(Space):
    """A space that knows the orthonormal directions in which each column cannot move, padded with zeros."""

    normals: Float[Array | np.ndarray, "point column constraint"]


class Constraints(NamedTuple):
    """The normal distribution of N'x in each column: its covariance is `start + scale ** 2 * shocks`.

    `gap` is the value that the constraints require, less its mean.
    """

    gap: Float[Array, "column constraint"]
    start: Float[Array, "column constraint constraint"]
    shocks: Float[Array, "column constraint constraint"]


def _labels(given: ArrayLike) -> tuple[int, ...] | Int[np.ndarray, " anchor"]:
    """An array stays one, so that anchors which come from the data are no part of a compiled program."""
    return given.ravel() if isinstance(given, np.ndarray) else tuple(np.ravel(given).tolist())


class ColumnAutoregression(LaggedPrior):
    """Each column follows `x[i] = sum over lags j of coefficients[j] * x[i - j] + N(0, scale ** 2)` on its own.

    The coefficients are stationary: given a constraint, an explosive root would fit as well as its inverse.

    Args:
        name: The effect's name in results and settings.
        scale: The standard deviation of a shock. Its prior's constants are one number, or one for each column.
        start: The normal prior of the first `lags` values, which are independent.
        lags: The order of the autoregression.
        columns: The names of the columns. Without several, the effect and its hyperparameters have no axis for them.
        tightness: The weight of dummy observations that draw the coefficients towards a random walk; 0 for none. That
            for lag j of a column has the size `tightness * j * spread` (Sims and Zha 1998). They multiply the
            stationary prior, and leave it without a known normalising constant.
        spread: The typical size of a column in those observations: one number, or one for each.
        shrinkage: How strongly the stationary prior draws distant lags towards 0. With 0 it is uniform.
        anchors: The labels of K points that identify K factors. Column k is zero at every anchor but the k-th, so the
            columns after the K-th are zero at all of them; the other constraints then hold for the first K alone.
        sums_to: Fixes the sum of each column.
        starts_at: Fixes its first value.
        detrended: Makes it orthogonal to the polynomials of degree 1 to this.

    Example:
        >>> alpha = jm.priors.ColumnAutoregression("alpha", lags=2, scale=0.1, start=jm.priors.Normal(-5, 3))
    """

    scale: Hyperprior | float = eqx.field(kw_only=True)
    start: Normal = eqx.field(kw_only=True)
    shrinkage: float = eqx.field(default=1.0, kw_only=True)
    anchors: tuple[int, ...] | Int[np.ndarray, " anchor"] = eqx.field(default=(), kw_only=True, converter=_labels)

    def __check_init__(self) -> None:
        self.require_positive("scale")
        if not isinstance(self.shrinkage, int | float) or not 0 <= self.shrinkage < np.inf:
            raise InputError(f"{self.name}.shrinkage cannot be {self.shrinkage!r}. Give 0 or a positive number.")
        if not is_normal(self.start):
            raise InputError(f"{self.name}.start cannot be {self.start!r}. Give a Normal.")
        for name in ("start", "scale"):
            if getattr(getattr(self, name), "shape", ()) not in ((), self.column_shape):
                raise InputError(f"The constants of {self.name}.{name} do not suit its {self.width} columns. Give one.")
        if not len(set(self.anchors)) == len(self.anchors) <= self.width:
            raise InputError(f"{self.name} cannot have the anchors {listing(self.anchors)}. Give each factor its own.")

    @property
    def proper(self) -> bool:
        """Whether the density is normalised."""
        return not self.tightness

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        scale = repeated(self.scale, self.width) if self.width > 1 else self.scale
        return {"coefficients": Stationary(self.lags, self.column_shape, self.shrinkage), "scale": scale}

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        return {"coefficients": (f"{self.name}_lag", "factor"), "scale": ("factor",)}

    def walk(self) -> Float[np.ndarray, "lag column"]:
        """The coefficients of a random walk."""
        return np.outer(np.eye(self.lags)[0], np.ones(self.width))

    def signs_of_collapse(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        """A scale is measured against the spread of its series' first values."""
        fell = np.any(draws.get(self.label("scale"), np.inf) < SMALLEST_SCALE * np.asarray(self.start.sd))
        return [f"{self.label('scale')} fell to 0"] if fell else []

    def space(self, axis: Axis) -> ColumnSpace:
        self.require_length(axis, max(2 * self.lags, self.lags + 2 * len(self.anchors)) + 2)
        unknown_anchors = [anchor for anchor in self.anchors if anchor not in axis.labels]
        if unknown_anchors:
            raise InputError(
                f"{self.name} cannot be anchored at {listing(unknown_anchors)}. Choose among the {axis.name}s "
                f"{runs(axis.labels)}."
            )
        single = Prior.space(self, axis)
        size = len(axis.labels)
        # Constraints are rows: the usual ones, such as the sum, and one that picks out each anchor.
        usual_rows = complement(single.basis).T
        anchor_rows = np.eye(size)[np.searchsorted(axis.labels, self.anchors)]
        n_factors = len(self.anchors) or self.width
        offsets = []
        bases = []
        normals = []
        for column in range(self.width):
            normalising = usual_rows if column < n_factors else usual_rows[:0]
            other_anchors = anchor_rows[np.arange(len(anchor_rows)) != column]
            rows = np.vstack([normalising, other_anchors])
            targets = np.append(normalising @ single.offset, np.zeros(len(other_anchors)))
            offset, basis = solve_constraints(rows, targets)
            offsets.append(offset)
            bases.append(np.kron(basis, np.eye(self.width)[:, [column]]))
            normals.append(np.linalg.qr(rows.T)[0])
        most = max(1, *(each.shape[1] for each in normals))
        padded = np.stack([np.pad(each, ((0, 0), (0, most - each.shape[1]))) for each in normals], axis=1)
        offset = np.column_stack(offsets).reshape(size, *self.column_shape)
        return ColumnSpace(offset, np.hstack(bases), single.points, single.step, padded)

    def unpack(self, hyper: Hyper) -> tuple[Coefficients, ByColumn]:
        """The coefficients and the scales, with an axis for the columns."""
        return jnp.reshape(hyper["coefficients"], (self.lags, -1)), jnp.broadcast_to(hyper["scale"], (self.width,))

    def shocks(self, table: PointsByColumn, coefficients: Coefficients) -> Float[Array, "equation column"]:
        """The errors of the autoregression."""
        return table[self.lags :] - jnp.sum(self.lagged(table) * coefficients, axis=1)

    def constraints(self, coefficients: Coefficients, space: Space) -> Constraints:
        """The distribution of N'x before conditioning. It does not depend on the values."""
        assert isinstance(space, ColumnSpace)
        normals = jnp.asarray(space.normals, coefficients.dtype)

        # The derivative of N'x with respect to value i is `effect[i] = N[i] + sum over j of coefficients[j] effect[i +
        # j]`. `indirect` holds the part of that sum which is known so far, for each of the `lags` values before.
        def step_back(indirect: Array, normal: Array) -> tuple[Array, Array]:
            effect = normal + indirect[0]
            shifted = jnp.concatenate([indirect[1:], jnp.zeros_like(indirect[:1])])
            return shifted + coefficients[..., None] * effect, effect

        def sum_of_outer_products(effects: Array) -> Array:
            return jnp.sum(effects[..., :, None] * effects[..., None, :], axis=0)

        first = normals[: self.lags]
        indirect, by_shock = jax.lax.scan(step_back, jnp.zeros_like(first), normals[self.lags :], reverse=True)
        by_start = first + indirect[::-1]

        required = jnp.sum(normals * jnp.reshape(space.offset, (len(normals), -1, 1)), axis=0)
        mean = jnp.reshape(self.start.mean, (-1, 1)) * by_start.sum(axis=0)
        from_start = sum_of_outer_products(by_start * jnp.reshape(self.start.sd, (-1, 1)))
        # A constraint that is only padding gets the variance 1 / (2 pi), at which its density is 1.
        padding = jnp.eye(normals.shape[2], dtype=normals.dtype) * ~normals.any(axis=0)[..., None]
        return Constraints(required - mean, from_start + padding / (2 * np.pi), sum_of_outer_products(by_shock))

    def log_constraints(self, constraints: Constraints, scale: ByColumn) -> ByColumn:
        """log p(N'x) in each column, at the value that the constraints require."""
        covariance = constraints.start + scale[:, None, None] ** 2 * constraints.shocks
        precision, log_determinant = jax.vmap(inverse)(covariance)
        squares = jnp.sum(constraints.gap[:, :, None] * precision * constraints.gap[:, None], axis=(1, 2))
        return -(squares + log_determinant + constraints.gap.shape[1] * LOG_TWO_PI) / 2

    def by_column(
        self, table: PointsByColumn, coefficients: Coefficients, scale: ByColumn, constraints: Constraints
    ) -> ByColumn:
        """`log_density`, column by column."""
        shocks = self.shocks(table, coefficients)
        total = self.start.log_prob(table[: self.lags]).sum(axis=0) - self.log_constraints(constraints, scale)
        total -= jnp.sum(shocks**2, axis=0) / (2 * scale**2) + len(shocks) * (jnp.log(scale) + LOG_TWO_PI / 2)
        return total + self.log_dummies(coefficients, scale)

    def log_dummies(self, coefficients: Coefficients, scale: ByColumn) -> ByColumn:
        """The log likelihood of the dummy observations, up to a constant."""
        if not self.tightness:
            return jnp.zeros_like(scale)
        errors = self.dummy_observations() * (coefficients - self.walk()) / scale
        return -jnp.sum(errors**2, axis=0) / 2 - self.lags * jnp.log(scale)

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        coefficients, scale = self.unpack(hyper)
        table = values.reshape(len(values), -1)
        return self.by_column(table, coefficients, scale, self.constraints(coefficients, space)).sum()

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        coefficients, scale = self.unpack(hyper)
        shape = (len(space.points), self.width)

        def standardised(free: Array) -> Array:
            table = jnp.reshape(space.offset, shape) + (space.basis @ free).reshape(shape)
            start = (table[: self.lags] - self.start.mean) / self.start.sd
            return jnp.concatenate([start, self.shocks(table, coefficients) / scale]).ravel()

        # These are independent standard normals, so conditioning on the constraints is a least-squares projection.
        origin = jnp.zeros(space.size)
        q, r = jnp.linalg.qr(jax.jacfwd(standardised)(origin))
        target = jax.random.normal(key, (len(q),)) - standardised(origin)
        free = jax.scipy.linalg.solve_triangular(r, q.T @ target)
        return space.offset + (space.basis @ free).reshape(space.shape)

    def extend(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        coefficients, scale = self.unpack(hyper)
        shocks = scale * jax.random.normal(key, (steps * self.width,), values.dtype).reshape(steps, -1)
        future = continue_recursion(jax.vmap(jnp.diag)(coefficients), values.reshape(len(values), -1), shocks)
        return future.reshape(steps, *values.shape[1:])

    def expect(self, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
        """The mean of `extend`."""
        without_shocks = hyper | {"scale": jnp.zeros_like(hyper["scale"])}
        return self.extend(jax.random.key(0), values, without_shocks, space, steps)
