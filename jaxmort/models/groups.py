"""The density of several populations whose models share some effects."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.density import Density, Effects, Free
from jaxmort.models.generative_density import GenerativeDensity
from jaxmort.priors.hyperpriors.hyperprior import Hierarchical
from jaxmort.priors.sites.running import Site
from jaxmort.priors.sites.site_prior import SitePrior, SiteSpace
from jaxmort.priors.space import Space
from jaxmort.runtime.trees import ArrayTree, member_of, stack


class Shared(NamedTuple):
    """Masks of what is shared, over one population's entries.

    Attributes:
        free: Over its unconstrained hyperparameters.
        coefficients: Over the free coordinates of its effects.
        values: Over the values of its effects.
    """

    free: Bool[np.ndarray, " hyper"]
    coefficients: Bool[np.ndarray, " free"]
    values: Bool[np.ndarray, " value"]


class GroupDensity(ArrayTree):
    """The populations' densities, of one structure, with their arrays stacked along a first axis.

    The shared effects and their hyperparameters have one value for all. Given those, and the sites of any joint prior,
    the populations are independent. A position holds the shared entries of one population's position, then each
    population's own, then the coordinates of any NumPyro sites. A parameter that is not shared has a first axis of
    populations.
    """

    stacked: Density
    count: int

    @property
    def model(self) -> Any:
        return self.stacked.model

    @property
    def size(self) -> int:
        """The length of a position."""
        return self._n_entries + sum(site.size for site in self.sites)

    def log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        """The log density of the position and the data, with every constant and Jacobian."""

        def one(density: Density, row: Array, generated: Effects) -> Float[Array, ""]:
            effects, free = Density.unpack(density, row)
            return density.log_likelihood(effects | generated, free) + self.share_of_prior(density, effects, free)

        rows, named, parts = self._unpack(position)
        return self.each(one, rows, self.by_member(named)).sum() + sum(parts.values())

    def parameters(self, key: PRNGKeyArray, position: Float[Array, " size"]) -> dict[str, Array]:
        """The named parameters at a position, with a draw of those that are integrated out."""
        rows, named, _ = self._unpack(position)
        return self.name_parameters(key, *self.each(Density.unpack, rows)) | named

    def position(self, parameters: dict[str, Array]) -> Float[Array, " size"]:
        """The inverse of `parameters`."""
        shared = self.shared_parameters
        common = {name: values for name, values in parameters.items() if name in shared}
        by_member = {name: values for name, values in parameters.items() if name not in shared}
        rows = self.each(lambda density, of_member: Density.position(density, common | of_member), by_member)
        is_shared = self._is_shared_entry
        return jnp.concatenate([rows[0, is_shared], rows[:, ~is_shared].ravel(), self.coordinates_of(parameters)])

    def part(self, place: int) -> Density:
        """One population's density."""
        return member_of(self.stacked, place)

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(density, *arguments)` for every population. All arrays have a first axis of populations."""
        arrays, constants = eqx.partition((self.stacked, *arguments), eqx.is_array)

        def for_one(arrays_of_one: Any) -> Any:
            return function(*eqx.combine(arrays_of_one, constants))

        return jax.vmap(for_one)(jax.tree.map(jnp.asarray, arrays))

    def is_shared(self, owner: Hierarchical) -> bool:
        """Whether all populations have the same parameters of this part. For a joint prior, those are its sites."""
        return getattr(owner, "name", None) in self.model.shared

    @property
    def shared_parameters(self) -> list[str]:
        return shared_parameters(self.model, self.stacked.spaces)

    @property
    def shared_entries(self) -> Shared:
        density = self.stacked
        free = []
        for slot in density.slots:
            free += [self.is_shared(slot.owner)] * (slot.place.stop - slot.place.start)
        coefficients = []
        values = []
        for prior in density.priors:
            _, n_values, n_coefficients = density.spaces[prior.name].basis.shape
            coefficients += [self.is_shared(prior)] * n_coefficients
            values += [self.is_shared(prior)] * n_values
        return Shared(np.array(free, bool), np.array(coefficients, bool), np.array(values, bool))

    def by_population(self, vector: Array, marks: Bool[np.ndarray, " n"]) -> Float[Array, "population n"]:
        """A row for each population, in its model's order, from the shared entries followed by everyone's own."""
        shared, own = jnp.split(vector, [marks.sum()])
        rows = own.reshape(self.count, len(own) // self.count)
        return jax.vmap(lambda row: _interleave(marks, shared, row))(rows)

    def share_of_prior(self, density: Density, effects: Effects, free: Free) -> Float[Array, ""]:
        """One population's log prior, with an equal share of the shared effects', so that the sum is the whole."""
        parts: list[tuple[Hierarchical, Array]] = []
        for prior in density.priors:
            hyper = density.hyper(prior, free)
            parts.append((prior, prior.log_density(effects[prior.name], hyper, density.spaces[prior.name])))
        for slot in density.slots:
            parts.append((slot.owner, slot.prior.free_log_density(slot.free(free))))
        return sum(value / self.count if self.is_shared(owner) else value for owner, value in parts)  # type: ignore[return-value]

    def name_parameters(self, key: PRNGKeyArray, effects: Effects, free: Array) -> dict[str, Array]:
        """From each population's effects and free hyperparameters."""
        named = self.each(Density.name_parameters, jax.random.split(key, self.count), effects, free)
        shared = self.shared_parameters
        return {name: values[0] if name in shared else values for name, values in named.items()}

    @property
    def generative(self) -> list[tuple[SitePrior, SiteSpace]]:
        """The priors that are written in NumPyro. They, and their spaces, are the same for all populations."""
        found: list[Any] = []
        for _, stacked_prior in self.model.effects:
            if stacked_prior.generative:
                prior, space = member_of((stacked_prior, self.stacked.spaces[stacked_prior.name]), 0)
                found.append((prior.for_all(), space))
        return found

    @property
    def sites(self) -> tuple[Site, ...]:
        """The sampled sites of all effects, by their names in the results."""
        if not isinstance(self.stacked, GenerativeDensity):
            return ()
        shared = self.shared_parameters

        def for_each_population(site: Site) -> Site:
            return site._replace(shape=(self.count, *site.shape), free_shape=(self.count, *(site.free_shape or ())))

        return tuple(site if site.name in shared else for_each_population(site) for site in self.stacked.sites)

    @property
    def written(self) -> bool:
        return isinstance(self.stacked, GenerativeDensity) and self.stacked.written

    def in_form(self, *, written: bool) -> Self:
        assert isinstance(self.stacked, GenerativeDensity)
        return dataclasses.replace(self, stacked=self.stacked.in_form(written=written))

    def coordinates_of(self, named: Effects) -> Float[Array, " free"]:
        """The inverse of `generate`."""
        pieces = [jnp.zeros(0, jnp.float32)]
        for prior, space in self.generative:
            if self.is_shared(prior):
                pieces.append(prior.coordinates_of(named, space))
            else:
                labels = [prior.label(site.name) for site in space.sites if site.size]
                by_member = {label: named[label] for label in labels}
                coordinates = jax.vmap(partial(prior.coordinates_of, space=space))(by_member)
                pieces += [piece.ravel() for piece in jnp.split(coordinates, _site_ends(space), axis=1)]
        return jnp.concatenate(pieces)

    def generate(self, coordinates: Float[Array, " free"]) -> tuple[Effects, dict[str, Array]]:
        """The generative effects and their sites, and the parts of their log density."""
        named: Effects = {}
        densities: dict[str, Array] = {}
        for prior, space in self.generative:
            copies = 1 if self.is_shared(prior) else self.count
            of_prior, coordinates = jnp.split(coordinates, [copies * space.n_coordinates])
            if self.is_shared(prior):
                values, parts = prior.at(of_prior, space)
            else:
                # The coordinates lie site by site, and within a site population by population.
                by_site = jnp.split(of_prior, copies * _site_ends(space))
                rows = jnp.hstack([of_site.reshape(copies, -1) for of_site in by_site])
                values, parts = jax.vmap(partial(prior.at, space=space))(rows)
            named |= values
            if prior.is_joint:
                named[prior.name] = values[prior.name].T
            densities |= {prior.label(name): part.sum() for name, part in parts.items()}
        return named, densities

    def by_member(self, named: Effects) -> Effects:
        """The generative effects, all with a first axis of populations."""
        shared = self.shared_parameters
        effects = {}
        for _, prior in self.model.effects:
            if prior.generative:
                values = named[prior.name]
                effects[prior.name] = (
                    jnp.broadcast_to(values, (self.count, *values.shape)) if prior.name in shared else values
                )
        return effects

    def generated(self, named: Effects) -> Float[Array, "population value"]:
        """The values of each population's generative effects, end to end."""
        return jnp.hstack([values.reshape(self.count, -1) for values in self.by_member(named).values()])

    @property
    def _is_shared_entry(self) -> Bool[np.ndarray, " entry"]:
        """A mask over one population's position, without its sites."""
        return np.append(self.shared_entries.coefficients, self.shared_entries.free)

    @property
    def _n_entries(self) -> int:
        """The length of a position before its sites."""
        return int(np.where(self._is_shared_entry, 1, self.count).sum())

    def _unpack(self, position: Array) -> tuple[Float[Array, "population entry"], Effects, dict[str, Array]]:
        """Each population's position without its sites, and what `generate` gives for those."""
        entries, coordinates = jnp.split(position, [self._n_entries])
        return self.by_population(entries, self._is_shared_entry), *self.generate(coordinates)


def shared_parameters(model: Any, spaces: Mapping[str, Space]) -> list[str]:
    """The parameters that have one value for a whole group, by their names in the results."""
    names = []
    for _, prior in model.effects:
        if prior.name not in model.shared:
            continue
        if not prior.is_joint:
            names.append(prior.name)
        sites = [site.name for site in getattr(spaces[prior.name], "sites", ())]
        names += [prior.label(name) for name in (*prior.hyperparameters(), *prior.coefficient_names(), *sites)]
    return names


def group_density(models: Sequence[Any], populations: Sequence[Population]) -> GroupDensity:
    """The joint density of populations with the same ages and years."""
    densities = [model.density(data) for model, data in zip(models, populations, strict=True)]
    return GroupDensity(stack(densities), len(models))


def _site_ends(space: SiteSpace) -> np.ndarray:
    """Where each sampled site but the last ends among a prior's coordinates."""
    return np.cumsum([site.size for site in space.sites if site.size])[:-1]


def _interleave(marks: np.ndarray, marked: Array, others: Array) -> Array:
    """One vector from two, run by run. A gather would do, but its gradient is slow."""
    if not len(marks):
        return others
    pieces = []
    for run in np.split(np.arange(len(marks)), np.flatnonzero(np.diff(marks)) + 1):
        is_marked = marks[run[0]]
        source = marked if is_marked else others
        start = np.sum(marks[: run[0]] == is_marked)
        pieces.append(source[start : start + len(run)])
    return jnp.concatenate(pieces)


def check_group(model: Any, group: Mapping[str, Population]) -> None:
    """Refuse one population for a joint model, and a group for any other or whose members cannot be stacked."""
    first_label, first = next(iter(group.items()))
    name = model.name
    is_group = bool(first_label)  # A lone population has the label "".
    if is_group and not model.shared:
        raise InputError(
            f"{name} fits one population at a time. Use jaxmort.fit_many or jaxmort batch to fit each on its own, or "
            "fit them together with pooled-trend, li-lee, a Generative prior with joint=True, or a model of your own "
            "that has a Term with shared=True."
        )
    if model.shared and len(group) == 1:
        raise InputError(
            f"{name} fits two or more populations together, but was given one. Add --by sex or another key, or run "
            f"jaxmort batch FOLDER_OR_FILE --model {name}, or in Python jaxmort.fit([female, male], model={name!r})."
        )
    if not is_group:
        return
    seen: dict[str, str] = {}
    for label, data in group.items():
        for axis, fields in (("Ages", ("ages", "age_widths")), ("Years", ("years",))):
            if not all(np.array_equal(getattr(data, field), getattr(first, field)) for field in fields):
                raise InputError(
                    f"{name} needs the same {axis.lower()} in every population, but {first_label} has "
                    f"{first.describe()[axis]} and {label} has {data.describe()[axis]}. Choose a range that all cover, "
                    f"with --{axis.lower()} or Population.select."
                )
        twin = seen.setdefault(data.fingerprint(), label)
        if twin != label:
            raise InputError(f"{twin} and {label} hold the same data, which would count twice. Leave one out.")
