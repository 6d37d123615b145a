"""Leave-future-out validation (Barigou, Goffard, Loisel and Salhi 2023), by the joint density of each held-out year.

The last years are held out, and each is predicted from the years before them all. A year's many cells pin its index
down far more tightly than any forecast does, so the mean of their likelihood over simulated paths would be the work of
one path. The density is instead a ratio of two evidences,

    p(y[t] | past) = p(past, y[t]) / p(past),

each from a refit in which the other held-out years are missing, and by bridge sampling. All refits have one shape.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmort.comparison.evidence.estimate import Evidence, evidence
from jaxmort.comparison.weights import Weights, stacking
from jaxmort.data.population import Population
from jaxmort.data.ranges import runs
from jaxmort.errors import ConvergenceWarning, DataWarning, InputError
from jaxmort.fitting.processes import Fitter, in_bulk
from jaxmort.fitting.result import Fit
from jaxmort.fitting.setup import Order
from jaxmort.forecasting.arguments import whole_number
from jaxmort.models.model import Model
from jaxmort.models.propriety import is_empirical, require_proper
from jaxmort.runtime.progress import Progress, showing
from jaxmort.samplers.sampler import FIRST_DRAWS

HORIZON = 10
FEWEST_PERIODS = 3
Years = Int[np.ndarray, " year"]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """How well some models predict the last `horizon` years from the years up to `origin`.

    `log_densities` has a row for each year that was scored and a column for each model, and `errors` their Monte Carlo
    standard errors.
    """

    horizon: int
    origin: int
    log_densities: pd.DataFrame
    errors: pd.DataFrame
    cautions: tuple[str, ...]

    @property
    def weights(self) -> Weights:
        """Those of the mixture that predicts these years best."""
        return stacking(self.log_densities.to_numpy().T)


def usual_horizon(data: Population) -> int:
    """Ten years, or a third of shorter data."""
    return data.period * max(min(HORIZON // data.period, int(data.observed.any(axis=0).sum()) // 3), 1)


def held_out_years(fits: Mapping[str, Fit], horizon: int | None) -> tuple[Years, Years]:
    """The periods that are held out, and those of them that are scored. What cannot be validated is refused here.

    A model that marks a year as a crisis knows of it by hindsight, so such a year is scored for none.
    """
    for name, fit in fits.items():
        if fit.model.shared:
            raise InputError(f"{name} is a model of a group, so its years cannot be held out here. Use a backtest.")
        require_proper(fit.model, ", or by a backtest")
    data = next(iter(fits.values())).data
    seen = data.years[data.observed.any(axis=0)]
    count = math.ceil(whole_number(usual_horizon(data) if horizon is None else horizon, "The horizon", 1) / data.period)
    held = seen[seen > seen[-1] - count * data.period]
    if len(seen) - len(held) < FEWEST_PERIODS:
        raise InputError(
            f"Holding out {count * data.period} years of {data!r} leaves fewer than {FEWEST_PERIODS} to fit. Give a "
            "shorter horizon, or fit more years."
        )
    is_crisis = np.zeros(len(data.years), bool)
    for prior in (prior for fit in fits.values() for axis, prior in fit.model.effects if axis == "year"):
        is_crisis |= np.asarray(prior.passing_shocks()) > 0
    scored = np.setdiff1d(held, data.years[is_crisis])
    if not len(scored):
        raise InputError(f"The held-out years, {runs(held, data.period)}, are all crises. Give a longer horizon.")
    return held, scored


def leave_future_out(
    fits: Mapping[str, Fit], horizon: int | None, seed: int, progress: bool | Progress = False
) -> HeldOut:
    """Refit each model without its last years, and score each of those."""
    held, scored = held_out_years(fits, horizon)
    data = next(iter(fits.values())).data
    log_densities = pd.DataFrame(index=pd.Index(scored, name="year"))
    errors = log_densities.copy()
    cautions = []
    with showing(progress) as show:
        for done, (name, fit) in enumerate(fits.items()):
            show("Refitting without the last years", done, len(fits))
            likelihood, cells = fit.model.likelihood.cell_by_cell(fit.data)
            hidden = [held, *(held[held != year] for year in scored)]
            tables = [cells.excluding(years.tolist()) for years in hidden]
            past, *joint = _evidences(name, fit.model.replace(likelihood=likelihood), tables, seed)
            log_densities[name] = [each.log_evidence - past.log_evidence for each in joint]
            errors[name] = [math.hypot(each.standard_error, past.standard_error) for each in joint]
    if len(scored) < len(held):
        crises = runs(np.setdiff1d(held, scored), data.period)
        cautions.append(f"The crisis of {crises} is held out but not scored, since a model knows of it by hindsight.")
    empirical = [name for name, fit in fits.items() if is_empirical(fit.model)]
    if empirical:
        cautions.append(f"The priors of {', '.join(empirical)} took constants from all years, also the held-out ones.")
    if data.covariates:
        cautions.append("The covariates of the held-out years are taken as known, which flatters a model of them.")
    span = int(held[-1] + data.period - held[0])
    return HeldOut(span, int(held[0]) - 1, log_densities, errors, tuple(cautions))


def _evidences(name: str, model: Model, tables: list[Population], seed: int) -> list[Evidence]:
    """The evidence of each table under one model. They are sampled as one batch."""
    orders = [Order({"": data}, model, seed=seed, enough=FIRST_DRAWS // 2) for data in tables]
    with warnings.catch_warnings():
        for category in (ConvergenceWarning, DataWarning):
            warnings.simplefilter("ignore", category)
        return list(in_bulk(partial(_evidence, name), lambda _, order: order, None, orders, 1))


def _evidence(name: str, _: None, order: Order, fitter: Fitter) -> Evidence:
    refit = fitter(order)
    found = evidence(refit, seed=order.seed) if refit.converged else None
    if found is None or not found.reliable:
        cause = "did not converge" if found is None else f"has no reliable evidence ({' '.join(found.problems)})"
        raise InputError(
            f"A fit of {name} without the held-out years {cause}. Give a shorter horizon, or compare the forecasts by "
            "a backtest."
        )
    return found
