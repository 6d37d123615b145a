"""A model whose predictor is linear in its effects, as a linear mixed model on the host.

The coefficients are those of each effect's variance components, in the order of the density's `layout`.
"""

import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxmort.geometry.block_arrow import ArrowMatrix
from jaxmort.geometry.newton import Vector
from jaxmort.models.density import Density
from jaxmort.models.identification import design_entries
from jaxmort.priors.components import Components

Grid = Float[np.ndarray, "member age year"]


class Design:
    """The variances are 1, the squares of every prior's scales in turn, and last the likelihood's."""

    def __init__(self, density: Density) -> None:
        self.layout, density = density.layout, getattr(density, "first", density)
        own = {prior.name: prior.components(density.spaces[prior.name]) for prior in density.priors}
        ends = np.cumsum([1, *(len(each.diagonal) - 1 for each in own.values())])
        self.effects, self.priorities = dict[str, Components](), dict[str, np.ndarray]()
        for (name, each), start, stop in zip(own.items(), ends[:-1], ends[1:], strict=True):
            places = np.eye(ends[-1] + 1)[:, [0, *range(start, stop)]]
            widened = {part: np.tensordot(places, getattr(each, part), 1) for part in ("diagonal", "weights")}
            self.effects[name] = each._replace(**widened)
            self.priorities[name] = np.tensordot(places, each.diagonal if each.priority is None else each.priority, 1)
        self.spans, self.width, self.common = self.layout.spans({n: math.prod(e.shape) for n, e in own.items()})
        self.size = self.layout.blocks * self.width + self.common
        self.mean = self.repeated({name: each.mean for name, each in own.items()})
        self._shape = (self.layout.blocks * self.layout.slots, *density.cells.observed.shape)

        entries, partials = design_entries(density)
        ends = np.cumsum([0, *(each.mean.size for each in own.values())])
        touched = {}
        for name, start, stop in zip(own, ends[:-1], ends[1:], strict=True):
            columns = (start <= entries[0]) & (entries[0] < stop)
            touched[name] = entries[:, columns] - start, partials[:, columns], stop - start
        self._to_values = {name: _by_cell(*each) for name, each in touched.items()}
        self._to_pairs, self._alike = {}, {}
        for pair in itertools.combinations_with_replacement(sorted(own, key=lambda n: n not in self.layout.own), 2):
            (left, slopes, size), (right, others, width) = (touched[name] for name in pair)
            places, products = left[:, :, None] * width + right[:, None], slopes[:, :, None] * others[:, None]
            self._to_pairs[pair] = _by_cell(places, products, size * width)
            if pair[0] not in self.layout.own:
                self._alike[pair] = _classes(*map(self._weights, pair))

    def repeated(self, arrays: dict[str, np.ndarray]) -> Vector:
        """A vector in which every copy of an effect has the same entries."""
        counts = {name: self.layout.copies(name) * self.layout.blocks ** (name in self.layout.own) for name in arrays}
        return self.layout.join({name: np.tile(each.ravel(), counts[name]) for name, each in arrays.items()})

    def split(self, coefficients: Vector) -> dict[str, Float[np.ndarray, "copy row column"]]:
        """The coefficients of each effect."""
        return self.layout.split(coefficients, {name: effect.shape for name, effect in self.effects.items()})

    def deviations(self, coefficients: Vector) -> Vector:
        """The values of all effects, less their prior `mean`."""
        return self.layout.join({n: self.effects[n].basis @ each for n, each in self.split(coefficients).items()})

    def predictor(self, values: Vector) -> Grid:
        total = np.zeros((self._shape[0], math.prod(self._shape[1:])))
        for name, each in self.layout.split(values, {n: (e.mean.size,) for n, e in self.effects.items()}).items():
            total += self.layout.spread(name, each @ self._to_values[name])
        return total.reshape(self._shape)

    def pull(self, by_cell: Grid) -> Vector:
        """The transposed design times a value for each cell."""
        pulls = {}
        for name, effect in self.effects.items():
            sums = self._to_values[name] @ self.layout.collect(name, by_cell.reshape(len(by_cell), -1)).T
            pulls[name] = effect.basis.T @ sums.T.reshape(-1, *effect.mean.shape)
        return self.layout.join(pulls)

    def information(self, weights: Grid) -> ArrowMatrix:
        """The design's weighted Gram matrix, built for two effects at a time."""
        blocks, slots, flat = self.layout.blocks, self.layout.slots, weights.reshape(len(weights), -1)
        sizes = (blocks, self.width, self.width), (blocks, self.width, self.common), (self.common, self.common)
        matrix = ArrowMatrix(*map(np.zeros, sizes))
        for pair in self._to_pairs:
            if pair in self._alike:
                summing, *mixes = self._alike[pair]
                grams, mixes, part = self._grams(pair, summing @ flat)[None], [m[None] for m in mixes], matrix.common
            else:
                grams = self._grams(pair, flat)
                grams, part = grams.reshape(blocks, slots, *grams.shape[1:]), matrix[pair[1] not in self.layout.own]
                mixes = [self._weights(name).reshape(blocks, slots, -1) for name in pair]
            block = _mixed(grams, *mixes).reshape(*part.shape[:-2], -1, mixes[1].shape[2] * grams.shape[3])
            part[..., self.spans[pair[0]], self.spans[pair[1]]] = block
            if part is not matrix.cross:
                part[..., self.spans[pair[1]], self.spans[pair[0]]] = block.swapaxes(-1, -2)
        return matrix

    def columns(self, matrix: ArrowMatrix, name: str) -> Float[np.ndarray, "block copy column row row"]:
        """A writeable view of the parts of a matrix that belong to the columns of each copy of one effect."""
        span, shape = self.spans[name], (self.layout.copies(name), *self.effects[name].shape)
        part = (matrix.own if name in self.layout.own else matrix.common[None])[:, span, span]
        return np.einsum("bniknjk->bnkij", part.reshape(-1, *shape, *shape))

    def _weights(self, name: str) -> Float[np.ndarray, "member copy"]:
        """Which copies, of its block's or of the common ones, each member has."""
        if name not in self.layout.weights and self.layout.own.get(name, 1) > 1:
            return np.tile(np.eye(self.layout.slots), (self.layout.blocks, 1))
        return np.asarray(self.layout.weights.get(name, np.ones((self._shape[0], 1))))

    def _grams(self, pair: tuple[str, str], grids: Float[np.ndarray, "n cell"]) -> Float[np.ndarray, "n left right"]:
        """The Gram matrix of two effects' coefficients, for each grid of weights."""
        (left, right), count = (self.effects[name] for name in pair), len(grids)
        grams = left.basis.T @ (self._to_pairs[pair] @ grids.T).reshape(len(left.basis), -1)
        grams = right.basis.T @ grams.reshape(math.prod(left.shape), len(right.basis), -1)
        return grams.reshape(len(grams), -1, count).transpose(2, 0, 1)


def _by_cell(places: np.ndarray, values: np.ndarray, size: int) -> Any:
    """A sparse matrix with a column for each cell, which has these values at these places."""
    starts = np.arange(len(places) + 1) * places[0].size
    return sparse.csc_array((values.ravel(), places.ravel(), starts), shape=(size, len(places)))


def _classes(left: np.ndarray, right: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """A matrix that sums the members with the same rows in both, and those rows."""
    _, firsts, codes = np.unique(np.hstack([left, right]), axis=0, return_index=True, return_inverse=True)
    return _by_cell(codes.reshape(-1, 1), np.ones(len(left)), len(firsts)), left[firsts], right[firsts]


def _mixed(grams: np.ndarray, left: np.ndarray, right: np.ndarray) -> Float[np.ndarray, "block i a j b"]:
    """In each block, the sum over members of their Gram matrix (a, b), times their weights on two copies (i, j)."""
    blocks, members, rows, columns = grams.shape
    if left.shape[2] == right.shape[2] == members == 1:
        return grams * (left * right)[..., None]
    spread = (left[..., None, None] * grams[:, :, None]).reshape(blocks, members, -1)
    return (spread.swapaxes(1, 2) @ right).reshape(blocks, -1, rows, columns, right.shape[2]).swapaxes(3, 4)
