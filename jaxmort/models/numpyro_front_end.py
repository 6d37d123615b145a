"""A model's parts as NumPyro sites, for NumPyro's own samplers and handlers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from jaxmort.models.density import Density
from jaxmort.priors.hyperpriors.hyperprior import Hierarchical, Hyper, Hyperprior
from jaxmort.priors.prior import Prior
from jaxmort.priors.space import Space


class Site(Distribution):
    """A distribution on unconstrained numbers, from its log density and its simulator."""

    def __init__(
        self, shape: tuple[int, ...], density: Callable[[Array], Array], draw: Callable[[Array], Array]
    ) -> None:
        self._density, self._draw = density, draw
        super().__init__(event_shape=shape)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return jnp.vectorize(self._density, signature=f"({','.join('ijkl'[: len(self.event_shape)])})->()")(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        draw = self._draw
        for _ in sample_shape:
            draw = jax.vmap(draw)
        return draw(jax.random.split(key, sample_shape) if sample_shape else key)


def numpyro_model(density: Density) -> Callable[[], None]:
    """Each parameter `x` is a deterministic site, made from the unconstrained sample site `x_free`."""

    def model() -> None:
        effects = {}
        for prior in density.priors:
            effects[prior.name] = _effect(prior, _hyperparameters(prior), density.spaces[prior.name])
        for prior, space in getattr(density, "generative", ()):
            effects |= prior.as_numpyro(space)
        likelihood = density.model.likelihood
        hyper = likelihood.derived(effects) or _hyperparameters(likelihood)
        numpyro.factor("deaths", likelihood.log_density(density.predictor(effects), hyper, density.cells))

    return model


def _hyperparameters(owner: Hierarchical) -> Hyper:
    hyper: dict[str, Any] = owner.hyperparameters()
    return hyper | {name: _hyper(owner.label(name), p) for name, p in hyper.items() if isinstance(p, Hyperprior)}


def _hyper(label: str, prior: Hyperprior) -> Any:
    site = Site(prior.free_shape, prior.free_log_density, lambda key: prior.unconstrain(prior.sample(key)))
    return numpyro.deterministic(label, prior.constrain(jnp.asarray(numpyro.sample(f"{label}_free", site))))


def _effect(prior: Prior, hyper: Hyper, space: Space) -> Any:
    def values(free: Any) -> Array:
        return space.offset + jnp.reshape(space.basis @ free, space.shape)

    def draw(key: PRNGKeyArray) -> Array:
        return space.basis.T @ jnp.ravel(prior.simulate(key, hyper, space) - space.offset)

    site = Site((space.size,), lambda free: prior.log_density(values(free), hyper, space), draw)
    return numpyro.deterministic(prior.name, values(numpyro.sample(f"{prior.name}_free", site)))
