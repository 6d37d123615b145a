"""The grouped structure: a block-arrow Cholesky factor, whose cost is linear in the number of populations."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.data.population import Population
from jaxmort.geometry.centring.partial_centring import PartialCentring
from jaxmort.geometry.expansion import Flat
from jaxmort.geometry.grouped_blocks import BlockArrow
from jaxmort.geometry.grouped_mode import GroupMode, find_group_mode
from jaxmort.geometry.linear_algebra import solve_lower
from jaxmort.geometry.skew import no_skew
from jaxmort.geometry.target import Alone, Draws, Point, Target, White, positive_inverse, shrunk_root
from jaxmort.models.density import Density, Free
from jaxmort.models.groups import GroupDensity
from jaxmort.runtime.compilation import on_host
from jaxmort.runtime.trees import member_of, stack


class GroupedTarget(Target):
    """A vector holds the shared and each population's own hyperparameters, then the coefficients in that order.

    `shared_root` colours the shared entries. A population's own follow them by `regression`, and `own_root` colours
    what is left. Both roots are lower triangular, with the hyperparameters first. None of those is updated alone.
    """

    shared_root: Float[Array | np.ndarray, "shared shared"]
    regression: Float[Array | np.ndarray, "population*own shared"]
    own_root: Float[Array | np.ndarray, "population own own"]

    def parameters(self, key: PRNGKeyArray, point: Point, alone: Alone) -> dict[str, Array]:
        """Those that are not shared have a first axis of populations."""
        free = self.density.by_population(point.joint, self.density.shared_entries.free)
        return self.density.name_parameters(key, self.density.each(Density.split, point.flat), free)

    def log_volume(self) -> float:
        total = np.linalg.slogdet(self.shared_root)[1] + np.linalg.slogdet(self.own_root)[1].sum()
        own = [prior.name not in self.density.model.shared for _, prior in self.density.model.effects]
        for place in range(self.density.count):
            volumes = member_of(self.centring, place).log_volumes()
            total += np.sum(volumes, where=own if place else True)
        return float(total)

    def _at(self, standard: Array, joint: Array, alone: Alone) -> tuple[Float[Array, ""], Flat, Float[Array, " free"]]:
        marks = self.density.shared_entries

        def one(density: Density, centring: PartialCentring, standard: Array, free: Free) -> tuple[Array, Flat]:
            flat, sd = centring(standard, free)
            effects = density.split(flat)
            volume = jnp.log(sd) @ np.where(marks.coefficients, 1 / self.density.count, 1).astype(sd.dtype)
            prior = self.density.share_of_prior(density, effects, free)
            return density.log_likelihood(effects, free) + prior + volume, flat

        rows = map(self.density.by_population, (standard, joint), (marks.coefficients, marks.free))
        totals, flat = self.density.each(one, self.centring, *rows)
        return totals.sum(), flat, standard[:0]

    def _colour(self, white: White) -> Any:
        of_all, of_each = self._split(white)
        # With the matrix on the right, XLA would transpose it anew for every gradient.
        of_all = (self.shared_root @ of_all.T).T
        of_each = (self.regression @ of_all.T).T.reshape(of_each.shape) + (self.own_root @ of_each[..., None])[..., 0]
        return _merge(self.density, of_all, of_each)

    def _whiten(self, deviations: Draws) -> Draws:
        of_all, of_each = self._split(deviations)
        of_each = of_each - (of_all @ self.regression.T).reshape(of_each.shape)
        of_each = solve_lower(jnp.asarray(self.own_root), of_each.transpose(1, 2, 0)).transpose(2, 0, 1)
        return _merge(self.density, solve_lower(jnp.asarray(self.shared_root), of_all.T).T, of_each)

    def _fitted_to(self, straight: Draws) -> Self:
        centre = straight.mean(axis=0)
        shared, own = _hyper_counts(self.density)
        of_all, of_each = self._split(self._whiten(straight - centre))

        def stretched(root: Array, white: Array, count: int) -> Array:
            return jnp.hstack([root[:, :count] @ shrunk_root(white[:, :count]), root[:, count:]])

        shared_root = stretched(jnp.asarray(self.shared_root), of_all, shared)
        own_root = jax.vmap(lambda root, white: stretched(root, white, own), (0, 1))(self.own_root, of_each)
        return dataclasses.replace(self, centre=centre, shared_root=shared_root, own_root=own_root)

    def _split(self, vector: White) -> tuple[Any, Any]:
        """The shared entries, and each population's own."""
        xp = vector.__array_namespace__()
        n_shared = _hyper_counts(self.density)[0]
        ends = [n_shared, self.n_joint, self.n_joint + len(self.shared_root) - n_shared]
        pieces = xp.split(vector, ends, axis=-1)
        count = self.density.count
        own = [piece.reshape(*piece.shape[:-1], count, piece.shape[-1] // count) for piece in pieces[1::2]]
        return xp.concatenate(pieces[::2], axis=-1), xp.concatenate(own, axis=-1)


def grouped_target(group: GroupDensity, populations: Sequence[Population]) -> GroupedTarget:
    """The target whose standard normal is the Laplace approximation at the mode."""
    with on_host():
        return grouped_around(group, find_group_mode(group, populations))


def grouped_around(group: GroupDensity, mode: GroupMode) -> GroupedTarget:
    marks = group.shared_entries
    shared, own = _hyper_counts(group)
    blocks = BlockArrow.where(np.append(marks.free, marks.coefficients))
    of_all, slopes, of_each = blocks.eliminate(mode.curvature, positive_inverse)
    centre = _merge(group, mode.point[0, blocks.shared], mode.point[:, blocks.own])
    roots = np.linalg.cholesky(of_all), np.concatenate(slopes), np.linalg.cholesky(of_each)
    none = np.zeros(0)
    return GroupedTarget(group, stack(mode.centrings), centre, no_skew(shared + group.count * own), none, none, *roots)


def _hyper_counts(group: GroupDensity) -> tuple[int, int]:
    """How many of one population's free hyperparameters are shared, and how many its own."""
    marks = group.shared_entries.free
    return int(marks.sum()), int((~marks).sum())


def _merge(group: GroupDensity, of_all: Any, of_each: Any) -> Any:
    """The inverse of `GroupedTarget._split`."""
    shared, own = _hyper_counts(group)
    pieces = of_all[..., :shared], of_each[..., :own], of_all[..., shared:], of_each[..., own:]
    return of_all.__array_namespace__().concatenate([p.reshape(*of_all.shape[:-1], -1) for p in pieces], axis=-1)
