"""Life expectancy straight from a forecast's factors, so that the rates of two centuries never leave the device."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.forecasting.ages import AgeGroups, groups_of, thin_ages
from jaxmort.forecasting.closure import Projection, projected
from jaxmort.forecasting.expectancy import waits
from jaxmort.forecasting.paths import Paths, Rates
from jaxmort.forecasting.simulation import BLOCK, CHUNK, Span, surface, tile
from jaxmort.forecasting.survival import DRAWS_AT_ONCE, MALE_SHARE, life_expectancies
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


def lifetimes(
    paths: Paths,
    rates: Rates | None,
    steps: int,
    rows: tuple[int, ...],
    infant_rule: str,
    *,
    cohort: bool,
    extend: bool,
    scale: float = 1.0,
) -> Iterator[Float[np.ndarray, "draw kind row year"]]:
    """The life expectancies of each chunk of draws. The forecast's `rates` are made again if they are not given."""
    data, groups = paths.data, groups_of(paths.data)
    # Years are padded before the first, so that similar populations share a program.
    known, padded = len(data.years), padded_size(len(data.years))
    beyond = int(waits(groups.graduated, rows[0], data.period).max()) * (cohort and extend and groups.closed.open)
    width, share = padded + steps + beyond, np.float32(MALE_SHARE[data.sex or "total"])
    projection = projected(data.period * (np.arange(width) + 1 - padded), scale)
    period = data.period if cohort else None
    request = Request(groups, rows, infant_rule, paths.offsets, padded, steps, share, projection, period)

    def pieces() -> Iterator[tuple[Any, ...]]:
        shorter = paths.chunks(steps)
        for chunk in paths.chunks(width - padded):
            # Single precision is good to minutes of life, and past the horizon overdispersion averages out in a cohort.
            whole = chunk.span(known - padded, width, np.float32, shift := chunk.shift())
            if shift is not None:
                whole.terms[-1]["year"] = (np.arange(width) >= padded)[None].astype(np.float32)
            factors = np.pad(chunk.assumed(), ((0, 0), (padded - known, 0)), constant_values=np.nan).astype(np.float32)
            factors[thin_ages(data)] = np.nan
            if rates is None:
                future: Any = chunk.span(
                    known, BLOCK * math.ceil(steps / BLOCK), paths.dtype, shift, overdispersed=True
                )
            elif chunk.continues(next(shorter)):
                future = rates[np.resize(chunk.positions, CHUNK)]
            else:
                future = np.resize(chunk.rates(known, known + steps, overdispersed=True), (CHUNK, *rates.shape[1:]))
            yield whole, factors, future

    return (found[..., padded - known :] for found in _of_chunk.each((paths.model.likelihood, request), pieces()))


@Program
def _of_chunk(
    likelihood: Likelihood,
    request: Request,
    whole: Span,
    factors: Float[Array, "age column"],
    future: Span | Float[Array, "draw age step"],
) -> Float[Array, "draw kind row year"]:
    """`factors` multiply the rates of the `whole` span, in which the `future` takes the place of the horizon's."""
    groups, rows, infant_rule, offsets, known, steps, share, projection, period = request
    shape = len(factors), factors.shape[1]
    if isinstance(span := future, Span):
        tiles = jax.lax.map(lambda n: tile(likelihood, span, n, len(factors), offsets), np.arange(-(-steps // BLOCK)))
        future = jnp.concatenate(list(tiles), axis=2)[..., :steps]

    def of(some: tuple[list[Any], dict[str, Array], Array]) -> Array:
        rates = surface(likelihood, eqx.combine(some[0], common), some[1], None, shape, offsets) * factors
        horizon = jnp.where(jnp.isnan(factors[:, -1:]), jnp.nan, some[2].astype(rates.dtype))
        rates = jnp.concatenate([rates[..., :known], horizon, rates[..., known + steps :]], axis=2)
        return life_expectancies(rates, groups, share, infant_rule, rows, period, known + steps, projection)

    drawn, common = eqx.partition(whole.terms, lambda values: len(values) > 1)
    lots = jax.tree.map(lambda x: x.reshape(-1, DRAWS_AT_ONCE, *x.shape[1:]), (drawn, whole.parameters, future))
    found = jax.lax.map(of, lots)
    return found.reshape(CHUNK, *found.shape[2:])
