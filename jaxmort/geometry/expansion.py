"""The likelihood and the prior to second order. On a CPU, the search for the mode compiles nothing else."""

import functools
import itertools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg, sparse

from jaxmort.geometry.newton import Derivatives, Matrix, Vector
from jaxmort.models.density import Density, Effects, Free
from jaxmort.models.terms import spread
from jaxmort.runtime.compilation import Program, vectoriser

Flat = Float[Array, " value"]
"""The values of all effects, end to end."""
DIFFERENCE = 1e-5


class Quadratic(NamedTuple):
    """A log density at a point, its gradient and minus its Hessian in the effects, and its gradient in `free`."""

    value: float
    gradient: Vector
    curvature: Matrix
    by_free: Vector


def joint_space(density: Density) -> tuple[Vector, Float[np.ndarray, "value free"]]:
    """The offset and the basis of all effects together."""
    spaces = [density.spaces[prior.name] for prior in density.priors]
    return np.concatenate([np.ravel(s.offset) for s in spaces]), linalg.block_diag(*(s.basis for s in spaces))


def _expand_likelihood(density: Density, flat: Flat, free: Free) -> tuple[Array, ...]:
    """Value, gradients, information, and the rest of minus the Hessian, which comes from products of two effects.

    The predictor is linear in each effect, so each cell touches only a few entries, with known derivatives.
    """
    likelihood, effects = density.model.likelihood, density.split(flat)
    predictor = density.predictor(effects)

    def in_cells(predictor: Array, free: Free) -> Array:
        return likelihood.log_density(predictor, density.hyper(likelihood, free), density.cells)

    derivatives = jax.value_and_grad(in_cells, argnums=(0, 1))
    (value, (score, by_free)), (_, (slope, _)) = jax.jvp(
        lambda predictor: derivatives(predictor, free), (predictor,), (jnp.ones_like(predictor),)
    )

    places = density.split(jnp.arange(len(flat)))
    entries, partials, bilinear = [], [], jnp.zeros((len(flat), len(flat)))
    for term, factors in zip(density.model.terms, density.factors(effects), strict=True):
        laid = {axis: spread(axis, values, score.shape, density.offsets) for axis, values in factors.items()}
        shape = (*score.shape, max(values.shape[-1] for values in laid.values()))
        touched = []
        for axis, factor in term.factors.items():
            if factor.name in places:
                others = (values for other, values in laid.items() if other != axis)
                partials.append(functools.reduce(operator.mul, others, jnp.ones(shape)))
                touched.append(jnp.broadcast_to(spread(axis, places[factor.name], score.shape, density.offsets), shape))
        for first, second in itertools.combinations(touched, 2):
            bilinear = bilinear.at[first, second].add(-jnp.broadcast_to(score[..., None], shape))
        entries += touched
    entry, partial = jnp.concatenate(entries, axis=-1), jnp.concatenate(partials, axis=-1)
    gradient = jnp.zeros_like(flat).at[entry].add(score[..., None] * partial)
    products = -slope[..., None, None] * partial[..., :, None] * partial[..., None, :]
    information = jnp.zeros_like(bilinear).at[entry[..., :, None], entry[..., None, :]].add(products)
    return value, gradient, by_free, information, bilinear


def _expand_prior(density: Density, flat: Flat, free: Free, curved: Array) -> tuple[Array, Array, Array, list[Array]]:
    """Value, gradients, and if `curved` each effect's Hessian. Effects are independent, so one pass serves them all."""
    effects = density.split(flat)
    widest = max(values.size for values in effects.values())
    units = {name: np.eye(widest, values.size).reshape(widest, *values.shape) for name, values in effects.items()}

    def gradients(effects: Effects) -> tuple[Effects, tuple[Array, Array]]:
        value, (by_effect, by_free) = jax.value_and_grad(density.log_prior, argnums=(0, 1))(effects, free)
        return by_effect, (value, by_free)

    by_effect, linear, (value, by_free) = jax.linearize(gradients, effects, has_aux=True)
    rows = jax.lax.cond(curved, jax.vmap(linear), lambda units: units, units)
    gradient = jnp.concatenate([by_effect[name].ravel() for name in effects])
    return value, gradient, by_free, [rows[name].reshape(widest, -1)[: values.size] for name, values in effects.items()]


_likelihood_program, _prior_program = Program(_expand_likelihood), Program(_expand_prior)


def expand_likelihood(density: Density, flat: Vector, free: Vector) -> tuple[Quadratic, Matrix]:
    """The likelihood's expansion, and the part of its curvature that is never negative: the information."""
    value, gradient, by_free, information, bilinear = map(np.asarray, _likelihood_program(density, flat, free))
    return Quadratic(float(value), gradient, information + bilinear + bilinear.T, by_free), information


def expand_prior(density: Density, flat: Vector, free: Vector, *, curved: bool = True) -> Quadratic:
    """The prior's expansion. Without `curved` its curvature is not worked out, and means nothing."""
    return _of_prior(*jax.device_get(_prior_program(density, flat, free, np.bool_(curved))))


def _of_prior(value: Any, gradient: Vector, by_free: Vector, blocks: list[Matrix]) -> Quadratic:
    return Quadratic(float(value), gradient, -linalg.block_diag(*blocks), by_free)


def expand_priors(density: Density, points: list[tuple[Vector, Vector]]) -> list[Quadratic]:
    """`expand_prior` at several points. In a chunk they are one launch."""
    return [_of_prior(*found) for found in _prior_program.each((density,), [(*at, np.True_) for at in points])]


def informations(density: Density, flat: Vector, frees: list[Vector]) -> list[tuple[Vector, Matrix]]:
    """The likelihood's gradient for several hyperparameters, and at least the information within each effect."""
    if not vectoriser.get():
        return [(found.gradient, matrix) for found, matrix in (expand_likelihood(density, flat, f) for f in frees)]
    places = [np.reshape(each, (len(each), -1)) for each in density.split(np.arange(len(flat))).values()]
    # One cell touches one point of an effect, so only the columns of a point share any information.
    rows, columns = (
        np.concatenate([np.repeat(p[:, :, None], p.shape[1], 2).swapaxes(1, a).ravel() for p in places]) for a in (1, 2)
    )
    found = _entries_program.each((density, flat, rows, columns), [(free,) for free in frees])
    return [(gradient, sparse.coo_array((entries, (rows, columns))).toarray()) for gradient, entries in found]


@Program
def _entries_program(density: Density, flat: Flat, rows: Array, columns: Array, free: Free) -> tuple[Array, Array]:
    _, gradient, _, information, _ = _expand_likelihood(density, flat, free)
    return gradient, information[rows, columns]


def expand(
    density: Density, flat: Vector, free: Vector, *, prior: bool = True, likelihood: bool = True
) -> tuple[float, Derivatives]:
    """The log density, or one of its two parts, as an objective in the hyperparameters followed by the effects.

    The few hyperparameters' curvature comes from differences of the gradient, which need no further compilation.
    """
    owned = np.isin(np.arange(len(free)), density.likelihood_places)
    parts = [(lambda free, curved: expand_likelihood(density, flat, free)[0], owned)] if likelihood else []
    if prior:
        parts.append((lambda free, curved: expand_prior(density, flat, free, curved=curved), np.ones_like(owned)))
    here = [part(free, True) for part, _ in parts]

    def derivatives() -> tuple[Vector, Matrix]:
        gradients = [np.append(found.by_free, found.gradient) for found in here]
        curvature = np.pad(sum(found.curvature for found in here), (len(free), 0))
        for index, unit in enumerate(np.eye(len(free))):
            for (part, touched), gradient in zip(parts, gradients, strict=True):
                if touched[index]:
                    moved = part(free + DIFFERENCE * unit, False)
                    curvature[index] += (gradient - np.append(moved.by_free, moved.gradient)) / DIFFERENCE
        curvature[len(free) :, : len(free)] = curvature[: len(free), len(free) :].T
        return np.sum(gradients, axis=0), (curvature + curvature.T) / 2

    return sum(found.value for found in here), derivatives
