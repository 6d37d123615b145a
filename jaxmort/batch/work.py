"""Doing tasks, wherever that is. Results travel back as bytes, so a worker needs no disk in common with anyone."""

import copy
import math
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from jaxmort import __version__
from jaxmort.batch.tasks import Identity, Task
from jaxmort.checking.misfit import fit_warnings, misfits
from jaxmort.data.groups import label
from jaxmort.errors import OUT_OF_MEMORY, InputError, UnusableDrawsError, is_out_of_memory
from jaxmort.fitting.fit import fit
from jaxmort.fitting.joint_result import parts_of
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.forecast import forecast
from jaxmort.forecasting.rehearsal import rehearsing
from jaxmort.forecasting.summaries import QUANTILES, as_levels
from jaxmort.models.user_files import run_source
from jaxmort.report.outlook import Outlook
from jaxmort.report.results import warnings_alone, write_fit_alone, write_outlook
from jaxmort.runtime.hardware import computing, device_memory, find_devices
from jaxmort.runtime.lockstep import Lockstep
from jaxmort.samplers.sampler import paced

CONVERGED, NOT_CONVERGED, FAILED, AGAIN = "converged", "not-converged", "failed", "again"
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


class Chunk(NamedTuple):
    """Tasks that go to one worker together, each with its key. With `lanes`, they run as one computation.

    That may take `memory` bytes over all devices. In an `even` chunk all fits take the same steps, and those that need
    more come back as `AGAIN`.
    """

    tasks: Sequence[tuple[Task, str]]
    lanes: int | None
    files: bool
    even: bool = False
    memory: float = math.inf


def perform(chunk: Chunk) -> Iterator[Done]:
    """Every row of a chunk, as it ends. Whatever goes wrong in a task fails that task alone."""
    request = chunk.tasks[0][0].request
    if request.version != __version__:
        raise InputError(f"A worker has jaxmort {__version__}, not {request.version}. Install the same on all.")
    for source in chunk.tasks[0][0].sources:
        run_source(*source)
    works = [partial(_finish, task, key, chunk) for task, key in chunk.tasks]
    with computing(request.device, request.precision), threadpool_limits(1):
        if chunk.lanes:
            memory = min(chunk.memory / len(find_devices("auto")), device_memory() or math.inf)
            yield from (done for _, finished in Lockstep(chunk.lanes, memory).run(works) for done in finished)
        else:
            yield from (done for work in works for done in work())


def failure(error: BaseException) -> Row:
    """The row of a fit that raised."""
    if is_out_of_memory(error):
        return Row(FAILED, message=OUT_OF_MEMORY)
    if isinstance(error, BrokenExecutor):
        return Row(FAILED, message=KILLED)
    return Row(FAILED, message=str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def _fit(task: Task, *, files: bool) -> Any:
    request, joint = task.request, task.joint
    members = {label(*identity[:2]): data for identity, data in sorted(task.members.items())}
    data: Any = members if joint else next(iter(members.values()))
    options: dict[str, Any] = {"settings": request.settings, "chains": request.chains, "draws": request.draws}
    with rehearsing({**request.forecast, "horizon": request.horizon}) if files else nullcontext():
        return fit(data, task.model, request.sampler, task.seed, padded=True, progress=False, **options)


def _finish(task: Task, key: str, chunk: Chunk) -> list[Done]:
    try:
        # Each warning stays with its result, and the batch gives them all at its end.
        with warnings.catch_warnings(action="ignore", category=UserWarning), paced(even=chunk.even):
            result = _fit(task, files=chunk.files)
            if chunk.even and not result.converged:
                return [Done(identity, Row(AGAIN)) for identity in task.members]
            return list(_written(task, key, result) if chunk.files else _kept(task, result))
    except Exception as error:
        return [Done(identity, failure(error)) for identity in task.members]


def _kept(task: Task, result: Any) -> Iterator[Done]:
    for identity, part in zip(sorted(task.members), parts_of(result).values(), strict=True):
        yield Done(identity, judged(part, round(result.run["seconds"]["total"], 2), task.choice), fit=part)


def _written(task: Task, key: str, result: Any) -> Iterator[Done]:
    start, options, broken = time.perf_counter(), dict(task.request.forecast), ""
    levels, outlooks = (*QUANTILES, *as_levels(options.pop("quantiles", ()))), {}
    try:
        futures = parts_of(forecast(result, task.request.horizon, task.seed, **options))
        outlooks = {name: Outlook(futures[name], copy.copy(part), levels) for name, part in parts_of(result).items()}
        if not task.joint:
            # In a chunk, only the table shows that paths are broken.
            _ = next(iter(outlooks.values())).ahead
    except UnusableDrawsError as error:
        broken, outlooks = f"There is no forecast. {error}", {}
    for identity, (name, part) in zip(sorted(task.members), parts_of(result).items(), strict=True):
        seconds, outlook = result.run["seconds"]["total"] + time.perf_counter() - start, outlooks.pop(name, None)
        row = judged(part, round(seconds, 2), task.choice, outlook, broken)
        with tempfile.TemporaryDirectory(prefix="jaxmort-") as scratch:
            record: dict[str, Any] = {"batch": {"key": key, **identity._asdict(), **row._asdict()}}
            record |= {"choice": task.choice} if task.choice else {}
            if outlook is None:
                write_fit_alone(part, scratch, broken, overwrite=False, run=record)
            else:
                write_outlook(outlook, scratch, False, record)
            if task.joint and identity == min(task.members):
                result.save(Path(scratch) / task.joint_file)
            yield Done(identity, row, {path.name: path.read_bytes() for path in Path(scratch).iterdir()})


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
