"""A forecast in a chunk, whose rates come to the host only if they are asked for."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Int

from jaxmort.errors import UnusableDrawsError
from jaxmort.forecasting.arguments import modelled_rates
from jaxmort.forecasting.digests import Digest, digest_on_device
from jaxmort.forecasting.fitted import collect
from jaxmort.forecasting.paths import Chunk, Paths
from jaxmort.forecasting.result import Forecast

REMEDY = "Check the posterior for NaN, and the `extend` of any prior of your own."


def future_rates(members: tuple[Paths, ...], years: Int[np.ndarray, " year"]) -> xr.DataArray:
    """The rates of some paths."""
    values = collect(members, len(years), Chunk.future)
    if broken := int(np.isnan(values.sum(axis=(1, 2))).sum()):
        raise UnusableDrawsError(f"{broken} of {len(values)} paths hold rates that are not numbers. {REMEDY}")
    return modelled_rates(values, members[0].data, years)


class DeferredForecast(Forecast):
    """The future of one fit in these `years`, without assumptions. Its other fields are given by name."""

    def __init__(self, years: Int[np.ndarray, " year"], **fields: Any) -> None:
        vars(self).update(fields, _years=years, assumptions={})

    @property
    def years(self) -> Int[np.ndarray, " year"]:
        return vars(self)["_years"]

    @cached_property
    def rates(self) -> xr.DataArray:  # type: ignore[override]
        return future_rates(self._paths, self.years)

    def _digest(self, levels: tuple[float, ...]) -> Digest:
        found = digest_on_device(self._paths[0], self.years, levels)
        if found.table["mean"].isna().any():
            raise UnusableDrawsError(f"Some paths hold rates that are not numbers. {REMEDY}")
        return found
