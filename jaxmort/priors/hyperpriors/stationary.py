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
    """Coefficients whose roots are all inside the unit circle, for each of some `columns`.

    Without `shrinkage` they are uniform, and their partial autocorrelations r are independent betas (Jones 1987). With
    it, the density is multiplied by `(1 - r ** 2) ** (shrinkage * (lag - 1) ** 2)`, which draws distant lags towards 0.
    """

    lags: int
    columns: tuple[int, ...] = ()
    shrinkage: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.lags, *self.columns)

    def log_prob(self, value: ByLag) -> Float[Array, "*column"]:
        a, b = self._betas()
        log_volume = np.sum(special.betaln(a, b) + (a + b - 1) * math.log(2))
        squares = _partial_autocorrelations(value) ** 2
        shrunk = jnp.sum(self._powers() * jnp.log1p(-squares), axis=0)
        return jnp.where(jnp.all(squares < 1, axis=0), shrunk - float(log_volume), -jnp.inf)

    def cdf(self, value: np.ndarray) -> np.ndarray:
        raise InputError(f"{self} is a joint prior, so it has no distribution function. Use it as it is.")

    quantile = cdf  # type: ignore[assignment]

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> ByLag:
        a, b = self._betas()
        return self.constrain(jax.scipy.special.logit(jax.random.beta(key, a, b, self.shape)))

    def constrain(self, free: ByLag) -> ByLag:
        partial = jnp.tanh(free / 2)
        value = partial[:1]
        for lag in range(1, self.lags):
            value = jnp.concatenate([value - partial[lag] * value[::-1], partial[lag : lag + 1]])
        return value

    def unconstrain(self, value: ByLag) -> ByLag:
        return 2 * jnp.arctanh(_partial_autocorrelations(value))

    def free_log_density(self, free: ByLag) -> Float[Array, ""]:
        a, b = self._betas()
        total = a * jax.nn.log_sigmoid(free) + b * jax.nn.log_sigmoid(-free)
        return total.sum() - float(special.betaln(a, b).sum()) * math.prod(self.columns)

    def _lags(self) -> np.ndarray:
        return np.arange(1, self.lags + 1).reshape(-1, *(1,) * len(self.columns))

    def _powers(self) -> np.ndarray:
        return self.shrinkage * (self._lags() - 1.0) ** 2

    def _betas(self) -> tuple[np.ndarray, np.ndarray]:
        return (self._lags() + 1) // 2 + self._powers(), self._lags() // 2 + 1 + self._powers()


def _partial_autocorrelations(value: ByLag) -> ByLag:
    """The Durbin-Levinson recursion, backwards."""
    partial = []
    for _ in range(len(value)):
        last = value[-1]
        partial.append(last)
        value = (value[:-1] + last * value[:-1][::-1]) / (1 - last**2)
    return jnp.stack(partial[::-1])
