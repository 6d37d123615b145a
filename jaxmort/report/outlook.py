"""The numbers behind the files and the charts of a forecast, each worked out once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from jaxmort.checking.misfit import fit_warnings, main_residuals, misfits
from jaxmort.errors import InputError, collecting
from jaxmort.forecasting.assumptions import KEYWORDS
from jaxmort.forecasting.digests import Digest
from jaxmort.forecasting.expectancy import LifeExpectancy
from jaxmort.forecasting.forecast import forecast
from jaxmort.forecasting.result import Forecast
from jaxmort.forecasting.summaries import QUANTILES

_OPTIONS = ("horizon", "to", "seed", "draws", "uncertainty", "jump_off", "source", *KEYWORDS)


@dataclass(frozen=True, eq=False)
class Outlook:
    """A forecast, with the fit that it came from if that is at hand. `levels` are the quantiles of its tables."""

    future: Forecast
    fit: Any = None
    levels: tuple[float, ...] = QUANTILES

    @cached_property
    def past(self) -> Digest:
        """The rates in the years of the data."""
        return self.future._fitted_digest(self.fit, self.levels)

    @cached_property
    def ahead(self) -> Digest:
        """The forecast's. Its table is that of `forecast.csv`."""
        return self.future._digest(self.levels)

    @cached_property
    def surface(self) -> pd.DataFrame:
        """Both tables."""
        return pd.concat([self.past.table, self.ahead.table], ignore_index=True)

    @cached_property
    def residuals(self) -> xr.Dataset | InputError:
        """Those of the member with most weight, or why there are none."""
        return main_residuals(self.fit)

    @cached_property
    def _life_tables(self) -> tuple[LifeExpectancy, list[str]]:
        with collecting() as raised:
            return self.future.life_expectancy(), raised

    @property
    def expectancy(self) -> LifeExpectancy:
        return self._life_tables[0]

    @cached_property
    def expectancies(self) -> pd.DataFrame:
        """The table of `life_expectancy.csv`."""
        return self.expectancy.summary(self.levels)

    @cached_property
    def misfits(self) -> list[str]:
        return misfits(self.fit, self.future.jump_off, self.past, self.residuals)

    @cached_property
    def warnings(self) -> list[str]:
        """The one list that every output shows: of the fit, its data, the forecast and its life tables."""
        of_forecast = [*self.future._raised, *self._life_tables[1]]
        return list(dict.fromkeys([*fit_warnings(self.fit), *self.misfits, *self.fit.data.warnings, *of_forecast]))

    @property
    def options(self) -> dict[str, Any]:
        """The entries of `run.json` from which `outlook_of` makes the same forecast again."""
        future = self.future
        options = {name: getattr(future, name) for name in ("seed", "uncertainty", "jump_off")}
        options |= {} if future.source is None else {"source": future.source}
        return {
            "horizon": len(future.years) * future.data.period,
            "last_data_year": int(future.years[0]) - 1,
            **({} if future.to is None else {"to": future.to}),
            "forecast": options | {"draws": future._count} | future.assumptions,
        }

    @property
    def record(self) -> dict[str, Any]:
        """Those, and what a reader of the results must know."""
        return self.options | {"life_table_closure": self.expectancy.closure, "warnings": self.warnings}


def outlook_of(fit: Any, horizon: int | None = None) -> Outlook:
    """Forecast a fit with the options of its saved results, if it has any."""
    return Outlook(forecast(fit, **saved_options(fit, horizon)), fit)


def saved_options(fit: Any, horizon: int | None = None, to: int | None = None) -> dict[str, Any]:
    """The keywords of `forecast` with which a fit's results were made, or with another end."""
    end = {"horizon": horizon, "to": to}
    if horizon is None and to is None:
        end = {"to": fit.run["to"]} if "to" in fit.run else {"horizon": fit.run.get("horizon")}
    saved = fit.run.get("forecast", {}) | end
    return {name: saved[name] for name in _OPTIONS if saved.get(name) is not None}
