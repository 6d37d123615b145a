"""The numbers behind the files and the charts of a forecast, each worked out once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort.forecasting.expectancy import LifeExpectancy
from jaxmort.forecasting.forecast import Forecast, fitted_rates

DRAWN = 250
"""The draws behind fitted rates and survival curves. More would not show in a picture."""


@dataclass(frozen=True, eq=False)
class Outlook:
    """A forecast, with the fit that it came from if that is at hand."""

    future: Forecast
    fit: Any = None

    @cached_property
    def fitted(self) -> xr.DataArray:
        """Draws of the rates in the years of the data."""
        return thinned(self.future.fitted) if self.fit is None else fitted_rates(self.fit, DRAWN)

    @cached_property
    def rates(self) -> pd.DataFrame:
        """The table of `forecast.csv`."""
        return self.future.summary()

    @cached_property
    def expectancy(self) -> LifeExpectancy:
        return self.future.life_expectancy()

    @cached_property
    def expectancies(self) -> pd.DataFrame:
        """The table of `life_expectancy.csv`."""
        return self.expectancy.summary()


def thinned(draws: xr.DataArray) -> xr.DataArray:
    """At most `DRAWN` draws, evenly spaced."""
    total = draws.sizes["draw"]
    return draws if total <= DRAWN else draws.isel(draw=np.arange(DRAWN) * total // DRAWN)
