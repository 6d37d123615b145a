"""How far one more year of deaths can move a value (Richards, Currie and Ritchie 2014).

To refit after next year's deaths y, and to revalue, is to take E[value | data, y]. The paths of a forecast are draws
of the value and of y together, so that expectation needs no refit: it is a regression across the paths. Log deaths are
a signal plus noise that is independent between cells, and the value is close to linear in the log rates. So the
regression is the linear Bayes update, Cov(value, signal) Var(y)^-1 (y - E y).
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import linalg

from jaxmort.data.effective import with_counts
from jaxmort.data.limits import within
from jaxmort.data.reading import Readable
from jaxmort.errors import InputError
from jaxmort.fitting.joint_result import JointFit, parts_of
from jaxmort.fitting.result import Mixture
from jaxmort.forecasting.arguments import whole_number
from jaxmort.forecasting.fitted import collect
from jaxmort.forecasting.forecast import forecast
from jaxmort.forecasting.result import Forecast
from jaxmort.valuation.interest import Interest
from jaxmort.valuation.members import Members, read_members
from jaxmort.valuation.portfolio import INDEPENDENT, Portfolio, by_label, check_terms

Cells = Float[np.ndarray, "draw cell"]

LEVEL = 0.995
"""That of Solvency II."""
SCENARIOS = 10_000
"""The default, at which the capital's Monte Carlo error is about 4%."""
FEWEST_SCENARIOS = 1000
"""With these, five lie beyond the `LEVEL`."""
MOST_CELLS = 4500
"""Populations times ages. The update factorises a matrix with as many rows."""
FIGURES = ("value", "quantile", "capital", "run_off_quantile", "run_off_capital")
_SECTIONS = 40
"""The jackknife leaves out each of so many sections of the draws. Each costs one more update."""
_NEAR_LEVEL = LEVEL + np.linspace(-0.0015, 0.0015, 31)
"""The jackknife of a single quantile would rest on two or three draws, so it takes the mean of its neighbours."""
_FEW_DEATHS = 20.0
"""Deaths enter as log(deaths + this): by their logarithm if many, and by their number, the Poisson score, if few."""
_RIDGE = 1e-12
"""Added to the variance of each cell, which may be 0."""


class NextYear(NamedTuple):
    """Next year's log deaths in each draw, less their means over the draws.

    Attributes:
        trend: Those that are expected at the rates without overdispersion: the signal.
        overdispersed: Those that are expected at the rates with it.
        counted: Those that are observed, with the noise of counting too.
    """

    trend: Cells
    overdispersed: Cells
    counted: Cells


def one_year_risk(
    fit: Mixture | JointFit | Mapping[str, Mixture | JointFit],
    members: "Readable | Members",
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
    options = options | {"horizon": 1, "draws": whole_number(draws, "The number of scenarios", FEWEST_SCENARIOS)}
    if isinstance(fit, Mapping):
        futures = by_label({label: forecast(each, seed=seed, **options) for label, each in fit.items()})
    else:
        futures = parts_of(forecast(fit, seed=seed, **options))
    # A large group simulates a member's forecast whenever that is asked for, but has its data at hand.
    data_by_label = getattr(futures, "data", None) or {label: each.data for label, each in futures.items()}
    populations = list(data_by_label.values())
    within(sum(len(data.ages) for data in populations), MOST_CELLS, "The number of populations x ages", "Fit fewer.")
    period = max(data.period for data in populations)
    if period > 1:
        raise InputError(f"The data come in periods of {period} years, so one year brings no news. Fit yearly data.")
    portfolio = Portfolio(futures, members, interest, timing=timing, frequency=frequency)
    by_population = [_next_year(future) for future in futures.values()]
    next_year = NextYear(*(np.hstack(cells) for cells in zip(*by_population, strict=True)))
    paid_soon = portfolio.cash_flows.values[:, :2].sum(axis=1)
    reassessed, figures = _reassess(portfolio.value.values, paid_soon, next_year)
    if portfolio.independent:
        figures |= {"warnings": [INDEPENDENT]}
    return portfolio.labelled(reassessed, "reassessed_value").assign_attrs(level=LEVEL, **figures)


def _next_year(future: Forecast) -> NextYear:
    """At each age that has data, on its last observed exposure."""
    data = future.data
    n_fitted = len(data.years)
    seen = data.observed.any(axis=1)
    last_observed = n_fitted - 1 - data.observed[:, ::-1].argmax(axis=1)
    exposures = with_counts(data).exposures[np.arange(len(data.ages)), last_observed]
    exposures = np.where(seen, exposures, 0.0)[:, None]

    def centred_logs(deaths: Float[np.ndarray, "draw age 1"]) -> Cells:
        logs = np.log(deaths[:, seen, 0] + _FEW_DEATHS)
        return logs - logs.mean(axis=0)

    trend = collect(future._paths, 1, lambda bundle: bundle.rates(n_fitted, n_fitted + 1, overdispersed=False))
    return NextYear(
        trend=centred_logs(trend * exposures),
        overdispersed=centred_logs(future.rates.values * exposures),
        counted=centred_logs(future.deaths(exposures).values),
    )


def _reassess(
    values: Float[np.ndarray, " draw"], paid_soon: Float[np.ndarray, " draw"], next_year: NextYear
) -> tuple[Float[np.ndarray, " draw"], dict[str, Any]]:
    """The reassessed values, and the `FIGURES` with their standard errors by a jackknife over sections of the draws."""
    n = len(values)
    signal_covariance = next_year.trend.T @ next_year.trend / n
    noise_variances = np.mean((next_year.counted - next_year.trend) ** 2, axis=0) + _RIDGE
    y_covariance = linalg.cho_factor(signal_covariance + np.diag(noise_variances))
    proxy = _proxy_of_deaths(paid_soon, next_year)
    degrees_of_freedom = np.trace(linalg.cho_solve(y_covariance, proxy.T @ proxy / n))

    def update_from(used: np.ndarray, levels: float | np.ndarray) -> tuple[np.ndarray, list[float]]:
        """The reassessed values and the `FIGURES`, from some of the draws."""
        run_off = values[used]
        mean = run_off.mean()
        covariance_with_y = np.where(used, values - mean, 0) @ proxy / len(run_off)
        update = (next_year.counted @ linalg.cho_solve(y_covariance, covariance_with_y))[used]
        update -= update.mean()
        if update.any():
            # As in any regression, the errors of the coefficients inflate the variance of the fitted values.
            inflation = degrees_of_freedom * (run_off.var() - update.var()) / len(run_off)
            update *= np.sqrt(max(1 - inflation / update.var(), 0))
        capital = np.quantile(update, levels).mean()
        run_off_capital = np.quantile(run_off, levels).mean() - mean
        return mean + update, [mean, mean + capital, capital, mean + run_off_capital, run_off_capital]

    reassessed, estimates = update_from(np.ones(n, bool), LEVEL)
    section = np.arange(n) * _SECTIONS // n
    jackknife = [update_from(section != left_out, _NEAR_LEVEL)[1] for left_out in range(_SECTIONS)]
    errors = np.std(jackknife, axis=0) * np.sqrt(_SECTIONS - 1)
    figures = {}
    for name, estimate, error in zip(FIGURES, estimates, errors, strict=True):
        figures[name] = float(estimate)
        figures[f"{name}_se"] = float(error)
    return reassessed, figures


def _proxy_of_deaths(paid_soon: Float[np.ndarray, " draw"], next_year: NextYear) -> Cells:
    """Draws that have the same covariance with the value as y has, but measure it with far less noise.

    The noise of counting is independent of the value. Overdispersion e says nothing of later years, but does decide who
    lives through this one, and so reaches the value only through the payments p that fall soon. With u the linear
    prediction of p from e, `Cov(value, e) = Cov(p, e) Cov(value, u) / Cov(p, u)`.
    """
    n = len(paid_soon)
    p = paid_soon - paid_soon.mean()
    e = next_year.overdispersed - next_year.trend
    p_with_e = e.T @ p / n
    u = e @ (p_with_e / (e.var(axis=0) + _RIDGE))
    p_with_u = u @ p / n
    if p_with_u > 0:
        return next_year.trend + np.outer(u / p_with_u, p_with_e)
    return next_year.trend
