"""One model in a backtest: how it is fitted to a split, forecast, and scored."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmort.backtesting.baseline import BASELINES, OF_THE_SUM, baseline_of_the_sum
from jaxmort.backtesting.splits import Split, score_outcomes
from jaxmort.data.groups import as_group, first_that_suits, label
from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.fitting.joint_result import parts_of
from jaxmort.fitting.processes import Fitter
from jaxmort.fitting.setup import Order
from jaxmort.forecasting.forecast import forecast
from jaxmort.models import presets
from jaxmort.models.model import Model
from jaxmort.models.user_code import why_no_forecast
from jaxmort.samplers import schemes
from jaxmort.samplers.sampler import FIRST_DRAWS

Candidate = str | Model | Callable[[Population], Model]
Key = tuple[str, str]
"""A population and a sex."""
Unit = dict[Key, Split]
"""What is fitted together: one split, or for a joint model all those of an origin."""


class Prediction(NamedTuple):
    """A unit's forecast. Each member's `deaths` on the exposures that followed are drawn only when they are read."""

    deaths: Iterable[Float[np.ndarray, "draw age year"]]
    converged: bool
    min_ess_bulk: float = np.nan
    max_rhat: float = np.nan


class Scored(NamedTuple):
    """The scores of each member of a unit, and its fit's entries in `Backtest.fits`. One that failed has no scores."""

    scores: dict[Key, pd.DataFrame]
    status: str
    min_ess_bulk: float
    max_rhat: float
    seconds: float
    message: str = ""


@dataclass(frozen=True)
class Method:
    """A model, and how it is fitted and forecast."""

    candidate: Candidate
    settings: Mapping[str, Any] | None
    sampler: str
    chains: int
    draws: int | None
    paths: int
    jump_off: str

    @property
    def is_baseline(self) -> bool:
        return isinstance(self.candidate, str) and self.candidate in (*BASELINES, OF_THE_SUM)

    def fits_together(self, splits: list[tuple[Key, Split]]) -> bool:
        """A model that suits none of the data, or cannot be forecast, is refused here, before anything is fitted."""
        if self.is_baseline:
            return bool(self.candidate == OF_THE_SUM)
        return bool(first_that_suits(self._is_joint, [cut.past for _, cut in splits]))

    def units(self, splits: list[tuple[Key, Split]]) -> list[Unit]:
        """What each fit takes: one split, or all those of an origin."""
        if not self.fits_together(splits):
            return [{key: cut} for key, cut in splits]
        origins = sorted({cut.origin for _, cut in splits})
        return [{key: cut for key, cut in splits if cut.origin == origin} for origin in origins]

    def order(self, unit: Unit, seed: int) -> Order:
        """The fit. It may stop at half the usual draws, if four chains of those cover the paths."""
        pasts = {label(*key): cut.past for key, cut in unit.items()}
        first = next(iter(pasts.values()))
        model = self._model_for(first)
        group = as_group(pasts if presets.example(model, first, self.settings).shared else first)
        enough = FIRST_DRAWS // 2 if self.paths <= 2 * FIRST_DRAWS else FIRST_DRAWS
        return Order(
            group, model, self.sampler, seed, self.settings, self.chains, self.draws, padded=True, enough=enough
        )

    def predict(self, unit: Unit, seed: int, fitter: Fitter) -> tuple[Any, Any]:
        """The fit and its forecast. Of the future, only its length is used."""
        fitted = fitter(self.order(unit, seed))
        horizon = max(len(cut.future.years) * cut.past.period for cut in unit.values())
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return fitted, forecast(fitted, horizon, seed, draws=self.paths, jump_off=self.jump_off)

    def run(self, unit: Unit, seed: int, fitter: Fitter) -> Callable[[], Scored]:
        """Fit and forecast. Returns what scores the forecast: that is all NumPy, so any thread may call it."""
        start = time.perf_counter()
        rng = np.random.default_rng(seed)
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                prediction = self._prediction(rng, unit, seed, fitter)
        except (ValueError, ArithmeticError) as error:
            return partial(_failed, error, time.perf_counter() - start)
        return partial(_scored, rng, unit, prediction, time.perf_counter() - start)

    def _model_for(self, past: Population) -> str | Model:
        """Any empirical constants are taken from these years alone."""
        return self.candidate if isinstance(self.candidate, str | Model) else presets.preset(self.candidate, past)

    def _is_joint(self, past: Population) -> bool:
        model = presets.example(self._model_for(past), past, self.settings)
        schemes.choose(self.sampler, model)
        reason = why_no_forecast(model, past)
        if reason:
            raise InputError(f"{model.name} cannot be backtested. {reason}")
        return bool(model.shared)

    def _prediction(self, rng: np.random.Generator, unit: Unit, seed: int, fitter: Fitter) -> Prediction:
        cuts = list(unit.values())
        if self.candidate == OF_THE_SUM:
            return Prediction(*baseline_of_the_sum(rng, cuts, self.paths))
        if self.is_baseline:
            rates, converged = BASELINES[str(self.candidate)](rng, cuts[0].past, len(cuts[0].future.years), self.paths)
            return Prediction((rng.poisson(rates * cut.exposures.values).astype(float) for cut in cuts), converged)
        fitted, futures = self.predict(unit, seed, fitter)
        members = zip(cuts, parts_of(futures).values(), strict=True)
        deaths = (future.deaths(cut.exposures).values.astype(float) for cut, future in members)
        return Prediction(deaths, fitted.converged, fitted.verdict.min_ess_bulk, fitted.verdict.max_rhat)


def _scored(rng: np.random.Generator, unit: Unit, prediction: Prediction, seconds_so_far: float) -> Scored:
    start = time.perf_counter() - seconds_so_far
    scores = {}
    try:
        for (key, cut), deaths in zip(unit.items(), prediction.deaths, strict=True):
            scores[key] = score_outcomes(rng, deaths, cut)
    except (ValueError, ArithmeticError) as error:
        return _failed(error, time.perf_counter() - start)
    status = "converged" if prediction.converged else "not-converged"
    return Scored(scores, status, prediction.min_ess_bulk, prediction.max_rhat, time.perf_counter() - start)


def _failed(error: Exception, seconds: float) -> Scored:
    message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return Scored({}, "failed", np.nan, np.nan, seconds, message)
