"""A model joined to data: one pure, normalised log density."""

import math
import warnings
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.data.groups import Group
from jaxmort.data.population import Population
from jaxmort.errors import DataWarning
from jaxmort.models.cohorts import Offsets, birth_years, cohort_offsets
from jaxmort.models.layout import Layout
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.models.terms import Factors, Known, Term, add_terms
from jaxmort.priors.hyperpriors.hyperprior import Hierarchical, Hyper, Hyperprior, named_hyper
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Axis, Space
from jaxmort.runtime.trees import ArrayTree

Effects = dict[str, Values]
"""The values of each effect, by name."""
Free = Float[Array, " hyper"]
"""The unconstrained values of all sampled hyperparameters, end to end."""


class HasTerms(Protocol):
    """What the functions of axes and spaces need of a `Model`, whose own module imports this one."""

    @property
    def terms(self) -> tuple[Term, ...]: ...
    @property
    def effects(self) -> list[tuple[str, Prior]]: ...


class Slot(NamedTuple):
    """A sampled hyperparameter: the part that has it, its name there, its prior, and its `place` in a `Free` vector."""

    owner: Hierarchical
    name: str
    prior: Hyperprior
    place: slice

    @property
    def label(self) -> str:
        return self.owner.label(self.name)

    @property
    def alone(self) -> bool:
        """Whether it gets a Metropolis step of its own. See `Prior.updated_alone`."""
        return self.name in getattr(self.owner, "updated_alone", ())

    def free(self, free: Free | np.ndarray) -> Any:
        """Its unconstrained values, from those of all hyperparameters."""
        return free[self.place].reshape(self.prior.free_shape)


class Density(ArrayTree):
    """The joint density of a model's parameters and data: a pytree, for `jit`, `vmap` and `grad`.

    A position is a vector of `size` unconstrained numbers: the free coordinates of each effect, then the
    hyperparameters. Normal drifts and trend coefficients are integrated out; `parameters` draws them. The log density
    is

        log p(data | effects, hyper) + sum over effects of log p(effect | hyper) + log p(hyper) + log Jacobian

    Attributes:
        model: The `Model`.
        cells: The data, as the likelihood has prepared them.
        spaces: What the constraints leave of each effect, by its name.
        known: For each term, the values of its given factors, by axis.
        offsets: The map from cells to cohorts.
    """

    model: Any
    cells: Any
    spaces: dict[str, Space]
    known: tuple[Factors, ...]
    offsets: Offsets

    @property
    def size(self) -> int:
        """The length of a position."""
        return sum(space.size for space in self.spaces.values()) + self.n_free

    @property
    def layout(self) -> Layout:
        """One population has one copy of each effect."""
        return Layout(1, 1, {}, {})

    def split(self, flat: Float[Array | np.ndarray, " value"]) -> Effects:
        """Cut the values of all effects, end to end, into the effects, which are arrays of the same kind."""
        effects: dict[str, Any] = {}
        start = 0
        for _, prior in self.model.effects:
            offset = self.spaces[prior.name].offset
            stop = start + offset.size
            effects[prior.name] = flat[start:stop].reshape(offset.shape)
            start = stop
        return effects

    def log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        """The log density of the position and the data, with every constant and Jacobian."""
        effects, free = self.unpack(position)
        return self.log_likelihood(effects, free) + self.log_prior(effects, free)

    def parameters(self, key: PRNGKeyArray, position: Float[Array, " size"]) -> dict[str, Array]:
        """The named parameters at a position, with a draw of those that are integrated out."""
        return self.name_parameters(key, *self.unpack(position))

    def position(self, parameters: dict[str, Array]) -> Float[Array, " size"]:
        """The inverse of `parameters`."""
        pieces = []
        for prior in self.priors:
            space = self.spaces[prior.name]
            pieces.append(space.basis.T @ jnp.ravel(parameters[prior.name] - space.offset))
        return jnp.concatenate([*pieces, self.free_of(parameters)])

    def free_of(self, parameters: dict[str, Array]) -> Free:
        """The unconstrained hyperparameters of a draw of the named parameters."""
        pieces = [slot.prior.unconstrain(parameters[slot.label]).ravel() for slot in self.slots]
        return jnp.concatenate([jnp.zeros(0, jnp.float32), *pieces])

    @property
    def priors(self) -> list[Prior]:
        """The priors of the effects that have coordinates in a position, in their order there."""
        return [prior for _, prior in self.model.effects]

    @cached_property
    def slots(self) -> list[Slot]:
        """The sampled hyperparameters, in their order in a position."""
        slots = []
        start = 0
        for owner in self.model.parts:
            for name, prior in owner.hyperparameters().items():
                if isinstance(prior, Hyperprior) and not prior.derived:
                    stop = start + math.prod(prior.free_shape)
                    slots.append(Slot(owner, name, prior, slice(start, stop)))
                    start = stop
        return slots

    @property
    def n_free(self) -> int:
        return sum(slot.place.stop - slot.place.start for slot in self.slots)

    @property
    def likelihood_places(self) -> list[int]:
        """The places of the likelihood's own hyperparameters among the free ones."""
        places: list[int] = []
        for slot in self.slots:
            if slot.owner is self.model.likelihood:
                places += range(slot.place.start, slot.place.stop)
        return places

    def unpack(self, position: Float[Array, " size"]) -> tuple[Effects, Free]:
        """The values of the effects at a position, and its unconstrained hyperparameters."""
        effects = {}
        start = 0
        for prior in self.priors:
            space = self.spaces[prior.name]
            stop = start + space.size
            coordinates = position[start:stop]
            start = stop
            effects[prior.name] = space.offset + (space.basis @ coordinates).reshape(space.shape)
        return effects, position[start:]

    def hyper(self, owner: Hierarchical, free: Free) -> Hyper:
        """The hyperparameters of one part, fixed and sampled, on their own scales."""
        sampled = {slot.name: slot.prior.constrain(slot.free(free)) for slot in self.slots if slot.owner is owner}
        return owner.hyperparameters() | sampled  # type: ignore[return-value]

    def factors(self, effects: Effects) -> list[Factors]:
        """The values of every factor of every term."""
        by_term = []
        for term, known in zip(self.model.terms, self.known, strict=True):
            by_term.append(
                {axis: known[axis] if axis in known else effects[f.name] for axis, f in term.factors.items()}
            )
        return by_term

    def predictor(self, effects: Effects) -> Surface:
        return add_terms(self.factors(effects), self.cells.observed.shape[-2:], self.offsets)

    def predictors(self, effects: Effects) -> Float[Array, "member age year"]:
        """One population is a group of one."""
        return self.predictor(effects)[None]

    def at(self, draw: dict[str, Array]) -> tuple[Surface, Hyper, Any]:
        """The predictor, the hyperparameters and the cells in a draw, as the likelihood's methods take them."""
        return self.predictor(draw), named_hyper(self.model.likelihood, draw), self.cells

    def relaxed(self) -> "Density":
        """A density in which every effect is free within its constraints."""
        return self

    def log_likelihood(self, effects: Effects, free: Free) -> Float[Array, ""]:
        likelihood = self.model.likelihood
        return likelihood.log_density(self.predictor(effects), self.hyper(likelihood, free), self.cells)

    def log_prior(self, effects: Effects, free: Free) -> Float[Array, ""]:
        total = self.log_hyperprior(free)
        for prior in self.priors:
            total += prior.log_density(effects[prior.name], self.hyper(prior, free), self.spaces[prior.name])
        return total

    def log_hyperprior(self, free: Free) -> Float[Array, ""]:
        """The log density of the unconstrained hyperparameters, with its Jacobian."""
        return sum((slot.prior.free_log_density(slot.free(free)) for slot in self.slots), jnp.zeros((), free.dtype))

    def name_parameters(self, key: PRNGKeyArray, effects: Effects, free: Free) -> dict[str, Array]:
        """The effects, the hyperparameters, and a draw of what is integrated out, by their names in the results."""
        named = effects | {slot.label: slot.prior.constrain(slot.free(free)) for slot in self.slots}
        priors = [prior for prior in self.priors if prior.coefficient_names()]
        keys = jax.random.split(key, len(priors)) if len(priors) > 1 else [key]
        for prior, key in zip(priors, keys, strict=False):
            drawn = prior.draw_coefficients(key, effects[prior.name], self.hyper(prior, free), self.spaces[prior.name])
            named |= {prior.label(name): value for name, value in drawn.items()}
        return named


def axes(data: Population, *, cohorts: bool) -> dict[str, Axis]:
    """The axes of a population. Cohorts run from the oldest that has a cell to the youngest."""
    found = {"age": Axis("age", data.ages), "year": Axis("year", data.years, data.period, data=data)}
    if cohorts:
        births = birth_years(data)
        found["cohort"] = Axis("cohort", np.arange(births.min(), births.max() + 1, data.period), data.period)
    return found


def model_axes(model: HasTerms, data: Population) -> dict[str, Axis]:
    """The axes that a model uses."""
    return axes(data, cohorts=any(term.cohort is not None for term in model.terms))


def model_offsets(model: HasTerms, data: Population) -> Offsets:
    """None for a model without cohorts, so that its programs serve every grid of a shape."""
    return cohort_offsets(data) if "cohort" in model_axes(model, data) else None


def known_factors(model: HasTerms, data: Population, steps: int = 0) -> tuple[Factors, ...]:
    """The given factors of each term, continued for `steps` periods."""
    axis_named = model_axes(model, data)
    by_term = []
    for term in model.terms:
        known: dict[str, Any] = {}
        for axis, factor in term.factors.items():
            if isinstance(factor, Known):
                known[axis] = np.asarray(factor.values(axis_named[axis], 0 if axis == "age" else steps))
        by_term.append(known)
    return tuple(by_term)


def model_spaces(model: HasTerms, data: Population) -> dict[str, Space]:
    """The space of each effect."""
    axis_named = model_axes(model, data)
    return {prior.name: prior.space(axis_named[axis]) for axis, prior in model.effects}


def silent_density(model: Any, data: Population | Group) -> Density:
    """`model.density(data)` without its warnings about the data, which a fit gives once."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return model.density(data)
