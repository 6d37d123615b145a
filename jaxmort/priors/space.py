"""The axes that effects live on, and the subspace that their linear constraints leave."""

from dataclasses import dataclass, field

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.data.population import Population


@dataclass(frozen=True)
class Axis:
    """Ages, years or cohorts: the label of each point, and the years from one to the next (1 for ages)."""

    name: str
    labels: Float[np.ndarray, " point"]
    step: float = 1.0
    padding: int = 0
    """Points without data to add after the last label. See `models.padding`."""
    data: Population | None = field(default=None, repr=False)

    @property
    def centred(self) -> Float[np.ndarray, " point"]:
        """The labels less their mean."""
        return self.labels - self.labels.mean()


class Space(eqx.Module):
    """The values that meet an effect's constraints: flattened, they are `offset + basis @ free`.

    `basis` is orthonormal. Throughout the priors, `free` means these unconstrained coordinates, and a prior's density
    is one over them. `points` are the axis's labels less their mean, and `step` is the years from one to the next.
    """

    offset: Float[Array | np.ndarray, "point *column"]
    basis: Float[Array | np.ndarray, "value free"]
    points: Float[Array | np.ndarray, " point"]
    step: Float[Array | np.ndarray, ""]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the effect."""
        return self.offset.shape

    @property
    def size(self) -> int:
        """The number of free coordinates."""
        return self.basis.shape[1]

    def points_with(self, steps: int) -> Float[Array, " point+steps"]:
        """The points, followed by those of `steps` further periods."""
        return jnp.append(self.points, self.points[-1] + self.step * jnp.arange(1, steps + 1))


def solve_constraints(
    rows: Float[np.ndarray, "constraint point"], targets: Float[np.ndarray, " constraint"]
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, "point free"]]:
    """The shortest solution of `rows @ x = targets`, and an orthonormal basis of the other solutions' differences."""
    if not len(rows):
        return np.zeros(rows.shape[1]), np.eye(rows.shape[1])
    offset = np.linalg.lstsq(rows, targets)[0]
    basis = complement(rows.T / np.linalg.norm(rows, axis=1))
    # A value that the constraints fix must stay exactly fixed, or its rounding noise would be judged for convergence.
    fixed = np.linalg.norm(basis, axis=1) < 1e-10
    basis[fixed] = 0
    offset[fixed] = offset[fixed].round(12)
    return offset, basis


def complement(columns: Float[Array | np.ndarray, "point given"]) -> Float[np.ndarray, "point other"]:
    """An orthonormal basis of the directions at right angles to independent `columns`."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :].copy()
