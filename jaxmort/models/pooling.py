"""The density of a group whose members depart from shared effects by effects with shared hyperparameters."""

from collections.abc import Mapping
from typing import Any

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
from jaxmort.priors.space import complement
from jaxmort.runtime.trees import stack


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
        effects = {name: s.offset + (free[name] @ s.basis.T).reshape(-1, *s.shape) for name, s in spaces.items()}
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
            given = self.hyper(prior, free), self.spaces[prior.name]
            total += jax.vmap(lambda v, p=prior, given=given: p.log_density(v, *given))(effects[prior.name]).sum()
        return total

    def name_parameters(self, key: PRNGKeyArray, effects: Effects, free: Free) -> dict[str, Array]:
        """What has a key has a first axis of its levels. All but the hyperparameters is in float32, being so much."""
        named = {slot.label: slot.prior.constrain(slot.free(free)) for slot in self.slots}
        for number, prior in enumerate(self.priors):
            values = effects[prior.name]
            given = (self.hyper(prior, free), self.spaces[prior.name])
            found = {prior.name: values}
            if prior.coefficient_names():
                keys = jax.random.split(jax.random.fold_in(key, number), len(values))
                drawn = jax.vmap(lambda k, v, p=prior, given=given: p.draw_coefficients(k, v, *given))(keys, values)
                found |= {prior.label(name): each for name, each in drawn.items()}
            for name, each in found.items():
                places = self.reported.get(prior.name)
                by_level = each[0] if places is None else self.layout.spread(prior.name, each)[places]
                named[name] = by_level.astype(jnp.float32)
        return named


def pooled_density(
    model: Any, group: Mapping[str, Population], draws: int = 0
) -> tuple[PooledDensity, list[Population]]:
    """The joint density of members on one grid, and those members in its order, padded with empty ones.

    A group too large to keep so many `draws` of is refused.
    """
    members = list(group.values())
    keys = keys_of(group) | {MEMBER: list(group)}
    reason = [f.name for t in model.terms for f in t.factors.values() if not (t.by or t.shared)]
    if reason:
        raise InputError(f"In a model with keys, every term is shared or has one. Give {reason[0]} shared or by.")
    for key in set(model.pooled.values()) - keys.keys():
        raise unknown("key of the group", key, keys)
    spaces = model_spaces(model, members[0])
    codes = {key: levels_of(keys[key])[1] for key in (MEMBER, *model.pooled.values())}
    terms = {factor.name: term for term in model.terms for factor in term.factors.values()}
    by = {name: key for name, key in model.pooled.items() if name in spaces}
    remedy = "Fit fewer populations at once, or group the ages with --age-groups, or select fewer years."
    stored = sum((codes[key].max() + 1) * spaces[name].offset.size for name, key in by.items())
    within(draws * stored, MAX_GROUP_VALUES, "The number of values in the group's posterior", remedy)
    patterns = {name: each for name in by if (each := _patterns(terms[name], codes[by[name]].max() + 1)) is not None}

    def entries(key: str) -> int:
        """The size of the curvature, if the levels of this key are the blocks."""
        blocks = codes[key].max() + 1
        slots = np.bincount(codes[key]).max()
        own = 0
        common = 0
        for name, space in spaces.items():
            if name in by and by[name] in (key, MEMBER) and name not in patterns:
                own += space.size * (1 if by[name] == key else slots)
            else:
                copies = patterns[name].shape[1] if name in patterns else codes[by[name]].max() + 1 if name in by else 1
                common += space.size * copies
        return int(blocks * own * (own + common) + common**2)

    # A few contrasts make one block of the whole group.
    is_one_block = patterns.keys() == by.keys()
    codes |= {"": np.zeros(len(members), int)} if is_one_block else {}
    largest = "" if is_one_block else min(codes, key=entries)
    within(entries(largest), MAX_CURVATURE, "The size of the group's curvature matrix", remedy)
    sizes = np.bincount(codes[largest])
    order = np.argsort(codes[largest], kind="stable")
    blocks = len(sizes)
    slots = int(sizes.max())
    places = np.empty(len(members), int)
    places[order] = np.flatnonzero(np.arange(slots) < sizes[:, None])

    own = dict[str, int]()
    weights = dict[str, Any]()
    for name, key in by.items():
        if key in (largest, MEMBER) and name not in patterns:
            own[name] = 1 if key == largest else slots
        else:
            mixing = patterns[name] if name in patterns else np.eye(codes[key].max() + 1)
            weights[name] = np.zeros((blocks * slots, mixing.shape[1]))
            weights[name][places] = mixing[codes[key]]
            own |= {name: mixing.shape[1]} if is_one_block else {}
    padded = [members[0].excluding(members[0].years.tolist())] * (blocks * slots)
    for place, data in zip(places, members, strict=True):
        padded[place] = data
    cells = stack([model.likelihood.prepare(data) for data in padded])
    reported: dict[str, Any] = {name: places[np.unique(codes[key], return_index=True)[1]] for name, key in by.items()}
    layout = Layout(blocks, slots, own, weights)
    known = known_factors(model, members[0])
    offsets = model_offsets(model, members[0])
    return PooledDensity(model, cells, spaces, known, offsets, layout, reported, places), padded


def _patterns(term: Term, levels: int) -> Float[np.ndarray, "level copy"] | None:
    """How a term's independent copies make up the effects of its levels, unless each has its own."""
    if term.neighbours is not None:
        return spatial_patterns(term.neighbours, levels)
    return complement(np.ones((levels, 1))) if term.contrast else None
