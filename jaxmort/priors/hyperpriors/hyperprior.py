"""What a distribution must offer to serve as a hyperprior, and the ways to derive one from another."""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.part import Part

Hyper = dict[str, Array]
"""The hyperparameters of one part of a model, by name."""
SMALLEST_SCALE = 1e-6
"""A scale below this has collapsed: no real noise or innovation of a log rate is as small."""


class Hyperprior(Part):
    """A distribution, with a map onto its support from unconstrained values, `free`, on which samplers work.

    A subclass gives `log_prob`, `cdf` and `quantile`, and `support` unless that is the whole line.

    Example:
        >>> prior = jm.priors.HalfNormal(1)
        >>> isinstance(prior, jm.priors.Hyperprior), prior.support
        (True, (0.0, inf))
    """

    derived: ClassVar[bool] = False
    """Whether the value is not sampled, but comes from the sites of a NumPyro model."""

    @abc.abstractmethod
    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The normalised log density of each element."""

    @abc.abstractmethod
    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The distribution function, on the host."""

    @abc.abstractmethod
    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The inverse of `cdf`."""

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and the highest value."""
        return -math.inf, math.inf

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw: that of the constants."""
        return np.broadcast_shapes(*(np.shape(leaf) for leaf in jax.tree.leaves(self)))

    @property
    def free_shape(self) -> tuple[int, ...]:
        """The shape of the unconstrained values of one draw."""
        return self.shape

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        """Independent draws. This default inverts the distribution function on the host."""
        uniform = jax.random.uniform(key, np.broadcast_shapes(shape, self.shape))
        # The values come back as bytes: the callback's thread may not share the scoped float64 setting.
        result = jax.ShapeDtypeStruct((*uniform.shape, uniform.dtype.itemsize), np.uint8)

        def invert(prior: Hyperprior, probability: Array) -> np.ndarray:
            values = jax.tree.map(np.asarray, prior).quantile(np.asarray(probability, float))
            return np.array(values, uniform.dtype)[..., None].view(np.uint8)

        content = jax.pure_callback(invert, result, self, uniform, vmap_method="expand_dims")
        return jax.lax.bitcast_convert_type(content, uniform.dtype)

    def constrain(self, free: Float[Array, "*free"]) -> Float[Array, "*shape"]:
        """The value in the support: a scaled sigmoid of `free` between two bounds, and an exponential beyond one."""
        low, high = self.support
        if math.isfinite(low) and math.isfinite(high):
            return low + (high - low) * jax.nn.sigmoid(free)
        if math.isfinite(low):
            return low + jnp.exp(free)
        return high - jnp.exp(free) if math.isfinite(high) else free

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*free"]:
        """The inverse of `constrain`."""
        low, high = self.support
        if math.isfinite(low) and math.isfinite(high):
            return jnp.log(value - low) - jnp.log(high - value)
        if math.isfinite(low):
            return jnp.log(value - low)
        return jnp.log(high - value) if math.isfinite(high) else value

    def free_log_density(self, free: Float[Array, "*free"]) -> Float[Array, ""]:
        """The log density of the unconstrained values: `log_prob` plus the log Jacobian of `constrain`."""
        low, high = self.support
        total = self.log_prob(self.constrain(free))
        if math.isfinite(low) and math.isfinite(high):
            total += math.log(high - low) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        elif math.isfinite(low) or math.isfinite(high):
            total += free
        return jnp.sum(total)


class Truncated(Hyperprior):
    """A distribution cut to a range, and renormalised.

    Args:
        base: The distribution.
        low: The lower end, or None for that of `base`.
        high: The upper end, or None for that of `base`.

    Example:
        >>> jm.priors.Truncated(jm.priors.Normal(0, 1), low=0.0).support
        (0.0, inf)
    """

    base: Hyperprior
    low: float | None = None
    high: float | None = None

    def __check_init__(self) -> None:
        if not (self.support[0] < self.support[1] and self._mass() > 0):
            raise InputError(f"{self} leaves no probability. Widen the range.")

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.base.support
        if self.low is not None:
            low = max(low, self.low)
        if self.high is not None:
            high = min(high, self.high)
        return low, high

    def _cdf_at_ends(self) -> Float[np.ndarray, "2"]:
        """The distribution function of `base` at both ends of the range."""
        with np.errstate(divide="ignore"):
            return self.base.cdf(np.array(self.support, dtype=float))

    def _mass(self) -> float:
        return float(np.diff(self._cdf_at_ends())[0])

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        low, high = self.support
        inside = (value >= low) & (value <= high)
        return jnp.where(inside, self.base.log_prob(value) - math.log(self._mass()), -jnp.inf)

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return np.clip((self.base.cdf(value) - self._cdf_at_ends()[0]) / self._mass(), 0, 1)

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return self.base.quantile(self._cdf_at_ends()[0] + probability * self._mass())


class Power(Hyperprior):
    """The prior of a positive x for which `x ** exponent` follows `base`.

    Args:
        base: A distribution on positive values.
        exponent: Not 0. For a scale, -2 puts `base` on the precision and 2 puts it on the variance.

    Example:
        >>> scale = jm.priors.Power(jm.priors.Gamma(1, 0.001), -2)  # a gamma prior on the precision
    """

    base: Hyperprior
    exponent: float

    def __check_init__(self) -> None:
        if self.base.support[0] < 0 or self.exponent == 0:
            raise InputError(f"{self} needs a distribution on positive values and an exponent other than 0.")

    @property
    def support(self) -> tuple[float, float]:
        with np.errstate(divide="ignore"):
            low, high = np.sort(np.array(self.base.support, dtype=float) ** (1 / self.exponent))
        return float(low), float(high)

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        log_jacobian = math.log(abs(self.exponent)) + (self.exponent - 1) * jnp.log(value)
        return self.base.log_prob(value**self.exponent) + log_jacobian

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        below = self.base.cdf(value**self.exponent)
        return below if self.exponent > 0 else 1 - below

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        with np.errstate(divide="ignore"):
            return self.base.quantile(probability if self.exponent > 0 else 1 - probability) ** (1 / self.exponent)

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.base.constrain(free) ** (1 / self.exponent)

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.base.unconstrain(value**self.exponent)

    def free_log_density(self, free: Float[Array, "*shape"]) -> Float[Array, ""]:
        total = self.base.free_log_density(free)
        if self.overrides():
            # A subclass may have another density than the one that `base` implies.
            value = self.constrain(free)
            total += jnp.sum(self.log_prob(value) - Power.log_prob(self, value))
        return total


class Hierarchical(Part):
    """A part with hyperparameters. A field that holds a distribution is sampled; one that holds a number is fixed."""

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        """The prior or the fixed value of each hyperparameter."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Hyperprior | int | float)}

    def derived(self, named: Mapping[str, Array]) -> Hyper:
        """The hyperparameters whose values are NumPyro sites, picked from the `named` values of all sites."""
        priors = self.hyperparameters()
        return {name: named[self.label(name)] for name in priors if getattr(priors[name], "derived", False)}

    def coefficient_names(self) -> tuple[str, ...]:
        """What the density integrates out, and `draw_coefficients` draws."""
        return ()

    def signs_of_collapse(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        """A phrase for each sign in the draws (chain, draw, ...) that improper priors made the posterior collapse."""
        poles = [self.label(name) for name, prior in vars(self).items() if getattr(prior, "pole_at_zero", False)]
        return [f"{name} fell to 0" for name in poles if name in draws and np.any(draws[name] < SMALLEST_SCALE)]

    def label(self, name: str) -> str:
        """What a hyperparameter is called in the results."""
        return name

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        """Names for the axes of hyperparameters that are arrays. "age" and "year" take the data's labels."""
        return {}

    def coordinates(self) -> dict[str, Sequence[object]]:
        """The labels along any other axis that this part names."""
        return {}

    def fixed_entries(self) -> dict[str, Bool[np.ndarray, "*shape"]]:
        """The entries of sampled hyperparameters that never vary, such as the diagonal of a correlation matrix."""
        return {}

    def require_positive(self, name: str) -> None:
        """Refuse a field whose value, or whose prior, reaches below zero."""
        value = getattr(self, name)
        if isinstance(value, Hyperprior):
            low, _ = value.support
            valid = low >= 0
        else:
            valid = isinstance(value, int | float) and value > 0
        if not valid:
            raise InputError(
                f"{self.label(name)} cannot be {value!r}. Give a positive number, or a prior on positive values "
                "such as HalfNormal(1)."
            )


def named_hyper(owner: Hierarchical, parameters: dict[str, Array]) -> Hyper:
    """One part's hyperparameters and drawn coefficients, picked from a draw of the named parameters."""
    hyper = owner.hyperparameters()
    sampled = [name for name, value in hyper.items() if isinstance(value, Hyperprior)]
    drawn = {name: parameters[owner.label(name)] for name in (*sampled, *owner.coefficient_names())}
    return hyper | drawn  # type: ignore[return-value]
