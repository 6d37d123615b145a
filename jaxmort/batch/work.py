"""Doing tasks, wherever that is. Results travel back as bytes, so a worker needs no disk in common with anyone."""

import copy
import math
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

from threadpoolctl import threadpool_limits

from jaxmort import __version__
from jaxmort.batch.damage import RECORD, damaged, is_joint_file, read_json
from jaxmort.batch.evidence import DeviceEvidence, with_evidence
from jaxmort.batch.tasks import Identity, Task
from jaxmort.checking.misfit import fit_warnings, misfits
from jaxmort.comparison.by_population import Candidate, candidate_of
from jaxmort.comparison.loading import load
from jaxmort.errors import OUT_OF_MEMORY, InputError, UnusableDrawsError, is_out_of_memory
from jaxmort.fitting.fit import fit_order
from jaxmort.fitting.joint_result import parts_of
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.forecast import forecast
from jaxmort.forecasting.result import Forecast
from jaxmort.forecasting.summarised import SummarisedForecast
from jaxmort.forecasting.synopsis import Synopsis
from jaxmort.models.user_files import run_source
from jaxmort.report.earlier import Earlier, earlier_results
from jaxmort.report.exports import Exports
from jaxmort.report.outlook import Outlook
from jaxmort.report.publishing import publish
from jaxmort.report.results import warnings_alone, write_fit_alone, write_outlook
from jaxmort.report.tables import forecast_tables, write_json, write_table
from jaxmort.report.workbook import basis_of, facts_of
from jaxmort.runtime.hardware import computing, has_cpu

CONVERGED = "converged"
NOT_CONVERGED = "not-converged"
FAILED = "failed"
BASIS = "assumptions.csv"
KILLED = (
    "Its process was killed or crashed, most likely for lack of memory. Run the batch again with fewer --processes or "
    "a smaller --memory."
)


class Row(NamedTuple):
    """How one fit went."""

    status: str
    min_ess_bulk: float = math.nan
    max_rhat: float = math.nan
    seconds: float = math.nan
    message: str = ""
    warnings: Sequence[str] = ()
    """The message starts with them, so they have no column of their own."""
    misfits: Sequence[str] = ()
    """Those of the warnings that are signs of misfit."""
    candidate: Candidate | str | None = None
    """What it brings to a comparison of models, or why it cannot enter one. None if no evidence was asked for."""

    def as_record(self) -> dict[str, Any]:
        """Its entries in a fit's `run.json`."""
        record = self._asdict()
        if isinstance(self.candidate, Candidate):
            record["candidate"] = self.candidate._asdict()
        return record


class FromDevice(NamedTuple):
    """What a chunk made of a fit's draws while they were on the device. The host makes what is missing."""

    synopses: Sequence[Synopsis] | None = None
    evidence: DeviceEvidence | None = None


class Done(NamedTuple):
    """A finished row, with its files or, for a batch without a folder, its fit."""

    identity: Identity
    row: Row
    files: dict[str, bytes] | None = None
    fit: Any = None


class Work(NamedTuple):
    """Something for a worker to do, and the tasks whose rows it gives."""

    tasks: Sequence[Task]
    do: Callable[[], Iterable[Done]]


def prepare_worker(task: Task) -> None:
    """Make this process ready for a task that may come from another."""
    if task.request.version != __version__:
        raise InputError(f"A worker has jaxmort {__version__}, not {task.request.version}. Install the same on all.")
    for source in task.sources:
        run_source(*source)


def fit_alone(task: Task, key: str, files: bool, *, on_host: bool = False) -> list[Done]:
    """The rows of a task that has its device to itself, or the CPU."""
    prepare_worker(task)
    with computing("cpu" if on_host and has_cpu() else task.request.device, task.request.precision):
        return rows_of(task, key, files, partial(fit_order, task.order))


def forecast_again(task: Task, key: str, folder: Path) -> list[Done]:
    """The rows of a task whose fit lies in a batch's folder."""
    prepare_worker(task)
    with computing(task.request.device, task.request.precision):
        with suppress(InputError, OSError), warnings.catch_warnings(action="ignore", category=UserWarning):
            done = [_from_earlier(task, key, folder, identity) for identity in sorted(task.members)]
            if all(done):
                return cast(list[Done], done)
        return rows_of(task, key, True, partial(load, folder / task.fit_file))


def _from_earlier(task: Task, key: str, folder: Path, identity: Identity) -> Done | None:
    """A fit's files with the further tables added, if they hold the very forecast that is asked for."""
    own = folder / identity.folder
    request = {"seed": task.seed, **task.end, **task.forecast_options}
    run = read_json(own / RECORD)
    if "written" not in run or run["batch"]["status"] == FAILED or damaged(own, run):
        return None
    if task.request.evidence and "log_evidence" not in run:
        return None
    earlier = earlier_results(load(own / "fit.nc"), own, request, task.levels)
    if earlier is None:
        return None
    exports = task.request.exports
    with tempfile.TemporaryDirectory(prefix="jaxmort-") as scratch, threadpool_limits(1):
        row = _exported(earlier, exports, Path(scratch), recorded_row(run))
        for name, table in forecast_tables(earlier, exports):
            write_table(table, Path(scratch, name))
        record = {name: value for name, value in run.items() if name != "checksums"}
        write_json(record | {"batch": run["batch"] | {"key": key, **row.as_record()}}, Path(scratch, RECORD))
        kept = [own / name for name in ("fit.nc", "summary.csv", "report.html")]
        kept += [folder / name for name in run["checksums"] if is_joint_file(name)]
        return Done(identity, row, {path.name: path.read_bytes() for path in (*kept, *Path(scratch).iterdir())})


def recorded_row(run: Mapping[str, Any]) -> Row:
    """The row in a fit's `run.json`."""
    record = run["batch"] | {"warnings": run["warnings"]}
    candidate = record.get("candidate")
    entries = {name: math.nan if record[name] is None else record[name] for name in Row._fields if name != "candidate"}
    return Row(**entries, candidate=Candidate(**candidate) if isinstance(candidate, dict) else candidate)  # type: ignore[arg-type]


def rows_of(task: Task, key: str, files: bool, fit: Callable[[], Any], made: FromDevice | None = None) -> list[Done]:
    """The rows of a task's fit. Whatever goes wrong fails that task alone."""
    made = made or FromDevice()
    try:
        # Each warning stays with its result, and the batch gives them all at its end.
        with warnings.catch_warnings(action="ignore", category=UserWarning), threadpool_limits(1):
            result = fit()
            if task.request.evidence:
                result = with_evidence(result, task.seed, made.evidence)
            return list(_rows_with_files(task, key, result, made.synopses) if files else _rows_with_fits(task, result))
    except Exception as error:
        return [Done(identity, failure(error)) for identity in task.members]


def failure(error: BaseException) -> Row:
    """The row of a fit that raised."""
    if is_out_of_memory(error):
        return Row(FAILED, message=OUT_OF_MEMORY)
    if isinstance(error, BrokenExecutor):
        return Row(FAILED, message=KILLED)
    return Row(FAILED, message=str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def _candidate(result: Any) -> Candidate | str | None:
    return candidate_of(result) if "log_evidence" in result.run else None


def _rows_with_fits(task: Task, result: Any) -> Iterator[Done]:
    """For a batch without a folder, each member's row and fit."""
    seconds = round(result.run["seconds"]["total"], 2)
    candidate = _candidate(result)
    for identity, part in zip(sorted(task.members), parts_of(result).values(), strict=True):
        yield Done(identity, row_of(part, seconds, task.choice)._replace(candidate=candidate), fit=part)


def _futures(task: Task, result: Any, synopses: Sequence[Synopsis] | None) -> Mapping[str, Forecast]:
    if synopses is None:
        return parts_of(forecast(result, seed=task.seed, **task.end, **task.forecast_options))
    pairs = zip(parts_of(result).items(), synopses, strict=True)
    return {
        name: SummarisedForecast(part, task.seed, synopsis, task.levels, task.end.get("to"))
        for (name, part), synopsis in pairs
    }


def _rows_with_files(task: Task, key: str, result: Any, synopses: Sequence[Synopsis] | None) -> Iterator[Done]:
    """Each member's row and files. A fit is kept even if its forecast or its further tables cannot be made."""
    start = time.perf_counter()
    parts = parts_of(result)
    candidate = _candidate(result)
    outlooks: dict[str, Outlook | InputError]
    try:
        futures = _futures(task, result, synopses)
        outlooks = {name: Outlook(futures[name], copy.copy(part), task.levels) for name, part in parts.items()}
    except InputError as refusal:
        outlooks = dict.fromkeys(parts, refusal)

    for identity, (name, part) in zip(sorted(task.members), parts.items(), strict=True):
        seconds = round(result.run["seconds"]["total"] + time.perf_counter() - start, 2)
        outlook = outlooks.pop(name)
        with tempfile.TemporaryDirectory(prefix="jaxmort-") as scratch:
            folder = Path(scratch)
            if isinstance(outlook, InputError):
                reason = f"There is no forecast. {outlook}"
                is_unconverged = isinstance(outlook, UnusableDrawsError)
                row = row_of(part, seconds, task.choice, no_forecast=reason) if is_unconverged else failure(outlook)
                row = row._replace(candidate=candidate)
                write_fit_alone(part, folder, reason, overwrite=False, run=_record(task, key, identity, row))
            else:
                row = _exported(outlook, task.request.exports, folder, row_of(part, seconds, task.choice, outlook))
                row = row._replace(candidate=candidate)
                write_outlook(outlook, folder, False, _record(task, key, identity, row), task.request.exports)
            if task.joint and identity == min(task.members):
                result.save(folder / task.joint_file)
            yield Done(identity, row, {path.name: path.read_bytes() for path in folder.iterdir()})


def _record(task: Task, key: str, identity: Identity, row: Row) -> dict[str, Any]:
    """What a batch adds to a fit's `run.json`."""
    record: dict[str, Any] = {"batch": {"key": key, "fit_key": task.fit_key, **identity._asdict(), **row.as_record()}}
    if task.choice:
        record["choice"] = task.choice
    return record


def _exported(outlook: Outlook | Earlier, exports: Exports, folder: Path, row: Row) -> Row:
    """Write the further tables, and return the fit's row. A batch makes one workbook, from the files of all."""
    if not exports.files:
        return row
    try:
        publish(
            outlook, replace(exports, q_table=exports.q_table or exports.excel, excel=False), folder, overwrite=False
        )
    except InputError as error:
        return failure(error)._replace(candidate=row.candidate)
    if exports.excel:
        write_table(basis_of({"": outlook.fit.data}, facts_of(outlook)), folder / BASIS)
    return row


def row_of(result: Fit, seconds: float, choice: str = "", outlook: Outlook | None = None, no_forecast: str = "") -> Row:
    """The row of a fit: with its forecast, or with why it has `no_forecast`, or where none is made."""
    if outlook is not None:
        found = outlook.misfits
        warned = outlook.warnings
    elif no_forecast:
        found = []
        warned = warnings_alone(result, no_forecast)
    else:
        found = misfits(result)
        warned = [*fit_warnings(result), *found, *result.data.warnings]
    message = " ".join(filter(None, dict.fromkeys([*warned, choice, *result.data.notes])))
    status = CONVERGED if result.converged and not no_forecast else NOT_CONVERGED
    return Row(status, result.verdict.min_ess_bulk, result.verdict.max_rhat, seconds, message, warned, found)
