"""The density of a model in which some effects are functions of NumPyro sites."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.models.density import Density, Effects, Free
from jaxmort.priors.hyperpriors.hyperprior import Hyper
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.sites.running import Site
from jaxmort.priors.sites.site_prior import SitePrior, SiteSpace
from jaxmort.priors.space import Space

LOG_PRIOR = "log prior of the sites"
"""The entry in which `unpack` passes that to `log_prior`, so that the NumPyro functions are run only once."""


class GenerativeDensity(Density):
    """A position ends with the sites' non-centred coordinates. `priors` are the other effects'.

    Beside the effects, `unpack` gives the sites by their names in the results, and their log density.
    """

    @property
    def priors(self) -> list[Prior]:
        return [prior for _, prior in self.model.effects if not prior.generative]

    @property
    def generative(self) -> list[tuple[SitePrior, SiteSpace]]:
        return [(prior, self.spaces[prior.name]) for _, prior in self.model.effects if prior.generative]  # type: ignore[misc]

    @property
    def sites(self) -> tuple[Site, ...]:
        """The sampled sites of all effects, by their names in the results."""
        sampled = []
        for prior, space in self.generative:
            for site in space.sites:
                if site.size:
                    sampled.append(
                        site._replace(name=prior.label(site.name), standard=site.standard and not space.written)
                    )
        return tuple(sampled)

    @property
    def size(self) -> int:
        of_effects = sum(self.spaces[prior.name].size for prior in self.priors)
        return of_effects + self.n_free + sum(site.size for site in self.sites)

    def generate(self, coordinates: Float[Array, " free"]) -> tuple[Effects, dict[str, Array]]:
        """The effects and the sites, and the parts of their log density."""
        named: Effects = {}
        densities: dict[str, Array] = {}
        start = 0
        for prior, space in self.generative:
            stop = start + space.n_coordinates
            values, parts = prior.at(coordinates[start:stop], space)
            named |= values
            densities |= {prior.label(name): part for name, part in parts.items()}
            start = stop
        return named, densities

    def generated(self, named: Effects) -> Float[Array, " value"]:
        """The values of the generative effects, end to end."""
        return jnp.concatenate([named[prior.name].ravel() for prior, _ in self.generative])

    def unpack(self, position: Float[Array, " size"]) -> tuple[Effects, Free]:
        effects, rest = super().unpack(position)
        named, densities = self.generate(rest[self.n_free :])
        named[LOG_PRIOR] = jnp.asarray(sum(densities.values()))
        return effects | named, rest[: self.n_free]

    def position(self, parameters: dict[str, Array]) -> Float[Array, " size"]:
        return jnp.concatenate([super().position(parameters), self.coordinates_of(parameters)])

    def coordinates_of(self, named: Effects) -> Float[Array, " free"]:
        """The inverse of `generate`."""
        return jnp.concatenate([prior.coordinates_of(named, space) for prior, space in self.generative])

    @property
    def written(self) -> bool:
        """Whether the sites' coordinates are as they were written."""
        _, space = self.generative[0]
        return space.written

    def in_form(self, *, written: bool) -> Self:
        """The same posterior, with the sites as they were written or in their non-centred form."""
        spaces = {prior.name: dataclasses.replace(space, written=written) for prior, space in self.generative}
        return dataclasses.replace(self, spaces=self.spaces | spaces)

    def log_likelihood(self, effects: Effects, free: Free) -> Float[Array, ""]:
        likelihood = self.model.likelihood
        hyper = self.hyper(likelihood, free) | likelihood.derived(effects)
        return likelihood.log_density(self.predictor(effects), hyper, self.cells)

    def log_prior(self, effects: Effects, free: Free) -> Float[Array, ""]:
        return super().log_prior(effects, free) + effects[LOG_PRIOR]

    def name_parameters(self, key: PRNGKeyArray, effects: Effects, free: Free) -> dict[str, Array]:
        return super().name_parameters(key, {name: v for name, v in effects.items() if name != LOG_PRIOR}, free)

    def relaxed(self, centres: dict[str, np.ndarray] | None = None, precision: float = 1e-3) -> Density:
        """With independent normal values in place of each generative effect: by default all but flat."""
        spaces = {p.name: Space(s.offset, s.basis, s.points, s.step) for p, s in self.generative}
        centres = centres or {name: np.asarray(space.offset) for name, space in spaces.items()}
        stand_ins = {name: _StandIn(name, centres[name], np.array(precision)) for name in spaces}
        model = self.model.with_priors(stand_ins).replace(identified_by_priors=True)
        return Density(model, self.cells, self.spaces | spaces, self.known, self.offsets)

    def pinned(self, effects: dict[str, np.ndarray]) -> Density:
        """With each generative effect fixed at these values."""
        relaxed = self.relaxed(precision=0.0)
        fixed = {
            prior.name: Space(effects[prior.name], np.zeros((space.offset.size, 0)), space.points, space.step)
            for prior, space in self.generative
        }
        return dataclasses.replace(relaxed, spaces=relaxed.spaces | fixed)


class _StandIn(Prior):
    """Independent normal values about `centre`, with no normalising constant. It serves only to find a mode."""

    centre: Float[np.ndarray, "point *column"]
    precision: Float[np.ndarray, ""] = eqx.field()

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        return -self.precision * jnp.sum((values - self.centre) ** 2) / 2

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        raise NotImplementedError
