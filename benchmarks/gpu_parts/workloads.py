"""The parts that call the library on many series. Each runs twice, and the second run is the compiled one."""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from loky import cpu_count

import jaxmort as jm
from gpu_parts.common import COUNTRIES, Report, countries, in_windows

Result = TypeVar("Result")
ORIGINS = (1989, 1999, 2009)
COMPARED = ("lee-carter", "log-linear", "apc", "apci", "renshaw-haberman", "local-trend")
TARGETS = {"backtests": 20, "evidence": 8, "papers": 5}
"""On one H100 with 16 cores: seconds, or times faster than the cores."""


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = work()
    return time.perf_counter() - start, result


def backtests(options: argparse.Namespace, report: Report) -> None:
    """The protocol of docs/backtests.md, without its baseline, which is fitted on the host."""
    last_age = min(int(options.ages.split("-")[1]), 89)
    read = countries(min(COUNTRIES, options.populations), f"{options.ages.split('-')[0]}-{last_age}")
    series = [data for sexes in read for data in sexes]

    def work() -> jm.Backtest:
        with jm.computing(options.device, options.precision):
            return jm.backtest(
                series, "local-trend", origins=ORIGINS, window=30, baseline=None, draws=options.draws, progress=False
            )

    name = f"{len(series) * len(ORIGINS)} backtests"
    report(f"{name}: seconds, cold", timed(work)[0])
    seconds, result = timed(work)
    report(f"{name}: seconds, compiled", seconds, TARGETS["backtests"])
    report(f"{name}: fits", result.fits["status"].value_counts().to_dict())


def evidence(options: argparse.Namespace, report: Report) -> None:
    models = options.models or COMPARED
    series = in_windows(min(COUNTRIES, options.populations), options.ages)
    name = f"evidence of {len(models)} models for {len(series)} series"
    batch = _against_the_cores(name, series, models, options, report, TARGETS["evidence"], evidence=True)
    report(f"{name}: share with a probability", float(batch.comparison["probability"].notna().mean()))


def paper(model: str, options: argparse.Namespace, report: Report) -> None:
    series = in_windows(options.populations, options.ages)
    _against_the_cores(f"{model} for {len(series)} series", series, [model], options, report, TARGETS["papers"])


def _against_the_cores(
    name: str,
    series: list[jm.Population],
    models: Sequence[str],
    options: argparse.Namespace,
    report: Report,
    target: float,
    **keywords: Any,
) -> jm.Batch:
    """A batch as chunks on the device, and one fit at a time in a process for each core. Returns the first."""

    def batch(some: list[jm.Population], **hardware: Any) -> tuple[float, jm.Batch]:
        sampling = {"chains": options.chains, "draws": options.draws}
        return timed(lambda: jm.fit_many(some, models, progress=False, **sampling, **hardware, **keywords))

    device = {"device": options.device, "precision": options.precision, "memory": options.memory}
    report(f"{name}: seconds, cold", batch(series, strategy="vectorised", **device)[0])
    on_device, found = batch(series, strategy="vectorised", **device)
    report(f"{name}: seconds, compiled", on_device)
    report(f"{name}: fits", found.summary["status"].value_counts().to_dict())

    def separately(count: int) -> float:
        return batch(series[:count], strategy="separate", device="cpu")[0]

    # The first run fills the cache, from which the workers of the others load their programs.
    separately(2)
    cores = cpu_count()
    count = min(max(2 * options.cpu_populations, 2 * cores), len(series))
    on_cores = separately(count)
    if count < len(series):
        # Starting the workers costs the same for any number, so only the time past one fit for each is scaled up.
        first_round = separately(cores)
        on_cores = first_round + (on_cores - first_round) * (len(series) - cores) / (count - cores)
    report(f"{name}: seconds on {cores} cores, from {count} series", on_cores)
    report(f"{name}: times faster than the cores", on_cores / on_device, target)
    return found
