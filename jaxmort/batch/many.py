"""`fit_many`: populations x sexes x models."""

import contextlib
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from jaxmort.batch import checks
from jaxmort.batch.dispatch import Resources, perform
from jaxmort.batch.folder import COMPARISON, Folder, summary_table, warnings_of
from jaxmort.batch.stored import stored_tasks
from jaxmort.batch.tasks import Identity, Request, Series, Task, gather, plan, plan_by_default
from jaxmort.batch.work import CONVERGED, FAILED, Done, Row
from jaxmort.comparison.by_population import Candidate, comparison_table
from jaxmort.comparison.loading import load
from jaxmort.data.groups import Group, first_that_suits
from jaxmort.data.many import by_members
from jaxmort.data.population import Population
from jaxmort.data.reading import Readable, read
from jaxmort.errors import ComparisonWarning, ConvergenceWarning, InputError
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.assumptions import KEYWORDS, state
from jaxmort.forecasting.forecast import forecast
from jaxmort.models.model import Model
from jaxmort.models.settings import parse_value
from jaxmort.report.batch_comparison import comparison_remarks
from jaxmort.report.exports import Exports
from jaxmort.runtime.files import PathLike
from jaxmort.runtime.hardware import computing, current_device, current_precision
from jaxmort.runtime.progress import Progress, showing

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

SUMMARY_SECONDS = 2.0
"""How often `summary.csv` is rewritten while the batch runs. Each time takes all its rows."""


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Mapping[tuple[str, str, str], Fit]):
    """The fits of a batch by (population, sex, model). Those in a folder are loaded when asked for.

    Attributes:
        summary: A row for every fit, also those that failed, with its status and message.
        folder: Where the results were written, if they were.
        reused: The number of fits that an earlier run had made, with all their results.
        forecast_again: The number that an earlier run had made, and that were only forecast again.
        headline: The sentence with which the folder's report opens.
        comparison: If the fits have their evidence, a row for each with the models compared series by series.

    Example:
        >>> batch = jm.fit_many({"north": jm.synthetic(ages=(60, 89), years=(2000, 2019))})
        >>> fit = batch["north", "female", "local-trend"]
    """

    summary: pd.DataFrame
    folder: Path | None
    reused: int
    _fits: Mapping[Identity, Fit | None] = field()
    forecast_again: int = 0
    headline: str = ""
    comparison: pd.DataFrame | None = None

    @property
    def converged(self) -> bool:
        """Whether every fit converged."""
        return bool((self.summary["status"] == CONVERGED).all())

    @property
    def has_evidence(self) -> bool:
        """Whether every fit has an estimate of its evidence that can be relied on."""
        return self.comparison is not None and bool(self.comparison["log_evidence"].notna().all())

    def forecast(self, out: PathLike, **keywords: Any) -> "Batch":
        """Forecast every fit again without refitting, and write that as another batch.

        Args:
            out: The folder. A rerun skips what is up to date.
            **keywords: Those of `jaxmort.forecast`; `quantiles` and `exports` as in `jaxmort.write_results`; and
                `population`, `processes`, `overwrite` and `progress` as in `jaxmort.fit_many`. Unless they are given,
                each forecast keeps its end and its seed.
        """
        if self.folder is None:
            raise InputError("This batch was not written to a folder. Forecast its fits with jaxmort.forecast.")
        return forecast_stored(self.folder, out, **keywords)

    def __getitem__(self, key: tuple[str, str, str]) -> Fit:
        held = self._fits[key]  # type: ignore[index]
        return held if held is not None else cast(Fit, load(Path(self.folder or "", Identity(*key).folder, "fit.nc")))

    def __iter__(self) -> Iterator[tuple[str, str, str]]:
        return iter(sorted(self._fits))

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"Batch({', '.join(f'{n} {status}' for status, n in self.summary['status'].value_counts().items())})"

    def _repr_html_(self) -> str:
        return self.summary.to_html(index=False, float_format="{:.4g}".format)


def fit_many(
    source: "Readable | Population | Group",
    model: str | Model | Sequence[str | Model] | None = None,
    sampler: str = "auto",
    seed: int = 0,
    *,
    sex: str | Sequence[str] | None = None,
    out: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int | None = None,
    horizon: int | None = None,
    to: int | None = None,
    exports: Mapping[str, Any] | None = None,
    evidence: bool = False,
    strategy: str = "auto",
    device: str = "auto",
    precision: str = "auto",
    memory: float | None = None,
    processes: int | None = None,
    cluster: "str | Cluster | Client | None" = None,
    overwrite: bool = False,
    progress: bool | Progress = True,
    **selection: Any,
) -> Batch:
    """Fit each model to each sex of each population.

    Args:
        source: A folder, a zip, a long table, or a list or dict of Populations.
        model: The name of a preset, a `Model`, or a list of them. A joint model fits all the series together. By
            default each population gets what `jaxmort.fit` chooses, with its females and males in one fit.
        sampler: The name of a sampler, as in `jaxmort.fit`.
        seed: Each fit's own seed comes from this and from its population, sex and model.
        sex: The sexes to fit. By default all that are given, but not a file's total beside its females or males.
        out: A folder. Each fit is forecast and written there as soon as it ends, and a rerun skips what is up to date.
        settings: Changes to every model, as in `jaxmort.preset`.
        chains: The number of chains of each fit.
        draws: Exactly this many for each chain. By default they run until they converge or reach the sampler's limit.
        horizon: The years of the forecasts that are written to `out`. By default 30.
        to: Their last year, in place of a horizon, so that data which end in different years end together.
        exports: Further files for `out`, as in `jaxmort.write_results`. Those of earlier runs are kept up to date.
        evidence: Also estimate each fit's log evidence and its predictive p-value, and compare the models for each
            series, in `comparison`. Models that `jaxmort.compare` would refuse are refused before any fit.
        strategy: "separate" (a fit to each process) or "vectorised" (many fits in one program); "auto" takes the first
            on a CPU.
        device: "auto", "cpu", "gpu" or "tpu", as in `jaxmort.computing`.
        precision: "auto", "float64" or "float32", as in `jaxmort.computing`.
        memory: The GB for one chunk. By default what JAX may use of a GPU or a TPU, and otherwise 2.
        processes: The most worker processes. By default one a core, except for chunks on a CPU, which need none, and
            separate fits on a GPU, which get two.
        cluster: "local", or the address, cluster or client of a Dask scheduler.
        overwrite: Redo every fit in `out`, drop the further files that are not asked for, and replace results
            there that no batch wrote.
        progress: Whether to show progress on standard error, or a function of (stage, done, total) to report it to.
        **selection: Keywords of `jaxmort.read`, and `by` as in `jaxmort.read_many`. Populations that are read already
            take only `ages`, `years` and `last`.

    Returns:
        The fits and their summary, with a `ConvergenceWarning` if any failed or has not converged.

    Example:
        >>> populations = {"north": jm.synthetic(seed=1), "south": jm.synthetic(seed=2)}
        >>> list(jm.fit_many(populations, ages=(60, 89), years=(2000, 2019), processes=1).summary["population"])
        ['north', 'south']
    """
    models = checks.named_models(model)
    checks.check_keywords(selection, [fit_many, read], "by")
    checks.check_resources(strategy, memory, processes)
    if cluster is None:
        with computing(device, precision):
            device = current_device().platform
            precision = current_precision()
    request = Request(
        sampler=sampler,
        seed=seed,
        settings={key: parse_value(value) for key, value in (settings or {}).items()},
        chains=chains,
        draws=draws,
        horizon=horizon,
        device=device,
        precision=precision,
        forecast={} if to is None else {"to": to},
        exports=Exports.of(exports),
        evidence=bool(evidence),
    )
    folder = None if out is None else Folder(out, request.exports, overwrite=overwrite)
    series = gather(source, [sex] if isinstance(sex, str) else list(dict.fromkeys(sex or ())), selection)
    return run_batch(series, models, request, folder, progress, Resources(strategy, memory, processes, cluster))


def run_batch(
    series: list[Series],
    models: list[str | Model],
    request: Request,
    folder: Folder | None,
    progress: bool | Progress,
    resources: Resources | None = None,
) -> Batch:
    """`fit_many`, for series that have been read. Without `models` it chooses."""
    if folder:
        request = replace(request, exports=folder.asked)
        folder.reserve([COMPARISON] if request.evidence else [])
    if models:
        kinds = [(model, checks.is_joint(series, model, request)) for model in models]
        if request.evidence:
            checks.check_comparable(series, models, request)
        tasks, failures = plan(series, kinds, request)
    else:
        tasks, failures = plan_by_default(series, request)
        checks.check_chosen(series, tasks, failures)
        if progress is True:
            print(*_choices(tasks), sep="\n", file=sys.stderr)
    return _run(tasks, failures, folder, progress, None, resources or Resources())


def forecast_stored(
    source: Path,
    out: PathLike,
    *,
    horizon: int | None = None,
    seed: int | None = None,
    population: Sequence[str] = (),
    exports: Mapping[str, Any] | Exports | None = None,
    processes: int | None = None,
    overwrite: bool = False,
    progress: bool | Progress = True,
    **keywords: Any,
) -> Batch:
    """`Batch.forecast`, for the batch in a folder."""
    checks.check_keywords(keywords, [forecast], "quantiles")
    if Path(out).resolve() == source.resolve() and not overwrite:
        raise InputError(f"That would replace the forecasts in {source}. Choose another --out, or add --overwrite.")
    checks.check_resources("auto", None, processes)
    folder = Folder(out, Exports.of(exports), overwrite=overwrite)
    request = Request(
        sampler="auto",
        seed=seed,
        settings={},
        chains=0,
        draws=None,
        horizon=horizon,
        device=current_device().platform,
        precision=current_precision(),
        forecast=keywords,
        exports=folder.asked,
    )
    tasks, failures = stored_tasks(source, request, [population] if isinstance(population, str) else population)
    if not tasks:
        raise InputError(f"{source} holds no fit that can be forecast. {next(iter(failures.values()), '')}")
    folder.reserve([COMPARISON] if any("log_evidence" in task.run for task in tasks) else [])

    def checked(data: Population) -> Request:
        """With the assumptions as JSON holds them, for the keys of the tasks."""
        checks.check_forecast(request, data)
        stated = state(data, **{name: keywords[name] for name in KEYWORDS if name in keywords})
        return replace(request, forecast=keywords | stated)

    shared = first_that_suits(checked, (data for task in tasks for data in task.members.values()))
    return _run(
        [replace(task, request=shared) for task in tasks],
        failures,
        folder,
        progress,
        source,
        Resources(processes=processes),
    )


def _run(
    tasks: list[Task],
    failures: Mapping[Identity, str],
    folder: Folder | None,
    progress: bool | Progress,
    source: Path | None,
    resources: Resources,
) -> Batch:
    """Do the tasks that the folder lacks. If there is a `source`, all their fits are in that folder."""
    rows = {identity: Row(FAILED, message=message) for identity, message in failures.items()}
    total = len(failures) + sum(len(task.members) for task in tasks)
    keys = {task: task.key for task in tasks}
    pending = tasks
    stored: dict[Task, Path] = {}
    fits: dict[Identity, Fit | None] = {}
    if folder:
        folder.reserve_joint_files(tasks)
    with folder.opened() if folder else contextlib.nullcontext(), showing(progress) as show:
        if folder:
            for task in tasks:
                rows |= _finished_rows(folder, task, keys[task])
            pending = [task for task in tasks if min(task.members) not in rows]
            stored = {task: source or folder.path for task in pending if source or folder.holds_fit(task)}
            if progress is True:
                for identity, names in folder.damaged.items():
                    print(f"Redoing {identity.folder}. Lost or damaged: {', '.join(names)}.", file=sys.stderr)
        reused = len(rows) - len(failures)
        results = perform(keys, pending, stored, folder is not None, resources)
        is_in_place = bool(folder and source and source.resolve() == folder.path.resolve())
        for done in _recorded(results, folder, rows, interim=not is_in_place):
            fits[done.identity] = done.fit
            show("Forecasting" if len(stored) == len(pending) else "Fitting", len(rows), total)
        comparison = _comparison(tasks, rows)
        if folder:
            folder.conclude(rows, comparison)

    batch = Batch(
        summary=summary_table(rows),
        folder=folder.path if folder else None,
        reused=reused,
        _fits={identity: fits.get(identity) for identity, row in rows.items() if row.status != FAILED},
        forecast_again=sum(len(task.members) for task in stored),
        headline=folder.headline if folder else "",
        comparison=comparison,
    )
    _warn_of(batch, rows)
    return batch


def _finished_rows(folder: Folder, task: Task, key: str) -> dict[Identity, Row]:
    """The rows of all a task's members, or none if anything is left to do."""
    found = [folder.finished(identity, key) for identity in task.members]
    rows = [row for row in found if row is not None]
    lacks_evidence = task.request.evidence and any(row.candidate is None for row in rows)
    return {} if lacks_evidence or len(rows) < len(found) else dict(zip(task.members, rows, strict=True))


def _recorded(results: Any, folder: Folder | None, rows: dict[Identity, Row], *, interim: bool) -> Iterator[Done]:
    """Write each result as it comes, add it to `rows`, and at the end write the summary.

    With `interim` the summary stays current, whatever stops the batch. A batch that is forecast again in its own folder
    takes its fits from the summary, so it must not shorten that.
    """
    written = time.monotonic()
    is_complete = False
    try:
        with contextlib.closing(results):
            for done in results:
                if folder:
                    folder.write(done)
                rows[done.identity] = done.row
                if folder and interim and time.monotonic() - written > SUMMARY_SECONDS:
                    folder.write_summary(rows)
                    written = time.monotonic()
                yield done
        is_complete = True
    finally:
        if folder and (interim or is_complete):
            folder.write_summary(rows)


def _comparison(tasks: list[Task], rows: Mapping[Identity, Row]) -> pd.DataFrame | None:
    """If evidence is asked for, or any fit has it from an earlier run. A joint fit is one entry."""
    if not any(task.request.evidence for task in tasks) and all(row.candidate is None for row in rows.values()):
        return None
    series = {identity: task.series for task in tasks for identity in task.members}
    candidates: dict[tuple[str, str, str], Candidate | str] = {}
    for identity, row in sorted(rows.items()):
        population, sex = series.get(identity, identity[:2])
        missing = "The fit failed." if row.status == FAILED else "It was fitted without --evidence."
        candidates[population, sex, identity.model] = row.candidate or missing
    return comparison_table(candidates)


def _warn_of(batch: Batch, rows: Mapping[Identity, Row]) -> None:
    found = warnings_of(rows)
    if batch.comparison is not None:
        found |= dict.fromkeys(comparison_remarks(batch.comparison), ComparisonWarning)
    if not batch.converged:
        found[f"Not every fit of this {batch!r} can be used. The summary gives the reason for each."] = (
            ConvergenceWarning
        )
    for text, category in found.items():
        warnings.warn(text, category, stacklevel=5)


def _choices(tasks: list[Task]) -> list[str]:
    """Each choice once, after the populations that got it."""
    populations: dict[str, list[str]] = {}
    for task in tasks:
        populations.setdefault(task.choice, []).append(min(task.members).population)
    return by_members(populations, len(tasks))
