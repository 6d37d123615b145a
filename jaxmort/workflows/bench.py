"""A race of samplers on some files, written as a folder of results."""

from collections.abc import Sequence
from typing import Any

from jaxmort.benchmarking.efficiency import bench
from jaxmort.data.reading import read
from jaxmort.report.bench_page import FILES, write_bench
from jaxmort.workflows.requests import Destination, Selection
from jaxmort.workflows.telling import Voice


def bench_selections(selections: Sequence[Selection], destination: Destination, voice: Voice, **keywords: Any) -> bool:
    """Whether every sampler has a rank. `keywords` are those of `jaxmort.bench`."""
    destination.check(FILES)
    data = [read(selection.source, **selection.keywords) for selection in selections]
    result = bench(data, progress=voice.progress, **keywords)
    write_bench(result, destination.folder, overwrite=destination.overwrite)
    voice.say(f"{result}\n{destination.directions}")
    return result.sound
