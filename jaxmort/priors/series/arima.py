"""ARIMA(p, d, q) processes, started in their stationary state.

The differences x of order d follow

    x[t] = phi[1] x[t-1] + ... + phi[p] x[t-p] + e[t] + theta[1] e[t-1] + ... + theta[q] e[t-q]

The hyperparameters are partial autocorrelations, from which the Durbin-Levinson recursion gives phi and theta. A pure
autoregression is whitened by its one-step prediction errors. With a moving average, the covariance is factorised.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.errors import InputError
from jaxmort.priors.gaussian import Differences, GaussianPrior, GaussianSpace, Points
from jaxmort.priors.hyperpriors.distributions import Beta
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.space import Axis, Space

MAX_ORDER = (6, 2, 6)
Partials = Hyperprior | float | tuple[Hyperprior | float, ...]


class ArimaSpace(GaussianSpace):
    """`lagged_products[k]` is the sum of `outer(normals[i], normals[j])` over all i and j with `|i - j| = k`."""

    lagged_products: Float[Array | np.ndarray, "lag constraint*constraint"]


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
        if not _is_order(self.order):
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
        p, _, q = self.order
        count = p if field == "rho" else q
        given = getattr(self, field)
        values = given if isinstance(given, tuple) else (given,) * count
        if len(values) != count:
            raise InputError(f"{self.name} has order {self.order}, so {field} needs {count} values, or one for all.")
        if count == 1:
            return {field: values[0]}
        return {f"{field}{lag}": value for lag, value in enumerate(values, 1)}

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        others = {name: value for name, value in super().hyperparameters().items() if name not in ("rho", "theta")}
        return others | self._lags("rho") | self._lags("theta")

    @property
    def differences(self) -> int:
        return self.order[1]

    def regressor(self, name: str, points: Points, space: Space) -> Points:
        return jnp.full_like(points, space.step**self.differences)

    def shock_sd(self, hyper: Hyper, space: Space) -> Float[Array, ""]:
        """Over h years, white noise that is integrated d times has a standard deviation of the order h^(d - 1/2)."""
        return hyper["scale"] * space.step ** max(self.differences - 0.5, 0)

    def space(self, axis: Axis) -> ArimaSpace:
        space = super().space(axis)
        normals = space.normals
        length = len(space.normals)
        lagged = np.zeros((length, normals.shape[1] ** 2))
        for lag in range(length):
            products = normals[lag:].T @ normals[: length - lag]
            lagged[lag] = (products + products.T if lag else products).ravel()
        return ArimaSpace(space.offset, space.basis, space.points, space.step, normals, space.log_jacobian, lagged)

    def _gram(self, series: Differences, hyper: Hyper, space: GaussianSpace) -> Float[Array, "n n"]:
        """For an AR(1), `M'M = N' cov N` with `cov[i, j] = rho^|i - j| / (1 - rho^2)`, which is a polynomial in rho.

        That spares every gradient two loops over the series.
        """
        p, _, q = self.order
        if (p, q) != (1, 0):
            return super()._gram(series, hyper, space)
        assert isinstance(space, ArimaSpace)
        n_constraints = space.normals.shape[1]
        autocovariances = _ar1_autocovariances(hyper["rho"], len(series), series.dtype)
        of_constraints = (autocovariances @ space.lagged_products).reshape(n_constraints, n_constraints)
        series = series / self.shock_sd(hyper, space)
        whitened = self.whiten(series, hyper)
        cross = space.normals.T @ series
        return jnp.block([[of_constraints, cross], [cross.T, whitened.T @ whitened]])

    def whiten(self, series: Differences, hyper: Hyper) -> Differences:
        p, _, q = self.order
        if q:
            return jax.scipy.linalg.solve_triangular(self._cholesky(hyper, len(series)), series, lower=True)
        if not p:
            return series
        weights, sds = self._predictors(hyper, len(series))
        errors = series
        for lag, weight in enumerate(weights, 1):
            lagged = jnp.pad(series, ((lag, 0), (0, 0)))[:-lag]
            errors = errors - weight[:, None] * lagged
        return errors / sds[:, None]

    def colour(self, shocks: Differences, hyper: Hyper) -> Differences:
        p, _, q = self.order
        if q:
            return self._cholesky(hyper, len(shocks)) @ shocks
        if not p:
            return shocks

        def step(past: list[Array], inputs: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            weights, error = inputs
            value = error + sum(weight * earlier for weight, earlier in zip(weights, past, strict=True))
            return [value, *past[:-1]], value

        weights, sds = self._predictors(hyper, len(shocks))
        no_past = [jnp.zeros_like(shocks[0])] * p
        _, series = jax.lax.scan(step, no_past, (weights, sds[:, None] * shocks))
        return series

    def log_determinant(self, hyper: Hyper, length: int) -> Float[Array, ""] | float:
        _, _, q = self.order
        if q:
            return jnp.log(jnp.diag(self._cholesky(hyper, length))).sum()
        # The partial autocorrelation r at a lag divides the error variances of the first `lag` values by 1 - r^2.
        partials = [hyper[name] for name in self._lags("rho")]
        return sum(-min(lag, length) * jnp.log1p(-(r**2)) / 2 for lag, r in enumerate(partials, 1))

    def _predictors(self, hyper: Hyper, length: int) -> tuple[list[Array], Array]:
        """The one-step predictor of each value of an autoregression: the weights by lag, and the sd of its error.

        The first values have fewer than p before them, so they take the predictors of lower order.
        """
        partials = [hyper[name] for name in self._lags("rho")]
        by_order = _levinson(partials)
        dtype = jnp.result_type(hyper["scale"], *partials)
        n_earlier = np.arange(length)
        weights = [jnp.zeros(length, dtype)] * len(partials)
        variances = jnp.ones(length, dtype)
        for order, partial in enumerate(partials, 1):
            for lag, phi in enumerate(by_order[order]):
                weights[lag] = jnp.where(n_earlier >= order, phi, weights[lag])
            variances = jnp.where(n_earlier < order, variances / (1 - partial**2), variances)
        return weights, jnp.sqrt(variances)

    def _cholesky(self, hyper: Hyper, length: int) -> Float[Array, "length length"]:
        """The Cholesky factor of the covariance for unit shocks. The series is a moving average of an AR(p)."""
        p, d, q = self.order
        minus_theta = _levinson([-hyper[name] for name in self._lags("theta")])[-1]
        dtype = jnp.result_type(hyper["scale"], *minus_theta)
        autoregression = self.replace(order=(p, d, 0), theta=0.0)
        # Row t holds the weight of each shock in value t, from q values before the first.
        of_ar = autoregression.colour(jnp.eye(length + q, dtype=dtype), hyper)
        of_arma = of_ar[q:] - sum(weight * of_ar[q - lag : -lag] for lag, weight in enumerate(minus_theta, 1))
        return jnp.linalg.cholesky(of_arma @ of_arma.T)


def _is_order(order: object) -> bool:
    if not isinstance(order, tuple) or len(order) != 3:
        return False
    return all(type(n) is int and 0 <= n <= most for n, most in zip(order, MAX_ORDER, strict=True))


def _ar1_autocovariances(rho: Array, length: int, dtype: jnp.dtype) -> Float[Array, " lag"]:
    """`rho^lag / (1 - rho^2)` by repeated squaring, because a general power is slow and has no derivative at 0."""
    lags = np.arange(length)
    autocovariances = jnp.ones(length, dtype) / (1 - rho**2)
    power = rho
    for bit in range(length.bit_length()):
        has_bit = (lags >> bit) & 1 == 1
        autocovariances = autocovariances * jnp.where(has_bit, power, 1)
        power = power**2
    return autocovariances


def _levinson(partials: list[Array]) -> list[list[Array]]:
    """The coefficients of the best linear predictor of each order from 0 up, by the Durbin-Levinson recursion.

    With partial autocorrelations r: `phi[k][j] = phi[k-1][j] - r[k] phi[k-1][k-j]` for j < k, and `phi[k][k] = r[k]`.
    """
    by_order: list[list[Array]] = [[]]
    for partial in partials:
        previous = by_order[-1]
        updated = [phi - partial * mirrored for phi, mirrored in zip(previous, reversed(previous), strict=True)]
        by_order.append([*updated, partial])
    return by_order
