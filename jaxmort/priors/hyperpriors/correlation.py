"""The LKJ distribution of a correlation matrix."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.distributions import check_constants
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior

Correlation = Float[Array, "size size"]


class Lkj(Hyperprior):
    """Correlation matrices with density proportional to `det ** (concentration - 1)` (Lewandowski et al. 2009).

    The unconstrained values are the inverse hyperbolic tangents of the partial correlations r[i, j], j < i, each given
    the variables before j. These are independent, with `(r[i, j] + 1) / 2 ~ Beta(b[j], b[j])` and
    `b[j] = concentration + (size - 2 - j) / 2`.

    Args:
        size: The number of rows, 2 or more.
        concentration: 1 is uniform, and more favours weak correlations.

    Example:
        >>> jm.priors.Lkj(3, 2).shape
        (3, 3)
    """

    size: int
    concentration: float = 2.0

    def __check_init__(self) -> None:
        check_constants(self, positive=("concentration",))
        if type(self.size) is not int or self.size < 2:
            raise InputError(f"In {self}, size must be a whole number of at least 2.")

    @property
    def support(self) -> tuple[float, float]:
        return -1.0, 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size, self.size

    @property
    def free_shape(self) -> tuple[int, ...]:
        return (len(self._pairs),)

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return [(row, column) for row in range(self.size) for column in range(row)]

    @property
    def _shapes(self) -> list[float]:
        """The b of each partial correlation."""
        return [self.concentration + (self.size - 2 - column) / 2 for _, column in self._pairs]

    @property
    def _log_normaliser(self) -> float:
        """The sum of the log integrals of `(1 - r^2)^(b - 1)` over (-1, 1)."""
        return sum((2 * b - 1) * math.log(2) + 2 * math.lgamma(b) - math.lgamma(2 * b) for b in self._shapes)

    def log_prob(self, value: Correlation) -> Float[Array, ""]:
        return (self.concentration - 1) * jnp.linalg.slogdet(value)[1] - self._log_normaliser

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """That of any one correlation."""
        return special.betainc(self._shapes[0], self._shapes[0], (value + 1) / 2)

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return 2 * special.betaincinv(self._shapes[0], self._shapes[0], probability) - 1

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        shapes = jnp.array(self._shapes)
        partials = 2 * jax.random.beta(key, shapes, shapes, (*shape[:-2], len(shapes))) - 1
        return jnp.vectorize(self.constrain, signature="(f)->(n,n)")(jnp.arctanh(partials))

    def constrain(self, free: Float[Array, " pair"]) -> Correlation:
        """Remove the conditioning variables one by one: `r[i, j] = r[i, j | k] sqrt((1 - a^2) (1 - b^2)) + a b`."""
        partials = dict(zip(self._pairs, jnp.unstack(jnp.tanh(free)), strict=True))
        rows = [[jnp.ones((), free.dtype)] * self.size for _ in range(self.size)]
        for i, j in self._pairs:
            r = partials[i, j]
            for k in reversed(range(j)):
                a = partials[i, k]
                b = partials[j, k]
                r = r * jnp.sqrt((1 - a**2) * (1 - b**2)) + a * b
            rows[i][j] = r
            rows[j][i] = r
        return jnp.stack([r for row in rows for r in row]).reshape(self.shape)

    def unconstrain(self, value: Correlation) -> Float[Array, " pair"]:
        root = jnp.linalg.cholesky(value)
        squares = root**2
        variance_left = 1 - jnp.cumsum(squares, axis=1) + squares
        partials = root / jnp.sqrt(variance_left)
        return jnp.arctanh(partials[np.tril_indices(self.size, -1)])

    def free_log_density(self, free: Float[Array, " pair"]) -> Float[Array, ""]:
        """With the Jacobian of tanh, each pair contributes `(1 - r^2)^b = cosh(free)^(-2 b)`."""
        log_cosh = jnp.logaddexp(free, -free) - math.log(2)
        total = -2 * jnp.asarray(self._shapes, free.dtype) @ log_cosh - self._log_normaliser
        if self.overrides():
            # A subclass may have another density than the one that this closed form is for.
            value = self.constrain(free)
            total += self.log_prob(value) - Lkj.log_prob(self, value)
        return total
