"""Life expectancy straight from a forecast's factors, so that the rates of two centuries never leave the device."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.data.population import Population
from jaxmort.engine.simulation import TILE_DRAWS, Span, surface
from jaxmort.forecasting.ages import AgeGroups, groups_of, thin_ages
from jaxmort.forecasting.closure import Projection, projected
from jaxmort.forecasting.expectancy import waits
from jaxmort.forecasting.paths import Paths, Rates
from jaxmort.forecasting.survival import MALE_SHARE, draws_at_once, life_expectancies
from jaxmort.models.cohorts import Offsets
from jaxmort.models.likelihoods.likelihood import Likelihood
from jaxmort.models.padding import padded_size
from jaxmort.runtime.compilation import Program


class Request(NamedTuple):
    """Life expectancy in the groups `rows`, in `known` columns of the past and `steps` of the future."""

    groups: AgeGroups
    rows: tuple[int, ...]
    infant_rule: str
    offsets: Offsets
    known: int
    steps: int
    male_share: Any
    projection: Projection
    period: int | None
    """Given if cohorts are wanted too."""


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
) -> Request:
    """Its projection has a column for every year that is needed, past the horizon too."""
    groups = groups_of(data)
    # Years are padded before the first, so that similar populations share a program.
    padded = padded_size(len(data.years))
    beyond = int(waits(groups.graduated, rows[0], data.period).max()) * (cohort and extend and groups.closed.open)
    projection = projected(data.period * (np.arange(padded + steps + beyond) + 1 - padded), scale)
    share = np.float32(MALE_SHARE[data.sex or "total"])
    return Request(
        groups, rows, infant_rule, offsets, padded, steps, share, projection, data.period if cohort else None
    )


def lifetimes(
    paths: Paths, rates: Rates, steps: int, rows: tuple[int, ...], infant_rule: str, **options: Any
) -> Iterator[Float[np.ndarray, "draw kind row year"]]:
    """The life expectancies of each bundle, of a forecast with these `rates`. `request_for` has the options."""
    data = paths.data
    request = request_for(data, paths.offsets, steps, rows, infant_rule, **options)
    known = len(data.years)
    padded = request.known
    width = np.size(request.projection.lead)

    def pieces() -> Iterator[tuple[Any, ...]]:
        shorter = paths.bundles(steps)
        for bundle in paths.bundles(width - padded):
            # Single precision is good to minutes of life, and past the horizon overdispersion averages out in a cohort.
            shift = bundle.shift()
            whole = bundle.span(known - padded, width, np.float32, shift)
            if shift is not None:
                whole.terms[-1]["year"] = (np.arange(width) >= padded)[None].astype(np.float32)
            factors = np.pad(bundle.assumed(), ((0, 0), (padded - known, 0)), constant_values=np.nan).astype(np.float32)
            factors[thin_ages(data)] = np.nan
            if bundle.continues(next(shorter)):
                future = rates[np.resize(bundle.positions, TILE_DRAWS)]
            else:
                future = np.resize(
                    bundle.rates(known, known + steps, overdispersed=True), (TILE_DRAWS, *rates.shape[1:])
                )
            yield whole, factors, future

    return (found[..., padded - known :] for found in _expectancies.each((paths.model.likelihood, request), pieces()))


def expectancies(
    likelihood: Likelihood,
    request: Request,
    whole: Span,
    factors: Float[Array, "age column"],
    future: Float[Array, "draw age step"],
) -> Float[Array, "draw kind row year"]:
    """`factors` multiply the rates of the `whole` span, in which the `future` takes the place of the horizon's."""
    groups, rows, infant_rule, offsets, known, steps, share, projection, period = request
    shape = len(factors), factors.shape[1]

    def of(some: tuple[list[Any], dict[str, Array], Array]) -> Array:
        rates = surface(likelihood, eqx.combine(some[0], common), some[1], None, shape, offsets) * factors
        horizon = jnp.where(jnp.isnan(factors[:, -1:]), jnp.nan, some[2].astype(rates.dtype))
        rates = jnp.concatenate([rates[..., :known], horizon, rates[..., known + steps :]], axis=2)
        return life_expectancies(rates, groups, share, infant_rule, rows, period, known + steps, projection)

    drawn, common = eqx.partition(whole.terms, lambda values: len(values) > 1)
    lots = jax.tree.map(lambda x: x.reshape(-1, draws_at_once(), *x.shape[1:]), (drawn, whole.parameters, future))
    found = jax.lax.map(of, lots)
    return found.reshape(TILE_DRAWS, *found.shape[2:])


_expectancies = Program(expectancies)
