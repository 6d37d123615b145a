"""All that the files and charts show of some draws of rates."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from jaxmort.forecasting.fitted import fitted_of
from jaxmort.forecasting.paths import mix
from jaxmort.forecasting.summaries import summarise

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
    return digest(fitted_of(mix(fit, DRAWN, 0, "both", "fitted")), levels)


def drawn(count: int) -> Int[np.ndarray, " draw"]:
    """The places of at most `DRAWN` of so many draws, evenly spaced."""
    return np.arange(min(count, DRAWN)) * max(count, DRAWN) // DRAWN
