"""The package's priors as NumPyro distributions, each with the map from unconstrained numbers that its samplers use."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints, transforms

from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.prior import Prior
from jaxmort.priors.space import Space


class Law(NamedTuple):
    """The distribution of one parameter. Its free coordinates are a vector of `size` numbers."""

    shape: tuple[int, ...]
    size: int
    constrain: Callable[[Array], Array]
    unconstrain: Callable[[Array], Array]
    log_prob: Callable[[Array], Array]
    log_jacobian: Callable[[Array], Array]
    sample: Callable[[PRNGKeyArray], Array]


def hyper_law(prior: Hyperprior) -> Law:
    def constrain(free: Array) -> Array:
        return prior.constrain(free.reshape(prior.free_shape))

    def log_prob(value: Array) -> Array:
        return jnp.sum(prior.log_prob(value))

    return Law(
        shape=prior.shape,
        size=math.prod(prior.free_shape),
        constrain=constrain,
        unconstrain=lambda value: prior.unconstrain(value).ravel(),
        log_prob=log_prob,
        log_jacobian=lambda free: prior.free_log_density(free.reshape(prior.free_shape)) - log_prob(constrain(free)),
        sample=prior.sample,
    )


def effect_law(prior: Prior, hyper: Hyper, space: Space) -> Law:
    """Its density is one over the subspace that the constraints leave."""
    return Law(
        shape=space.shape,
        size=space.size,
        constrain=lambda free: space.offset + jnp.reshape(space.basis @ free, space.shape),
        unconstrain=lambda values: space.basis.T @ jnp.ravel(values - space.offset),
        log_prob=lambda values: prior.log_density(values, hyper, space),
        log_jacobian=lambda free: jnp.zeros(()),
        sample=lambda key: prior.simulate(key, hyper, space),
    )


def independent(first: Law, count: int, each: Callable[[str, Array], Array]) -> Law:
    """The law of `count` independent parameters shaped like `first`.

    `each(name, rows)` calls the function of that name of every one's law, on its row of an array.
    """
    return Law(
        shape=(count, *first.shape),
        size=count * first.size,
        constrain=lambda free: each("constrain", free.reshape(count, first.size)),
        unconstrain=lambda values: each("unconstrain", values).ravel(),
        log_prob=lambda values: each("log_prob", values).sum(),
        log_jacobian=lambda free: each("log_jacobian", free.reshape(count, first.size)).sum(),
        sample=lambda key: each("sample", jax.random.split(key, count)),
    )


def mixed(law: Law, mixing: Float[np.ndarray, "level copy"]) -> Law:
    """The law of `mixing @ copies`, where `mixing` has full column rank. The density stays that of the copies."""
    inverse = np.linalg.pinv(mixing)
    return law._replace(
        shape=(len(mixing), *law.shape[1:]),
        constrain=lambda free: jnp.tensordot(mixing, law.constrain(free), 1),
        unconstrain=lambda values: law.unconstrain(jnp.tensordot(inverse, values, 1)),
        log_prob=lambda values: law.log_prob(jnp.tensordot(inverse, values, 1)),
        sample=lambda key: jnp.tensordot(mixing, law.sample(key), 1),
    )


class AsDistribution(Distribution):
    """A `Law`, whose whole value is one event."""

    def __init__(self, law: Law) -> None:
        self._law = law
        super().__init__(event_shape=law.shape)

    @property
    def support(self) -> Any:
        return _Support(self._law)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return _batched(self._law.log_prob, value, len(self._law.shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return _batched(self._law.sample, jax.random.split(key, sample_shape) if sample_shape else key, jnp.ndim(key))


class _Support(constraints.Constraint):
    def __init__(self, law: Law) -> None:
        self.law = law

    @property
    def event_dim(self) -> int:
        return len(self.law.shape)

    def __call__(self, value: Any) -> Any:
        return jnp.isfinite(_batched(self.law.unconstrain, value, self.event_dim)).all(axis=-1)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.broadcast_to(self.law.constrain(jnp.zeros(self.law.size)), jnp.shape(prototype))

    def tree_flatten(self) -> Any:
        return (), ((), {"law": self.law})


class _Constrain(transforms.Transform):
    domain = constraints.real_vector

    def __init__(self, support: _Support) -> None:
        self.law = support.law

    @property
    def codomain(self) -> Any:
        return _Support(self.law)

    def __call__(self, x: Any) -> Any:
        return _batched(self.law.constrain, x, 1)

    def _inverse(self, y: Any) -> Any:
        return _batched(self.law.unconstrain, y, len(self.law.shape))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return _batched(self.law.log_jacobian, x, 1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], *self.law.shape)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[: len(shape) - len(self.law.shape)], self.law.size)

    def tree_flatten(self) -> Any:
        return (), ((), {"law": self.law})


transforms.biject_to.register(_Support, _Constrain)


def _batched(function: Callable[[Array], Array], values: Any, event_dim: int) -> Array:
    for _ in range(jnp.ndim(values) - event_dim):
        function = jax.vmap(function)
    return function(jnp.asarray(values))
