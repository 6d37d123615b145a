"""The common distributions. They hold plain numbers, so building a model starts neither JAX nor NumPyro."""

import math
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc, gammaln
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior

Constant = float | Float[np.ndarray, "*shape"]
LOG_TWO_PI = math.log(2 * math.pi)


def check_constants(prior: Hyperprior, *, positive: tuple[str, ...], real: tuple[str, ...] = ()) -> None:
    """Refuse constants that are not finite numbers, or not positive where they must be."""
    for name in positive + real:
        value = np.asarray(getattr(prior, name))
        is_finite = value.dtype.kind in "iuf" and np.isfinite(value).all()
        if not is_finite or (name in positive and (value <= 0).any()):
            kind = "positive" if name in positive else "finite"
            raise InputError(f"In {prior}, {name} must be a {kind} number.")


def log_gamma(value: Constant | Array) -> float | Array:
    """The log gamma function, kept out of the compiled program where its argument is a plain number."""
    return math.lgamma(value) if isinstance(value, int | float) else gammaln(value)


class Normal(Hyperprior):
    """The normal distribution.

    Args:
        mean: The mean.
        sd: The standard deviation.

    Example:
        >>> print(jm.priors.Normal(0, 1).quantile(0.975).round(2))
        1.96
    """

    mean: Constant
    sd: Constant

    def __check_init__(self) -> None:
        check_constants(self, positive=("sd",), real=("mean",))

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -0.5 * (((value - self.mean) / self.sd) ** 2 + LOG_TWO_PI) - jnp.log(self.sd)

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return special.ndtr((value - self.mean) / self.sd)

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return self.mean + self.sd * special.ndtri(probability)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        return jnp.asarray(self.mean + self.sd * jax.random.normal(key, np.broadcast_shapes(shape, self.shape)))


def is_normal(prior: object) -> TypeGuard[Normal]:
    """Whether closed forms for a normal prior hold. They do not for a subclass with a density of its own."""
    return isinstance(prior, Normal) and type(prior).log_prob is Normal.log_prob


class HalfNormal(Hyperprior):
    """The absolute value of a normal with mean 0.

    Args:
        sd: The standard deviation of that normal.

    Example:
        >>> print(jm.priors.HalfNormal(1).quantile(0.95).round(2))
        1.96
    """

    sd: Constant

    def __check_init__(self) -> None:
        check_constants(self, positive=("sd",))

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -0.5 * ((value / self.sd) ** 2 + math.log(math.pi / 2)) - jnp.log(self.sd)

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return special.erf(value / (self.sd * math.sqrt(2)))

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return self.sd * math.sqrt(2) * special.erfinv(probability)


class Gamma(Hyperprior):
    """The gamma distribution, with mean `concentration / rate`.

    Args:
        concentration: The shape.
        rate: The rate, which is 1 / scale.

    Example:
        >>> print(jm.priors.Gamma(2, 4).quantile(0.5).round(2))
        0.42
    """

    concentration: Constant
    rate: Constant

    def __check_init__(self) -> None:
        check_constants(self, positive=("concentration", "rate"))

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        constant = self.concentration * jnp.log(self.rate) - log_gamma(self.concentration)
        return constant + (self.concentration - 1) * jnp.log(value) - self.rate * value

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return special.gammainc(self.concentration, self.rate * value)

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return special.gammaincinv(self.concentration, probability) / self.rate


class Beta(Hyperprior):
    """The beta distribution, stretched over a range.

    Args:
        a: The first shape. A larger one moves mass towards `high`.
        b: The second shape. A larger one moves mass towards `low`.
        low: The lower end of the range.
        high: The upper end.

    Example:
        >>> jm.priors.Beta(2, 2, -1, 1).support
        (-1, 1)
    """

    a: Constant
    b: Constant
    low: float = 0.0
    high: float = 1.0

    def __check_init__(self) -> None:
        check_constants(self, positive=("a", "b"), real=("low", "high"))
        if self.low >= self.high:
            raise InputError(f"In {self}, low must be less than high.")

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        width = self.high - self.low
        share = (value - self.low) / width
        constant = log_gamma(self.a + self.b) - log_gamma(self.a) - log_gamma(self.b) - math.log(width)
        return constant + (self.a - 1) * jnp.log(share) + (self.b - 1) * jnp.log1p(-share)

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return special.betainc(self.a, self.b, (value - self.low) / (self.high - self.low))

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return self.low + (self.high - self.low) * special.betaincinv(self.a, self.b, probability)


class Laplace(Hyperprior):
    """The double exponential, with density proportional to `exp(-|x - mean| / scale)`.

    Args:
        mean: The centre.
        scale: The mean distance from it.

    Example:
        >>> print(jm.priors.Laplace(0, 1).quantile(0.75).round(2))
        0.69
    """

    mean: Constant
    scale: Constant

    def __check_init__(self) -> None:
        check_constants(self, positive=("scale",), real=("mean",))

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -jnp.abs(value - self.mean) / self.scale - jnp.log(2 * self.scale)

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        tail = np.exp(-np.abs(value - self.mean) / self.scale) / 2
        return np.where(value < self.mean, tail, 1 - tail)

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        tail = np.minimum(probability, 1 - probability)
        return self.mean - self.scale * np.sign(probability - 0.5) * np.log(2 * tail)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        return jnp.asarray(self.mean + self.scale * jax.random.laplace(key, np.broadcast_shapes(shape, self.shape)))


class LogGamma(Hyperprior):
    """The logarithm of a gamma variate.

    Args:
        concentration: The gamma's shape.
        rate: Its rate, which is 1 / scale.

    Example:
        >>> print(jm.priors.LogGamma(1, 1).quantile(0.5).round(2))
        -0.37
    """

    concentration: Constant
    rate: Constant

    def __check_init__(self) -> None:
        check_constants(self, positive=("concentration", "rate"))

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        constant = self.concentration * jnp.log(self.rate) - log_gamma(self.concentration)
        return constant + self.concentration * value - self.rate * jnp.exp(value)

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return special.gammainc(self.concentration, self.rate * np.exp(value))

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        # Where the gamma variate x would underflow, its distribution function is x^a / Gamma(a + 1) to rounding.
        small = (np.log(probability) + special.gammaln(self.concentration + 1)) / self.concentration
        exact = np.log(np.maximum(special.gammaincinv(self.concentration, probability), 1e-300))
        return np.where(small < -40, small, exact) - np.log(self.rate)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        return jax.random.loggamma(key, self.concentration, np.broadcast_shapes(shape, self.shape)) - jnp.log(self.rate)


class Lomax(Hyperprior):
    """An exponential whose rate has a gamma prior, and is integrated out.

    With the gamma's shape a and rate b, cut below at c, and Q the regularised upper incomplete gamma function:

        P(X > x) = (1 + x / b)^-a  Q(a, (b + x) c) / Q(a, b c)

    Args:
        concentration: The gamma's shape.
        rate: The gamma's rate.
        least_rate: Where the gamma is cut below.

    Example:
        >>> print(jm.priors.Lomax(1, 2).quantile(0.5).round(2))
        2.0
    """

    concentration: float
    rate: float
    least_rate: float = 0.0

    def __check_init__(self) -> None:
        check_constants(self, positive=("concentration", "rate"), real=("least_rate",))
        if self.least_rate < 0 or not self._mass() > 0:
            raise InputError(f"In {self}, least_rate must be 0 or more, and leave some probability above it.")

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _mass(self) -> float:
        """The gamma's probability above the cut."""
        return float(special.gammaincc(self.concentration, self.rate * self.least_rate))

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        shape = self.concentration + 1.0
        uncut = math.log(self.concentration / self.rate / self._mass()) - shape * jnp.log1p(value / self.rate)
        if not self.least_rate:
            return uncut
        return uncut + jnp.log(gammaincc(shape, (self.rate + value) * self.least_rate))

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        kept = special.gammaincc(self.concentration, (self.rate + value) * self.least_rate) if self.least_rate else 1
        return 1 - (1 + value / self.rate) ** -self.concentration * kept / self._mass()

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """By bisection of the logarithm over (-700, 700), which is about the range of float64."""
        log_value = np.zeros(np.shape(probability))
        for step in 350 * 0.5 ** np.arange(60):
            log_value += np.where(self.cdf(np.exp(log_value)) < probability, step, -step)
        return np.exp(log_value)
