"""The likelihood and the prior to second order in the effects, for given hyperparameters."""

import functools
import itertools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxmort.compilation import Program
from jaxmort.models.density import Density, Effects, Free
from jaxmort.models.terms import spread
from jaxmort.samplers.newton import Matrix, Vector

Flat = Float[Array, " value"]
"""The values of all effects, end to end."""


class Quadratic(NamedTuple):
    """A log density at a point, its gradient, and minus its Hessian."""

    value: float
    gradient: Vector
    curvature: Matrix


def split_effects(density: Density, flat: Flat) -> Effects:
    """Cut a flat vector into the effects."""
    effects, start = {}, 0
    for prior in density.priors:
        offset = density.spaces[prior.name].offset
        effects[prior.name] = flat[start : (start := start + offset.size)].reshape(offset.shape)
    return effects


def joint_space(density: Density) -> tuple[Vector, Float[np.ndarray, "value free"]]:
    """The offset and the basis of all effects together."""
    spaces = [density.spaces[prior.name] for prior in density.priors]
    return np.concatenate([np.ravel(s.offset) for s in spaces]), linalg.block_diag(*(s.basis for s in spaces))


def _expand_likelihood(density: Density, flat: Flat, free: Free) -> tuple[Array, Array, Array, Array]:
    """Value, gradient, information, and the rest of minus the Hessian, which comes from products of two effects.

    The predictor is linear in each effect, so each cell touches only a few entries, with known derivatives.
    """
    likelihood, effects = density.model.likelihood, split_effects(density, flat)
    predictor = density.predictor(effects)
    in_cells = jax.value_and_grad(lambda p: likelihood.log_density(p, density.hyper(likelihood, free), density.cells))
    (value, score), (_, slope) = jax.jvp(in_cells, (predictor,), (jnp.ones_like(predictor),))

    places = split_effects(density, jnp.arange(len(flat)))
    entries, partials, bilinear = [], [], jnp.zeros((len(flat), len(flat)))
    for term, factors in zip(density.model.terms, density.factors(effects), strict=True):
        laid = {axis: spread(axis, values, score.shape) for axis, values in factors.items()}
        shape = (*score.shape, max(values.shape[-1] for values in laid.values()))
        touched = []
        for axis, factor in term.factors.items():
            if factor.name in places:
                others = (values for other, values in laid.items() if other != axis)
                partials.append(functools.reduce(operator.mul, others, jnp.ones(shape)))
                touched.append(jnp.broadcast_to(spread(axis, places[factor.name], score.shape), shape))
        for first, second in itertools.combinations(touched, 2):
            bilinear = bilinear.at[first, second].add(-jnp.broadcast_to(score[..., None], shape))
        entries += touched
    entry, partial = jnp.concatenate(entries, axis=-1), jnp.concatenate(partials, axis=-1)
    gradient = jnp.zeros_like(flat).at[entry].add(score[..., None] * partial)
    products = -slope[..., None, None] * partial[..., :, None] * partial[..., None, :]
    information = jnp.zeros_like(bilinear).at[entry[..., :, None], entry[..., None, :]].add(products)
    return value, gradient, information, bilinear + bilinear.T


def _expand_prior(density: Density, flat: Flat, free: Free) -> tuple[Array, Array, Array]:
    def derivatives(flat: Flat) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(lambda x: density.log_prior(split_effects(density, x), free))(flat)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(derivatives, has_aux=True)(flat)
    return value, gradient, -hessian


_likelihood_program, _prior_program = Program(_expand_likelihood), Program(_expand_prior)


def expand_likelihood(density: Density, flat: Vector, free: Vector) -> tuple[Quadratic, Matrix]:
    """The likelihood's expansion, and the part of its curvature that is never negative: the information."""
    value, gradient, information, bilinear = map(np.asarray, _likelihood_program(density, flat, free))
    return Quadratic(float(value), gradient, information + bilinear), information


def expand_prior(density: Density, flat: Vector, free: Vector) -> Quadratic:
    """The prior's expansion."""
    value, gradient, curvature = map(np.asarray, _prior_program(density, flat, free))
    return Quadratic(float(value), gradient, curvature)
