"""Doing tasks, wherever that is. Results travel back as bytes, so a worker needs no disk in common with anyone."""

import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from jaxmort import __version__
from jaxmort.batch.lockstep import run_in_lockstep
from jaxmort.batch.tasks import Identity, Task
from jaxmort.checking.misfit import misfits, not_converged
from jaxmort.data.groups import label
from jaxmort.errors import ConvergenceWarning, InputError, UnusableDrawsError
from jaxmort.fitting.fit import fit
from jaxmort.fitting.joint_result import parts_of
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.forecast import forecast
from jaxmort.models.user_files import run_source
from jaxmort.report.results import write_fit_alone, write_results
from jaxmort.runtime.hardware import computing, find_devices
from jaxmort.samplers.sampler import FIRST_DRAWS

CONVERGED, NOT_CONVERGED, FAILED = "converged", "not-converged", "failed"
JOINT_FILE = "joint.nc"


class Row(NamedTuple):
    """How one fit went."""

    status: str
    min_ess_bulk: float = float("nan")
    max_rhat: float = float("nan")
    seconds: float = float("nan")
    message: str = ""
    misfits: Sequence[str] = ()
    """They are in the message too, and have no column of their own."""


class Done(NamedTuple):
    """A finished row, with its files or, for a batch without a folder, its fit."""

    identity: Identity
    row: Row
    files: dict[str, bytes] | None = None
    fit: Any = None


class Chunk(NamedTuple):
    """Tasks that go to one worker together, each with its key. With `lanes`, they run as one computation."""

    tasks: Sequence[tuple[Task, str]]
    lanes: int | None
    files: bool


def perform(chunk: Chunk) -> list[Done]:
    """Every row of a chunk. Whatever goes wrong in a task fails that task alone."""
    request = chunk.tasks[0][0].request
    if request.version != __version__:
        raise InputError(f"A worker has jaxmort {__version__}, not {request.version}. Install the same on all.")
    for source in chunk.tasks[0][0].sources:
        run_source(*source)
    with computing(request.device, request.precision), threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        attempts: list[Callable[[], Any]] = [partial(_fit, task, request.draws) for task, _ in chunk.tasks]
        if chunk.lanes:
            devices = len(find_devices("auto"))
            together = [partial(_fit, task, request.draws or FIRST_DRAWS) for task, _ in chunk.tasks]
            futures = run_in_lockstep(together, -(-chunk.lanes // devices) * devices)
            attempts = [partial(_escalated, f.result, task) for f, (task, _) in zip(futures, chunk.tasks, strict=True)]
        return [done for pair in zip(chunk.tasks, attempts, strict=True) for done in _finish(*pair, chunk.files)]


def failure(error: BaseException) -> Row:
    """The row of a fit that raised."""
    return Row(FAILED, message=str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def _fit(task: Task, draws: int | None) -> Any:
    request, joint = task.request, task.joint
    members = {label(*identity[:2]): data for identity, data in sorted(task.members.items())}
    data: Any = members if joint else next(iter(members.values()))
    options: dict[str, Any] = {"settings": request.settings, "chains": request.chains, "draws": draws, "padded": True}
    return fit(data, task.model, request.sampler, task.seed, progress=False, **options)


def _escalated(first: Callable[[], Any], task: Task) -> Any:
    """A fit that needs more than the common run goes on alone, and holds no other back."""
    result = first()
    return result if result.converged or task.request.draws else _fit(task, None)


def _finish(keyed: tuple[Task, str], attempt: Callable[[], Any], files: bool) -> list[Done]:
    task, key = keyed
    try:
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always", UserWarning)
            result = attempt()
            start = time.perf_counter()
            options = dict(task.request.forecast)
            levels, broken = options.pop("quantiles", ()), ""
            future: Any = None
            try:
                future = forecast(result, task.request.horizon, task.seed, **options) if files else None
            except UnusableDrawsError as error:
                broken = f"There is no forecast. {error}"
            warned = [str(each.message) for each in heard if not issubclass(each.category, ConvergenceWarning)]
            finished = []
            for identity, (name, part) in zip(sorted(task.members), parts_of(result).items(), strict=True):
                seconds = result.run["seconds"]["total"] + time.perf_counter() - start
                row = judged(part, round(seconds, 2), [*warned, broken], options.get("jump_off", "fitted"))
                row = row._replace(status=NOT_CONVERGED) if broken else row
                if not files:
                    finished.append(Done(identity, row, fit=part))
                    continue
                with tempfile.TemporaryDirectory(prefix="jaxmort-") as scratch:
                    record = {"batch": {"key": key, **identity._asdict(), **row._asdict()}}
                    if future is None:
                        write_fit_alone(part, scratch, broken, overwrite=False, run=record)
                    else:
                        write_results(part, parts_of(future)[name], scratch, run=record, quantiles=levels)
                    if task.joint and identity == min(task.members):
                        result.save(Path(scratch) / JOINT_FILE)
                    finished.append(
                        Done(identity, row, {path.name: path.read_bytes() for path in Path(scratch).iterdir()})
                    )
            return finished
    except Exception as error:
        return [Done(identity, failure(error)) for identity in task.members]


def judged(result: Fit, seconds: float, remarks: Sequence[str], jump_off: str = "fitted") -> Row:
    """The row of a fit."""
    found, verdict = misfits(result, jump_off), result.verdict
    message = " ".join(filter(None, dict.fromkeys([*not_converged(result), *found, *result.data.notes, *remarks])))
    status = CONVERGED if result.converged else NOT_CONVERGED
    return Row(status, verdict.min_ess_bulk, verdict.max_rhat, seconds, message, found)
