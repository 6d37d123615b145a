"""All that the files and charts show of some draws of rates. In a chunk, only this leaves the device."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float, Int

from jaxmort.forecasting.fitted import fitted_of
from jaxmort.forecasting.paths import Paths, mix
from jaxmort.forecasting.simulation import BLOCK, Span, tile
from jaxmort.forecasting.summaries import summarise, tabulated
from jaxmort.models.cohorts import Offsets
from jaxmort.models.likelihoods.likelihood import Likelihood
from jaxmort.models.padding import padded_size
from jaxmort.runtime.compilation import Program, vectoriser

DRAWN = 250
"""The draws behind fitted rates and survival curves. More would not show in a picture."""


class Digest(NamedTuple):
    """A `table` of means and quantiles by year and age, and at most `DRAWN` draws of the first and the last year."""

    table: pd.DataFrame
    ends: Float[np.ndarray, "draw age 2"]


def digest(rates: xr.DataArray, levels: Iterable[float]) -> Digest:
    """Of rates on the host, where sorting is many times as fast as in a program on a CPU."""
    return Digest(summarise(rates, ("year", "age"), levels), rates.values[..., [0, -1]][drawn(len(rates))])


def fitted_digest(fit: Any, levels: tuple[float, ...]) -> Digest:
    """Of a fit or an average, in the years of its data."""
    members = mix(fit, DRAWN, 0, "both", "fitted")
    if vectoriser.get() and len(members) == 1:
        return digest_on_device(members[0], fit.data.years, levels)
    return digest(fitted_of(members), levels)


def digest_on_device(paths: Paths, years: Int[np.ndarray, " year"], levels: tuple[float, ...]) -> Digest:
    """Of the years of the data, or of those after them, in one launch."""
    data, count = paths.data, len(paths.positions)
    start, steps = (len(data.years), len(years)) if years[0] > data.years[0] else (0, 0)
    tiles = -(-(steps or padded_size(len(years))) // BLOCK)
    spans = [
        chunk.span(start, BLOCK * tiles, paths.dtype, chunk.shift() if steps else None, overdispersed=bool(steps))
        for chunk in paths.chunks(steps)
    ]
    span = jax.tree.map(lambda *parts: np.concatenate(parts) if len(parts[0]) > 1 else parts[0], *spans)
    given = span, np.arange(tiles), np.array([0, len(years) - 1]), count, levels, len(data.ages), paths.offsets
    found, ends = _digest(paths.model.likelihood, *given)
    rows = found.transpose(1, 0, 3, 2).reshape(1 + len(levels), -1)[:, : len(years) * len(data.ages)]
    return Digest(tabulated({"year": years, "age": data.ages}, levels, rows), ends)


@Program
def _digest(
    likelihood: Likelihood,
    span: Span,
    tiles: Int[Array, " tile"],
    columns: Int[Array, "2"],
    count: int,
    levels: tuple[float, ...],
    n_ages: int,
    offsets: Offsets,
) -> tuple[Float[Array, "tile statistic age year"], Float[Array, "draw age 2"]]:
    def of_tile(ends: Array, number: Array) -> tuple[Array, Array]:
        rates = tile(likelihood, span, number, n_ages, offsets)[:count]
        ends = jnp.where(columns // BLOCK == number, rates[drawn(count)][..., columns % BLOCK], ends)
        quantiles = jnp.quantile(rates, np.array(levels, rates.dtype), axis=0)
        return ends.astype(np.float32), jnp.concatenate([rates.mean(axis=0)[None], quantiles])

    return jax.lax.scan(of_tile, jnp.zeros((min(count, DRAWN), n_ages, 2), np.float32), tiles)[::-1]


def drawn(count: int) -> Int[np.ndarray, " draw"]:
    """The places of at most `DRAWN` of so many draws, evenly spaced."""
    return np.arange(min(count, DRAWN)) * max(count, DRAWN) // DRAWN
