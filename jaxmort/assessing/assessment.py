"""Every check of a new model, beside a preset."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.assessing.calibration import Calibration, calibrate
from jaxmort.assessing.page import CAPTION, FILES, headline, verdict, write_assessment
from jaxmort.backtesting.backtest import backtest
from jaxmort.backtesting.result import Backtest
from jaxmort.backtesting.splits import DEFAULT_HORIZON, split, until
from jaxmort.checking.eligibility import require_proper
from jaxmort.checking.misfit import not_converged
from jaxmort.checking.prior_predictive import PriorDraws, prior_predictive
from jaxmort.comparison.compare import Comparison, compare
from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.fitting.fit import fit
from jaxmort.fitting.result import Fit
from jaxmort.fitting.setup import check_request
from jaxmort.forecasting.arguments import whole
from jaxmort.models.model import Model
from jaxmort.models.presets import DEFAULT, preset
from jaxmort.runtime.files import PathLike, check_destination
from jaxmort.runtime.progress import Progress

GRID_AGES, GRID_PERIODS = 6, 10
"""Calibration takes this many ages about that with most deaths, and the last periods."""


@dataclass(eq=False, repr=False)
class Assessment:
    """The result of `jaxmort.assess`. A check that could not be made is None, and `omitted` says why."""

    fits: dict[str, Fit]
    priors: list[PriorDraws] | None = None
    calibration: Calibration | None = None
    comparison: Comparison | None = None
    backtest: Backtest | None = None
    omitted: dict[str, str] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """The headline figures, a row for each model. Speed is given only for a fit that converged."""
        table = pd.DataFrame({"converged": {name: each.converged for name, each in self.fits.items()}})
        speeds = {
            n: 3600 * f.verdict.min_ess_bulk / f.run["seconds"]["sample"] for n, f in self.fits.items() if f.converged
        }
        table["min_ess_bulk_per_hour"] = pd.Series(speeds, dtype=float)
        if self.comparison:
            table = table.join(
                self.comparison.table[["log_evidence", "log_evidence_se", "elpd_loo", "elpd_difference_se"]]
            )
        if self.backtest:
            rates = self.backtest.summary().query("quantity == 'rate'").set_index("model")
            table = table.join(rates[["crps_ratio", "coverage_95"]])
        return table.rename_axis("model")

    @property
    def problems(self) -> list[str]:
        """Why some figures cannot be trusted."""
        found = [f"{name}: {text}" for name, each in self.fits.items() for text in not_converged(each)]
        found += self.calibration.problems if self.calibration else ()
        return found + ["Not every fit of the backtest converged."] * bool(
            self.backtest and not self.backtest.converged
        )

    def __repr__(self) -> str:
        omitted = [f"No {check}: {reason}" for check, reason in self.omitted.items()]
        found = self.calibration
        lines = [f"The calibration passed, with {found.replications:,} replications."] if found and found.passed else []
        table = headline(self).T.to_string().replace("\u2212", "-").replace("\u2013", "-")
        return "\n".join([table, CAPTION, *verdict(self), *lines, *self.problems, *omitted])


def assess(
    data: Population,
    model: str | Model | Callable[..., Any] = DEFAULT,
    against: str | Model = DEFAULT,
    seed: int = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    replications: int = 100,
    horizon: int | None = None,
    to: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool | Progress = True,
) -> Assessment:
    """Judge a new prior against a preset: what it implies, its calibration, speed, evidence, LOO and a backtest.

    Args:
        data: The population.
        model: The new model, as in `jaxmort.preset`. It is built anew for each origin of the backtest.
        against: The model to set it against.
        seed: The seed of every step.
        settings: Changes to the new model alone, as in `{"kappa": jm.priors.Generative(...)}`.
        replications: Those of `jaxmort.calibrate`, on a few ages and years of the data; 0 for none.
        horizon: The years that the backtest forecasts, from up to three origins. By default 10.
        to: The last year that the backtest forecasts. By default the last of the data.
        out: A folder for `report.html` and `assessment.csv`.
        overwrite: Whether to replace those files.
        progress: Whether to show progress, or a function `(stage, done, total)` that is told of it.

    Returns:
        The headline `table` and any `problems`; and the `fits`, `priors`, `calibration`, `comparison` and `backtest`.

    Example:
        >>> data = jm.synthetic(ages=(60, 79), years=(1995, 2019))
        >>> found = jm.assess(data, settings={"kappa.scale": "HalfNormal(0.5)"}, replications=0, progress=False)
        >>> list(found.table.index)
        ['new lee-carter', 'lee-carter']
    """
    check_request(data, seed, 1, None)
    replications = replications and whole(replications, "The number of replications", 10)
    horizon = DEFAULT_HORIZON if horizon is None else whole(horizon, "The horizon", 1)
    tested = until(data, to)
    if out is not None:
        check_destination(out, FILES, overwrite=overwrite)
    if model == against and not settings:
        raise InputError("The two models are the same. Give the new one by --model or --set, as in --set kappa=mine.")
    reference, name = preset(against, data), preset(model, data, settings).name
    name = f"new {name}" if name == reference.name else name

    def new(some: Population) -> Model:
        return preset(model, some, settings).replace(name=name)

    models = {name: new(data), reference.name: reference}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = Assessment({label: fit(data, each, seed=seed, progress=progress) for label, each in models.items()})
        with _unless_refused(found, "prior predictive check"):
            found.priors = [prior_predictive(data, each, seed, draws=1000) for each in models.values()]
        with _unless_refused(found, "calibration"):
            if not replications:
                raise InputError("It was not asked for.")
            found.calibration = calibrate(
                _few_cells(data), new, seed=seed, replications=replications, progress=progress
            )
        with _unless_refused(found, "evidence"):
            for each in models.values():
                require_proper(each)
        with _unless_refused(found, "comparison"):
            method = None if "evidence" in found.omitted else "bridge"
            found.comparison = compare(found.fits, evidence=method, seed=seed, progress=progress)
        with _unless_refused(found, "backtest"):
            # With windows of one length, each model is compiled once.
            splits, candidates = split(tested, None, horizon, None), {name: new, reference.name: against}
            options: dict[str, Any] = {"window": len(splits[0].past.years) * data.period, "baseline": reference.name}
            options |= {"origins": [each.origin for each in splits], "horizon": horizon, "seed": seed}
            found.backtest = backtest(tested, candidates, progress=progress, **options)  # type: ignore[arg-type]
    if out is not None:
        write_assessment(found, out, overwrite=overwrite)
    if found.problems:
        warnings.warn(" ".join(found.problems), ConvergenceWarning, stacklevel=2)
    return found


@contextmanager
def _unless_refused(found: Assessment, check: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        found.omitted[check] = str(error)


def _few_cells(data: Population) -> Population:
    peak = int(np.nansum(data.deaths, axis=1).argmax()) if data.has_counts else len(data.ages) // 2
    ages = data.ages[max(peak - GRID_AGES + 1, 0) :][:GRID_AGES]
    widths = data.age_widths[np.isin(data.ages, ages)]
    last = int(ages[-1] + (widths[-1] - 1 if np.isfinite(widths[-1]) else 0))
    return data.select(ages=(int(ages[0]), last), last=GRID_PERIODS * data.period)
