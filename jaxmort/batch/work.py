"""Doing tasks, wherever that is. Results travel back as bytes, so a worker needs no disk in common with anyone."""

import copy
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
from jaxmort.batch.tasks import Identity, Task
from jaxmort.checking.misfit import fit_warnings, misfits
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
    min_ess_bulk: float = float("nan")
    max_rhat: float = float("nan")
    seconds: float = float("nan")
    message: str = ""
    warnings: Sequence[str] = ()
    """The message starts with them, so they have no column of their own."""
    misfits: Sequence[str] = ()
    """Those of the warnings that are signs of misfit."""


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


def enter(task: Task) -> None:
    """Make this process ready for a task that may come from another."""
    if task.request.version != __version__:
        raise InputError(f"A worker has jaxmort {__version__}, not {task.request.version}. Install the same on all.")
    for source in task.sources:
        run_source(*source)


def fit_alone(task: Task, key: str, files: bool, *, on_host: bool = False) -> list[Done]:
    """The rows of a task that has its device to itself, or the CPU."""
    enter(task)
    with computing("cpu" if on_host and has_cpu() else task.request.device, task.request.precision):
        return rows_of(task, key, files, partial(fit_order, task.order))


def forecast_again(task: Task, key: str, folder: Path) -> list[Done]:
    """The rows of a task whose fit lies in a batch's folder."""
    enter(task)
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
    earlier = earlier_results(load(own / "fit.nc"), own, request, task.levels)
    if earlier is None:
        return None
    exports = task.request.exports
    with tempfile.TemporaryDirectory(prefix="jaxmort-") as scratch, threadpool_limits(1):
        row = _exported(earlier, exports, Path(scratch), recorded_row(run))
        for name, table in forecast_tables(earlier, exports):
            write_table(table, Path(scratch, name))
        record = {name: value for name, value in run.items() if name != "checksums"}
        write_json(record | {"batch": run["batch"] | {"key": key, **row._asdict()}}, Path(scratch, RECORD))
        kept = [own / name for name in ("fit.nc", "summary.csv", "report.html")]
        kept += [folder / name for name in run["checksums"] if is_joint_file(name)]
        return Done(identity, row, {path.name: path.read_bytes() for path in (*kept, *Path(scratch).iterdir())})


def recorded_row(run: Mapping[str, Any]) -> Row:
    """The row in a fit's `run.json`."""
    record = run["batch"] | {"warnings": run["warnings"]}
    return Row._make(float("nan") if record[name] is None else record[name] for name in Row._fields)


def rows_of(
    task: Task, key: str, files: bool, fit: Callable[[], Any], synopses: Sequence[Synopsis] | None = None
) -> list[Done]:
    """The rows of a task's fit. Whatever goes wrong fails that task alone."""
    try:
        # Each warning stays with its result, and the batch gives them all at its end.
        with warnings.catch_warnings(action="ignore", category=UserWarning), threadpool_limits(1):
            result = fit()
            return list(_written(task, key, result, synopses) if files else _kept(task, result))
    except Exception as error:
        return [Done(identity, failure(error)) for identity in task.members]


def failure(error: BaseException) -> Row:
    """The row of a fit that raised."""
    if is_out_of_memory(error):
        return Row(FAILED, message=OUT_OF_MEMORY)
    if isinstance(error, BrokenExecutor):
        return Row(FAILED, message=KILLED)
    return Row(FAILED, message=str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def _kept(task: Task, result: Any) -> Iterator[Done]:
    for identity, part in zip(sorted(task.members), parts_of(result).values(), strict=True):
        yield Done(identity, judged(part, round(result.run["seconds"]["total"], 2), task.choice), fit=part)


def _futures(task: Task, result: Any, synopses: Sequence[Synopsis] | None) -> Mapping[str, Forecast]:
    if synopses is None:
        return parts_of(forecast(result, seed=task.seed, **task.end, **task.forecast_options))
    pairs = zip(parts_of(result).items(), synopses, strict=True)
    return {
        name: SummarisedForecast(part, task.seed, synopsis, task.levels, task.end.get("to"))
        for (name, part), synopsis in pairs
    }


def _written(task: Task, key: str, result: Any, synopses: Sequence[Synopsis] | None) -> Iterator[Done]:
    """A fit is kept even if its forecast or its further tables cannot be made."""
    start = time.perf_counter()
    refused = None
    try:
        futures = _futures(task, result, synopses)
        parts = parts_of(result).items()
        outlooks = {name: Outlook(futures[name], copy.copy(part), task.levels) for name, part in parts}
    except InputError as error:
        refused = error
    for identity, (name, part) in zip(sorted(task.members), parts_of(result).items(), strict=True):
        seconds = round(result.run["seconds"]["total"] + time.perf_counter() - start, 2)
        with tempfile.TemporaryDirectory(prefix="jaxmort-") as scratch:
            if refused is None:
                outlook = outlooks.pop(name)
                row = _exported(
                    outlook, task.request.exports, Path(scratch), judged(part, seconds, task.choice, outlook)
                )
            else:
                row = judged(part, seconds, task.choice, broken=f"There is no forecast. {refused}")
                row = row if isinstance(refused, UnusableDrawsError) else failure(refused)
            batch = {"key": key, "fit_key": task.fit_key, **identity._asdict(), **row._asdict()}
            record: dict[str, Any] = {"batch": batch} | ({"choice": task.choice} if task.choice else {})
            if refused is None:
                write_outlook(outlook, scratch, False, record, task.request.exports)
            else:
                write_fit_alone(part, scratch, f"There is no forecast. {refused}", overwrite=False, run=record)
            if task.joint and identity == min(task.members):
                result.save(Path(scratch) / task.joint_file)
            yield Done(identity, row, {path.name: path.read_bytes() for path in Path(scratch).iterdir()})


def _exported(outlook: Outlook | Earlier, exports: Exports, folder: Path, row: Row) -> Row:
    """Write the further tables, and return the fit's row. A batch makes one workbook, from the files of all."""
    if not exports.files:
        return row
    try:
        publish(
            outlook, replace(exports, q_table=exports.q_table or exports.excel, excel=False), folder, overwrite=False
        )
    except InputError as error:
        return failure(error)
    if exports.excel:
        write_table(basis_of({"": outlook.fit.data}, facts_of(outlook)), folder / BASIS)
    return row


def judged(result: Fit, seconds: float, choice: str = "", outlook: Outlook | None = None, broken: str = "") -> Row:
    """The row of a fit: with its forecast, or with why that is `broken`, or where none is made."""
    if outlook is not None:
        found = outlook.misfits
        warned = outlook.warnings
    elif broken:
        found = []
        warned = warnings_alone(result, broken)
    else:
        found = misfits(result)
        warned = [*fit_warnings(result), *found, *result.data.warnings]
    message = " ".join(filter(None, dict.fromkeys([*warned, choice, *result.data.notes])))
    status = CONVERGED if result.converged and not broken else NOT_CONVERGED
    return Row(status, result.verdict.min_ess_bulk, result.verdict.max_rhat, seconds, message, warned, found)
