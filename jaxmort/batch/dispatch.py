"""Which tasks run where: in chunks on a device, one at a time in worker processes, or on a cluster."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from loky import cpu_count

from jaxmort.batch import workers
from jaxmort.batch.chunks import Chunk, budget, plan_chunks
from jaxmort.batch.tasks import Task
from jaxmort.batch.vectorised import perform_chunk, sampled_works
from jaxmort.batch.work import Done, Work, fit_alone, forecast_again
from jaxmort.runtime.hardware import computing


class Resources(NamedTuple):
    """How and where the fits run, as `fit_many` takes it."""

    strategy: str = "auto"
    memory: float | None = None
    processes: int | None = None
    cluster: Any = None


def perform(
    keys: Mapping[Task, str], pending: list[Task], stored: Mapping[Task, Path], files: bool, resources: Resources
) -> Iterator[Done]:
    """The rows of the `pending` tasks as they end: first those of any chunks, and then the others.

    `keys` has all tasks of the batch. The fits of the `stored` ones lie in those folders, and are only forecast again.
    With `files`, a row comes with its files in place of its fit.
    """
    if not pending:
        return
    strategy, memory, processes, cluster = resources
    device = pending[0].request.device
    on_cpu = device in ("auto", "cpu")
    unfitted = [task for task in pending if task not in stored]
    chunks: list[Chunk] = []
    if unfitted and (strategy == "vectorised" or (strategy == "auto" and not on_cpu)):
        with computing("auto" if cluster else device):
            chunks, unfitted = plan_chunks(list(keys), unfitted, budget(memory, local=cluster is None))
    alone = [Work([task], partial(fit_alone, task, keys[task], files)) for task in unfitted]
    again = [Work([task], partial(forecast_again, task, keys[task], folder)) for task, folder in stored.items()]
    most = processes or _usual_processes(device)

    if cluster is not None:
        yield from workers.here(again)  # A cluster's workers need not see the folder.
        works = [_as_work(chunk, keys, files) for chunk in chunks] + alone
        if works:
            yield from workers.on_cluster(works, cluster, min(most, len(works)), on_cpu=on_cpu)
        return

    if chunks:
        # On a CPU the chunk itself has the cores.
        helpers = processes or (1 if on_cpu else cpu_count())
        yield from _of_chunks(chunks, keys, files, min(helpers, sum(len(chunk.tasks) for chunk in chunks)))
    works = alone + again
    holds_accelerator = bool(chunks) and not on_cpu
    most = 1 if holds_accelerator else min(most, len(works))
    if most <= 1:
        yield from workers.here(works)
    else:
        with workers.processes(most, on_cpu=on_cpu) as submit:
            yield from workers.feed(works, submit, lambda: most + 1)


def _usual_processes(device: str) -> int:
    """While one worker on a GPU writes, the other computes. A TPU admits one process."""
    return {"gpu": 2, "tpu": 1}.get(device) or cpu_count()


def _as_work(chunk: Chunk, keys: Mapping[Task, str], files: bool) -> Work:
    own_keys = {task: keys[task] for task in chunk.tasks}
    return Work(chunk.tasks, partial(perform_chunk, chunk, own_keys, files))


def _of_chunks(chunks: list[Chunk], keys: Mapping[Task, str], files: bool, helpers: int) -> Iterator[Done]:
    """The device goes on with the next chunk while as many fits as one holds are still being written."""
    if helpers == 1:
        yield from workers.here(sampled_works(chunks, keys, files))
        return
    with workers.processes(helpers, on_cpu=True) as submit:
        works = sampled_works(chunks, keys, files, partial(workers.mapped, submit))
        yield from workers.feed(works, submit, lambda: max(chunk.lanes for chunk in chunks) + helpers)
