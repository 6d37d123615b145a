"""The two kernels of a forecast: continuing a model's indexes, and turning its factors into rates.

Both take a batch of draws along the first axis, and work in the precision of the draws.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxmort.models.cohorts import Offsets
from jaxmort.models.density import Effects
from jaxmort.models.likelihoods.likelihood import Likelihood, Surface
from jaxmort.models.model import Model
from jaxmort.models.terms import Factors, add_terms
from jaxmort.priors.gaussian import GaussianPrior
from jaxmort.priors.hyperpriors.hyperprior import Hyper, named_hyper
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Space
from jaxmort.runtime.compilation import as_key

Parameters = dict[str, Array]
# Rates are made in tiles of so many draws and years, each with its own random numbers. One program then serves every
# horizon and every number of draws, and a longer forecast begins with the shorter one.
TILE_DRAWS = 250
TILE_YEARS = 10
# The mean of this many paths is off by a sixteenth of the spread of one.
AVERAGED_PATHS = 256
# An explosive index would otherwise give rates of zero or infinity, and a life table of NaN.
_EXTREME_RATE = 1e30


class Span(NamedTuple):
    """What `surface` takes for a range of columns, with the seeds of each of its tiles."""

    terms: list[Any]
    parameters: dict[str, Any]
    seeds: UInt32[Array | np.ndarray, "draw tile 2"] | None = None


def indexes_of(model: Model) -> list[tuple[str, Prior]]:
    """The axis and the prior of each effect that has a future."""
    return [(axis, prior) for axis, prior in model.effects if axis != "age"]


def continue_indexes(
    model: Model,
    spaces: dict[str, Space],
    parameters: Parameters,
    seeds: dict[str, UInt32[Array, "draw 2"]],
    steps: int,
    shocks: bool,
) -> Effects:
    """The next `steps` values of the indexes that have `spaces`; without `shocks`, their expected values."""

    def one(draw: Parameters, seed: dict[str, UInt32[Array, "2"]]) -> Effects:
        future = {}
        for _, prior in indexes_of(model):
            if prior.name in spaces:
                extend = type(prior).extend if shocks else _expected
                arguments = draw[prior.name], prior.given(draw, spaces[prior.name]), spaces[prior.name], steps
                future[prior.name] = extend(prior, as_key(seed[prior.name]), *arguments)
        return future

    return jax.vmap(one)(parameters, seeds)


def _expected(prior: Prior, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space, steps: int) -> Values:
    """The mean of `prior.extend`: exact for a Gaussian prior or one with an `expect`, and else by simulation."""
    if hasattr(prior, "expect"):
        return prior.expect(values, hyper, space, steps)
    if type(prior).extend is GaussianPrior.extend:
        return prior.extend(key, values, hyper | {"scale": jnp.zeros_like(hyper["scale"])}, space, steps)
    # Every draw averages over the same shocks, so what is left of them adds no spread between draws.
    keys = jax.random.split(as_key(jnp.zeros(2, jnp.uint32)), AVERAGED_PATHS)

    def add(total: Values, shared: PRNGKeyArray) -> tuple[Values, None]:
        return total + prior.extend(shared, values, hyper, space, steps).astype(total.dtype), None

    return jax.lax.scan(add, jnp.zeros((steps, *values.shape[1:]), values.dtype), keys)[0] / AVERAGED_PATHS


def surface(
    likelihood: Likelihood,
    terms: list[Factors],
    parameters: Parameters,
    seeds: UInt32[Array, "draw 2"] | None,
    shape: tuple[int, int],
    offsets: Offsets = None,
) -> Float[Array, "draw age year"]:
    """The death rates for the factors of each draw; without `seeds`, with no overdispersion.

    A factor that all draws have in common has a first axis of length 1.
    """

    def one(factors: list[Factors], draw: Parameters, seed: UInt32[Array, "2"] | None) -> Surface:
        predictor = add_terms(eqx.combine(factors, common), shape, offsets)
        hyper = named_hyper(likelihood, draw)
        if seed is None:
            return likelihood.central_rates(predictor, hyper)
        return likelihood.rates(as_key(seed), predictor, hyper).astype(predictor.dtype)

    drawn, common = eqx.partition(terms, lambda values: len(values) > 1)
    common = jax.tree.map(lambda values: values[0], common)
    return jnp.clip(jax.vmap(one)(drawn, parameters, seeds), 1 / _EXTREME_RATE, _EXTREME_RATE)


def tiles(likelihood: Likelihood, span: Span, n_ages: int, offsets: Offsets) -> Float[Array, "draw age year"]:
    """The overdispersed rates of a span, which has seeds for each of its tiles."""
    seeds = jnp.asarray(span.seeds)

    def tile(number: Int[Array, ""]) -> Float[Array, "draw age year"]:
        def cut(axis: str, values: Array) -> Array:
            length = points_for(axis, TILE_YEARS, n_ages, offsets)
            return (
                values if axis == "age" else jax.lax.dynamic_slice_in_dim(values, TILE_YEARS * number, length, axis=1)
            )

        terms = [{axis: cut(axis, values) for axis, values in factors.items()} for factors in span.terms]
        return surface(likelihood, terms, span.parameters, seeds[:, number], (n_ages, TILE_YEARS), offsets)

    return jnp.concatenate(list(jax.lax.map(tile, np.arange(seeds.shape[1]))), axis=2)


def terms_in(
    names: list[dict[str, str]],
    known: tuple[dict[str, Any], ...],
    draws: dict[str, Any],
    start: int,
    count: int,
    n_ages: int,
    offsets: Offsets,
    dtype: Any,
) -> list[dict[str, Any]]:
    """Each term's factors in `count` columns from `start`. Any outside the draws are filler. For the host or a program.

    `names` has each term's factors by axis.
    """
    terms = []
    for own_names, own_known in zip(names, known, strict=True):
        factors = {}
        for axis, name in own_names.items():
            values = own_known[axis][None] if axis in own_known else draws[name]
            if axis != "age":
                points = start + np.arange(points_for(axis, count, n_ages, offsets))
                values = values[:, points.clip(0, values.shape[1] - 1)]
            factors[axis] = values if values.dtype == dtype else values.astype(dtype)
        terms.append(factors)
    return terms


def points_for(axis: str, columns: int, n_ages: int, offsets: Offsets) -> int:
    """How many years or cohorts the cells of so many columns hold."""
    return columns + (axis == "cohort") * (offsets[0] if offsets else n_ages - 1)
