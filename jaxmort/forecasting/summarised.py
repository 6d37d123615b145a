"""A forecast whose tables were made on a device. Its rates are simulated again only if they are asked for."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Int

from jaxmort.errors import UnusableDrawsError
from jaxmort.fitting.result import Fit, Mixture
from jaxmort.forecasting.ages import groups_of
from jaxmort.forecasting.digests import Digest
from jaxmort.forecasting.expectancy import KINDS, LifeExpectancy, chosen_rows
from jaxmort.forecasting.fitted import BROKEN, DRAWS, future_rates
from jaxmort.forecasting.paths import mix
from jaxmort.forecasting.result import Forecast
from jaxmort.forecasting.summaries import tabulated
from jaxmort.forecasting.synopsis import Statistics, Synopsis


class SummarisedForecast(Forecast):
    """That of `jaxmort.forecast` with its default options, from one member's synopsis at the quantiles `levels`."""

    def __init__(self, fit: Fit, seed: int, synopsis: Synopsis, levels: tuple[float, ...], to: int | None) -> None:
        if np.isnan(synopsis.ahead.table[0]).any():
            raise UnusableDrawsError(f"Some paths hold rates that are not numbers. {BROKEN}")
        # The fields are frozen, and `rates` must stay unset until it is asked for.
        vars(self).update(
            data=fit.data,
            seed=seed,
            uncertainty="both",
            jump_off="fitted",
            source=None,
            assumptions={},
            to=to,
            _paths=mix(fit, DRAWS, seed, uncertainty="both", jump_off="fitted"),
            _fit=fit,
            _raised=[],
            _synopsis=synopsis,
            _levels=levels,
        )

    _synopsis: Synopsis
    _levels: tuple[float, ...]

    @property
    def years(self) -> Int[np.ndarray, " year"]:
        return self.data.years[-1] + self.data.period * np.arange(1, self._synopsis.ahead.table.shape[1] + 1)

    @cached_property
    def rates(self) -> xr.DataArray:  # type: ignore[override]
        return future_rates(self._paths, self.years)

    def life_expectancy(self, *arguments: Any, **options: Any) -> LifeExpectancy:
        if arguments or options:
            return super().life_expectancy(*arguments, **options)
        rows = chosen_rows(groups_of(self.data), None)
        return self._labelled_expectancy(np.asarray(self._synopsis.expectancies, float), rows, set(KINDS))

    def _digest(self, levels: tuple[float, ...]) -> Digest:
        if levels != self._levels:
            return super()._digest(levels)
        return self._tabulated(self._synopsis.ahead, self.years)

    def _fitted_digest(self, fit: Mixture | None, levels: tuple[float, ...]) -> Digest:
        if levels != self._levels:
            return super()._fitted_digest(fit, levels)
        return self._tabulated(self._synopsis.past, self.data.years)

    def _tabulated(self, found: Statistics, years: Int[np.ndarray, " year"]) -> Digest:
        rows = np.asarray(found.table, float).reshape(len(found.table), -1)
        return Digest(tabulated({"year": years, "age": self.data.ages}, self._levels, rows), np.asarray(found.ends))
