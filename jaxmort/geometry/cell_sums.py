"""Weighted sums over the cells, by which the curvature of a likelihood is assembled from a model's terms.

The predictor is linear in each effect. With K the product of a term's other factors,

    d predictor[cell] / d effect[p, c] = K[cell, c]    if the cell lies at the point p of the effect's axis, else 0.

Each sum gathers its cells through a table that is built into the program. A scatter-add would need no table, but its
order, and so its rounding, varies from run to run on a GPU.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmort.models.cohorts import cell_places
from jaxmort.models.density import Density, Effects
from jaxmort.models.terms import spread


class Partial(NamedTuple):
    """The predictor's derivative in one effect, through one term."""

    name: str
    axis: str
    places: Int[np.ndarray, " cell"]
    points: int
    factor: Float[Array, "cell column"]


def partials(density: Density, effects: Effects) -> list[list[Partial]]:
    """For each term, one for each of its effects."""
    shape = density.cells.observed.shape[-2:]
    places = cell_places(shape, density.offsets)
    found: list[list[Partial]] = []
    for term, factors in zip(density.model.terms, density.factors(effects), strict=True):
        laid = {axis: spread(axis, values, shape, density.offsets) for axis, values in factors.items()}
        width = max(values.shape[-1] for values in laid.values())
        found.append([])
        for axis, effect in term.factors.items():
            if effect.name in effects:
                others = (values for other, values in laid.items() if other != axis)
                factor = functools.reduce(operator.mul, others, jnp.ones((*shape, width))).reshape(-1, width)
                if laid[axis].shape[-1] < width:
                    factor = factor.sum(axis=1, keepdims=True)
                found[-1].append(Partial(effect.name, axis, places[axis].ravel(), len(factors[axis]), factor))
    return found


def gram(left: Partial, right: Partial, weights: Float[Array, "grid cell"]) -> Float[Array, "grid p *q c d"]:
    """The sum of weight x K_left[c] x K_right[d] over the cells at the points p and q.

    For two effects on one axis it is zero unless p = q, and has no axis q.
    """
    if left.axis == right.axis:
        shape: tuple[int, ...] = (left.points,)
        cells = _cells_at(left.places, left.points)
    else:
        shape = (left.points, right.points)
        cells = _cells_at(left.places * right.points + right.places, left.points * right.points)
    used = cells >= 0
    cells = np.maximum(cells, 0)
    gathered = weights.at[:, cells].get(mode="promise_in_bounds") * used
    first = left.factor.at[cells].get(mode="promise_in_bounds")
    second = right.factor.at[cells].get(mode="promise_in_bounds")
    sums = jnp.einsum("npm,pmc,pmd->npcd", gathered, first, second)
    return sums.reshape(len(weights), *shape, *sums.shape[2:])


def _cells_at(labels: Int[np.ndarray, " cell"], size: int) -> Int[np.ndarray, "label most"]:
    """The cells that have each label, padded with -1."""
    counts = np.bincount(labels, minlength=size)
    table = np.full((size, counts.max()), -1, np.int32)
    table[np.arange(counts.max()) < counts[:, None]] = np.argsort(labels, kind="stable")
    return table
