"""Testing models on the past: fit up to an origin, forecast, and score against what came after."""

import hashlib
import itertools
import operator
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from typing import Any, NamedTuple

import pandas as pd
from loky import cpu_count

from jaxmort.backtesting.baseline import BASELINE, BASELINES, OF_THE_SUM
from jaxmort.backtesting.method import Candidate, Key, Method, Scored, Unit
from jaxmort.backtesting.result import Backtest
from jaxmort.backtesting.splits import DEFAULT_HORIZON, Split, common_origins, split, until
from jaxmort.data.groups import by_name_and_sex
from jaxmort.data.population import Population
from jaxmort.data.ranges import whole_numbers
from jaxmort.errors import ConvergenceWarning, InputError, unknown
from jaxmort.fitting import processes as bulk
from jaxmort.fitting.setup import Order
from jaxmort.fitting.setup import check_request as check_fit
from jaxmort.forecasting.arguments import whole_number
from jaxmort.forecasting.forecast import check_request as check_forecast
from jaxmort.models import presets
from jaxmort.models.model import Model
from jaxmort.models.propriety import is_empirical
from jaxmort.models.user_code import foreign
from jaxmort.runtime.progress import Progress, showing
from jaxmort.runtime.threads import in_threads

PATHS = 1000
FEWEST_PATHS = 40
"""With fewer, no path lies outside the 95% interval."""
MANY_FITS = 8
"""So many repay the seconds that worker processes take to start."""
SMALL_GROUP = 2
"""A fit of more members fills a device, or all cores, by itself."""


class Trial(NamedTuple):
    """One fit of a backtest, under its model's label."""

    model: str
    method: Method
    unit: Unit
    seed: int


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
            apart, or fewer if the data are short. With a joint model, they lie in the years that all populations have.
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
    paths = whole_number(paths, "The number of paths", FEWEST_PATHS)
    window = None if window is None else whole_number(window, "The window", 1)
    years = None if origins is None else sorted(set(whole_numbers(origins, "origins")))
    if years == []:
        raise InputError("There is no origin. Give the last year to fit, or leave origins out.")
    series = {key: until(population, to) for key, population in by_name_and_sex(data, "A backtest").items()}
    candidates = _candidates(models)
    if horizon is None:
        horizon = max(to - years[0], 1) if to and years else DEFAULT_HORIZON
    horizon = whole_number(horizon, "The horizon", 1)
    splits = _splits(series, years, horizon, window)
    for population in series.values():
        check_fit(population, seed, chains, draws)
        check_forecast(population, horizon, seed, paths, jump_off=jump_off)
    methods = {name: Method(c, settings, sampler, chains, draws, paths, jump_off) for name, c in candidates.items()}
    if baseline == BASELINE and baseline not in methods and not any(each.has_counts for each in series.values()):
        baseline = None
    if baseline is not None and not (isinstance(baseline, str) and baseline in methods):
        ((baseline, added),) = _candidates(baseline).items()
        if candidates.get(baseline, added) is not added:
            raise InputError(f"The baseline and a model are both called {baseline!r}. Give the model another label.")
        methods.setdefault(baseline, Method(added, None, "auto", chains, draws, paths, "fitted"))
    if years is None and any(method.fits_together(splits) for method in methods.values()):
        splits = _splits(series, common_origins(list(series.values()), horizon, window), horizon, window)
    trials = [
        Trial(name, method, unit, _seed_of(unit, seed))
        for name, method in methods.items()
        for unit in method.units(splits)
    ]

    most = _usual_processes(trials) if processes is None else whole_number(processes, "The number of processes", 1)
    scored = []
    with showing(progress) as show, closing(_performed(trials, most)) as results:
        for done, trial in enumerate(trials):
            show(f"Backtesting {trial.model}", done, len(trials))
            scored.append(next(results))
    result = Backtest(*_tables(trials, scored, _countries(series)), baseline)
    if not result.converged:
        warnings.warn(failure_message(result), ConvergenceWarning, stacklevel=2)
    return result


def failure_message(result: Backtest) -> str:
    """Which fits cannot be trusted."""
    bad = result.fits[result.fits["status"] != "converged"]
    failed = bad[bad["status"] == "failed"]
    return (
        f"Of {len(result.fits)} fits, {len(bad) - len(failed)} did not converge and are scored all the same, and "
        f"{len(failed)} failed and are left out. They belong to {', '.join(bad['model'].unique())}; the table of fits "
        f"lists them. {''.join(failed['message'][:1])}"
    ).strip()


def _splits(
    series: Mapping[Key, Population], origins: list[int] | None, horizon: int, window: int | None
) -> list[tuple[Key, Split]]:
    return [(key, each) for key, population in series.items() for each in split(population, origins, horizon, window)]


def _performed(trials: list[Trial], processes: int) -> Generator[Scored, None, None]:
    """In order. Beside an accelerator the cores are idle, so they score while this thread makes the next forecast."""
    places = range(len(trials))
    if bulk.uses_chunks() and all(len(trial.unit) <= SMALL_GROUP for trial in trials):
        scorers = bulk.in_bulk(_scorer, _order_of, trials, places, processes)
        yield from in_threads(operator.call, scorers, alike=False, threads=cpu_count())
    else:
        yield from bulk.in_bulk(_scored, _order_of, trials, places, processes)


def _scorer(trials: list[Trial], place: int, fitter: bulk.Fitter) -> Callable[[], Scored]:
    trial = trials[place]
    return trial.method.run(trial.unit, trial.seed, fitter)


def _scored(trials: list[Trial], place: int, fitter: bulk.Fitter) -> Scored:
    score = _scorer(trials, place, fitter)
    return score()


def _order_of(trials: list[Trial], place: int) -> Order | None:
    """For a trial that can be a lane of a chunk."""
    _, method, unit, seed = trials[place]
    return None if method.is_baseline or len(unit) > SMALL_GROUP else method.order(unit, seed)


def _tables(
    trials: list[Trial], results: list[Scored], countries: Mapping[Key, str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `scores` and the `fits` of a `Backtest`."""
    scores = []
    fits = []
    for trial, result in zip(trials, results, strict=True):
        record = {name: value for name, value in result._asdict().items() if name != "scores"}
        for key, cut in trial.unit.items():
            labels = {"model": trial.model, "population": key[0], "sex": key[1], "origin": cut.origin}
            fits.append({**labels, "first_year": int(cut.past.years[0]), **record, "country": countries[key]})
            if result.scores:
                own = result.scores[key]
                scores.append(own.assign(**labels)[[*labels, *own.columns]])
    if not scores:
        raise InputError(f"No forecast could be made. {results[0].message}")
    return pd.concat(scores, ignore_index=True), pd.DataFrame(fits)


def _countries(series: Mapping[Key, Population]) -> dict[Key, str]:
    """The data's own names, if with the sexes they tell the series apart: a mapping may name each sex on its own."""
    own = {(data.name, data.sex) for data in series.values() if data.name}
    return {key: data.name if len(own) == len(series) else key[0] for key, data in series.items()}


def _usual_processes(trials: list[Trial]) -> int:
    """One a core for many small fits. A user's own code stays in this process."""
    sampled = [trial for trial in trials if not trial.method.is_baseline]
    for _, method, unit, _ in sampled:
        has_user_code = not isinstance(method.candidate, str) or foreign(tuple((method.settings or {}).values()))
        if has_user_code or len(unit) > SMALL_GROUP:
            return 1
    return cpu_count() if len(sampled) >= MANY_FITS else 1


def _seed_of(unit: Unit, seed: int) -> int:
    """From a forecast's own identity, so that its scores do not depend on what else is in the backtest."""
    identity = seed, *itertools.chain(*unit), next(iter(unit.values())).origin
    return int(hashlib.sha256(" ".join(map(str, identity)).encode()).hexdigest()[:12], 16)


def _has_seen_data(model: Model) -> bool:
    """A prior that is `from_group` takes its constants anew from the years of each fit."""
    return is_empirical(model) and not any(prior.from_group for _, prior in model.effects)


def _candidates(models: Any) -> dict[str, Candidate]:
    """By label."""
    listed = models if isinstance(models, Iterable) and not isinstance(models, str) else [models]
    labelled = list(models.items()) if isinstance(models, Mapping) else [(None, model) for model in listed]
    found: dict[str, Candidate] = {}
    for key, model in labelled:
        if isinstance(model, str):
            known = [*presets.catalogue(), *BASELINES, OF_THE_SUM]
            if model not in known:
                raise unknown("model", model, known)
        elif not isinstance(model, Model) and not callable(model):
            raise InputError(f"A model is a name, a Model or a function that builds one, not {model!r}.")
        elif isinstance(model, Model) and _has_seen_data(model):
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
