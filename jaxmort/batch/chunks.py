"""Which tasks run together, and how many at once."""

import math
import os
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

from jaxmort.batch.tasks import Task
from jaxmort.engine.problems import joint_density
from jaxmort.errors import InputError
from jaxmort.fitting.setup import first_draws
from jaxmort.models.density import model_offsets, model_spaces
from jaxmort.models.padding import padded_shape
from jaxmort.models.presets import for_members
from jaxmort.runtime.hardware import device_memory, find_devices
from jaxmort.samplers import schemes

MOST_LANES = 256
USUAL_MEMORY = 2.0
"""GB, for a device that does not say what it has."""


class Chunk(NamedTuple):
    """Tasks that run as one computation of `lanes` lanes, in `memory` bytes over all devices."""

    tasks: Sequence[Task]
    lanes: int
    memory: float


def budget(given: float | None, *, local: bool) -> float:
    """The bytes for one chunk: those given in GB, or else what JAX may use of this machine's devices.

    Its draws pass through the host, so that is at most the host's memory.
    """
    own = device_memory() if local else None
    if given is not None or own is None:
        return 1e9 * (given or USUAL_MEMORY)
    return min(own * len(find_devices("auto")), os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))


def plan_chunks(tasks: Sequence[Task], pending: Collection[Task], memory: float) -> tuple[list[Chunk], list[Task]]:
    """The pending tasks of each shape in as few chunks as fit, and those that run one at a time.

    Half of the memory is for what the lanes keep between the stages, and half for a stage's scratch. The lanes are
    counted over all tasks, done or not, so that a resumed batch runs the very same programs.
    """
    needs: dict[Hashable, tuple[Hashable, int] | None] = {}
    groups: dict[Hashable, list[Task]] = defaultdict(list)
    sizes: dict[Hashable, int] = {}
    for task in tasks:
        grid = _grid_of(task)
        if needs.get(grid) is None:
            needs[grid] = _need_of(task)
        need = needs[grid]
        if need is not None:
            groups[need[0]].append(task)
            sizes[need[0]] = max(need[1], sizes.get(need[0], 0))
    chunks = []
    alone = set(pending)
    for shape, group in groups.items():
        most = min(max(memory / 2 // sizes[shape], 1), MOST_LANES)
        lanes = math.ceil(len(group) / math.ceil(len(group) / most))
        waiting = [task for task in group if task in alone]
        chunks += [Chunk(waiting[start : start + lanes], lanes, memory) for start in range(0, len(waiting), lanes)]
        alone -= set(group)
    return chunks, [task for task in pending if task in alone]


def _grid_of(task: Task) -> Hashable:
    """Tasks with the same one need about the same, so only one of their models is built here."""
    grids = ((tuple(data.ages), len(data.years), data.period, data.has_counts) for data in task.members.values())
    return task.model if isinstance(task.model, str) else id(task.model), *grids


def _need_of(task: Task) -> tuple[Hashable, int] | None:
    """The shape of a task's programs, and the bytes that one lane keeps. None if it cannot be a lane.

    A task whose model cannot be built runs alone, and reports that itself. A larger group fills a device by itself,
    and a whole NumPyro model has its data built in, so it shares no program.
    """
    order = task.order
    if len(order.group) > 2:
        return None
    try:
        models, group = for_members(order.model, order.group, order.settings)
        schemes.choose(order.sampler, models[0])
        if models[0].whole:
            return None
        data = next(iter(group.values()))
        density = joint_density(models, group)[0] if models[0].shared else models[0].density(data)
    except InputError:
        return None
    ages, years = padded_shape(models[0], data)
    # A spline has few coordinates, but its draws hold a value for each age.
    values = sum(space.offset.size for space in model_spaces(models[0], data).values())
    size = max(density.size, values) * max(ages / data.shape[0], years / data.shape[1])
    matrices = 2 * size**2
    draws = 3 * first_draws(order.chains, order.draws) * size
    return (models[0].name, len(group), ages, years, model_offsets(models[0], data)), int(8 * (matrices + draws))
