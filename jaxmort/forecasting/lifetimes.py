"""Life expectancy for each draw of a forecast, by the one kernel `survival.life_expectancies`.

`lifetimes` feeds it straight from the forecast's factors, so that the rates of two centuries never leave the device.
`period_lifetimes` feeds it rates that are on the host already, such as those of a group's total.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmort.data.population import Population
from jaxmort.data.probabilities import MALE_SHARE
from jaxmort.engine.simulation import TILE_DRAWS, Span, surface
from jaxmort.forecasting.ages import AgeGroups, groups_of, thin_ages
from jaxmort.forecasting.closure import Projection, projected
from jaxmort.forecasting.expectancy import chosen_rows, periods_until
from jaxmort.forecasting.paths import Paths, Rates
from jaxmort.forecasting.survival import DEFAULT_INFANT_RULE, draws_at_once, life_expectancies
from jaxmort.models.cohorts import Offsets
from jaxmort.models.likelihoods.likelihood import Likelihood
from jaxmort.models.padding import padded_size
from jaxmort.runtime.compilation import Program


class ExpectancyRequest(NamedTuple):
    """Which life expectancies are wanted, and what their life tables need.

    Attributes:
        groups: The age groups of the rates.
        rows: The groups at whose first ages life expectancy is wanted.
        infant_rule: The rule for ax at age 0.
        offsets: The model's map from cells to cohorts.
        known: The columns before the forecast: the years of the data, padded at their start.
        steps: The periods up to the horizon.
        male_share: The weight of the male infant rule.
        projection: For the closure. It has a column for every period that is needed, past the horizon too.
        period: The years in a period if cohorts are wanted too, and else None.
    """

    groups: AgeGroups
    rows: tuple[int, ...]
    infant_rule: str
    offsets: Offsets
    known: int
    steps: int
    male_share: Any
    projection: Projection
    period: int | None


def projection_in(data: Population, columns: Int[np.ndarray, " column"], scale: float = 1.0) -> Projection:
    """That of some periods, counted from the first of the data, under a stress of this `scale`."""
    last = len(data.years) - 1
    return projected(data.period * (columns - last), scale)


def request_for(
    data: Population,
    offsets: Offsets,
    steps: int,
    rows: tuple[int, ...],
    infant_rule: str,
    *,
    cohort: bool = True,
    extend: bool = True,
    scale: float = 1.0,
) -> ExpectancyRequest:
    """The request for a forecast of `steps` periods. With `extend`, cohorts are followed past the horizon."""
    groups = groups_of(data)
    # Years are padded before the first, so that similar populations share a program.
    n_padded = padded_size(len(data.years))
    past_horizon = 0
    if cohort and extend and groups.closed.open:
        past_horizon = int(periods_until(groups.graduated, rows[0], data.period).max())
    columns = np.arange(len(data.years) - n_padded, len(data.years) + steps + past_horizon)
    return ExpectancyRequest(
        groups=groups,
        rows=rows,
        infant_rule=infant_rule,
        offsets=offsets,
        known=n_padded,
        steps=steps,
        male_share=np.float32(MALE_SHARE[data.sex or "total"]),
        projection=projection_in(data, columns, scale),
        period=data.period if cohort else None,
    )


def lifetimes(paths: Paths, rates: Rates, request: ExpectancyRequest) -> Float[np.ndarray, "draw kind row year"]:
    """The life expectancies of these paths, in a forecast whose future `rates` are given.

    They are made in single precision, which is good to minutes of life. Past the horizon the rates have no
    overdispersion, which would average out over a cohort's life.
    """
    data = paths.data
    n_fitted = len(data.years)
    padding = request.known - n_fitted
    n_columns = np.size(request.projection.lead)

    def arguments() -> Iterator[tuple[Span, np.ndarray, Rates]]:
        bundles = paths.bundles(n_columns - request.known)
        for bundle, to_horizon in zip(bundles, paths.bundles(request.steps), strict=True):
            shift = bundle.shift()
            span = bundle.span(-padding, n_columns, np.float32, shift)
            if shift is not None:
                # The shift to the jump-off rates is the last term, and holds only in the future.
                span.terms[-1]["year"] = (np.arange(n_columns) >= request.known)[None].astype(np.float32)
            factors = np.pad(bundle.assumed(), ((0, 0), (padding, 0)), constant_values=np.nan).astype(np.float32)
            factors[thin_ages(data)] = np.nan
            if bundle.continues(to_horizon):
                future = rates[np.resize(bundle.positions, TILE_DRAWS)]
            else:
                future = bundle.rates(n_fitted, n_fitted + request.steps, overdispersed=True)
                future = np.resize(future, (TILE_DRAWS, *rates.shape[1:]))
            yield span, factors, future

    by_bundle = _expectancies.each((paths.model.likelihood, request), arguments())
    return np.concatenate(list(by_bundle))[: len(paths.positions), ..., padding:]


def period_lifetimes(
    rates: Rates, data: Population, columns: Int[np.ndarray, " year"] | None = None, scale: float = 1.0
) -> Float[np.ndarray, "draw 1 row year"]:
    """Period life expectancy at the usual ages, for draws of rates at the ages of these data.

    The rates are in the periods `columns`, counted from the first of the data. By default they run on from that one.
    """
    groups = groups_of(data)
    n_years = rates.shape[2]
    male_share = np.float32(MALE_SHARE[data.sex or "total"])
    rows = chosen_rows(groups, None)
    projection = projection_in(data, np.arange(n_years) if columns is None else columns, scale)
    thin = thin_ages(data)
    by_bundle = []
    for start in range(0, len(rates), TILE_DRAWS):
        bundle = rates.take(np.arange(start, start + TILE_DRAWS), axis=0, mode="clip").astype(np.float32, copy=False)
        bundle[:, thin] = np.nan
        by_bundle.append(_of_rates(bundle, groups, male_share, DEFAULT_INFANT_RULE, rows, None, n_years, projection))
    return np.concatenate(by_bundle)[: len(rates)]


def expectancies(
    likelihood: Likelihood,
    request: ExpectancyRequest,
    span: Span,
    factors: Float[Array, "age column"],
    future: Float[Array, "draw age step"],
) -> Float[Array, "draw kind row year"]:
    """For one bundle of draws, whose rates are those of the `span` times the `factors`.

    Up to the horizon the given `future` takes their place. An age whose factors are NaN is left to the closure.
    """
    n_ages, n_columns = factors.shape
    horizon = request.known + request.steps
    # A factor of the model that all draws have in common has a first axis of length 1.
    by_draw, common = eqx.partition(span.terms, lambda values: len(values) > 1)

    def of_lot(lot: tuple[list[Any], dict[str, Array], Array]) -> Array:
        terms, parameters, given = lot
        rates = surface(likelihood, eqx.combine(terms, common), parameters, None, (n_ages, n_columns), request.offsets)
        rates = rates * factors
        given = jnp.where(jnp.isnan(factors[:, -1:]), jnp.nan, given.astype(rates.dtype))
        rates = jnp.concatenate([rates[..., : request.known], given, rates[..., horizon:]], axis=2)
        return life_expectancies(
            rates,
            groups=request.groups,
            male_share=request.male_share,
            infant_rule=request.infant_rule,
            rows=request.rows,
            period=request.period,
            count=horizon,
            projection=request.projection,
        )

    lots = jax.tree.map(lambda x: x.reshape(-1, draws_at_once(), *x.shape[1:]), (by_draw, span.parameters, future))
    by_lot = jax.lax.map(of_lot, lots)
    return by_lot.reshape(TILE_DRAWS, *by_lot.shape[2:])


_expectancies = Program(expectancies)
_of_rates = Program(life_expectancies)
