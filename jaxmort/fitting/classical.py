"""The method of Lee and Carter (1992) with its original intervals, as Pedroza (2006, section 3) states it.

    log m[x, t] = alpha[x] + beta[x] kappa[t]        kappa is a random walk with drift theta and scale sigma

With T years between the first data and the last, the log rate h years ahead is normal:

    mean = alpha + beta (last kappa + h theta)       sd = |beta| sigma sqrt(h + h^2 / T)
"""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr
from scipy import special

from jaxmort.data.limits import MAX_HORIZON, within
from jaxmort.data.population import Population
from jaxmort.errors import InputError, require_integer
from jaxmort.models.likelihoods.log_rates import usable


@dataclass(frozen=True, eq=False, repr=False)
class ClassicalLeeCarter:
    """`parameters` holds alpha, beta and kappa, and kappa's yearly drift and scale, under the names of a posterior."""

    data: Population
    parameters: xr.Dataset

    def forecast(self, horizon: int = 30, level: float = 0.95) -> xr.Dataset:
        """The `mean`, `sd`, `lower` and `upper` bound of the log rates. Only the index and its drift are uncertain.

        Args:
            horizon: Years after the data, rounded up to whole periods.
            level: The probability between the bounds.
        """
        require_integer("The horizon", horizon, 1)
        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise InputError(f"The level cannot be {level!r}. Give a probability such as 0.95.")
        within(horizon, MAX_HORIZON, "The horizon", "Forecast fewer years.")
        alpha = self.parameters["alpha"]
        beta = self.parameters["beta"]
        last_kappa = self.parameters["kappa"].values[-1]
        theta = self.parameters["kappa_drift"]
        sigma = self.parameters["kappa_scale"]
        years = self.data.years
        period = self.data.period
        ahead = period * np.arange(1, math.ceil(horizon / period) + 1)
        h = xr.DataArray(ahead, {"year": years[-1] + ahead})
        mean = alpha + beta * (last_kappa + h * theta)
        sd = abs(beta) * sigma * (h + h**2 / (years[-1] - years[0])) ** 0.5
        margin = special.ndtri((1 + level) / 2) * sd
        return xr.Dataset({"mean": mean, "sd": sd, "lower": mean - margin, "upper": mean + margin})

    def __repr__(self) -> str:
        return f"ClassicalLeeCarter({self.data!r}, drift {float(self.parameters['kappa_drift']):.4g})"


def classical_lee_carter(data: Population) -> ClassicalLeeCarter:
    """Lee-Carter by a singular value decomposition of the log rates, and a random walk with drift for the index.

    Args:
        data: A population with at least 3 years, and a rate above zero in every cell.

    Returns:
        The estimates as `parameters`, with a method `forecast` for log rates and their original intervals.

    Example:
        >>> classical = jm.classical_lee_carter(jm.synthetic(ages=(60, 89)))
        >>> list(classical.forecast(horizon=10))
        ['mean', 'sd', 'lower', 'upper']
    """
    if not isinstance(data, Population):
        raise InputError(f"The data must be a Population, not {type(data).__name__}. Pass them through jaxmort.read.")
    lacking = np.argwhere(~usable(data))
    if len(lacking):
        raise InputError(
            f"The classical method needs a log rate in every cell, but {len(lacking):,} are missing or have no deaths, "
            f"the first at age {data.ages[lacking[0, 0]]} in {data.years[lacking[0, 1]]}. Select other ages or years, "
            "widen --age-groups, or fit the model pedroza."
        )
    if len(data.years) < 3:
        raise InputError(f"A drift and its error need at least 3 years, not {len(data.years)}. Select more.")
    log_rates = np.log(data.rates)
    alpha = log_rates.mean(axis=1)
    left, singular, right = np.linalg.svd(log_rates - alpha[:, None], full_matrices=False)
    total = left[:, 0].sum()
    if abs(total) < 1e-8:
        raise InputError("The ages' changes cancel, so beta cannot be made to sum to 1. Select other ages.")
    beta = left[:, 0] / total
    kappa = total * singular[0] * right[0]
    steps = np.diff(kappa)
    parameters = {
        "alpha": ("age", alpha),
        "beta": ("age", beta),
        "kappa": ("year", kappa),
        "kappa_drift": steps.mean() / data.period,
        "kappa_scale": steps.std(ddof=1) / data.period**0.5,
    }
    return ClassicalLeeCarter(data, xr.Dataset(parameters, {"age": data.ages, "year": data.years}))
