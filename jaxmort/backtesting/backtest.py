"""Testing models on the past: fit up to an origin, forecast, and score against what came after."""

import hashlib
import itertools
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from loky import cpu_count

from jaxmort.backtesting.baseline import BASELINE, BASELINES, OF_THE_SUM, baseline_of_the_sum
from jaxmort.backtesting.result import Backtest
from jaxmort.backtesting.splits import DEFAULT_HORIZON, Split, score_outcomes, split, until
from jaxmort.data.groups import as_group, by_name_and_sex, first_that_suits, label
from jaxmort.data.population import Population
from jaxmort.data.ranges import whole_numbers
from jaxmort.errors import ConvergenceWarning, InputError, unknown
from jaxmort.fitting.joint_result import parts_of
from jaxmort.fitting.processes import Fitter, in_bulk
from jaxmort.fitting.setup import Order
from jaxmort.fitting.setup import check_request as check_fit
from jaxmort.forecasting.arguments import whole
from jaxmort.forecasting.forecast import check_request as check_forecast
from jaxmort.forecasting.forecast import forecast
from jaxmort.models import presets
from jaxmort.models.model import Model
from jaxmort.models.user_code import foreign, why_no_forecast
from jaxmort.runtime.progress import Progress, showing
from jaxmort.samplers import schemes
from jaxmort.samplers.sampler import FIRST_DRAWS

Candidate = str | Model | Callable[[Population], Model]
Key = tuple[str, str]
Unit = dict[Key, Split]
PATHS = 1000
FEWEST_PATHS = 40
MANY_FITS = 8


def backtest(
    data: Population | Iterable[Population] | Mapping[str, Population],
    models: Candidate | Iterable[Candidate] | Mapping[str, Candidate] = presets.DEFAULT,
    *,
    origins: int | str | Iterable[int] | None = None,
    horizon: int | None = None,
    to: int | None = None,
    window: int | None = None,
    baseline: Candidate | None = BASELINE,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    sampler: str = "auto",
    chains: int = 4,
    draws: int | None = None,
    paths: int = PATHS,
    jump_off: str = "fitted",
    processes: int | None = None,
    progress: bool | Progress = True,
) -> Backtest:
    """Fit each model to each population up to each origin, and score its forecast of the next `horizon` years.

    Args:
        data: A population, a list of them, or a mapping from names to them.
        models: One or more, each a name, a `Model`, or a function from the years to fit to a `Model`. A mapping gives
            each a label. The names include the baselines "ml-lee-carter", "lee-miller", "hyndman-ullah"
            and, for small areas, "ml-lee-carter-of-sum".
        origins: The last years fitted: 2009, a list, or "2000-2009". By default, the last three that lie a horizon
            apart, or fewer if the data are short.
        horizon: The years to forecast, by default 10. Where the data end sooner, those that they hold are scored.
        to: The last year to forecast and score. With `origins` and no `horizon`, every forecast runs to it.
        window: The number of years that a fit takes, ending at its origin. By default, all of them.
        baseline: The model that ratios are to, or its label, or None. It is added to the models, with its own settings,
            sampler and jump-off. The default, Lee-Carter by maximum likelihood, needs counts and is else left out.
        seed: The seed of the fits and forecasts.
        settings: Changes to each of `models`, as in `jaxmort.preset`.
        sampler: The name of the sampler, as in `jaxmort.fit`.
        chains: The number of chains in each fit.
        draws: The draws of each chain. By default, chains run until they converge or reach the sampler's limit.
        paths: The paths in each forecast, at least 40.
        jump_off: Where each forecast starts, as in `jaxmort.forecast`.
        processes: The most worker processes on a CPU. By default one a core for many small fits of named models, and
            otherwise none. An accelerator makes the fits in chunks.
        progress: Whether to show progress, or a function `(stage, done, total)` that is told of it.

    Returns:
        The scores and the record of each fit. A fit that fails is left out, and one that does not converge is scored;
        either gives a `ConvergenceWarning`.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> result = jm.backtest(data, origins=2014, horizon=5, progress=False)
        >>> result.fits["model"].tolist()
        ['lee-carter', 'ml-lee-carter']
    """
    paths = whole(paths, "The number of paths", FEWEST_PATHS)
    window = None if window is None else whole(window, "The window", 1)
    years = None if origins is None else sorted(set(whole_numbers(origins, "origins")))
    if years == []:
        raise InputError("There is no origin. Give the last year to fit, or leave origins out.")
    series = {key: until(population, to) for key, population in by_name_and_sex(data, "A backtest").items()}
    candidates = _candidates(models)
    if horizon is None:
        horizon = max(to - years[0], 1) if to and years else DEFAULT_HORIZON
    horizon = whole(horizon, "The horizon", 1)
    splits = [(key, each) for key, population in series.items() for each in split(population, years, horizon, window)]
    for population in series.values():
        check_fit(population, seed, chains, draws)
        check_forecast(population, horizon, seed, paths, jump_off=jump_off)
    methods = {name: Method(c, settings, sampler, chains, draws, paths, jump_off) for name, c in candidates.items()}
    if baseline == BASELINE and baseline not in methods and not any(each.has_counts for each in series.values()):
        baseline = None
    if baseline is not None and not (isinstance(baseline, str) and baseline in methods):
        ((baseline, added),) = _candidates(baseline).items()
        methods.setdefault(baseline, Method(added, None, "auto", chains, draws, paths, "fitted"))
    work = [(name, method, unit) for name, method in methods.items() for unit in method.units(splits)]

    countries = _countries(series)
    tables = []
    records = list[dict[str, Any]]()
    most = _processes(work) if processes is None else whole(processes, "The number of processes", 1)
    results = in_bulk(_run, _order_of, (work, seed), range(len(work)), most)
    with showing(progress) as show, closing(results):
        for done, (name, _, unit) in enumerate(work):
            show(f"Backtesting {name}", done, len(work))
            origin = next(iter(unit.values())).origin
            scored, record = next(results)
            for key, cut in unit.items():
                labels = {"model": name, "population": key[0], "sex": key[1], "origin": origin}
                records.append(labels | {"first_year": int(cut.past.years[0])} | record | {"country": countries[key]})
                tables += [scored[key].assign(**labels)[[*labels, *scored[key].columns]]] if scored else []
    if not tables:
        raise InputError(f"No forecast could be made. {records[0]['message']}")
    result = Backtest(pd.concat(tables, ignore_index=True), pd.DataFrame(records), baseline)
    if not result.converged:
        warnings.warn(shortcoming(result), ConvergenceWarning, stacklevel=2)
    return result


def shortcoming(result: Backtest) -> str:
    """Which fits cannot be trusted."""
    bad = result.fits[result.fits["status"] != "converged"]
    failed = bad[bad["status"] == "failed"]
    return (
        f"Of {len(result.fits)} fits, {len(bad) - len(failed)} did not converge and are scored all the same, and "
        f"{len(failed)} failed and are left out. They belong to {', '.join(bad['model'].unique())}; the table of fits "
        f"lists them. {''.join(failed['message'][:1])}"
    ).strip()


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

    def build(self, past: Population) -> Model:
        """The model, with any empirical constants taken from these years alone."""
        return presets.example(self._given(past), past, self.settings)

    def _given(self, past: Population) -> str | Model:
        return self.candidate if isinstance(self.candidate, str | Model) else presets.preset(self.candidate, past)

    def units(self, splits: list[tuple[Key, Split]]) -> list[Unit]:
        """What is fitted together: each split alone, or for a joint model all those of an origin.

        A model that suits none of the data, or cannot be forecast, is refused here, before anything is fitted.
        """

        def is_joint(past: Population) -> bool:
            model = self.build(past)
            schemes.choose(self.sampler, model)
            reason = why_no_forecast(model, past)
            if reason:
                raise InputError(f"{model.name} cannot be backtested. {reason}")
            return bool(model.shared)

        if self.candidate != OF_THE_SUM and (
            self.is_baseline or not first_that_suits(is_joint, [c.past for _, c in splits])
        ):
            return [{key: cut} for key, cut in splits]
        origins = sorted({cut.origin for _, cut in splits})
        return [{key: cut for key, cut in splits if cut.origin == origin} for origin in origins]

    def run(self, unit: Unit, seed: int, fitter: Fitter) -> tuple[dict[Key, pd.DataFrame], dict[str, Any]]:
        """The scores of each population's forecast, if they can be made, and the record of the fit."""
        start = time.perf_counter()
        rng = np.random.default_rng(seed)
        record: dict[str, Any] = {"status": "failed", "min_ess_bulk": np.nan, "max_rhat": np.nan}
        tables = {}
        message = ""
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                outcomes, converged, diagnostics = self._simulate(rng, unit, seed, fitter)
                pairs = zip(unit.items(), outcomes, strict=True)
                tables = {key: score_outcomes(rng, own, cut.future, cut.origin) for (key, cut), own in pairs}
            record |= {"status": "converged" if converged else "not-converged", **diagnostics}
        except (ValueError, ArithmeticError) as error:
            message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return tables, record | {"seconds": time.perf_counter() - start, "message": message}

    def order(self, unit: Unit, seed: int) -> Order:
        """The fit. It needs no more draws than the paths take."""
        pasts = {label(*key): cut.past for key, cut in unit.items()}
        first = next(iter(pasts.values()))
        given = self._given(first)
        group = as_group(pasts if presets.example(given, first, self.settings).shared else first)
        enough = FIRST_DRAWS // 2 if self.paths <= 2 * FIRST_DRAWS else FIRST_DRAWS
        options = self.sampler, seed, self.settings, self.chains, self.draws
        return Order(group, given, *options, padded=True, enough=enough)

    def predict(self, unit: Unit, seed: int, fitter: Fitter) -> tuple[Any, Any]:
        """The fit and its forecast. Of the future, only its length is used."""
        fitted = fitter(self.order(unit, seed))
        horizon = max(len(cut.future.years) * cut.past.period for cut in unit.values())
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return fitted, forecast(fitted, horizon, seed, draws=self.paths, jump_off=self.jump_off)

    def _simulate(
        self, rng: np.random.Generator, unit: Unit, seed: int, fitter: Fitter
    ) -> tuple[Iterable[np.ndarray], bool, dict[str, float]]:
        """Deaths on the exposures that followed."""
        if self.candidate == OF_THE_SUM:
            return *baseline_of_the_sum(rng, list(unit.values()), self.paths), {}
        if self.is_baseline:
            (cut,) = unit.values()
            rates, converged = BASELINES[str(self.candidate)](rng, cut.past, len(cut.future.years), self.paths)
            return [rng.poisson(rates * cut.exposures.values).astype(float)], converged, {}
        fitted, futures = self.predict(unit, seed, fitter)
        outcomes = (
            future.deaths(cut.exposures) for cut, future in zip(unit.values(), parts_of(futures).values(), strict=True)
        )
        diagnostics = {"min_ess_bulk": fitted.verdict.min_ess_bulk, "max_rhat": fitted.verdict.max_rhat}
        return (each.values.astype(float) for each in outcomes), fitted.converged, diagnostics


Plan = tuple[list[tuple[str, Method, Unit]], int]
"""What is to be fitted, and the seed."""


def _countries(series: Mapping[Key, Population]) -> dict[Key, str]:
    """The data's own names, if with the sexes they tell the series apart: a mapping may name each sex on its own."""
    own = {(data.name, data.sex) for data in series.values() if data.name}
    return {key: data.name if len(own) == len(series) else key[0] for key, data in series.items()}


def _processes(work: list[tuple[str, Method, Unit]]) -> int:
    """Workers take seconds to start. A large group uses every core by itself, and a user's code stays at home."""
    sampled = [(method, unit) for _, method, unit in work if not method.is_baseline]
    is_plain = all(isinstance(m.candidate, str) and not foreign(tuple((m.settings or {}).values())) for m, _ in sampled)
    return cpu_count() if is_plain and len(sampled) >= MANY_FITS and max(len(unit) for _, unit in sampled) <= 2 else 1


def _run(plan: Plan, place: int, fitter: Fitter) -> tuple[dict[Key, pd.DataFrame], dict[str, Any]]:
    _, method, unit = plan[0][place]
    return method.run(unit, _seed_of(unit, plan[1]), fitter)


def _order_of(plan: Plan, place: int) -> Order | None:
    """A larger group fills a device by itself."""
    _, method, unit = plan[0][place]
    return None if method.is_baseline or len(unit) > 2 else method.order(unit, _seed_of(unit, plan[1]))


def _seed_of(unit: Unit, seed: int) -> int:
    """From a forecast's own identity, so that its scores do not depend on what else is in the backtest."""
    identity = seed, *itertools.chain(*unit), next(iter(unit.values())).origin
    return int(hashlib.sha256(" ".join(map(str, identity)).encode()).hexdigest()[:12], 16)


def _candidates(models: Any) -> dict[str, Candidate]:
    """By label."""
    listed = models if isinstance(models, Iterable) and not isinstance(models, str) else [models]
    found: dict[str, Candidate] = {}
    for key, model in models.items() if isinstance(models, Mapping) else ((None, each) for each in listed):
        if isinstance(model, str):
            known = [*presets.catalogue(), *BASELINES, OF_THE_SUM]
            if model not in known:
                raise unknown("model", model, known)
        elif not isinstance(model, Model) and not callable(model):
            raise InputError(f"A model is a name, a Model or a function that builds one, not {model!r}.")
        elif isinstance(model, Model) and model.empirical and not any(prior.from_group for _, prior in model.effects):
            raise InputError(
                f"The priors of {model.name} were taken from data, which may reach past an origin. Give its name, or a "
                "function that builds it from the years to fit."
            )
        name = str(key or getattr(model, "name", None) or getattr(model, "__name__", model))
        if name in found:
            raise InputError(f"Two models are called {name!r}. Give a mapping from labels to models.")
        found[name] = model
    if not found:
        raise InputError("There is no model to test. Give one or more.")
    return found
