"""NumPyro's distributions as hyperpriors."""

import inspect
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.part import CONVERTERS

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.transforms import Transform

SPARE_FORMS = ("covariance_matrix", "precision_matrix", "scale_matrix", "rate_matrix")
"""A matrix can be given in several forms, but only one may be passed. Its Cholesky factor is kept, and not these."""


class NumPyro(Hyperprior):
    """A continuous distribution of NumPyro, held as its class's name and its arguments so that it can be stored."""

    family: str
    arguments: dict[str, Any]

    def __check_init__(self) -> None:
        if self.distribution.support.is_discrete:
            raise InputError(f"{self} is discrete, so it cannot be sampled by gradients. Use a continuous prior.")

    @property
    def distribution(self) -> "Distribution":
        return _build(self.family, self.arguments)

    @property
    def support(self) -> tuple[float, float]:
        with jax.ensure_compile_time_eval():
            support = self.distribution.support
        support = getattr(support, "base_constraint", support)
        low = getattr(support, "lower_bound", -np.inf)
        high = getattr(support, "upper_bound", np.inf)
        return float(np.min(low)), float(np.max(high))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.distribution.shape()

    @property
    def free_shape(self) -> tuple[int, ...]:
        return self._transform.inverse_shape(self.shape)

    @property
    def _transform(self) -> "Transform":
        from numpyro.distributions import biject_to

        return biject_to(self.distribution.support)

    def log_prob(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.distribution.log_prob(value)

    def cdf(self, value: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        low, high = self.support
        inside = self._on_host("cdf", np.clip(value, np.nextafter(low, high), np.nextafter(high, low)))
        return np.where(value <= low, 0.0, np.where(value >= high, 1.0, inside))

    def quantile(self, probability: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return self._on_host("icdf", probability)

    def _on_host(self, method: str, values: np.ndarray) -> np.ndarray:
        try:
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                return np.asarray(getattr(self.distribution, method)(jnp.asarray(values, float)))
        except (NotImplementedError, ImportError):
            raise InputError(
                f"NumPyro gives no {method} for {self}, and it is needed here. Use another prior."
            ) from None

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        n_leading_axes = max(len(shape) - len(self.shape), 0)
        return self.distribution.sample(key, shape[:n_leading_axes])

    def constrain(self, free: Float[Array, "*free"]) -> Float[Array, "*shape"]:
        return self._transform(free)

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*free"]:
        return self._transform.inv(value)

    def free_log_density(self, free: Float[Array, "*free"]) -> Float[Array, ""]:
        value = self.constrain(free)
        return jnp.sum(self.log_prob(value)) + jnp.sum(self._transform.log_abs_det_jacobian(free, value))

    def __repr__(self) -> str:
        return f"{self.family}({', '.join(f'{name}={value!r}' for name, value in self.arguments.items())})"


def adopt(value: Any) -> Any:
    """A NumPyro distribution as a hyperprior. Any other value passes through, and NumPyro is not imported for it."""
    if "numpyro" not in sys.modules or not isinstance(value, sys.modules["numpyro"].distributions.Distribution):
        return value
    return NumPyro(*_recipe(value))


CONVERTERS.append(adopt)


def numpyro_hyperprior(family: str, positional: Sequence[Any], keywords: Mapping[str, Any]) -> NumPyro:
    """The NumPyro distribution of this name."""
    arguments = [np.array(value) if isinstance(value, tuple) else value for value in positional]
    return adopt(_family(family)(*arguments, **keywords))


def _family(name: str) -> Any:
    """The class of NumPyro's distribution or transform of this name, or the function that builds a truncated one."""
    from numpyro import distributions

    found = vars(distributions).get(name) or vars(distributions.transforms).get(name)
    kinds = (distributions.Distribution, distributions.transforms.Transform)
    factory = inspect.isfunction(found) and name.startswith("Truncated")
    if not (factory or (isinstance(found, type) and issubclass(found, kinds))):
        raise InputError(f"Unknown distribution {name!r}. Use one of jaxmort.priors or of numpyro.distributions.")
    return found


def _recipe(value: Any) -> tuple[str, dict[str, Any]]:
    """The class and the arguments that build a distribution, or a transform, again."""
    family = type(value).__name__
    if _family(family) is not type(value):
        raise InputError(f"{family} is not NumPyro's own. Write it as a subclass of jaxmort.priors.Hyperprior.")
    arguments = {}
    for name, parameter in list(inspect.signature(type(value).__init__).parameters.items())[1:]:
        stored = "base_dist" if name == "base_distribution" else name
        if name in ("validate_args", "domain", "args", "kwargs") or name in SPARE_FORMS:
            continue
        if family == "InverseGamma" and name == "rate":
            arguments[name] = _plain(value.base_dist.rate)
        elif hasattr(value, stored):
            arguments[name] = _plain(getattr(value, stored))
        elif parameter.default is inspect.Parameter.empty:
            raise InputError(f"Cannot find the {name} of this {family}. Write it as a jaxmort.priors.Hyperprior.")
    return family, arguments


def _plain(value: Any) -> Any:
    """Numbers and tuples, which are constants of a compiled program."""
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _plain(np.asarray(value).tolist())
    if type(value).__module__.startswith("numpyro."):
        family, arguments = _recipe(value)
        return {"family": family, "arguments": arguments}
    return value


def _build(family: str, arguments: Mapping[str, Any]) -> Any:
    """The inverse of `_recipe`."""

    def built(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            return _build(value["family"], value["arguments"])
        if isinstance(value, tuple) and not name.endswith("shape"):
            return [built(name, item) for item in value] if name in ("transforms", "parts") else np.array(value)
        return value

    return _family(family)(**{name: built(name, value) for name, value in arguments.items()})
