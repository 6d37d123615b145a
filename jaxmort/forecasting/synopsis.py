"""All that a batch writes of a forecast, made where the draws lie: quantiles of the rates, and life expectancies.

The paths are those of `jaxmort.forecast` with its default options, and never leave the device.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.data.groups import fingerprint_of
from jaxmort.engine.future import Future, Seeds
from jaxmort.engine.lanes import ManyLanes
from jaxmort.engine.simulation import TILE_DRAWS, TILE_YEARS, Parameters, indexes_of, surface
from jaxmort.fitting.setup import Setup
from jaxmort.fitting.together import Summarise
from jaxmort.forecasting import streams
from jaxmort.forecasting.ages import groups_of, thin_ages
from jaxmort.forecasting.digests import DRAWN, drawn
from jaxmort.forecasting.expectancy import chosen_rows
from jaxmort.forecasting.fitted import DRAWS
from jaxmort.forecasting.lifetimes import ExpectancyRequest, expectancies, request_for
from jaxmort.forecasting.survival import DEFAULT_INFANT_RULE
from jaxmort.models.density import model_spaces
from jaxmort.models.padding import with_room
from jaxmort.models.user_code import why_no_forecast
from jaxmort.runtime.trees import Packed, member_of, shape_of, stack
from jaxmort.samplers.chains import Trace


class Plan(NamedTuple):
    """What the host knows of one fit's forecast before it is sampled.

    Attributes:
        future: What continues the model's indexes and makes its rates.
        seeds: Those of the indexes and of the cells, as `jaxmort.forecast` has them.
        requests: The life expectancies that are wanted, stacked by member.
        thin: For each member, NaN at the `thin_ages` and 1 at the others.
        levels: The probabilities of the quantiles.
    """

    future: Future
    seeds: Seeds
    requests: ExpectancyRequest
    thin: Float[Array | np.ndarray, "member age"]
    levels: tuple[float, ...]


class Statistics(NamedTuple):
    """The mean and the quantiles of some years' rates, and a few draws of the first and the last year."""

    table: Float[Array | np.ndarray, "*member statistic year age"]
    ends: Float[Array | np.ndarray, "*member draw age 2"]


class Synopsis(NamedTuple):
    """The statistics of the fitted rates and of the forecast ones, and the draws of life expectancy in all years."""

    past: Statistics
    ahead: Statistics
    expectancies: Float[Array | np.ndarray, "*member draw kind row year"]


def plan_for(setup: Setup, seed: int, horizon: int, levels: tuple[float, ...]) -> Plan | None:
    """On the host, for a fit of a chunk.

    There is none for a model without a forecast, a group without keys, or one whose life tables differ in shape.
    """
    group = setup.group
    members = list(group.values())
    model = with_room(setup.models[0], members[0])
    if (model.shared and not model.pooled) or why_no_forecast(model, members[0]):
        return None
    future = Future.of(model, group, setup.grid.spaces or model_spaces(model, members[0]))
    steps = math.ceil(horizon / future.period)
    requests = []
    for data in members:
        rows = chosen_rows(groups_of(data), None)
        requests.append(request_for(data, future.offsets, steps, rows, DEFAULT_INFANT_RULE))
    if len(set(map(shape_of, requests))) > 1:
        return None
    of_members = [streams.own_stream(seed, data, model) for data in members]
    common = streams.joint_stream(seed, fingerprint_of(group), model) if model.shared else of_members[0]

    def by_draw(make: Callable[..., np.ndarray], *arguments: object) -> np.ndarray:
        """The seeds of all bundles, end to end."""
        return np.concatenate([make(*arguments, bundle) for bundle in range(DRAWS // TILE_DRAWS)])

    of_indexes = {}
    for _, prior in indexes_of(model):
        of_levels = [by_draw(streams.index_seeds, common, prior.name, n) for n in range(future.count_of(prior.name))]
        of_indexes[prior.name] = np.stack(of_levels, axis=1)
    columns = range(future.shape[1], future.shape[1] + steps, TILE_YEARS)
    of_cells = []
    for stream in of_members:
        of_cells.append([by_draw(streams.cell_seeds, stream, column) for column in columns])
    seeds = Seeds(of_indexes, np.moveaxis(np.array(of_cells), 2, 0))
    thin = np.array([np.where(thin_ages(data), np.nan, 1) for data in members], np.float32)
    return Plan(future, seeds, stack(requests), thin, levels)


def summariser(plans: Sequence[Plan | None]) -> Summarise | None:
    """What gives each member's synopsis for the fits of a chunk.

    Forecasts of different shapes would each be compiled, so for those there is none, and they are left to the CPU.
    """
    if any(plan is None for plan in plans) or len(set(map(shape_of, plans))) > 1:
        return None

    def summarise(lanes: ManyLanes, places: list[int], trace: Trace) -> list[list[Synopsis]]:
        own = lanes.gather([plans[place] for place in places])
        found = lanes.scatter(lanes.call(synopsis, own, trace.parameters))
        return [[member_of(each, member) for member in range(len(each.expectancies))] for each in found]

    return summarise


def synopsis(plan: Plan, draws: Parameters) -> Synopsis:
    """From a fit's draws (chain, draw, ...), with a first axis of members."""
    future = plan.future
    n_ages, n_years = future.shape
    padding = plan.requests.known - n_years
    n_columns = plan.requests.projection.lead.shape[-1]  # type: ignore[union-attr]
    draws = future.cropped({name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()})
    members = jnp.arange(future.members)
    blank_in_padding = np.where(np.arange(n_columns) < padding, np.nan, 1).astype(np.float32)

    def of_bundle(bundle: tuple[Parameters, Seeds]) -> tuple[Array, Array]:
        """The future rates and the life expectancies of one bundle of draws, by draw and then by member."""
        parameters, seeds = bundle
        continued = future.continued(parameters, seeds, n_columns - plan.requests.known)

        def of_member(member: Array, request: Packed[ExpectancyRequest], thin: Any) -> tuple[Array, Array]:
            rates = future.rates(continued, seeds, member, plan.requests.steps)
            span = future.span(continued, member, -padding, n_columns, np.float32)
            factors = thin[:, None] * blank_in_padding
            lifetimes = expectancies(future.model.likelihood, request.unpack(), span, factors, rates)
            return rates, lifetimes[..., padding:]

        return jax.vmap(of_member, out_axes=1)(members, Packed(plan.requests), plan.thin)

    def fitted(member: Array) -> Array:
        span = future.span(_thinned(draws, DRAWN), member, 0, n_years, np.float32)
        return surface(future.model.likelihood, span.terms, span.parameters, None, (n_ages, n_years), future.offsets)

    def in_bundles(by_draw: Array) -> Array:
        return by_draw.reshape(-1, TILE_DRAWS, *by_draw.shape[1:])

    def by_member(by_bundle: Array) -> Array:
        return by_bundle.reshape(DRAWS, *by_bundle.shape[2:]).swapaxes(0, 1)

    bundles = jax.tree.map(in_bundles, (_thinned(draws, DRAWS), plan.seeds))
    rates, lifetimes = jax.lax.map(of_bundle, bundles)
    return Synopsis(
        past=_statistics(jax.vmap(fitted)(members), plan.levels),
        ahead=_statistics(by_member(rates), plan.levels),
        expectancies=by_member(lifetimes),
    )


def _thinned(draws: Parameters, count: int) -> Parameters:
    """Evenly, as `Fit.draws` does; or used again, if there are too few."""
    total = len(next(iter(draws.values())))
    kept = np.arange(count) * total // count if count < total else np.arange(count) % total
    return draws if count == total else {name: values[kept] for name, values in draws.items()}


def _statistics(rates: Float[Array, "member draw age year"], levels: tuple[float, ...]) -> Statistics:
    """Quantiles are linear between the order statistics, as NumPy's are."""
    by_cell = rates.transpose(0, 3, 2, 1)
    ordered = jax.lax.sort(by_cell, is_stable=False)
    below, fraction = np.divmod(np.array(levels) * (rates.shape[1] - 1), 1)
    low = ordered[..., below.astype(int)]
    high = ordered[..., np.minimum(below.astype(int) + 1, rates.shape[1] - 1)]
    quantiles = low + fraction.astype(rates.dtype) * (high - low)
    table = jnp.concatenate([by_cell.mean(axis=-1, keepdims=True), quantiles], axis=-1)
    ends = rates[..., np.array([0, -1])][:, drawn(rates.shape[1])]
    return Statistics(jnp.moveaxis(table, -1, 1), ends.astype(np.float32))
