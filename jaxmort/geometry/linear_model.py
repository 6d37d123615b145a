"""A model whose predictor is linear in its effects, as a linear mixed model:

    predictor = X (mean + basis @ coefficients),    coefficients ~ N(0, sum over v of variance[v] G[v])

The variances are 1, the squares of every prior's scales in turn, and last the likelihood's. The coefficients are in
the order of the density's `layout`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.geometry.block_arrow import ArrowMatrix
from jaxmort.geometry.cell_sums import gram, partials
from jaxmort.models.density import Density
from jaxmort.priors.components import Components

Grid = Float[Array, "member age year"]
Coefficients = Float[Array, " coefficient"]


def variance_components(density: Density) -> dict[str, Components]:
    """On the host, each effect's components, with a row for every variance of the model."""
    own = {prior.name: prior.components(density.spaces[prior.name]) for prior in density.priors}
    ends = np.cumsum([1, *(len(each.diagonal) - 1 for each in own.values())])
    widened = {}
    for (name, each), start, stop in zip(own.items(), ends[:-1], ends[1:], strict=True):
        places = np.eye(ends[-1] + 1)[:, [0, *range(start, stop)]]
        widened[name] = each._replace(
            diagonal=np.tensordot(places, each.diagonal, 1),
            weights=np.tensordot(places, each.weights, 1),
            priority=np.tensordot(places, each.diagonal if each.priority is None else each.priority, 1),
        )
    return widened


class Design:
    """The products with X that a search needs, inside a program."""

    def __init__(self, density: Density, components: dict[str, Components]) -> None:
        self.density = density
        self.layout = density.layout
        self.effects = {prior.name: components[prior.name] for prior in density.priors}
        sizes = {name: math.prod(effect.shape) for name, effect in self.effects.items()}
        self.spans, self.width, self.common = self.layout.spans(sizes)
        self.size = self.layout.blocks * self.width + self.common
        means: dict[str, Any] = {name: effect.mean for name, effect in self.effects.items()}
        self.mean = self.repeated(means)
        self._partials = {partial.name: partial for (partial,) in partials(density, means)}

    def repeated(self, arrays: dict[str, Any]) -> Float[Array, " entry"]:
        """A vector in which every copy of an effect has the same entries."""
        return self.layout.join(
            {name: jnp.tile(each.ravel(), self.layout.count(name)) for name, each in arrays.items()}
        )

    def split(self, coefficients: Coefficients) -> dict[str, Float[Array, "copy row column"]]:
        """The coefficients of each effect."""
        return self.layout.split(coefficients, {name: effect.shape for name, effect in self.effects.items()})

    def deviations(self, coefficients: Coefficients) -> Float[Array, " value"]:
        """The values of all effects, less their prior `mean`."""
        parts = self.split(coefficients)
        return self.layout.join({name: effect.basis @ parts[name] for name, effect in self.effects.items()})

    def predictor(self, values: Float[Array, " value"]) -> Grid:
        return self.density.predictors(self.density.split(values))

    def change(self, coefficients: Coefficients) -> Grid:
        """X basis coefficients."""
        return self.predictor(self.deviations(coefficients))

    def pull(self, by_cell: Grid) -> Coefficients:
        """The transpose of `change`."""
        return jax.vjp(self.change, jnp.zeros(self.size))[1](by_cell)[0]

    def information(self, weights: Grid) -> ArrowMatrix:
        """basis' X' diag(weights) X basis, built for two effects at a time."""
        flat = weights.reshape(len(weights), -1)
        own = [name for name in self.effects if name in self.layout.own]
        common = [name for name in self.effects if name not in self.layout.own]
        found: dict[tuple[str, str], Array] = {}

        def part(rows: list[str], columns: list[str], blocks: int) -> Float[Array, "block row column"]:
            for left in rows:
                for right in columns:
                    is_known = (right, left) in found
                    found[left, right] = found[right, left].mT if is_known else self._pair(left, right, flat, blocks)
            return jnp.block([[found[left, right] for right in columns] for left in rows])

        corner = part(common, common, 1)[0]
        if not own:
            return ArrowMatrix(jnp.zeros((1, 0, 0)), jnp.zeros((1, 0, self.common)), corner)
        return ArrowMatrix(part(own, own, self.layout.blocks), part(own, common, self.layout.blocks), corner)

    def with_priors(self, matrix: ArrowMatrix, priors: dict[str, Float[Array, "column row row"]]) -> ArrowMatrix:
        """The matrix plus the prior precision of every column of every copy."""
        own: list[Array] = []
        common: list[Array] = []
        for name, prior in priors.items():
            of_copy = jnp.einsum("crs,cd->rcsd", prior, jnp.eye(len(prior))).reshape(len(prior) * prior.shape[1], -1)
            (own if name in self.layout.own else common).append(jnp.kron(jnp.eye(self.layout.copies(name)), of_copy))
        return matrix._replace(
            own=matrix.own + jax.scipy.linalg.block_diag(*own) if own else matrix.own,
            common=matrix.common + jax.scipy.linalg.block_diag(*common),
        )

    def by_column(self, matrix: ArrowMatrix, name: str) -> Float[Array, "column row row"]:
        """The parts of a matrix that belong to each column of one effect, summed over its copies."""
        span = self.spans[name]
        shape = (self.layout.copies(name), *self.effects[name].shape)
        part = (matrix.own.sum(axis=0) if name in self.layout.own else matrix.common)[span, span]
        return jnp.einsum("ircisc->crs", part.reshape(*shape, *shape))

    def _pair(
        self, left: str, right: str, weights: Float[Array, "member cell"], blocks: int
    ) -> Float[Array, "block left right"]:
        """In each block, the sum over members m of share[m, i] share[m, j] gram[m], for each two copies i and j."""
        first = self._shares(left).reshape(blocks, len(weights) // blocks, -1)
        second = self._shares(right).reshape(blocks, len(weights) // blocks, -1)
        weights = weights.reshape(blocks, -1, weights.shape[1])
        if first.shape[2] * second.shape[2] <= weights.shape[1]:
            mixed = jnp.einsum("bmi,bmj,bmx->bijx", first, second, weights)
            grams = self._grams(left, right, mixed).swapaxes(2, 3)
        else:
            grams = jnp.einsum("bmi,bmj,bmxy->bixjy", first, second, self._grams(left, right, weights))
        return grams.reshape(blocks, grams.shape[1] * grams.shape[2], -1)

    def _shares(self, name: str) -> Float[Array, "member copy"]:
        """Which copies, of its block's or of the common ones, each member has."""
        layout = self.layout
        if name in layout.weights:
            return jnp.asarray(layout.weights[name])
        if layout.copies(name) > 1:
            return jnp.tile(jnp.eye(layout.slots), (layout.blocks, 1))
        return jnp.ones((layout.blocks * layout.slots, 1))

    def _grams(self, left: str, right: str, weights: Float[Array, "*grid cell"]) -> Float[Array, "*grid left right"]:
        """The Gram matrix of two effects' coefficients, for each grid of weights."""
        first = self._partials[left]
        second = self._partials[right]
        in_values = gram(first, second, weights.reshape(-1, weights.shape[-1]))
        formula = "pr,npcd,ps->nrcsd" if first.axis == second.axis else "pr,npqcd,qs->nrcsd"
        grams = jnp.einsum(formula, self.effects[left].basis, in_values, self.effects[right].basis)
        return grams.reshape(*weights.shape[:-1], math.prod(self.effects[left].shape), -1)
