"""A prior on the coefficients of a stationary autoregression."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior

ByLag = Float[Array, "lag *column"]


class Stationary(Hyperprior):
    """The coefficients of a stationary autoregression, for each of some `columns`.

    They correspond one to one to partial autocorrelations r[j] in (-1, 1). Coefficients that are uniform on the
    stationary region have independent `(r[j] + 1) / 2 ~ Beta(a[j], b[j])`, with `a[j] = (j + 1) // 2` and `b[j] = j //
    2 + 1` (Jones 1987). `shrinkage` multiplies the density by `(1 - r[j]^2)^(shrinkage (j - 1)^2)`, which draws distant
    lags towards 0, and adds that exponent to both shapes. The unconstrained values are the logits of `(r[j] + 1) / 2`.
    """

    lags: int
    columns: tuple[int, ...] = ()
    shrinkage: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.lags, *self.columns)

    def log_prob(self, value: ByLag) -> Float[Array, "*column"]:
        a, b = self._beta_shapes()
        log_volume = np.sum(special.betaln(a, b) + (a + b - 1) * math.log(2))
        squares = _partial_autocorrelations(value) ** 2
        shrunk = jnp.sum(self._exponents() * jnp.log1p(-squares), axis=0)
        return jnp.where(jnp.all(squares < 1, axis=0), shrunk - float(log_volume), -jnp.inf)

    def cdf(self, value: np.ndarray) -> np.ndarray:
        raise InputError(f"{self} is a joint prior, so it has no distribution function. Use it as it is.")

    quantile = cdf  # type: ignore[assignment]

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> ByLag:
        a, b = self._beta_shapes()
        return self.constrain(jax.scipy.special.logit(jax.random.beta(key, a, b, self.shape)))

    def constrain(self, free: ByLag) -> ByLag:
        """The Durbin-Levinson recursion."""
        partial = jnp.tanh(free / 2)
        value = partial[:1]
        for lag in range(1, self.lags):
            value = jnp.concatenate([value - partial[lag] * value[::-1], partial[lag : lag + 1]])
        return value

    def unconstrain(self, value: ByLag) -> ByLag:
        return 2 * jnp.arctanh(_partial_autocorrelations(value))

    def free_log_density(self, free: ByLag) -> Float[Array, ""]:
        a, b = self._beta_shapes()
        total = a * jax.nn.log_sigmoid(free) + b * jax.nn.log_sigmoid(-free)
        return total.sum() - float(special.betaln(a, b).sum()) * math.prod(self.columns)

    def _lags(self) -> np.ndarray:
        return np.arange(1, self.lags + 1).reshape(-1, *(1,) * len(self.columns))

    def _exponents(self) -> np.ndarray:
        return self.shrinkage * (self._lags() - 1.0) ** 2

    def _beta_shapes(self) -> tuple[np.ndarray, np.ndarray]:
        j = self._lags()
        a = (j + 1) // 2 + self._exponents()
        b = j // 2 + 1 + self._exponents()
        return a, b


def _partial_autocorrelations(value: ByLag) -> ByLag:
    """The Durbin-Levinson recursion, backwards."""
    partial = []
    for _ in range(len(value)):
        last = value[-1]
        partial.append(last)
        value = (value[:-1] + last * value[:-1][::-1]) / (1 - last**2)
    return jnp.stack(partial[::-1])
