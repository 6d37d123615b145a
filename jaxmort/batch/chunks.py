"""Which tasks run together."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence

from jaxmort.batch.tasks import Task
from jaxmort.batch.work import Chunk
from jaxmort.errors import InputError
from jaxmort.fitting.fit import first_draws
from jaxmort.models.density import model_offsets
from jaxmort.models.padding import padded_shape
from jaxmort.models.presets import preset
from jaxmort.runtime.hardware import device_memory, find_devices

MOST_LANES = 256
USUAL_MEMORY = 2.0
"""GB. As an option it stands for what the hardware has, where the device says."""
HEADROOM = 0.8


def lane_bytes(task: Task) -> tuple[Hashable, int]:
    """The shape of a task's program, and an upper estimate of the memory that one lane of it needs."""
    (data,), request = task.members.values(), task.request
    model = preset(task.model, data, request.settings)
    ages, years = padded_shape(model, data)
    offsets = model_offsets(model, data)
    lengths = {"age": ages, "year": years, "cohort": (offsets[0] if offsets else ages) + years}
    size = sum(lengths[axis] * getattr(prior, "columns", 1) for axis, prior in model.effects)
    matrices, cells, draws = (
        16 * size**2,
        24 * request.chains * ages * years,
        4 * first_draws(request.chains, request.draws),
    )
    return (model.name, ages, years, offsets), 8 * (matrices + cells + draws * size)


def budget(given: float, workers: int, *, local: bool) -> float:
    """The bytes for one chunk. Its draws lie on the host too, so half of the host's memory is the most."""
    if given != USUAL_MEMORY or not local or not (own := device_memory()):
        return given * 1e9
    host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(HEADROOM * own * len(find_devices("auto")), host / 2) / workers


def vectorised(
    keys: dict[Task, str], pending: Collection[Task], memory: float, *, files: bool, even: bool
) -> list[Chunk]:
    """Tasks of one shape in as few chunks as fit into `memory` bytes.

    The lanes are counted over all tasks, done or not, so that a resumed batch runs the very same program.
    """
    groups: dict[Hashable, list[Task]] = defaultdict(list)
    needs, alone = {}, set(pending)
    for task in keys:
        # A task whose model cannot be built runs alone, and reports that itself.
        with contextlib.suppress(InputError):
            if not task.joint:
                shape, needs[shape] = lane_bytes(task)
                groups[shape].append(task)
    chunks = []
    for shape, tasks in groups.items():
        most = int(min(max(memory // needs[shape], 1), MOST_LANES))
        lanes = -(-len(tasks) // -(-len(tasks) // most))
        waiting = [(task, keys[task]) for task in tasks if task in alone]
        chunks += [
            Chunk(waiting[start : start + lanes], lanes, files, even, memory) for start in range(0, len(waiting), lanes)
        ]
        alone -= set(tasks)
    return chunks + separate(keys, [task for task in pending if task in alone], files=files)


def separate(keys: dict[Task, str], pending: Sequence[Task], *, files: bool) -> list[Chunk]:
    """A chunk for each task."""
    return [Chunk([(task, keys[task])], None, files) for task in pending]
