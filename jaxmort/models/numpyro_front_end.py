"""A density as a NumPyro model, whose sites have the names and the shapes of a fit's parameters."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array
from numpyro.contrib.control_flow import scan
from numpyro.distributions import Distribution, constraints

from jaxmort.errors import InputError
from jaxmort.models.density import Density, Effects
from jaxmort.models.groups import GroupDensity
from jaxmort.models.likelihoods.likelihood import Likelihood
from jaxmort.models.numpyro_sites import AsDistribution, Law, effect_law, hyper_law, independent, mixed
from jaxmort.models.pooling import PooledDensity
from jaxmort.priors.hyperpriors.hyperprior import Hierarchical, Hyper, Hyperprior
from jaxmort.priors.prior import Prior
from jaxmort.priors.sites.site_prior import SitePrior, SiteSpace
from jaxmort.runtime.trees import map_arrays, member_of

OverCells = Callable[..., Any]
"""Calls a function of (likelihood, predictor, hyper, cells, *others) for a population, or for each of a group."""


def numpyro_model(density: Density | GroupDensity) -> Callable[[], None]:
    """Its last site is the observed `deaths`, or `log_rate`. Under `Predictive` that is simulated."""

    def model() -> None:
        if isinstance(density, GroupDensity):
            _observe(density.model.likelihood, _sample_group(density), (density.count,))
        elif isinstance(density, PooledDensity):
            _observe(density.model.likelihood, _sample_pooled(density), (len(density.places),))
        else:
            _observe(density.model.likelihood, _sample_population(density), ())

    return model


def _sample_population(density: Density) -> OverCells:
    effects = {prior.name: _sample_effect(prior, density) for prior in density.priors}
    for prior, space in getattr(density, "generative", ()):
        effects |= prior.as_numpyro(space)
        if not prior.whole:
            numpyro.deterministic(prior.name, effects[prior.name])
    likelihood = density.model.likelihood
    hyper = likelihood.derived(effects) or _sample_hyperparameters(likelihood)
    return lambda function, *others: function(likelihood, density.predictor(effects), hyper, density.cells, *others)


def _sample_group(group: GroupDensity) -> OverCells:
    first = group.part(0)

    def sample_hyperparameters(place: int) -> Hyper:
        """The sampled hyperparameters of the part in this place, with a first axis of populations."""
        part = first.model.parts[place]
        return {
            name: sample_for_each(part.label(name), partial(law_of_hyper, place, name)) for name in _hyperpriors(part)
        }

    def law_of_hyper(place: int, name: str, density: Density) -> Law:
        return hyper_law(_hyperpriors(density.model.parts[place])[name])

    def law_of_effect(place: int, density: Density, hyper: Hyper) -> Law:
        return _law_given(density.model.parts[place], hyper, density)

    def sample_for_each(name: str, law: Callable[..., Law], *given: Any) -> Array:
        """One site for all populations. `law(density, *given)` is that of one, and `given` has a row for each."""

        def each(function: str, rows: Array) -> Array:
            return group.each(lambda density, row, *given: getattr(law(density, *given), function)(row), rows, *given)

        return _sample(name, independent(law(first, *member_of(given, 0)), group.count, each))

    effects: Effects = {}
    for place, (_, prior) in enumerate(first.model.effects):
        if prior.generative:
            continue
        if group.is_shared(prior):
            effects[prior.name] = jnp.stack([_sample_effect(prior, first)] * group.count)
        else:
            effects[prior.name] = sample_for_each(
                prior.name, partial(law_of_effect, place), sample_hyperparameters(place)
            )
    effects |= group.by_member(
        {prior.name: _sample_generative(group, prior, space) for prior, space in group.generative}
    )
    hyper = sample_hyperparameters(-1)  # The likelihood is the last part.

    def over_cells(function: Callable[..., Any], *others: Any) -> Any:
        def one(density: Density, effects: Effects, hyper: Hyper, *others: Any) -> Any:
            likelihood = density.model.likelihood
            given = likelihood.hyperparameters() | hyper
            return function(likelihood, density.predictor(effects), given, density.cells, *others)

        return group.each(one, effects, hyper, *others)

    return over_cells


def _sample_generative(group: GroupDensity, prior: SitePrior, space: SiteSpace) -> Any:
    """A `scan` over the populations gives the sites of each one's own prior a first axis."""
    if group.is_shared(prior):
        values = prior.as_numpyro(space)[prior.name]
        return numpyro.deterministic(prior.name, values.T if prior.is_joint else values)

    def one(carry: None, _: None) -> tuple[None, Array]:
        with _WithoutScan(prior.name):
            return carry, prior.as_numpyro(space)[prior.name]

    return numpyro.deterministic(prior.name, scan(one, None, None, length=group.count)[1])


class _WithoutScan(numpyro.primitives.Messenger):
    def __init__(self, name: str) -> None:
        self.name = name
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "control_flow":
            raise InputError(
                f"Each population has its own {self.name}, whose function holds a scan, and NumPyro cannot nest those. "
                "Use the model's `density`, or write the prior for all populations, with joint=True."
            )


def _sample_pooled(density: PooledDensity) -> OverCells:
    """An effect with a key has a first axis of its levels. Its normal coefficients stay integrated out."""
    effects = {}
    for prior in density.priors:
        if prior.name not in density.reported:
            effects[prior.name] = _sample_effect(prior, density)[None]
            continue
        hyper = _sample_hyperparameters(prior, integrated=True)
        law = effect_law(prior, hyper, density.spaces[prior.name])
        mixing = np.asarray(density.mixing(prior.name))
        used = mixing.any(axis=0)
        copies = independent(law, int(used.sum()), partial(_for_rows, law))
        values = _sample(prior.name, mixed(copies, mixing[:, used]))
        effects[prior.name] = jnp.tensordot(np.linalg.pinv(mixing), values, 1)
    likelihood = density.model.likelihood
    hyper = _sample_hyperparameters(likelihood)
    arrays, constants = eqx.partition(
        map_arrays(lambda array: jnp.asarray(array[density.places]), density.cells), eqx.is_array
    )

    def over_cells(function: Callable[..., Any], *others: Any) -> Any:
        def one(predictor: Array, arrays: Any, *others: Any) -> Any:
            return function(likelihood, predictor, hyper, eqx.combine(arrays, constants), *others)

        return jax.vmap(one)(density.predictors(effects)[density.places], arrays, *others)

    return over_cells


def _for_rows(law: Law, function: str, rows: Array) -> Array:
    return jax.vmap(getattr(law, function))(rows)


def _sample(name: str, law: Law) -> Array:
    return jnp.asarray(numpyro.sample(name, AsDistribution(law)), float)


def _hyperpriors(part: Hierarchical, *, integrated: bool = False) -> dict[str, Hyperprior]:
    """Of a part's hyperparameters, and unless they stay `integrated` out, of its normal coefficients."""
    sampled = {name: prior for name, prior in part.hyperparameters().items() if isinstance(prior, Hyperprior)}
    return sampled | (part.normal_coefficients() if isinstance(part, Prior) and not integrated else {})


def _sample_hyperparameters(part: Hierarchical, *, integrated: bool = False) -> Hyper:
    priors = _hyperpriors(part, integrated=integrated)
    sampled = {name: _sample(part.label(name), hyper_law(prior)) for name, prior in priors.items()}
    return part.hyperparameters() | sampled  # type: ignore[return-value]


def _law_given(prior: Prior, hyper: Hyper, density: Density) -> Law:
    """With numbers in the fields of its normal coefficients, a prior takes them from `hyper`."""
    given: Any = prior.hyperparameters() | hyper
    for name in prior.normal_coefficients():
        prior = eqx.tree_at(attrgetter(name), prior, 0.0)
    return effect_law(prior, given, density.spaces[prior.name])


def _sample_effect(prior: Prior, density: Density) -> Array:
    return _sample(prior.name, _law_given(prior, _sample_hyperparameters(prior), density))


def _observe(likelihood: Likelihood, over_cells: OverCells, members: tuple[int, ...]) -> None:
    name = "log_rate" if likelihood.describes == "log rates" else "deaths"
    law = _Observations(over_cells, members)
    if type(likelihood).observations is Likelihood.observations:
        numpyro.factor(name, law.log_likelihood())
        return
    law.observed = over_cells(lambda likelihood, predictor, hyper, cells: jnp.asarray(likelihood.observations(cells)))
    # `Predictive` masks the whole model, to say that it wants no densities.
    numpyro.sample(name, law, obs=None if numpyro.get_mask() is False else law.observed)


class _Observations(Distribution):
    """All cells as one event. Those that are missing or left out hold 0."""

    observed: Any = None

    def __init__(self, over_cells: OverCells, members: tuple[int, ...]) -> None:
        self._over_cells = over_cells
        self._members = members
        super().__init__(event_shape=over_cells(lambda likelihood, predictor, hyper, cells: predictor).shape)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    def log_likelihood(self) -> Array:
        return self._over_cells(lambda likelihood, *arguments: likelihood.log_density(*arguments)).sum()

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if value is not self.observed:
            raise InputError("The model's likelihood is that of its own data. Give other data to `model.numpyro`.")
        return self.log_likelihood()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if sample_shape:
            return jax.vmap(lambda key: self.sample(key, sample_shape[1:]))(jax.random.split(key, sample_shape[0]))

        def replicate(likelihood: Likelihood, predictor: Array, hyper: Hyper, cells: Any, key: Array) -> Array:
            return likelihood.replicate(key, predictor, hyper, cells)

        return self._over_cells(replicate, jax.random.split(key, self._members) if self._members else key)
