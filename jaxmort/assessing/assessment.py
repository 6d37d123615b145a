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
from jaxmort.assessing.totals import Fitted, Totals, add_up, members_of, runs_of
from jaxmort.backtesting.backtest import backtest
from jaxmort.backtesting.result import Backtest
from jaxmort.backtesting.splits import DEFAULT_HORIZON, common_origins, until
from jaxmort.checking.misfit import not_converged
from jaxmort.checking.prior_predictive import PriorDraws, prior_predictive
from jaxmort.comparison.compare import Comparison, compare
from jaxmort.data.groups import Group, as_group, by_label
from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.fitting.fit import fit
from jaxmort.fitting.setup import check_request
from jaxmort.forecasting.arguments import whole_number
from jaxmort.models.model import Model
from jaxmort.models.presets import DEFAULT, example, preset
from jaxmort.models.propriety import require_proper
from jaxmort.runtime.files import PathLike, check_destination
from jaxmort.runtime.progress import Progress, showing

GRID_AGES = 6
GRID_PERIODS = 10
"""Calibration takes so many ages, ending at that with most deaths if it can, and so many of the last periods."""


@dataclass(eq=False, repr=False)
class Assessment:
    """The result of `jaxmort.assess`. A check that could not be made is None, and `omitted` says why.

    With many populations, each of `fits` is a joint fit or a dictionary of fits, and `totals` stands for `comparison`.
    """

    fits: dict[str, Any]
    priors: list[PriorDraws] | None = None
    calibration: Calibration | None = None
    comparison: Comparison | None = None
    backtest: Backtest | None = None
    omitted: dict[str, str] = field(default_factory=dict)
    totals: Totals | None = None

    @property
    def populations(self) -> dict[str, Population]:
        """The data by label. One population has none."""
        return {label: part.data for label, part in members_of(next(iter(self.fits.values()))).items()}

    @property
    def table(self) -> pd.DataFrame:
        """The headline figures, a row for each model. Speed is given only for fits that converged."""
        rows = {name: _sampling(list(runs_of(fitted).values())) for name, fitted in self.fits.items()}
        table = pd.DataFrame.from_dict(rows, orient="index")
        if self.comparison:
            table = table.join(
                self.comparison.table[["log_evidence", "log_evidence_se", "elpd_loo", "elpd_difference_se"]]
            )
        if self.totals:
            table = table.join(self.totals.table)
        if self.backtest:
            rates = self.backtest.summary().query("quantity == 'rate'").set_index("model")
            errors = ["crps_ratio_se"] if rates["crps_ratio_se"].notna().any() else []
            table = table.join(rates[["crps_ratio", *errors, "coverage_95"]])
        return table.rename_axis("model")

    @property
    def by_population(self) -> pd.DataFrame:
        """Those figures for each population and model."""
        if "" in self.populations:
            return pd.concat({next(iter(by_label(self.populations[""], ""))): self.table}, names=["population"])
        members = {name: members_of(fitted) for name, fitted in self.fits.items()}
        rows = {(label, name): _sampling([own[label]]) for label in self.populations for name, own in members.items()}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["population", "model"])
        if self.totals:
            table = table.join(self.totals.by_population)
        if self.backtest:
            rates = self.backtest.summary("population").query("quantity == 'rate'")
            table = table.join(rates.set_index(["population", "model"])[["crps_ratio", "coverage_95"]])
        return table

    @property
    def problems(self) -> list[str]:
        """Why some figures cannot be trusted."""
        found = [
            f"{name}{f' in {label}' if label else ''}: {text}"
            for name, fitted in self.fits.items()
            for label, run in runs_of(fitted).items()
            for text in not_converged(run)
        ]
        if self.totals:
            found += self.totals.problems
        if self.calibration:
            found += self.calibration.problems
        if self.backtest and not self.backtest.converged:
            found.append("Not every fit of the backtest converged.")
        return found

    def __repr__(self) -> str:
        omitted = [f"No {check}: {reason}" for check, reason in self.omitted.items()]
        found = self.calibration
        lines = [f"The calibration passed, with {found.replications:,} replications."] if found and found.passed else []
        table = headline(self).T.to_string().replace("\u2212", "-").replace("\u2013", "-")
        return "\n".join([table, CAPTION, *verdict(self), *lines, *self.problems, *omitted])


def _sampling(fits: list[Any]) -> dict[str, Any]:
    """Whether all converged, and the effective draws of each that an hour's sampling of all would give."""
    converged = all(each.converged for each in fits)
    hours = sum(each.run["seconds"]["sample"] / 3600 / each.verdict.min_ess_bulk for each in fits) if converged else 0
    return {"converged": converged, "min_ess_bulk_per_hour": 1 / hours if hours else np.nan}


def assess(
    data: Population | Group,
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
        data: A population, or a list or dict of them. Each model is fitted to each alone, unless it is a joint one.
            The priors are shown and calibrated on the first.
        model: The new model, as in `jaxmort.preset`. It is built anew for each origin of the backtest.
        against: The model to set it against.
        seed: The seed of every step.
        settings: Changes to the new model alone, as in `{"kappa": jm.priors.Generative(...)}`.
        replications: Those of `jaxmort.calibrate`, on a few ages and years of the data; 0 for none.
        horizon: The years that the backtest forecasts, from up to three origins. By default 10.
        to: The last year that the backtest forecasts. By default the last of the data.
        out: A folder for `report.html`, `assessment.csv` and `populations.csv`.
        overwrite: Whether to replace those files.
        progress: Whether to show progress, or a function `(stage, done, total)` that is told of it.

    Returns:
        The headline `table` and any `problems`; and the `fits`, `priors`, `calibration`, `comparison` and `backtest`.
        With many populations, `table` holds their totals, and `by_population` each one's figures.

    Example:
        >>> data = jm.synthetic(ages=(60, 79), years=(1995, 2019))
        >>> found = jm.assess(data, settings={"kappa.scale": "HalfNormal(0.5)"}, replications=0, progress=False)
        >>> list(found.table.index)
        ['new lee-carter', 'lee-carter']
    """
    group = as_group(data)
    first = next(iter(group.values()))
    group = group if len(group) > 1 else {"": first}
    for population in group.values():
        check_request(population, seed, 1, None)
    replications = replications and whole_number(replications, "The number of replications", 10)
    horizon = DEFAULT_HORIZON if horizon is None else whole_number(horizon, "The horizon", 1)
    tested = {label: until(population, to) for label, population in group.items()}
    if out is not None:
        check_destination(out, FILES, overwrite=overwrite)
    if model == against and not settings:
        raise InputError("The two models are the same. Give the new one by --model or --set, as in --set kappa=mine.")
    reference = _models(against, None, group)
    new = _models(model, settings, group)
    other = next(iter(reference.values())).name
    name = next(iter(new.values())).name
    name = f"new {name}" if name == other else name
    models = {name: {label: each.replace(name=name) for label, each in new.items()}, other: reference}

    def built(some: Population) -> Model:
        return example(model, some, settings).replace(name=name)

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = Assessment({label: _fitted(group, own, seed, progress) for label, own in models.items()})
        with _unless_refused(found, "prior predictive check"):
            shown = built(first), example(against, first, None)
            found.priors = [prior_predictive(first, each, seed, draws=1000) for each in shown]
        with _unless_refused(found, "calibration"):
            if not replications:
                raise InputError("It was not asked for.")
            found.calibration = calibrate(
                _few_cells(first), built, seed=seed, replications=replications, progress=progress
            )
        with _unless_refused(found, "evidence"):
            for own in models.values():
                require_proper(next(iter(own.values())))
        with _unless_refused(found, "comparison"):
            has_evidence = "evidence" not in found.omitted
            if "" in group:
                method = "bridge" if has_evidence else None
                found.comparison = compare(found.fits, evidence=method, seed=seed, progress=progress)
            else:
                found.totals = add_up(found.fits, seed, progress, with_evidence=has_evidence)
        with _unless_refused(found, "backtest"):
            options = _backtest_options(list(tested.values()), horizon)
            options.update(baseline=against, settings=settings)
            found.backtest = backtest(tested.get("", tested), {name: model}, seed=seed, progress=progress, **options)
    if out is not None:
        write_assessment(found, out, overwrite=overwrite)
    if found.problems:
        warnings.warn(" ".join(found.problems), ConvergenceWarning, stacklevel=2)
    return found


def _models(
    model: str | Model | Callable[..., Any], settings: Mapping[str, Any] | None, group: dict[str, Population]
) -> dict[str, Model]:
    """The model of each population by its label, or one joint model without a label."""
    if example(model, next(iter(group.values())), settings).shared:
        return {"": preset(model, group.get("", group), settings)}
    return {label: preset(model, data, settings) for label, data in group.items()}


def _fitted(group: dict[str, Population], models: dict[str, Model], seed: int, progress: bool | Progress) -> Fitted:
    if "" in models:
        return fit(group.get("", group), models[""], seed=seed, progress=progress)
    fits = {}
    with showing(progress) as show:
        for done, (label, model) in enumerate(models.items()):
            show(f"Fitting {model.name}", done, len(models))
            fits[label] = fit(group[label], model, seed=seed, progress=False)
    return fits


def _backtest_options(populations: list[Population], horizon: int) -> dict[str, Any]:
    """The backtest's options, within the years that all have. With windows of one length, a model is compiled once."""
    origins = common_origins(populations, horizon, None)
    window = origins[0] + 1 - max(int(data.years[0]) for data in populations)
    return {"origins": origins, "window": window, "horizon": horizon}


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
