"""The non-centred form of a NumPyro distribution (Papaspiliopoulos, Roberts and Sköld 2007).

Sites are sampled in it, however they were written, so the geometry has one starting point from which to centre. Where
that fails, they are taken `as_written`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI

Shape = tuple[int, ...]


class NonCentred(NamedTuple):
    """A map from unconstrained numbers to a site's values, its inverse, and the density of those numbers.

    They are near independent standard normals if `standard`. If `causal`, no value depends on a later number.
    """

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    log_density: Callable[[Array], Array]
    standard: bool = True
    causal: bool = True
    free_shape: Callable[[Shape], Shape] = tuple


def non_centred(law: dist.Distribution) -> NonCentred:
    """The form of one site's distribution, given the sites before it."""
    kind = type(law)
    if kind in (dist.ExpandedDistribution, dist.Independent):
        return non_centred(law.base_dist)
    if kind is dist.Normal:
        return NonCentred(
            lambda z: law.loc + law.scale * z, lambda x: (x - law.loc) / law.scale, _standard_normal_log_density
        )
    if kind is dist.GaussianRandomWalk:
        scale = jnp.asarray(law.scale)[..., None]
        return NonCentred(
            lambda z: scale * jnp.cumsum(z, axis=-1),
            lambda x: jnp.diff(x, prepend=0) / scale,
            _standard_normal_log_density,
        )
    if kind is dist.MultivariateNormal:
        return NonCentred(
            lambda z: law.loc + (law.scale_tril @ z[..., None])[..., 0],
            lambda x: jnp.linalg.solve(law.scale_tril, (x - law.loc)[..., None])[..., 0],
            _standard_normal_log_density,
        )
    if kind is dist.ZeroSumNormal or kind.log_prob is dist.TransformedDistribution.log_prob:
        base = non_centred(law.base_dist)
        bijection = transforms.ComposeTransform(law.transforms)
        return base._replace(
            forward=lambda z: bijection(base.forward(z)),
            inverse=lambda x: base.inverse(bijection.inv(x)),
            free_shape=lambda shape: base.free_shape(bijection.inverse_shape(shape)),
        )
    bijection = transforms.biject_to(law.support)
    return _shifted_and_scaled(law, bijection, *_location_and_scale(law, bijection))


def as_written(law: dist.Distribution) -> NonCentred:
    """The form in which NumPyro's own samplers take a site: its value, freed of any constraint."""
    return _shifted_and_scaled(law, transforms.biject_to(law.support), centre=0.0, spread=1.0, standard=False)


def is_bounded(law: dist.Distribution) -> bool:
    """Whether a distribution's values have a constraint, as scales and chances do."""
    support = law.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support is not constraints.real


def _shifted_and_scaled(
    law: dist.Distribution, bijection: transforms.Transform, centre: ArrayLike, spread: ArrayLike, standard: bool
) -> NonCentred:
    """The form `value = bijection(centre + spread * z)`, which serves any distribution."""

    def log_density(z: Array) -> Array:
        free = centre + spread * z
        value = bijection(free)
        log_jacobian = jnp.sum(bijection.log_abs_det_jacobian(free, value))
        log_jacobian += jnp.broadcast_to(jnp.log(spread), z.shape).sum()
        return jnp.sum(law.log_prob(value)) + log_jacobian

    return NonCentred(
        forward=lambda z: bijection(centre + spread * z),
        inverse=lambda x: (bijection.inv(x) - centre) / spread,
        log_density=log_density,
        standard=standard,
        causal=not law.event_dim,
        free_shape=bijection.inverse_shape,
    )


def _standard_normal_log_density(z: Array) -> Array:
    return -jnp.sum(z**2 + LOG_TWO_PI) / 2


def _location_and_scale(law: dist.Distribution, bijection: transforms.Transform) -> tuple[Any, Any, bool]:
    """A location and a scale for the unconstrained value, and whether a normal with these is a fair guide to it."""
    if isinstance(law, dist.HalfCauchy):
        # The exact mean and standard deviation of its logarithm.
        return jnp.log(law.scale), math.pi / 2, True
    if isinstance(law, dist.StudentT | dist.Cauchy):
        return law.loc, law.scale, True
    try:
        if law.support is constraints.real:
            known = jnp.isfinite(law.variance)
            return jnp.where(known, law.mean, 0), jnp.sqrt(jnp.where(known, law.variance, 1)), True
        if isinstance(bijection, transforms.ExpTransform):
            return jnp.log(jnp.where(jnp.isfinite(law.mean), law.mean, 1)), 1.0, False
    except NotImplementedError:
        if law.support is constraints.real and hasattr(law, "loc") and hasattr(law, "scale"):
            return law.loc, law.scale, True
    return 0.0, 1.0, False
