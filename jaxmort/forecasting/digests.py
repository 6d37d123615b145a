"""The summary of some draws of rates that the files and charts show."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from jaxmort.fitting.result import Mixture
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
    """The digest of rates on the host, where sorting is many times as fast as in a compiled program on a CPU."""
    first_and_last_year = rates.values[..., [0, -1]]
    return Digest(summarise(rates, ("year", "age"), levels), first_and_last_year[drawn(len(rates))])


def fitted_digest(fit: Mixture, levels: tuple[float, ...]) -> Digest:
    """The digest of the rates of a fit or an average, in the years of its data."""
    paths = mix(fit, DRAWN, seed=0, uncertainty="both", jump_off="fitted")
    return digest(fitted_of(paths), levels)


def drawn(count: int) -> Int[np.ndarray, " draw"]:
    """The places of at most `DRAWN` of so many draws, evenly spaced."""
    return np.arange(min(count, DRAWN)) * max(count, DRAWN) // DRAWN
