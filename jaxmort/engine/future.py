"""The future of a whole problem inside a program: all its indexes continued, and each member's rates."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxmort.data.keys import MEMBER, keys_of, levels_of
from jaxmort.data.limits import MAX_HORIZON
from jaxmort.data.population import Population
from jaxmort.engine.simulation import TILE_YEARS, Parameters, Span, continue_indexes, indexes_of, terms_in, tiles
from jaxmort.models.cohorts import Offsets
from jaxmort.models.density import known_factors, model_offsets, model_spaces
from jaxmort.models.groups import shared_parameters
from jaxmort.models.model import Model
from jaxmort.models.terms import Factors
from jaxmort.priors.prior import PLACE, Prior
from jaxmort.priors.space import Space

LIFETIME = 120
"""The years for which a cohort may be followed past the horizon."""


class Seeds(NamedTuple):
    """The key material of some draws' futures. An index without a key has one level."""

    indexes: Mapping[str, UInt32[Array | np.ndarray, "draw level 2"]]
    cells: UInt32[Array | np.ndarray, "draw member tile 2"]


class Future(NamedTuple):
    """A model on its grid. `known` runs past the longest horizon, and `levels` has each member's level of each key."""

    model: Model
    spaces: dict[str, Space]
    known: tuple[Factors, ...]
    levels: Mapping[str, Int[Array | np.ndarray, " member"]]
    counts: dict[str, int]
    """The levels of each key."""
    shape: tuple[int, int]
    period: int
    offsets: Offsets

    @classmethod
    def of(cls, model: Model, group: Mapping[str, Population], spaces: Mapping[str, Space]) -> Self:
        """On the host."""
        first = next(iter(group.values()))
        keys = (keys_of(group) if model.pooled else {}) | {MEMBER: list(group)}
        levels = {key: levels_of(keys[key])[1] for key in (MEMBER, *model.pooled.values())}
        counts = {key: int(codes.max()) + 1 for key, codes in levels.items()}
        known = known_factors(model, first, (MAX_HORIZON + LIFETIME) // first.period + TILE_YEARS)
        offsets = model_offsets(model, first)
        return cls(model, dict(spaces), known, levels, counts, first.shape, first.period, offsets)

    @property
    def members(self) -> int:
        return self.counts[MEMBER]

    def count_of(self, name: str) -> int:
        """The levels of an effect."""
        return self.counts[self.model.pooled[name]] if name in self.model.pooled else 1

    def cropped(self, draws: Parameters) -> Parameters:
        """Draws (draw, ...) without the ages and years that padded their posterior."""
        alone = (name for name in self.spaces if name not in self.model.pooled)
        return draws | {name: draws[name][:, : self.spaces[name].shape[0]] for name in alone}

    def continued(self, draws: Parameters, seeds: Seeds, steps: int) -> Parameters:
        """Draws (draw, ...) whose indexes run `steps` periods past the data."""
        found = dict(draws)
        for _, prior in indexes_of(self.model):
            found[prior.name] = self._continued(prior, draws, jnp.asarray(seeds.indexes[prior.name]), steps)
        return found

    def span(self, draws: Parameters, member: Any, start: int, count: int, dtype: Any) -> Span:
        """One member's factors in `count` columns from `start`, of draws that have been continued that far."""
        keys = self.model.pooled
        own = draws | {name: draws[name][:, jnp.asarray(self.levels[keys[name]])[member]] for name in keys}
        names = [{axis: factor.name for axis, factor in term.factors.items()} for term in self.model.terms]
        terms = terms_in(names, self.known, own, start, count, self.shape[0], self.offsets, dtype)
        labels = map(self.model.likelihood.label, self.model.likelihood.hyperparameters())
        return Span(terms, {label: draws[label].astype(dtype) for label in labels if label in draws})

    def rates(self, draws: Parameters, seeds: Seeds, member: Any, steps: int) -> Float[Array, "draw age step"]:
        """One member's underlying death rates in the periods after the data, in the draws' coarsest precision."""
        dtype = min((draws[name].dtype for name in self.spaces), key=lambda each: each.itemsize)
        span = self.span(draws, member, self.shape[1], TILE_YEARS * math.ceil(steps / TILE_YEARS), dtype)
        span = span._replace(seeds=jnp.asarray(seeds.cells)[:, member])
        return tiles(self.model.likelihood, span, self.shape[0], self.offsets)[..., :steps]

    def _continued(self, prior: Prior, draws: Parameters, seeds: UInt32[Array, "draw level 2"], steps: int) -> Array:
        spaces = {prior.name: self.spaces[prior.name]}
        common = {name: values for name, values in draws.items() if name not in self.model.pooled}

        def of_level(own: Parameters, seeds: UInt32[Array, "draw 2"]) -> Array:
            return continue_indexes(self.model, spaces, common | own, {prior.name: seeds}, steps, True)[prior.name]

        past = draws[prior.name]
        if prior.name not in self.model.pooled:
            return jnp.concatenate([past, of_level({}, seeds[:, 0])], axis=1, dtype=past.dtype)
        names = (prior.name, *map(prior.label, prior.coefficient_names()))
        own = {name: draws[name] for name in (*names, *prior.reads) if name in self.model.pooled}
        own[PLACE] = jnp.broadcast_to(jnp.arange(seeds.shape[1]), seeds.shape[:2])
        future = jax.vmap(of_level, in_axes=1, out_axes=1)(own, seeds)
        if any(term.contrast for term in self.model.terms if prior.name in (f.name for f in term.factors.values())):
            future -= future.mean(axis=1, keepdims=True)
        return jnp.concatenate([past, future], axis=2, dtype=past.dtype)


class Futures(NamedTuple):
    """All members of a problem: one `Future` for them all, or in a group without keys one for each.

    Only the `common` parameters of such a group have no axis of members.
    """

    parts: tuple[Future, ...]
    common: frozenset[str] | None = None

    @classmethod
    def of(cls, models: list[Model], group: Mapping[str, Population], spaces: Mapping[str, Space]) -> Self:
        """On the host. `spaces` are those of the first member."""
        if models[0].pooled or not models[0].shared:
            return cls((Future.of(models[0], group, spaces),))
        pairs = zip(models, group.values(), strict=True)
        parts = tuple(Future.of(model, {"": data}, model_spaces(model, data)) for model, data in pairs)
        return cls(parts, frozenset(shared_parameters(models[0], spaces)))

    def draws_of(self, place: int, draws: Parameters) -> Parameters:
        """Of the group's draws (draw, ...), those of one part."""
        if self.common is None:
            return draws
        return {name: values if name in self.common else values[:, place] for name, values in draws.items()}
