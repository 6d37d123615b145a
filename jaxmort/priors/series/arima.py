"""ARIMA(p, d, q) processes, started in their stationary state."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.errors import InputError
from jaxmort.priors.gaussian import GaussianPrior, GaussianSpace, Points, Series
from jaxmort.priors.hyperpriors.distributions import Beta
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.space import Axis, Space

MAX_ORDER = (6, 2, 6)
Partials = Hyperprior | float | tuple[Hyperprior | float, ...]


class LaggedSpace(GaussianSpace):
    """`lagged[k]` holds the products of the normals with each other, summed over all pairs of places k apart."""

    lagged: Float[Array | np.ndarray, "lag constraint*constraint"]


class Arima(GaussianPrior):
    """The differences of order d are a stationary ARMA(p, q).

    Partial autocorrelations between -1 and 1 cover exactly the stationary, invertible processes (Monahan 1984). With a
    single lag they are the usual coefficients: `x[t] = rho x[t-1] + shock[t] + theta shock[t-1]`.

    Args:
        name: The effect's name in results and settings.
        scale: The standard deviation of a shock, per year.
        order: (p, d, q), up to (6, 2, 6). With d = 1 a constraint must set the level, and with d = 2 the slope too.
        rho: The partial autocorrelations of the autoregression: one prior or number for all lags, or a tuple of p.
        theta: Those of the moving average: one for all lags, or a tuple of q.
        drift: The mean of the differences, per year (or year squared, if d is 2).
        sums_to: Fixes the sum of the effect.
        starts_at: Fixes its first value.
        detrended: Makes it orthogonal to the polynomials of degree 1 to this.

    Example:
        >>> gamma = jm.priors.Arima("gamma", order=(1, 1, 0), scale=jm.priors.HalfNormal(0.05), sums_to=0)
    """

    order: tuple[int, int, int] = eqx.field(default=(1, 1, 0), kw_only=True)
    rho: Partials = eqx.field(default=Beta(2, 2, -1, 1), kw_only=True)
    theta: Partials = eqx.field(default=Beta(2, 2, -1, 1), kw_only=True)
    drift: Hyperprior | float = eqx.field(default=0.0, kw_only=True)

    coefficient_fields: ClassVar[tuple[str, ...]] = ("drift",)
    causal: ClassVar[bool] = True

    def __check_init__(self) -> None:
        order = self.order if isinstance(self.order, tuple) and len(self.order) == 3 else (-1, -1, -1)
        if not all(type(n) is int and 0 <= n <= most for n, most in zip(order, MAX_ORDER, strict=True)):
            raise InputError(f"The order of {self.name} cannot be {self.order!r}. Give (p, d, q), up to {MAX_ORDER}.")
        for name, value in (self._lags("rho") | self._lags("theta")).items():
            if isinstance(value, Hyperprior):
                valid = value.support[0] >= -1 and value.support[1] <= 1
            else:
                valid = isinstance(value, int | float) and abs(value) < 1
            if not valid:
                raise InputError(
                    f"{self.label(name)} cannot be {value!r}. Give a number between -1 and 1, or a prior on that "
                    "range such as Beta(2, 2, -1, 1)."
                )

    def _lags(self, field: str) -> dict[str, Hyperprior | float]:
        """The prior or the value of each lag, by its name."""
        count = self.order[0 if field == "rho" else 2]
        given = getattr(self, field)
        values = given if isinstance(given, tuple) else (given,) * count
        if len(values) != count:
            raise InputError(f"{self.name} has order {self.order}, so {field} needs {count} values, or one for all.")
        return {f"{field}{lag + 1 if count > 1 else ''}": value for lag, value in enumerate(values)}

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        own = {name: value for name, value in super().hyperparameters().items() if name not in ("rho", "theta")}
        return own | self._lags("rho") | self._lags("theta")

    @property
    def differences(self) -> int:
        return self.order[1]

    def regressor(self, name: str, points: Points, space: Space) -> Points:
        return jnp.full_like(points, space.step**self.differences)

    def shock_sd(self, hyper: Hyper, space: Space) -> Float[Array, ""]:
        return hyper["scale"] * space.step ** max(self.differences - 0.5, 0)

    def space(self, axis: Axis) -> LaggedSpace:
        space = super().space(axis)
        normals = space.normals
        length = len(space.normals)
        lagged = np.zeros((length, normals.shape[1] ** 2))
        for lag in range(length):
            products = normals[lag:].T @ normals[: length - lag]
            lagged[lag] = (products + products.T if lag else products).ravel()
        return LaggedSpace(space.offset, space.basis, space.points, space.step, normals, space.log_jacobian, lagged)

    def _gram(self, series: Series, hyper: Hyper, space: GaussianSpace) -> Float[Array, "n n"]:
        """For one lag the normals' covariance is a polynomial in rho, which spares every gradient two loops."""
        if self.order[::2] != (1, 0):
            return super()._gram(series, hyper, space)
        assert isinstance(space, LaggedSpace)
        lags = np.arange(len(series))
        count = space.normals.shape[1]
        # Powers by repeated squaring: a general power has no derivatives at 0, and is slow.
        powers = jnp.ones(len(lags), series.dtype) / (1 - hyper["rho"] ** 2)
        square = hyper["rho"]
        for bit in range(len(lags).bit_length()):
            powers = powers * jnp.where(lags >> bit & 1 == 1, square, 1)
            square = square**2
        series = series / self.shock_sd(hyper, space)
        shocks = self.whiten(series, hyper)
        cross = space.normals.T @ series
        return jnp.block([[(powers @ space.lagged).reshape(count, count), cross], [cross.T, shocks.T @ shocks]])

    def whiten(self, series: Series, hyper: Hyper) -> Series:
        if self.order[2]:
            return jax.scipy.linalg.solve_triangular(self._root(hyper, len(series)), series, lower=True)
        weights, sds = self._predictors(hyper, len(series))
        for lag, (weight, past) in enumerate(zip(weights, [series] * len(weights), strict=True), 1):
            series = series - weight[:, None] * jnp.pad(past, ((lag, 0), (0, 0)))[:-lag]
        return series / sds[:, None] if weights else series

    def colour(self, shocks: Series, hyper: Hyper) -> Series:
        if self.order[2]:
            return self._root(hyper, len(shocks)) @ shocks
        if not self.order[0]:
            return shocks
        weights, sds = self._predictors(hyper, len(shocks))

        def step(past: list[Array], row: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            value = row[1] + sum(weight * earlier for weight, earlier in zip(row[0], past, strict=True))
            return [value, *past[:-1]], value

        return jax.lax.scan(step, [jnp.zeros_like(shocks[0])] * len(weights), (weights, sds[:, None] * shocks))[1]

    def log_determinant(self, hyper: Hyper, length: int) -> Float[Array, ""] | float:
        if self.order[2]:
            return jnp.log(jnp.diag(self._root(hyper, length))).sum()
        partials = enumerate((hyper[name] for name in self._lags("rho")), 1)
        return sum(-min(lag, length) * jnp.log1p(-(partial**2)) / 2 for lag, partial in partials)

    def _predictors(self, hyper: Hyper, length: int) -> tuple[list[Array], Array]:
        """For each value of an autoregression, the weight of each lag and the sd of what those leave unexplained.

        The first values have fewer lags to lean on, so they take the predictors of lower order.
        """
        partials = [hyper[name] for name in self._lags("rho")]
        dtype = jnp.result_type(hyper["scale"], *partials)
        place = np.arange(length)
        weights = [jnp.zeros(length, dtype)] * len(partials)
        variances = jnp.ones(length, dtype)
        for lags, (partial, coefficients) in enumerate(zip(partials, _levinson(partials)[1:], strict=True), 1):
            weights[:lags] = [jnp.where(place >= lags, c, w) for c, w in zip(coefficients, weights, strict=False)]
            variances = jnp.where(place < lags, variances / (1 - partial**2), variances)
        return weights, jnp.sqrt(variances)

    def _root(self, hyper: Hyper, length: int) -> Float[Array, "length length"]:
        """The Cholesky factor of the covariance, for unit shocks: the moving average of a longer autoregression."""
        p, d, q = self.order
        coefficients = _levinson([-hyper[name] for name in self._lags("theta")])[-1]
        dtype = jnp.result_type(hyper["scale"], *coefficients)
        longer = self.replace(order=(p, d, 0), theta=0.0).colour(jnp.eye(length + q, dtype=dtype), hyper)
        averaged = longer[q:] - sum(c * longer[q - lag : -lag] for lag, c in enumerate(coefficients, 1))
        return jnp.linalg.cholesky(averaged @ averaged.T)


def _levinson(partials: list[Array]) -> list[list[Array]]:
    """The coefficients of the best autoregression of each order from 0 up, by the Durbin-Levinson recursion."""
    orders: list[list[Array]] = [[]]
    for partial in partials:
        orders.append([*(a - partial * b for a, b in zip(orders[-1], orders[-1][::-1], strict=True)), partial])
    return orders
