"""A backtest of one origin, whose log rates are scored beside classical Lee-Carter's (Pedroza 2006, section 6)."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort.backtesting.scores import LEVEL
from jaxmort.backtesting.splits import Split, split
from jaxmort.data.population import Population
from jaxmort.errors import InputError


def last_years(data: Population, last_fitted: int) -> Split:
    """The split that holds out every period after the one that holds `last_fitted`."""
    if not data.years[0] <= last_fitted < data.years[-1]:
        raise InputError(
            f"--last-fitted cannot be {last_fitted}. Give a year from {data.years[0]} to {data.years[-1] - 1}."
        )
    later = data.years > last_fitted
    if not (data.rates[:, later] > 0).any():
        raise InputError(f"There are no deaths after {last_fitted} to score a forecast against. Lower --last-fitted.")
    return split(data, [int(data.years[later][0]) - 1], int(later.sum()) * data.period, None)[0]


def compared(name: str, rates: xr.DataArray, classical: xr.Dataset, cut: Split) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Both forecasts of each cell's log rate, and each method's mean squared error and coverage."""
    logs: Any = np.log(rates)
    observed = np.log(np.where(cut.future.rates > 0, cut.future.rates, np.nan))
    lower = logs.quantile((1 - LEVEL) / 2, "draw").drop_vars("quantile")
    upper = logs.quantile((1 + LEVEL) / 2, "draw").drop_vars("quantile")
    bayesian = xr.Dataset({"mean": logs.mean("draw"), "sd": logs.std("draw"), "lower": lower, "upper": upper})

    methods = {name: bayesian, "classical": classical}
    scored = np.isfinite(observed)
    scores = {
        method: {
            "mean_squared_error": float(np.mean((found["mean"].values - observed)[scored] ** 2)),
            "coverage": float(np.mean(((found["lower"] <= observed) & (observed <= found["upper"])).values[scored])),
        }
        for method, found in methods.items()
    }
    both = xr.concat(methods.values(), "method").assign_coords(method=list(methods))
    table = both.assign(observed=(("age", "year"), observed)).to_dataframe(["method", "year", "age"]).reset_index()
    return table, scores
