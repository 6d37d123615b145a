"""`fit_many`: populations x sexes x models."""

import contextlib
import inspect
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import pandas as pd
from loky import cpu_count

from jaxmort.batch import workers
from jaxmort.batch.chunks import Chunk, budget, plan_chunks
from jaxmort.batch.folder import Folder, summary_table, warnings_of
from jaxmort.batch.stored import stored_tasks
from jaxmort.batch.tasks import Identity, Request, Series, Task, gather, plan, plan_by_default
from jaxmort.batch.vectorised import perform_chunk, sampled_works
from jaxmort.batch.work import CONVERGED, FAILED, Done, Row, Work, fit_alone, forecast_again
from jaxmort.comparison.loading import load
from jaxmort.data.groups import Group, first_that_suits
from jaxmort.data.many import by_members
from jaxmort.data.population import Population
from jaxmort.data.reading import Readable, read
from jaxmort.errors import ConvergenceWarning, InputError, unknown
from jaxmort.fitting.result import Fit
from jaxmort.fitting.setup import check_request
from jaxmort.forecasting import forecast
from jaxmort.forecasting.assumptions import KEYWORDS, state
from jaxmort.models.model import Model
from jaxmort.models.presets import example, find, preset
from jaxmort.models.settings import parse_value
from jaxmort.report.exports import Exports
from jaxmort.runtime.files import PathLike
from jaxmort.runtime.hardware import computing, current_device, current_precision
from jaxmort.runtime.progress import Progress, showing
from jaxmort.samplers import schemes

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

STRATEGIES = ("auto", "separate", "vectorised")
SUMMARY_SECONDS = 2.0


class Resources(NamedTuple):
    """How and where the fits run, as `fit_many` takes it."""

    strategy: str
    memory: float | None
    processes: int | None
    cluster: Any


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Mapping[tuple[str, str, str], Fit]):
    """The fits of a batch by (population, sex, model). Those in a folder are loaded when asked for.

    Attributes:
        summary: A row for every fit, also those that failed, with its status and message.
        folder: Where the results were written, if they were.
        reused: The number of fits that an earlier run had made, with all their results.
        forecast_again: The number that an earlier run had made, and that were only forecast again.
        headline: The sentence with which the folder's report opens.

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

    @property
    def converged(self) -> bool:
        """Whether every fit converged."""
        return bool((self.summary["status"] == CONVERGED).all())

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
        exports: Further files for `out`, as in `jaxmort.write_results`.
        strategy: "separate" (a fit to each process) or "vectorised" (many fits in one program); "auto" takes the first
            on a CPU.
        device: "auto", "cpu", "gpu" or "tpu", as in `jaxmort.computing`.
        precision: "auto", "float64" or "float32", as in `jaxmort.computing`.
        memory: The GB for one chunk. By default what JAX may use of a GPU or a TPU, and otherwise 2.
        processes: The most worker processes. By default one a core, except for chunks on a CPU, which need none, and
            separate fits on a GPU, which get two.
        cluster: "local", or the address, cluster or client of a Dask scheduler.
        overwrite: Redo every fit in `out`, and replace results there that no batch wrote.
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
    models = _listed(model)
    for keyword in set(selection) - {*inspect.signature(read).parameters, "by"}:
        raise unknown(
            "keyword", keyword, [*inspect.signature(fit_many).parameters, *inspect.signature(read).parameters]
        )
    _check_options(strategy, memory, processes)
    if cluster is None:
        with computing(device, precision):
            device = current_device().platform
            precision = current_precision()
    values = {key: parse_value(value) for key, value in (settings or {}).items()}
    request = Request(
        sampler,
        seed,
        values,
        chains,
        draws,
        horizon,
        device,
        precision,
        {} if to is None else {"to": to},
        Exports.of(exports),
    )
    folder = None if out is None else Folder(out, request.exports, overwrite=overwrite)
    series = gather(source, [sex] if isinstance(sex, str) else list(dict.fromkeys(sex or ())), selection)
    options: dict[str, Any] = {"strategy": strategy, "memory": memory, "processes": processes, "cluster": cluster}
    return run_batch(series, models, request, folder, progress, **options)


def run_batch(
    series: list[Series],
    models: list[str | Model],
    request: Request,
    folder: Folder | None,
    progress: bool | Progress,
    *,
    strategy: str = "auto",
    memory: float | None = None,
    processes: int | None = None,
    cluster: Any = None,
) -> Batch:
    """`fit_many`, for series that have been read. Without `models` it chooses."""
    if models:
        tasks, failures = plan(series, [(model, _is_joint(series, model, request)) for model in models], request)
    else:
        tasks, failures = plan_by_default(series, request)
        _check_chosen(series, tasks, failures)
        if progress is True:
            print(*_choices(tasks), sep="\n", file=sys.stderr)
    return _run(tasks, failures, folder, progress, None, Resources(strategy, memory, processes, cluster))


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
    known = [*inspect.signature(forecast.forecast).parameters, "quantiles"]
    for keyword in set(keywords) - set(known):
        raise unknown("keyword", keyword, known)
    if Path(out).resolve() == source.resolve() and not overwrite:
        raise InputError(f"That would replace the forecasts in {source}. Choose another --out, or add --overwrite.")
    _check_options("auto", None, processes)
    hardware = current_device().platform, current_precision()
    request = Request("auto", seed, {}, 0, None, horizon, *hardware, keywords, Exports.of(exports))
    folder = Folder(out, request.exports, overwrite=overwrite)
    tasks, failures = stored_tasks(source, request, [population] if isinstance(population, str) else population)
    if not tasks:
        raise InputError(f"{source} holds no fit that can be forecast. {next(iter(failures.values()), '')}")

    def checked(data: Population) -> Request:
        """With the assumptions as JSON holds them, for the keys of the tasks."""
        _check_forecast(request, data)
        stated = state(data, **{name: keywords[name] for name in KEYWORDS if name in keywords})
        return replace(request, forecast=keywords | stated)

    shared = first_that_suits(checked, (data for task in tasks for data in task.members.values()))
    tasks = [replace(task, request=shared) for task in tasks]
    return _run(tasks, failures, folder, progress, source, Resources("auto", None, processes, None))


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
    fits: dict[Identity, Fit | None] = {}
    with folder.opened() if folder else contextlib.nullcontext(), showing(progress) as show:
        keys = {task: task.key for task in tasks}
        pending = [task for task in tasks if not (folder and _resume(folder, task, keys[task], rows))]
        for identity, names in folder.damaged.items() if folder and progress is True else ():
            print(f"Redoing {identity.folder}. Lost or damaged: {', '.join(names)}.", file=sys.stderr)
        stored = {task: source or folder.path for task in pending if folder and (source or folder.holds_fit(task))}
        reused = len(rows) - len(failures)
        again = sum(len(task.members) for task in stored)
        total = len(failures) + sum(len(task.members) for task in tasks)
        results = _results(keys, pending, stored, folder is not None, resources)
        for done in _recorded(results, folder, rows):
            fits[done.identity] = done.fit
            show("Forecasting" if len(stored) == len(pending) else "Fitting", len(rows), total)
    fits = {identity: fits.get(identity) for identity, row in rows.items() if row.status != FAILED}
    headline = folder.headline if folder else ""
    batch = Batch(summary_table(rows), folder.path if folder else None, reused, fits, again, headline)
    for text, category in warnings_of(rows).items():
        warnings.warn(text, category, stacklevel=4)
    if not batch.converged:
        message = f"Not every fit of this {batch!r} can be used. The summary gives the reason for each."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return batch


def _results(
    keys: dict[Task, str],
    pending: list[Task],
    stored: dict[Task, Path],
    files: bool,
    resources: Resources,
) -> Iterator[Done]:
    """The rows of the chunks, if there are any, and then those of the other fits and the `stored` ones."""
    if not pending:
        return
    strategy, memory, processes, cluster = resources
    request = pending[0].request
    again = [Work([task], partial(forecast_again, task, keys[task], folder)) for task, folder in stored.items()]
    pending = [task for task in pending if task not in stored]
    on_cpu = request.device in ("auto", "cpu")
    chunks: list[Chunk] = []
    if pending and (strategy == "vectorised" or (strategy == "auto" and not on_cpu)):
        with computing("auto" if cluster else request.device):
            chunks, pending = plan_chunks(list(keys), pending, budget(memory, local=cluster is None))
    alone = [Work([task], partial(fit_alone, task, keys[task], files)) for task in pending]
    # While one worker on a GPU writes, the other computes. A TPU admits one process.
    most = processes or (cpu_count() if on_cpu else 2 if request.device == "gpu" else 1)
    if cluster is not None:
        whole = [
            Work(c.tasks, partial(perform_chunk, c, {task: keys[task] for task in c.tasks}, files)) for c in chunks
        ]
        yield from workers.here(again)  # A cluster's workers need not see the folder.
        if whole or alone:
            yield from workers.on_cluster(whole + alone, cluster, min(most, len(whole + alone)), on_cpu=on_cpu)
        return
    alone += again
    if chunks:
        # On a CPU the chunk itself has the cores.
        helpers = processes or (1 if on_cpu else cpu_count())
        yield from _of_chunks(chunks, keys, files, min(helpers, sum(len(chunk.tasks) for chunk in chunks)))
    # After a chunk this process holds the accelerator's memory.
    most = 1 if chunks and not on_cpu else min(most, len(alone))
    if most <= 1:
        yield from workers.here(alone)
    else:
        with workers.processes(most, on_cpu=on_cpu) as submit:
            yield from workers.feed(alone, submit, lambda: most + 1)


def _of_chunks(chunks: list[Chunk], keys: dict[Task, str], files: bool, helpers: int) -> Iterator[Done]:
    """The device goes on with the next chunk while as many as one holds are still being written."""
    if helpers == 1:
        yield from workers.here(sampled_works(chunks, keys, files))
        return
    with workers.processes(helpers, on_cpu=True) as submit:
        works = sampled_works(chunks, keys, files, partial(workers.mapped, submit))
        yield from workers.feed(works, submit, lambda: max(chunk.lanes for chunk in chunks) + helpers)


def _listed(model: Any) -> list[str | Model]:
    """The models that the user named."""
    if model is None:
        return []
    models = [model] if isinstance(model, str | Model) or callable(model) else list(model)
    if not models or not all(isinstance(each, Model) or callable(each) or find(each) for each in models):
        raise InputError("A batch needs a model. Give a name such as 'lee-carter' or a jaxmort.Model, or leave it out.")
    return models


def _check_options(strategy: str, memory: float | None, processes: int | None) -> None:
    if strategy not in STRATEGIES:
        raise unknown("strategy", strategy, STRATEGIES)
    if (memory is not None and not memory > 0) or (processes is not None and processes < 1):
        raise InputError("The memory and the number of processes must be positive. Leave them unset for the defaults.")


def _is_joint(series: list[Series], model: str | Model, request: Request) -> bool:
    """Whether a model fits all series together. An option that no population can take is refused here."""

    def check(data: Population) -> bool:
        built = example(model, data, request.settings)
        _check_request(request, built, data)
        return bool(built.shared)

    readable = [each.data for each in series if not isinstance(each.data, str)]
    return bool(readable) and first_that_suits(check, readable)


def _check_chosen(series: list[Series], tasks: list[Task], failures: Mapping[Identity, str]) -> None:
    """Refuse an option that none of the chosen fits can take."""

    def check(task: Task) -> None:
        members = {identity.sex: data for identity, data in task.members.items()}
        first = next(iter(members.values()))
        built = preset(task.model, members if task.joint else first, task.request.settings)
        _check_request(task.request, built, first)

    readable = {each[:2] for each in series if not isinstance(each.data, str)}
    if tasks:
        first_that_suits(check, tasks)
    elif readable:
        raise InputError(next(reason for identity, reason in failures.items() if identity[:2] in readable))


def _check_request(request: Request, model: Model, data: Population) -> None:
    check_request(data, cast(int, request.seed), request.chains, request.draws)
    _check_forecast(request, data)
    schemes.choose(request.sampler, model)


def _check_forecast(request: Request, data: Population) -> None:
    options = {key: value for key, value in request.forecast.items() if key not in ("quantiles", "source")}
    *_, paths = forecast.check_request(data, request.horizon, **options)
    request.exports.check({"": data}, paths)


def _choices(tasks: list[Task]) -> list[str]:
    """Each choice once, after the populations that got it."""
    populations: dict[str, list[str]] = {}
    for task in tasks:
        populations.setdefault(task.choice, []).append(min(task.members).population)
    return by_members(populations, len(tasks))


def _resume(folder: Folder, task: Task, key: str, rows: dict[Identity, Row]) -> bool:
    found = {identity: folder.finished(identity, key) for identity in task.members}
    whole = {identity: row for identity, row in found.items() if row is not None}
    rows |= whole if len(whole) == len(found) else {}
    return len(whole) == len(found)


def _recorded(results: Any, folder: Folder | None, rows: dict[Identity, Row]) -> Iterator[Done]:
    """Write each result as it comes. The summary stays current, whatever stops the batch."""
    written = time.monotonic()
    complete = False
    try:
        with contextlib.closing(results):
            for done in results:
                if folder:
                    folder.write(done)
                rows[done.identity] = done.row
                if folder and time.monotonic() - written > SUMMARY_SECONDS:
                    folder.summarise(rows, final=False)
                    written = time.monotonic()
                yield done
        complete = True
    finally:
        if folder:
            folder.summarise(rows, final=complete)
