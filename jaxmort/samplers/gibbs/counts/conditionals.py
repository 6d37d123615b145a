"""The posterior as the papers hold it: the model's density, with trend coefficients and perhaps cell rates kept."""

from typing import Any, NamedTuple, TypeGuard

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmort.models.density import Density
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.models.terms import add_terms
from jaxmort.priors.gaussian import GaussianPrior
from jaxmort.priors.hyperpriors.hyperprior import Hyper, named_hyper
from jaxmort.priors.prior import Prior
from jaxmort.priors.profiles.exchangeable import Exchangeable
from jaxmort.priors.profiles.independent import Independent
from jaxmort.samplers.gibbs.counts.layers import Layer, Weights

Vector = Float[Array, " point"]
LIKELIHOOD = "likelihood"
"""The name of the part that is no effect."""


class CountState(NamedTuple):
    """The named parameters of one chain, and the log rate of each cell if the scheme keeps those."""

    parameters: dict[str, Array]
    log_rates: Any = None

    def set(self, changes: dict[str, Array]) -> "CountState":
        return self._replace(parameters=self.parameters | changes)


class Conditionals(eqx.Module):
    """The pieces of each full conditional. A part is an effect or the likelihood, by name.

    `pinned` holds each prior with numbers for its trend coefficients, so that it reads them from `hyper` and
    integrates nothing out.
    """

    density: Density
    layer: Layer
    pinned: dict[str, Prior]

    def __init__(self, density: Density, layer: Layer) -> None:
        self.density = density
        self.layer = layer
        self.pinned = {p.name: p.replace(**dict.fromkeys(p.coefficient_names(), 1.0)) for p in density.priors}

    def part(self, name: str) -> Any:
        return self.density.model.likelihood if name == LIKELIHOOD else self._locate(name)[2]

    def axis(self, name: str) -> str:
        return self._locate(name)[1]

    def hyper(self, name: str, state: CountState) -> Hyper:
        return named_hyper(self.part(name), state.parameters)

    def predictor(self, state: CountState) -> Surface:
        return self.density.predictor(state.parameters)

    def weights(self, state: CountState) -> Weights:
        return self.layer.weights(self.density, self.predictor(state), self.hyper(LIKELIHOOD, state), state.log_rates)

    def response(self, name: str, state: CountState, change: Vector) -> Surface:
        """How the predictor moves with a change in one effect. It is linear in each."""
        term, axis, _ = self._locate(name)
        factors = self.density.factors(state.parameters)[term]
        return add_terms([factors | {axis: change}], self.density.cells.observed.shape, self.density.offsets)

    def lines(self, name: str, surface: Surface) -> Float[Array, "point cell"]:
        """A surface with one row for each point of an age or a period effect."""
        return surface if self.axis(name) == "age" else surface.T

    def sums(self, name: str, surface: Surface) -> Vector:
        """The sum of each of `lines`."""
        return surface.sum(axis=1 if self.axis(name) == "age" else 0)

    def log_prior(self, name: str, state: CountState, values: Vector) -> Float[Array, "*point"]:
        """Terms whose sum is the log prior of values that meet the constraints, less what does not depend on them.

        Where the values are `independent`, there is one term for each.
        """
        prior = self.pinned[name]
        hyper = self.hyper(name, state)
        space = self.density.spaces[name]
        if isinstance(prior, Independent):
            return prior.distribution.log_prob(values)
        if not is_gaussian(prior):
            return prior.log_density(values, hyper, space)
        points = jnp.asarray(space.points[prior.differences :])
        mean = sum(hyper[field] * prior.regressor(field, points, space) for field in prior.coefficient_fields)
        shocks = prior.whiten((jnp.diff(values, prior.differences) - mean)[:, None], hyper)[:, 0]
        return -((shocks / prior.shock_sd(hyper, space)) ** 2) / 2

    def log_density(self, name: str, state: CountState, changes: Hyper) -> Float[Array, ""]:
        """The log density of an effect or of the cells, as a function of some of its hyperparameters."""
        hyper = self.hyper(name, state) | changes
        if name == LIKELIHOOD:
            return self.layer.log_density(self.density, self.predictor(state), hyper, state.log_rates)
        return self.pinned[name].log_density(state.parameters[name], hyper, self.density.spaces[name])

    def _locate(self, name: str) -> tuple[int, str, Prior]:
        return next(
            (place, axis, factor)
            for place, term in enumerate(self.density.model.terms)
            for axis, factor in term.factors.items()
            if isinstance(factor, Prior) and factor.name == name
        )


def is_gaussian(prior: Prior) -> TypeGuard[GaussianPrior]:
    """Whether the prior is filtered white noise, and has not replaced that density by another."""
    return type(prior).log_density in (GaussianPrior.log_density, Exchangeable.log_density)


def independent(prior: Prior) -> bool:
    """Whether an effect's values are independent given its hyperparameters."""
    free = prior.sums_to is None and prior.starts_at is None and not prior.detrended
    return free and type(prior) in (Independent, Exchangeable)
