"""How far one more year of deaths can move a value (Richards, Currie and Ritchie 2014).

To refit after next year's deaths y, and to revalue, is to take E[value | data, y]. The paths of a forecast are draws
of the value and of y together, so that expectation needs no refit: it is a regression across the paths. Log deaths are
a signal plus noise that is independent between cells, and the value is close to linear in the log rates. So the
regression is the linear Bayes update, Cov(value, signal) Var(y)^-1 (y - E y).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import linalg

from jaxmort.data.effective import with_counts
from jaxmort.data.limits import within
from jaxmort.errors import InputError
from jaxmort.fitting.joint_result import parts_of
from jaxmort.forecasting.arguments import whole
from jaxmort.forecasting.fitted import collect
from jaxmort.forecasting.forecast import forecast
from jaxmort.forecasting.result import Forecast
from jaxmort.valuation.annuity import Interest
from jaxmort.valuation.members import read_members
from jaxmort.valuation.portfolio import INDEPENDENT, Portfolio, by_label, check_terms

Cells = Float[np.ndarray, "draw cell"]

LEVEL = 0.995
SCENARIOS = 10_000
FEWEST = 1000
MOST_CELLS = 4500
_SECTIONS = 40
# The jackknife of a single quantile would rest on two or three draws, so it takes the mean of its neighbours.
_NEAR_LEVEL = LEVEL + np.linspace(-0.0015, 0.0015, 31)
# Deaths enter as log(deaths + this): by their logarithm if many, and by their number, the Poisson score, if few.
_FEW_DEATHS = 20.0


def one_year_risk(
    fit: Any,
    members: Any,
    interest: Interest = 0.03,
    *,
    timing: str = "immediate",
    frequency: int = 1,
    draws: int = SCENARIOS,
    seed: int = 0,
    **options: Any,
) -> xr.DataArray:
    """Today's value of a table of members, as it would be reassessed after one more year of simulated deaths.

    The deaths are those of the fitted populations, on their last exposures.

    Args:
        fit: A fit, an average or a joint fit; or a mapping from labels to separate fits, which are then independent.
        members: A file or a DataFrame, as for `value`.
        interest: An annual effective rate, or spot rates as for `annuity`.
        timing: "immediate" or "due".
        frequency: The payments in a year: 12 for monthly.
        draws: The number of scenarios, at least 1000.
        seed: One seed gives one result.
        **options: Keywords of `forecast`, such as `jump_off` and `long_term_rate`.

    Returns:
        The reassessed value in each scenario. Its `attrs` hold today's `value`, which is their mean; their 99.5%
        `quantile`, and the `capital` by which it exceeds the value; and the same over the whole future, as
        `run_off_quantile` and `run_off_capital`. Each has its Monte Carlo standard error, as in `capital_se`.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter")
        >>> risk = jm.one_year_risk(fit, {"age": [65, 72.5], "amount": [9000, 4000]}, interest=0.03)
        >>> 0 < risk.attrs["capital"] < risk.attrs["run_off_capital"]
        True
    """
    check_terms(interest, timing, frequency)
    members = read_members(members)
    options = options | {"horizon": 1, "draws": whole(draws, "The number of scenarios", FEWEST)}
    if isinstance(fit, Mapping) and not hasattr(fit, "parts"):
        futures = by_label({label: forecast(each, seed=seed, **options) for label, each in fit.items()})
    else:
        futures = parts_of(forecast(fit, seed=seed, **options))
    populations = list((getattr(futures, "data", None) or {k: each.data for k, each in futures.items()}).values())
    within(sum(len(data.ages) for data in populations), MOST_CELLS, "The number of populations x ages", "Fit fewer.")
    period = max(data.period for data in populations)
    if period > 1:
        raise InputError(f"The data come in periods of {period} years, so one year brings no news. Fit yearly data.")
    portfolio = Portfolio(futures, members, interest, timing=timing, frequency=frequency)
    news = (np.hstack(each) for each in zip(*map(_next_year, futures.values()), strict=True))
    soon = portfolio.cash_flows.values[:, :2].sum(axis=1)
    reassessed, figures = _reassess(portfolio.value.values, soon, *news)
    if portfolio.independent:
        figures |= {"warnings": [INDEPENDENT]}
    return portfolio.labelled(reassessed, "reassessed_value").assign_attrs(level=LEVEL, **figures)


def _next_year(future: Forecast) -> tuple[Cells, Cells, Cells]:
    """Next year's log deaths: as the trend has them, with overdispersion too, and as they are counted."""
    data = future.data
    known = len(future.data.years)
    seen = data.observed.any(axis=1)
    last = known - 1 - data.observed[:, ::-1].argmax(axis=1)
    exposures = with_counts(data).exposures[np.arange(len(last)), last]
    exposures = np.where(seen, exposures, 0.0)[:, None]
    trend = collect(future._paths, 1, lambda bundle: bundle.rates(known, known + 1, overdispersed=False))
    stages = trend * exposures, future.rates.values * exposures, future.deaths(exposures).values
    logs = [np.log(deaths[:, seen, 0] + _FEW_DEATHS) for deaths in stages]
    return logs[0] - logs[0].mean(axis=0), logs[1] - logs[1].mean(axis=0), logs[2] - logs[2].mean(axis=0)


def _reassess(
    values: Float[np.ndarray, " draw"], soon: Float[np.ndarray, " draw"], trend: Cells, actual: Cells, counted: Cells
) -> tuple[Float[np.ndarray, " draw"], dict[str, Any]]:
    """The update, and its figures with errors by a jackknife over sections of the draws.

    Overdispersion says nothing of later years, but does decide who lives through this one. It reaches the value only
    through the payments that fall `soon`, which measure it with far less noise.
    """
    count = len(values)
    passing = actual - trend
    signal = trend.T @ trend / count
    factor = linalg.cho_factor(signal + np.diag(np.mean((counted - trend) ** 2, axis=0) + 1e-12))
    direct = passing.T @ (soon - soon.mean()) / count
    through = passing @ (direct / (passing.var(axis=0) + 1e-12))
    scale = through @ (soon - soon.mean()) / count
    carriers = trend + np.outer(through / scale if scale > 0 else 0 * through, direct)
    # The covariance is estimated, and its errors add this many times the variance of a mean to that of the update.
    freedom = np.trace(linalg.cho_solve(factor, carriers.T @ carriers / count))

    def figures(kept: np.ndarray, levels: Any) -> tuple[np.ndarray, list[float]]:
        own = values[kept]
        mean = own.mean()
        update = (counted @ linalg.cho_solve(factor, np.where(kept, values - mean, 0) @ carriers / len(own)))[kept]
        update -= update.mean()
        excess = freedom * (own.var() - update.var()) / len(own)
        update *= np.sqrt(max(1 - excess / update.var(), 0)) if update.any() else 0
        near = np.quantile(update, levels).mean()
        far = np.quantile(own, levels).mean() - mean
        return mean + update, [mean, mean + near, near, mean + far, far]

    sections = np.arange(count) * _SECTIONS // count
    reassessed, found = figures(sections >= 0, LEVEL)
    errors = np.std([figures(sections != left, _NEAR_LEVEL)[1] for left in range(_SECTIONS)], axis=0) * np.sqrt(
        _SECTIONS - 1
    )
    names = "value", "quantile", "capital", "run_off_quantile", "run_off_capital"
    record = {name + end: float(x[at]) for at, name in enumerate(names) for end, x in (("", found), ("_se", errors))}
    return reassessed, record
