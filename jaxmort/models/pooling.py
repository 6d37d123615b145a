"""The density of a group whose members depart from shared effects by effects with shared hyperparameters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmort.data.keys import MEMBER, keys_of, levels_of
from jaxmort.data.limits import MAX_CURVATURE, MAX_GROUP_VALUES, within
from jaxmort.data.population import Population
from jaxmort.errors import InputError, unknown
from jaxmort.models.density import Density, Effects, Free, known_factors, model_offsets, model_spaces
from jaxmort.models.layout import Layout
from jaxmort.models.neighbours import spatial_patterns
from jaxmort.models.terms import Term
from jaxmort.priors.hyperpriors.hyperprior import Hyper
from jaxmort.priors.space import Space, complement
from jaxmort.runtime.trees import stack

WHOLE = ""
"""The key whose one level is the whole group."""
REMEDY = "Fit fewer populations at once, or group the ages with --age-groups, or select fewer years."


class PooledDensity(Density):
    """`cells` has a first axis of padded members, and an effect one of its copies.

    `reported` gives, for each effect with a key, the place of each level's first member. `places` are those of
    the group's members among the padded ones.
    """

    members: Layout
    reported: dict[str, Int[Array | np.ndarray, " level"]]
    places: Int[Array | np.ndarray, " member"]

    @property
    def layout(self) -> Layout:
        return self.members

    @property
    def size(self) -> int:
        _, own, common = self.layout.spans({name: space.size for name, space in self.spaces.items()})
        return self.layout.blocks * own + common + self.n_free

    def split(self, flat: Float[Array | np.ndarray, " value"]) -> Effects:
        return self.layout.split(flat, {prior.name: self.spaces[prior.name].shape for prior in self.priors})

    def unpack(self, position: Float[Array, " size"]) -> tuple[Effects, Free]:
        spaces = {prior.name: self.spaces[prior.name] for prior in self.priors}
        count = self.size - self.n_free
        free = self.layout.split(position[:count], {name: (space.size,) for name, space in spaces.items()})
        effects = {}
        for name, space in spaces.items():
            effects[name] = space.offset + (free[name] @ space.basis.T).reshape(-1, *space.shape)
        return effects, position[count:]

    def position(self, parameters: dict[str, Array]) -> Float[Array, " size"]:
        """The inverse of `parameters`. The copies of members that only pad the group are at their offsets."""
        free = {}
        for prior in self.priors:
            space = self.spaces[prior.name]
            values = jnp.reshape(parameters[prior.name] - space.offset, (-1, space.offset.size))
            free[prior.name] = jnp.linalg.pinv(self.mixing(prior.name)) @ values @ space.basis
        return jnp.concatenate([self.layout.join(free), self.free_of(parameters)])

    def mixing(self, name: str) -> Float[Array | np.ndarray, "level copy"]:
        """From an effect's copies to its levels in the results. A shared effect has one of each."""
        copies = np.eye(self.layout.count(name))
        firsts = self.reported.get(name, np.zeros(1, int))
        return firsts.__array_namespace__().asarray(self.layout.spread(name, copies))[firsts]

    def predictors(self, effects: Effects) -> Float[Array, "member age year"]:
        shared = {name: values[0] for name, values in effects.items() if name not in self.reported}
        own = {name: self.layout.spread(name, effects[name]) for name in self.reported}
        return jax.vmap(lambda own: self.predictor(shared | own))(own)

    def log_likelihood(self, effects: Effects, free: Free) -> Float[Array, ""]:
        likelihood = self.model.likelihood
        arrays, constants = eqx.partition(self.cells, np.ndim)

        def of_member(predictor: Array, arrays: Any) -> Float[Array, ""]:
            return likelihood.log_density(predictor, self.hyper(likelihood, free), eqx.combine(arrays, constants))

        return jax.vmap(of_member)(self.predictors(effects), jax.tree.map(jnp.asarray, arrays)).sum()

    def log_prior(self, effects: Effects, free: Free) -> Float[Array, ""]:
        total = self.log_hyperprior(free)
        for prior in self.priors:
            of_copy = _given(prior.log_density, self.hyper(prior, free), self.spaces[prior.name])
            total += jax.vmap(of_copy)(effects[prior.name]).sum()
        return total

    def name_parameters(self, key: PRNGKeyArray, effects: Effects, free: Free) -> dict[str, Array]:
        """What has a key has a first axis of its levels. All but the hyperparameters is in float32, being so much."""
        named = {slot.label: slot.prior.constrain(slot.free(free)) for slot in self.slots}
        for number, prior in enumerate(self.priors):
            values = effects[prior.name]
            found = {prior.name: values}
            if prior.coefficient_names():
                keys = jax.random.split(jax.random.fold_in(key, number), len(values))
                of_copy = _given(prior.draw_coefficients, self.hyper(prior, free), self.spaces[prior.name])
                drawn = jax.vmap(of_copy)(keys, values)
                found |= {prior.label(name): each for name, each in drawn.items()}
            for name, each in found.items():
                places = self.reported.get(prior.name)
                by_level = each[0] if places is None else self.layout.spread(prior.name, each)[places]
                named[name] = by_level.astype(jnp.float32)
        return named


def _given(method: Callable[..., Any], hyper: Hyper, space: Space) -> Callable[..., Any]:
    """A prior's method as a function of what differs between its copies."""
    return lambda *of_copy: method(*of_copy, hyper, space)


class _Keyed(NamedTuple):
    """An effect with a key: each member's level of that key, and any `_patterns`."""

    key: str
    levels: Int[np.ndarray, " member"]
    patterns: Float[np.ndarray, "level copy"] | None

    @property
    def n_levels(self) -> int:
        return int(self.levels.max()) + 1

    @property
    def mixing(self) -> Float[np.ndarray, "level copy"]:
        return np.eye(self.n_levels) if self.patterns is None else self.patterns

    @property
    def copies(self) -> int:
        return self.n_levels if self.patterns is None else self.patterns.shape[1]

    def is_within(self, key: str) -> bool:
        """Whether each of its copies acts on one level of another key only."""
        return self.patterns is None and self.key in (key, MEMBER)


def pooled_density(
    model: Any, group: Mapping[str, Population], draws: int = 0
) -> tuple[PooledDensity, list[Population]]:
    """The joint density of members on one grid, and those members in its order, padded with empty ones.

    A group too large to keep so many `draws` of is refused.
    """
    members = list(group.values())
    first = members[0]
    levels = _levels_by_key(model, group)
    spaces = model_spaces(model, first)
    keys = {name: key for name, key in model.pooled.items() if name in spaces}
    stored = sum((levels[key].max() + 1) * spaces[name].offset.size for name, key in keys.items())
    within(draws * stored, MAX_GROUP_VALUES, "The number of values in the group's posterior", REMEDY)

    terms = {factor.name: term for term in model.terms for factor in term.factors.values()}
    keyed = {}
    for name, key in keys.items():
        keyed[name] = _Keyed(key, levels[key], _patterns(terms[name], levels[key].max() + 1))
    if all(effect.patterns is not None for effect in keyed.values()):
        # A few contrasts make one block of the whole group.
        levels = {WHOLE: np.zeros(len(members), int)}
    entries = {key: _curvature_size(key, blocks, keyed, spaces) for key, blocks in levels.items()}
    block_key = min(entries, key=entries.__getitem__)
    within(entries[block_key], MAX_CURVATURE, "The size of the group's curvature matrix", REMEDY)
    layout, places = _arranged(block_key, levels[block_key], keyed)

    padded = [first.excluding(first.years.tolist())] * (layout.blocks * layout.slots)
    for place, data in zip(places, members, strict=True):
        padded[place] = data
    cells = stack([model.likelihood.prepare(data) for data in padded])
    reported: dict[str, Any] = {}
    for name, effect in keyed.items():
        _, first_members = np.unique(effect.levels, return_index=True)
        reported[name] = places[first_members]
    known = known_factors(model, first)
    offsets = model_offsets(model, first)
    return PooledDensity(model, cells, spaces, known, offsets, layout, reported, places), padded


def _levels_by_key(model: Any, group: Mapping[str, Population]) -> dict[str, Int[np.ndarray, " member"]]:
    """Each member's level of the keys that the model uses. A model that does not suit the group is refused."""
    for term in model.terms:
        if not (term.by or term.shared):
            name = next(iter(term.factors.values())).name
            raise InputError(f"In a model with keys, every term is shared or has one. Give {name} shared or by.")
    keys = keys_of(group) | {MEMBER: list(group)}
    for key in model.pooled.values():
        if key not in keys:
            raise unknown("key of the group", key, keys)
    return {key: levels_of(keys[key])[1] for key in (MEMBER, *model.pooled.values())}


def _curvature_size(
    key: str, blocks: Int[np.ndarray, " member"], keyed: Mapping[str, _Keyed], spaces: Mapping[str, Space]
) -> int:
    """The entries of the block-arrow matrix whose blocks are the levels of a key."""
    sizes = np.bincount(blocks)
    own = 0
    common = 0
    for name, space in spaces.items():
        effect = keyed.get(name)
        if effect is None:
            common += space.size
        elif effect.is_within(key):
            own += space.size * (1 if effect.key == key else int(sizes.max()))
        else:
            common += space.size * effect.copies
    return len(sizes) * own * (own + common) + common**2


def _arranged(
    key: str, blocks: Int[np.ndarray, " member"], keyed: Mapping[str, _Keyed]
) -> tuple[Layout, Int[np.ndarray, " member"]]:
    """The layout whose blocks are the levels of a key, and each member's place among its blocks x slots."""
    sizes = np.bincount(blocks)
    slots = int(sizes.max())
    is_filled = np.arange(slots) < sizes[:, None]
    places = np.empty(len(blocks), int)
    places[np.argsort(blocks, kind="stable")] = np.flatnonzero(is_filled)
    own = {}
    weights: dict[str, Any] = {}
    for name, effect in keyed.items():
        if effect.is_within(key):
            own[name] = 1 if effect.key == key else slots
            continue
        weights[name] = np.zeros((is_filled.size, effect.copies))
        weights[name][places] = effect.mixing[effect.levels]
        if key == WHOLE:
            own[name] = effect.copies
    return Layout(len(sizes), slots, own, weights), places


def _patterns(term: Term, levels: int) -> Float[np.ndarray, "level copy"] | None:
    """How a term's independent copies make up the effects of its levels, unless each has its own."""
    if term.neighbours is not None:
        return spatial_patterns(term.neighbours, levels)
    return complement(np.ones((levels, 1))) if term.contrast else None
