"""The partial centring of an effect whose columns are correlated a priori.

Its prior precision is a fixed matrix over time, times a small one between the columns that follows the
hyperparameters. In a basis over time, each row of coefficients is then close to a normal in a few dimensions, and is
standardised by that normal's own Cholesky factor. With one scale a coefficient, as for other effects, a weakly
observed column would be pulled onto a strong one as their correlation nears 1, and no chain could follow.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.geometry.linear_algebra import diagonalise, eigh
from jaxmort.models.density import Density, Free
from jaxmort.priors.series.multivariate_walk import MultivariateWalk


class KroneckerBlock(eqx.Module):
    """Row j has precision `fixed[j] + roughness[j] P` and pull `pull[j] - strain[j] P`, for P between the columns.

    `places` says where the prior's hyperparameters lie among the free ones, and `first` where its coefficients start.
    """

    prior: MultivariateWalk
    places: tuple[tuple[str, int, int], ...]
    first: int
    fixed: Float[Array | np.ndarray, "column column row"]
    roughness: Float[Array | np.ndarray, " row"]
    pull: Float[Array | np.ndarray, "column row"]
    strain: Float[Array | np.ndarray, "column row"]

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.pull.size)

    def __call__(self, standard: Float[Array, " free"], free: Free) -> tuple[Float[Array, " free"], ...]:
        """The coefficients, column after column, and factors whose product is the Jacobian."""
        hyper: dict[str, Any] = self.prior.hyperparameters()
        for name, start, stop in self.places:
            hyper[name] = hyper[name].constrain(free[start:stop].reshape(hyper[name].free_shape))
        between = self.prior.column_precision(hyper, free.dtype)
        size = len(between)
        shocks = standard.reshape(self.pull.shape)
        lower: list[list[Array]] = []
        sds: list[Array] = []
        solved: list[Array] = []
        for i in range(size):
            row: list[Array] = []
            for j in range(i + 1):
                entry = self.fixed[i, j] + self.roughness * between[i][j]
                entry -= sum(a * b for a, b in zip(row, row if j == i else lower[j], strict=True))
                if j < i:
                    row.append(entry * sds[j])
            lower.append(row)
            sds.append(jax.lax.rsqrt(entry))
            pull = self.pull[i] - sum(self.strain[j] * between[i][j] for j in range(size))
            solved.append((pull - sum(a * b for a, b in zip(row, solved, strict=True))) * sds[i])
        values: dict[int, Array] = {}
        for i in reversed(range(size)):
            values[i] = (solved[i] + shocks[i] - sum(lower[j][i] * value for j, value in values.items())) * sds[i]
        return jnp.concatenate([values[i] for i in range(size)]), jnp.concatenate(sds)


def kronecker_block(
    density: Density,
    prior: MultivariateWalk,
    first: int,
    values: Float[Array, " value"],
    information: Float[Array, "value value"],
    precision: Float[Array, "value value"],
    gradient: Float[Array, " value"],
) -> tuple[Float[Array, "value free"], KroneckerBlock]:
    """The basis and the block of an effect at `values`, where the log posterior has these parts and gradient."""
    size = prior.columns
    space = density.spaces[prior.name]
    rough = prior.roughness(space)
    over_time = jnp.asarray(space.basis)[::size, ::size]
    h = over_time.T @ information[::size, ::size] @ over_time
    q = over_time.T @ rough @ over_time
    total = h / jnp.maximum(jnp.trace(h), 1e-300) + q / jnp.maximum(jnp.trace(q), 1e-300) + 1e-9 * jnp.eye(len(h))
    over_time = over_time @ diagonalise(q, total)[1]

    def by_row(matrix: Float[Array, "value value"]) -> Float[Array, "row column column"]:
        return jnp.einsum("taub,tj,uj->jab", matrix.reshape(len(rough), size, -1, size), over_time, over_time)

    # The roughest row is one that the walk's level and drift do not touch, so it shows P at this point.
    of_prior = by_row(precision)
    roughness = jnp.maximum(jnp.sum(over_time * (rough @ over_time), axis=0), 0)
    between = jnp.where(roughness[-1] > 1e-9, of_prior[-1] / roughness[-1], 0)
    eigenvalues, vectors = eigh(of_prior - between * roughness[:, None, None])
    rest = (vectors * jnp.maximum(eigenvalues, 0)[:, None]) @ vectors.mT
    fixed = jnp.moveaxis(by_row(information) + rest, 0, 2)
    strain = values.reshape(-1, size).T @ rough @ over_time
    pull = gradient.reshape(-1, size).T @ over_time + between @ strain
    basis = jnp.einsum("tj,ab->tabj", over_time, jnp.eye(size)).reshape(len(values), -1)
    places = tuple((slot.name, slot.place.start, slot.place.stop) for slot in density.slots if slot.owner is prior)
    return basis, KroneckerBlock(prior, places, first, fixed, roughness, pull, strain)
