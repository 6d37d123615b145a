"""What the assumptions of a forecast add to its log rates.

An adjustment adds one amount for each age and year to all paths, so their spread stays. The paths keep it as a rule for
any number of periods, and not only as its result, because cohorts are followed past the horizon.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmort.errors import DataWarning
from jaxmort.forecasting.assumptions import Stated, StatedByAge, at_fitted_ages, taper_of
from jaxmort.forecasting.paths import Paths
from jaxmort.models.crises import final_crisis
from jaxmort.models.long_run import without_long_run
from jaxmort.models.model import Model
from jaxmort.priors.prior import Prior

LogFactors = Float[np.ndarray, "age step"]
Adjustment = Callable[[int], LogFactors]
"""From a number of future periods to what is added to their log rates."""


def adjustments_for(members: tuple[Paths, ...], stated: Stated) -> list[list[Adjustment]]:
    """Those of a long-term rate, a stress and a fading excess, for the paths of each fit of an average."""
    common: list[Adjustment] = []
    if "long_term_rate" in stated:
        common.append(cache(partial(_convergence, members, stated["long_term_rate"], stated["convergence"])))
    if "scale" in stated:
        log_scale = np.log(at_fitted_ages(stated["scale"], members[0].data))
        common.append(lambda steps: log_scale.repeat(steps, axis=1))
    if "excess_half_life" not in stated:
        return [common for _ in members]
    return [[*common, _fading_excess(paths, stated)] for paths in members]


def adjust(
    members: tuple[Paths, ...], rates: xr.DataArray, adjustments: list[list[Adjustment]]
) -> tuple[tuple[Paths, ...], xr.DataArray]:
    """The paths of each fit, and a copy of the future rates of all, under further adjustments for each fit."""
    rates = rates.copy()
    adjusted = []
    for paths, added in zip(members, adjustments, strict=True):
        log_factors = sum(adjustment(rates.sizes["year"]) for adjustment in added)
        rates.values[paths.positions] *= np.exp(log_factors)
        adjusted.append(replace(paths, adjustments=(*paths.adjustments, *added)))
    return tuple(adjusted), rates


def _convergence(members: tuple[Paths, ...], rate: StatedByAge, years: StatedByAge, steps: int) -> LogFactors:
    """Move the mean change in the log rate from the model's to that of the long-term rate.

    With s the share of the convergence `years` that has passed, at most 1, a period's mean change becomes

        (1 - w) model + w target,      w = 3 s^2 - 2 s^3,      target = period * log(1 - rate)

    The model's change keeps its weight until then, so a cohort effect moves on with its cohort as it fades.
    """
    data = members[0].data
    changes = np.diff(_mean_future_log_rates(members, max(steps, 2)))
    # The first step also sheds the last year's shock, which is no improvement. So it takes the second's change.
    model = np.column_stack([changes[:, 0], changes])[:, :steps]

    taper = 1 if isinstance(rate, dict) else taper_of(data)
    target = data.period * np.log1p(-taper * at_fitted_ages(rate, data))

    elapsed = data.period * (np.arange(steps) + 0.5) + 0.5
    s = elapsed / np.maximum(at_fitted_ages(years, data), elapsed)
    w = s**2 * (3 - 2 * s)
    return np.cumsum(w * (target - model), axis=1)


def _mean_future_log_rates(members: tuple[Paths, ...], steps: int) -> Float[np.ndarray, "age step"]:
    """Over all paths, without overdispersion."""
    data = members[0].data
    n_fitted = len(data.years)
    total = np.zeros((len(data.ages), steps))
    for paths in members:
        for bundle in paths.bundles(steps):
            rates = bundle.rates(n_fitted, n_fitted + steps, overdispersed=False)
            total += np.log(rates).sum(axis=0, dtype=float)
    return total / sum(len(paths.positions) for paths in members)


def _fading_excess(paths: Paths, stated: Stated) -> Adjustment:
    """Let the last year's excess halve at the stated pace, in place of whatever the model does with it.

    After t years, it adds `excess * 2^(-t / half-life)`, and takes away what the model has left of its fitted excess.
    """
    data = paths.data
    fitted_excess = _fitted_excess(paths)
    excess = fitted_excess
    if "excess" in stated:
        excess = np.log1p(at_fitted_ages(stated["excess"], data))
    elif not excess.any():
        warnings.warn(
            f"The fit shows no crisis in {data.years[-1]}, its last year, so there is no excess to fade. If that year "
            "was left out, or you assume an excess, give its size with --excess.",
            DataWarning,
            stacklevel=4,
        )
    halvings_a_period = data.period / at_fitted_ages(stated["excess_half_life"], data)
    trend = _trend_in_crisis(paths.model)

    def adjustment(steps: int) -> LogFactors:
        periods = np.arange(1, steps + 1)
        left_by_model = 1.0 if trend is None else trend.excess_left(data.period * periods)
        return excess * 0.5 ** (halvings_a_period * periods) - fitted_excess * left_by_model

    return adjustment


def _trend_in_crisis(model: Model) -> Prior | None:
    """The period index that treats the last year as a passing crisis, if one does."""
    for axis, prior in model.effects:
        if axis == "year" and np.ravel(prior.passing_shocks())[-1]:
            return prior
    return None


def _fitted_excess(paths: Paths) -> Float[np.ndarray, "age 1"]:
    """How far the last year's log rates stand above the path that they would have had without a crisis.

    That path is a line with the forecast's slope through a calm year. If the model knows of the crisis, this is the
    first year of its forecast, in which the crisis is over. Otherwise it is the last year before the crisis.
    """
    data = paths.data
    n_fitted = len(data.years)
    last = n_fitted - 1
    no_excess = np.zeros((len(data.ages), 1))
    if _trend_in_crisis(paths.model) is not None:
        if not data.observed[:, last].any():
            return no_excess
        calm = n_fitted
    else:
        crisis = final_crisis(data)
        if not crisis.any():
            return no_excess
        calm = int(crisis.argmax()) - 1

    log_rates = _expected_log_rates(paths, steps=2)
    slope = np.diff(log_rates[:, n_fitted:])
    return log_rates[:, [last]] - log_rates[:, [calm]] - (last - calm) * slope


def _expected_log_rates(paths: Paths, steps: int) -> Float[np.ndarray, "age year"]:
    """The mean in the fitted years and a few more, without shocks, the long run or cohort effects.

    Cohorts pass through an age, and would be taken for part of its excess.
    """
    n_years = len(paths.data.years) + steps
    cohort_effects = [prior.name for axis, prior in paths.model.effects if axis == "cohort"]
    expected = replace(paths, model=without_long_run(paths.model), shocks=False, anchor=None, memory={})
    mean = np.zeros((len(paths.data.ages), n_years))
    for bundle in expected.bundles(steps):
        zeros = {name: 0 * bundle.draws[name] for name in cohort_effects}
        rates = replace(bundle, draws=bundle.draws | zeros).rates(0, n_years, overdispersed=False)
        mean += np.log(rates).sum(axis=0) / len(paths.positions)
    return mean
