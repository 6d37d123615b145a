"""The structure of a group with priors that are written in NumPyro: that of `generative`, around that of `grouped`.

Given the generative effects, the others are an ordinary group. So the cost of a gradient is linear in the number of
populations, but for the sites that form no block.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmort.data.population import Population
from jaxmort.geometry.centring.partial_centring import PartialCentring
from jaxmort.geometry.centring.site_structure import is_linear_as_written
from jaxmort.geometry.centring.sites import FEW, SiteCentring
from jaxmort.geometry.dense import DenseTarget
from jaxmort.geometry.expansion import Flat, joint_space
from jaxmort.geometry.generative import ROUNDS, SETTLED, through_scores
from jaxmort.geometry.grouped import GroupedTarget, grouped_around
from jaxmort.geometry.grouped_mode import GroupMode, Rows, find_group_mode
from jaxmort.geometry.pseudo_observations import Regression, linearise
from jaxmort.geometry.site_mode import SiteSearch
from jaxmort.geometry.skew import no_skew
from jaxmort.geometry.start import crude_effects
from jaxmort.geometry.target import Alone, Draws, Point, Target, White
from jaxmort.models.density import Density, Free
from jaxmort.models.groups import GroupDensity
from jaxmort.runtime.compilation import on_host
from jaxmort.runtime.trees import stack


class GroupCentring(NamedTuple):
    """As `GenerativeCentring`. `effects` are the generative ones around which the others were centred."""

    sites: SiteCentring
    order: Int[np.ndarray, " coordinate"]
    effects: Float[np.ndarray, "population generative"]
    shared: Float[np.ndarray, "population shared generative"]
    score_slopes: Float[np.ndarray, "population free generative+shared"]
    slopes: Float[np.ndarray, "population value generative+shared"] | None
    centre: Float[np.ndarray, " value"]


class GenerativeGroupTarget(Target):
    """A vector holds the hyperparameters of the `others`, the `sites` that pilots adapt, and then the rest of each.

    Those two targets lend their linear maps. A point's flat vector holds each population's effects, and then the sites.
    """

    others: GroupedTarget
    sites: DenseTarget

    def parameters(self, key: PRNGKeyArray, point: Point, alone: Alone) -> dict[str, Array]:
        group = self.density
        shapes = _site_shapes(group)
        values, *pieces = jnp.split(
            point.flat, np.cumsum([self.others.centring.centre.size, *map(math.prod, shapes.values())])[:-1]
        )
        others = Point(values.reshape(group.count, -1), point.joint[: self.others.n_joint])
        sites = {name: piece.reshape(shape) for (name, shape), piece in zip(shapes.items(), pieces, strict=True)}
        return self.others.parameters(key, others, alone) | sites

    def log_volume(self) -> float:
        return self.others.log_volume() + float(np.log(np.abs(np.diag(self.sites.root))).sum())

    def _at(self, standard: Array, joint: Array, alone: Alone) -> tuple[Float[Array, ""], Flat, Float[Array, " free"]]:
        group = self.density
        marks = group.shared_entries
        others, sites = self._split(jnp.concatenate([joint, standard]))
        free, coefficients = jnp.split(others, [self.others.n_joint])
        coordinates, factors = self.centring.sites(group, sites[self.centring.order])
        named, parts = group.generate(coordinates)
        named = {name: values.astype(joint.dtype) for name, values in named.items()}
        moved = group.generated(named) - self.centring.effects
        if self.centring.shared.size:
            common = jnp.einsum("psg,pg->s", self.centring.shared, moved)
            moved = jnp.hstack([moved, jnp.tile(common, (group.count, 1))])

        def one(
            density: Density, centring: PartialCentring, standard: Array, free: Free, *given: Any
        ) -> tuple[Array, Flat]:
            generated, moved, score_slopes, slopes = given
            flat, sd = dataclasses.replace(centring, likelihood_score=centring.likelihood_score + score_slopes @ moved)(
                standard, free
            )
            effects = density.split(flat if slopes is None else flat + slopes @ moved) | generated
            volume = jnp.log(sd) @ np.where(marks.coefficients, 1 / group.count, 1).astype(sd.dtype)
            total = density.log_likelihood(effects, free) + group.share_of_prior(density, effects, free) + volume
            return total, jnp.concatenate([values.ravel() for values in effects.values()])

        rows = map(group.by_population, (coefficients, free), (marks.coefficients, marks.free))
        given = group.by_member(named), moved, self.centring.score_slopes, self.centring.slopes
        totals, flat = group.each(one, self.others.centring, *rows, *given)
        flat = jnp.concatenate([flat.ravel(), *(named[name].ravel() for name in _site_shapes(group))])
        return totals.sum() + sum(parts.values()), flat, factors

    def _colour(self, white: White) -> Any:
        others, sites = self._split(white)
        return self._merge(self.others._colour(others), self.sites._colour(sites))

    def _whiten(self, deviations: Draws) -> Draws:
        others, sites = self._split(deviations)
        return self._merge(self.others._whiten(others), self.sites._whiten(sites))

    def _fitted_to(self, straight: Draws) -> Self:
        of_others, of_sites = self._split(straight)
        others = self.others._fitted_to(of_others)
        sites = self.sites._fitted_to(of_sites[:, : self.sites.n_adapted])
        return dataclasses.replace(self, centre=self._merge(others.centre, sites.centre), others=others, sites=sites)

    def _split(self, vector: Any) -> tuple[Any, Any]:
        ends = [self.others.n_joint, self.n_joint, self.sites.n_joint + len(self.others.centre)]
        pieces = jnp.split(vector, ends, axis=-1)
        return jnp.concatenate(pieces[::2], axis=-1), jnp.concatenate(pieces[1::2], axis=-1)

    def _merge(self, others: Any, sites: Any) -> Any:
        return _merged(others, self.others.n_joint, sites, self.sites.n_joint)


def generative_group_target(
    group: GroupDensity, populations: Sequence[Population], *, written: bool | None = None
) -> GenerativeGroupTarget:
    """As `generative_target`."""
    with on_host():
        group = group.in_form(written=is_linear_as_written(group) if written is None else written)
        search, mode, effects, regression = _take_turns(group, populations)
    others = grouped_around(group, mode)
    is_joint, covariance = search.spread(FEW * group.count)
    order = np.argsort(~is_joint, kind="stable")
    places = np.append(search.moving[order], np.setdiff1d(np.arange(len(search.point)), search.moving))
    root = np.linalg.cholesky(covariance[np.ix_(order, order)])
    none = np.zeros(0)
    sites = DenseTarget(None, None, search.point[places], no_skew(is_joint.sum()), none, none, root)

    score_slopes, slopes = map(np.array, zip(*map(through_scores, mode.centrings, regression.slopes), strict=True))
    has_slopes = any(centring.blocks for centring in mode.centrings)
    blank = np.zeros(mode.flat.size + sum(map(math.prod, _site_shapes(group).values())))
    centring = GroupCentring(
        search.centring,
        np.argsort(places),
        effects,
        regression.shared,
        score_slopes,
        slopes if has_slopes else None,
        blank,
    )
    centre = _merged(others.centre, others.n_joint, sites.centre, sites.n_joint)
    return GenerativeGroupTarget(
        group, centring, centre, no_skew(others.n_joint + sites.n_joint), none, none, others, sites
    )


def _take_turns(
    group: GroupDensity, populations: Sequence[Population]
) -> tuple[SiteSearch, GroupMode, Rows, Regression]:
    """The other effects for fixed generative ones, then the sites for what the data say of those, until they settle."""
    parts: list[Any] = [group.part(place) for place in range(group.count)]
    sizes = [(prior, parts[0].spaces[prior.name].offset.size) for _, prior in group.model.effects]
    is_generative = np.concatenate([np.full(size, prior.generative) for prior, size in sizes])
    is_common = np.concatenate([np.full(size, prior.name in group.shared_parameters) for prior, size in sizes])
    flat = np.array([crude_effects(part.relaxed(), data) for part, data in zip(parts, populations, strict=True)])
    flat = np.where(is_common, flat.mean(axis=0), flat)
    is_shared = group.shared_entries.coefficients
    search = None
    start: tuple[Rows, Rows] | None = None
    for turn in range(ROUNDS + 1):
        pinned = [part.pinned(part.split(values)) for part, values in zip(parts, flat, strict=True)]
        mode = find_group_mode(GroupDensity(stack(pinned), group.count), populations, start)
        free = mode.point[:, : parts[0].n_free]
        bases = [joint_space(part)[1] for part in pinned]
        observations, regression = linearise(pinned, mode.flat, free, is_generative, bases, is_shared)
        search = search or SiteSearch(group, observations)
        search.run(observations)
        moved = search.effects - mode.flat[:, is_generative]
        distance = np.sum((observations.design @ moved[..., None]) ** 2)
        if turn and (turn == ROUNDS or distance < SETTLED * group.count):
            break
        flat = mode.flat + regression(moved)
        start = flat, free
    assert search is not None
    return search, mode, mode.flat[:, is_generative], regression


def _site_shapes(group: GroupDensity) -> dict[str, tuple[int, ...]]:
    """Of all sites, the deterministic ones too."""
    shapes: dict[str, tuple[int, ...]] = {}
    for prior in (prior for _, prior in group.model.effects if prior.generative):
        first = () if group.is_shared(prior) else (group.count,)
        shapes |= {prior.label(site.name): first + site.shape for site in group.stacked.spaces[prior.name].sites}  # type: ignore[attr-defined]
    return shapes


def _merged(others: Any, hyper: int, sites: Any, adapted: int) -> Any:
    pieces = others[..., :hyper], sites[..., :adapted], others[..., hyper:], sites[..., adapted:]
    return others.__array_namespace__().concatenate(pieces, axis=-1)
