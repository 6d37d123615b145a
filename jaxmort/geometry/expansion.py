"""The likelihood and the prior to second order.

Differentiating the whole density twice would cost a pass over the cells for every parameter. Here the likelihood's
curvature is assembled from the terms, and the priors, which are independent, share their passes.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxmort.geometry.cell_sums import Partial, gram, partials
from jaxmort.geometry.newton import Matrix, Vector
from jaxmort.models.density import Density, Effects, Free
from jaxmort.runtime.compilation import Program, seldom

Flat = Float[Array, " value"]
"""The values of all effects, end to end."""


class Quadratic(NamedTuple):
    """A log density at a point, with its gradient and minus its Hessian: in the effects, and in the hyperparameters.

    The rows of `mixed` are the hyperparameters. Its columns are those again, followed by the effects.
    """

    value: Any
    gradient: Any
    curvature: Any
    by_free: Any
    mixed: Any

    def joint(self) -> tuple[Any, Any]:
        """The gradient and minus the Hessian in the hyperparameters followed by the effects."""
        xp = self.gradient.__array_namespace__()
        lower = xp.hstack([self.mixed[:, len(self.by_free) :].T, self.curvature])
        return xp.concatenate([self.by_free, self.gradient]), xp.vstack([self.mixed, lower])


def joint_space(density: Density) -> tuple[Vector, Float[np.ndarray, "value free"]]:
    """On the host, the offset and the basis of all effects together."""
    spaces = [density.spaces[prior.name] for prior in density.priors]
    return np.concatenate([np.ravel(s.offset) for s in spaces]), linalg.block_diag(*(s.basis for s in spaces))


def likelihood_expansion(density: Density, flat: Flat, free: Free) -> tuple[Quadratic, Float[Array, "value value"]]:
    """The likelihood's expansion, and the part of its curvature that is never negative: the information.

    With s and w each cell's first and minus second derivative in its predictor, and X the predictor's Jacobian:

        information = X' diag(w) X,        curvature = information - sum over cells of s x the predictor's Hessian
    """
    likelihood = density.model.likelihood
    effects = density.split(flat)
    predictor, pull = jax.vjp(lambda flat: density.predictor(density.split(flat)), flat)

    def in_cells(predictor: Array, free: Free) -> Array:
        return likelihood.log_density(predictor, density.hyper(likelihood, free), density.cells)

    def along(shift: Any, move: Any) -> Any:
        return jax.jvp(jax.value_and_grad(in_cells, (0, 1)), (predictor, free), (jnp.full_like(predictor, shift), move))

    # The cells are independent, so one move of them all gives w. Each hyperparameter of theirs takes another.
    own = np.eye(len(free))[density.likelihood_places]
    shifts = np.eye(1 + len(own))[0]
    (value, (score, by_free)), (_, (slopes, corner)) = jax.vmap(along, out_axes=(None, 0))(
        shifts, np.pad(own, ((1, 0), (0, 0)))
    )
    (pulled,) = jax.vmap(pull)(jnp.concatenate([score[None], slopes[1:]]))
    mixed = -own.T @ jnp.hstack([corner[1:], pulled[1:]])

    terms = partials(density, effects)
    information = _assembled(effects, itertools.combinations_with_replacement(itertools.chain(*terms), 2), -slopes[0])
    bilinear = _assembled(effects, [tuple(term) for term in terms if len(term) == 2], -score, product=True)
    return Quadratic(value, pulled[0], information + bilinear, by_free, mixed), information


def prior_blocks(density: Density, flat: Flat, free: Free) -> tuple[Flat, list[Float[Array, "value value"]]]:
    """The prior's gradient in the effects, and each effect's curvature."""
    effects = density.split(flat)
    gradient, linear = jax.linearize(lambda effects: jax.grad(density.log_prior)(effects, free), effects)
    rows = jax.vmap(linear)(_units(effects, 0))
    return _flat(effects, gradient), _blocks(effects, rows)


def prior_expansion(density: Density, flat: Flat, free: Free) -> Quadratic:
    """The prior's expansion."""
    effects = density.split(flat)
    count = len(free)
    units = _units(effects, count)
    moves = np.eye(len(next(iter(units.values()))), count)

    def along(unit: Effects, move: Any) -> Any:
        return jax.jvp(jax.value_and_grad(density.log_prior, (0, 1)), (effects, free), (unit, move))

    (value, (gradient, by_free)), (_, (rows, corner)) = jax.vmap(along, out_axes=(None, 0))(units, moves)
    blocks = _blocks(effects, {name: each[count:] for name, each in rows.items()})
    mixed = -jnp.hstack([corner[:count], *(rows[name][:count].reshape(count, effects[name].size) for name in effects)])
    return Quadratic(value, _flat(effects, gradient), jax.scipy.linalg.block_diag(*blocks), by_free, mixed)


def _units(effects: Effects, idle: int) -> Effects:
    """After some moves of nothing, the i-th value of every effect at once."""
    count = idle + max(values.size for values in effects.values())
    return {name: jnp.eye(count, values.size, -idle).reshape(count, *values.shape) for name, values in effects.items()}


def _blocks(effects: Effects, rows: Effects) -> list[Array]:
    return [-rows[name][: values.size].reshape(values.size, values.size) for name, values in effects.items()]


def _flat(effects: Effects, values: Effects) -> Flat:
    return jnp.concatenate([values[name].ravel() for name in effects])


def _assembled(effects: Effects, pairs: Any, weights: Float[Array, "age year"], *, product: bool = False) -> Array:
    """The symmetric matrix with each pair's weighted sum over the cells, of their partials or of their `product`'s."""
    blocks = {(a, b): jnp.zeros((effects[a].size, effects[b].size)) for a in effects for b in effects}
    for left, right in pairs:
        block = _product_block(left, right, weights) if product else _gram_block(left, right, weights)
        blocks[left.name, right.name] += block
        if left is not right:
            blocks[right.name, left.name] += block.T
    return jnp.block([[blocks[a, b] for b in effects] for a in effects])


def _gram_block(left: Partial, right: Partial, weights: Float[Array, "age year"]) -> Array:
    sums = gram(left, right, weights.reshape(1, -1))[0]
    if left.axis == right.axis:
        sums = sums[:, None] * jnp.eye(left.points)[:, :, None, None]
    return sums.swapaxes(1, 2).reshape(left.points * left.factor.shape[1], -1)


def _product_block(left: Partial, right: Partial, weights: Float[Array, "age year"]) -> Array:
    """Two factors of a term multiply column by column, and a single column meets every one of the other's."""
    ones = jnp.ones((weights.size, 1))
    sums = gram(left._replace(factor=ones), right._replace(factor=ones), weights.reshape(1, -1))[0, :, :, 0, 0]
    shape = left.factor.shape[1], right.factor.shape[1]
    return jnp.kron(sums, jnp.eye(*shape) if shape[0] == shape[1] else jnp.ones(shape))


_likelihood_program = Program(seldom(likelihood_expansion))
_prior_program = Program(seldom(prior_expansion))


def expand_likelihood(density: Density, flat: Vector, free: Vector) -> tuple[Quadratic, Matrix]:
    """`likelihood_expansion`, for the host."""
    return jax.device_get(_likelihood_program(density, flat, free))


def expand_prior(density: Density, flat: Vector, free: Vector) -> Quadratic:
    """`prior_expansion`, for the host."""
    return jax.device_get(_prior_program(density, flat, free))
