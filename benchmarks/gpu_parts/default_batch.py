"""The default batch: whether it is right, how fast it is, and where its time goes.

It is the two sexes of the 20 HMD countries in windows of 30 years that end two years apart, at ages 0-99, with
`pooled-trend`, the usual rule of convergence and a 30-year forecast. Parts named together share their programs.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from loky import cpu_count
from measuring import measure, peak_gigabytes
from scipy import special

import jaxmort as jm
from gpu_parts.common import Report, in_windows, write_series
from jaxmort.batch import workers
from jaxmort.batch.chunks import Chunk, budget, plan_chunks
from jaxmort.batch.tasks import Request, Task, gather, plan_by_default
from jaxmort.batch.vectorised import prepare, sample_chunk
from jaxmort.benchmarking.agreement import FALSE_ALARMS, difference, means_of
from jaxmort.cli.options import NOT_CONVERGED
from jaxmort.engine import lanes
from jaxmort.fitting.fit import fit_order
from jaxmort.fitting.together import Sampled
from jaxmort.forecasting.summarised import SummarisedForecast
from jaxmort.report.outlook import Outlook
from jaxmort.runtime.trees import Packed

HORIZON = 30
TARGETS = {"speed": 15, "cpu": 8, "command": 45, "cold command": 240, "many": 10, "first run": 0.95}
"""On one H100 with 16 cores, for 200 populations: seconds, or ratios."""


def summarised_alone(task: Task) -> bool:
    """What a lane gives, from a fit that has a core to itself."""
    with warnings.catch_warnings(action="ignore"):
        fit = fit_order(task.order)
        for label, future in jm.forecast(fit, HORIZON, task.seed).parts.items():
            outlook = Outlook(future, fit.parts[label])
            _ = outlook.surface, outlook.expectancies
    return fit.converged


class DefaultBatch:
    def __init__(self, options: argparse.Namespace, submit: workers.Submit, report: Report) -> None:
        self.options = options
        self.mapper = partial(workers.mapped, submit)
        self.report = report

    def tasks(self, count: int) -> list[Task]:
        options = self.options
        request = Request("auto", 0, {}, options.chains, options.draws, HORIZON, options.device, options.precision, {})
        tasks, failures = plan_by_default(gather(in_windows(count, options.ages), [], {}), request)
        assert not failures, failures
        return tasks

    def chunks(self, count: int) -> list[Chunk]:
        tasks = self.tasks(count)
        with jm.computing(self.options.device):
            chunks, alone = plan_chunks(tasks, tasks, budget(self.options.memory, local=True))
        assert not alone
        return chunks

    @cached_property
    def prepared(self) -> list[tuple[Chunk, dict[Task, Any]]]:
        chunks = self.chunks(self.options.populations)
        list(self.mapper(partial(prepare, files=True), chunks[0].tasks[:1] * cpu_count()))
        start = time.perf_counter()
        found = [(chunk, self.prepare(chunk)()) for chunk in chunks]
        self.report("seconds to prepare, on all cores", time.perf_counter() - start)
        self.report("lanes of each chunk", [chunk.lanes for chunk in chunks])
        return found

    def prepare(self, chunk: Chunk) -> Callable[[], dict[Task, Any]]:
        results = self.mapper(partial(prepare, files=True), chunk.tasks)
        return lambda: dict(zip(chunk.tasks, results, strict=True))

    def sampled(self) -> Iterator[tuple[Task, Any, Sampled]]:
        for chunk, prepared in self.prepared:
            for task, sampled in sample_chunk(chunk, prepared):
                yield task, prepared[task], sampled

    @cached_property
    def compiled(self) -> list[tuple[Task, Any, Sampled]]:
        """A first run, of which the lanes for `agree` are kept."""
        checked = set(self.prepared[0][0].tasks[:: max(len(self.prepared[0][0].tasks) // self.options.checked, 1)])
        start = time.perf_counter()
        kept = [each for each in self.sampled() if each[0] in checked and each[2].ended]
        self.report("seconds of the first run, with compiling or loading", time.perf_counter() - start)
        return kept

    def agree(self) -> None:
        scores = defaultdict(list)
        references = self.mapper(reference, [task for task, *_ in self.compiled])
        for (task, prepared, sampled), (means, expected) in zip(self.compiled, references, strict=True):
            with jm.computing("cpu", self.options.precision), warnings.catch_warnings(action="ignore"):
                fit = prepared.ready.setup.finish(sampled.ended)
            scores["posterior means"].append(difference(means_of(fit.summary()), means))
            for part, synopsis, tables in zip(fit.parts.values(), sampled.summary.synopses, expected, strict=True):
                outlook = Outlook(SummarisedForecast(part, task.seed, synopsis, task.levels, None), part)
                scores["quantiles of rates"].append(quantile_difference(np.log, outlook.ahead.table, tables[0]))
                scores["quantiles of life expectancy"].append(
                    quantile_difference(np.asarray, outlook.expectancies, tables[1])
                )
        for name, pairs in scores.items():
            worst, allowed = max(pairs)
            self.report(f"{name}: largest difference in standard errors", worst, f"under {allowed:.1f}")

    def speed(self) -> None:
        _ = self.compiled
        start = time.perf_counter()
        runs = [sampled.ended[0] for *_, sampled in self.sampled() if sampled.ended]
        self.report("seconds for fits, forecasts and quantiles", time.perf_counter() - start, TARGETS["speed"])
        count = self.options.populations
        converged = [run for run in runs if run.state is None]
        shortest = min(run.record["iterations"] for run in runs)
        at_once = sum(run.record["iterations"] == shortest and not run.notes for run in converged)
        self.report("share that converged", len(converged) / count)
        self.report("share that converged in the first run", at_once / count, TARGETS["first run"])
        steps = pd.Series([run.record["gradients"] / run.record["iterations"] / self.options.chains for run in runs])
        self.report("populations by leapfrog steps", steps.round().astype(int).value_counts().to_dict())

    def profile(self) -> None:
        _ = self.compiled
        rows: list[dict[str, Any]] = []

        def timed(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
            def run(chunk: lanes.ManyLanes, first: Any, *others: Any, **keywords: Any) -> Any:
                inner = sum(row["seconds"] for row in rows)
                start = time.perf_counter()
                result = method(chunk, first, *others, **keywords)
                arrays = jax.block_until_ready(Packed(result).arrays)
                seconds = time.perf_counter() - start - (sum(row["seconds"] for row in rows) - inner)
                row = {"stage": first.__name__ if name == "call" else name, "lanes": chunk.width, "calls": 1}
                rows.append(row | {"seconds": seconds, "GB out": sum(array.nbytes for array in arrays) / 1e9})
                return result

            return run

        methods = {name: getattr(lanes.ManyLanes, name) for name in ("call", "gather", "scatter", "moved")}
        for name, method in methods.items():
            setattr(lanes.ManyLanes, name, timed(name, method))
        start = time.perf_counter()
        for _ in self.sampled():
            pass
        total = time.perf_counter() - start
        for name, method in methods.items():
            setattr(lanes.ManyLanes, name, method)
        table = pd.DataFrame(rows).groupby(["stage", "lanes"]).sum().sort_values("seconds", ascending=False)
        self.report("stages; gather goes to the device, and scatter comes back", f"\n{table.round(3)}")
        self.report("seconds of the host between those", total - table["seconds"].sum())
        peak = (jax.local_devices(backend=self.options.device)[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
        self.report("peak GB on the device", peak / 1e9)

    def many(self) -> None:
        _ = self.compiled
        seconds = []
        for count in (self.options.populations, 10 * self.options.populations):
            chunks = [chunk._replace(lanes=self.prepared[0][0].lanes) for chunk in self.chunks(count)]
            tasks = [task for chunk in chunks for task in chunk.tasks]
            width = chunks[0].lanes
            chunks = [chunks[0]._replace(tasks=tasks[at : at + width]) for at in range(0, len(tasks), width)]
            start = time.perf_counter()
            following = self.prepare(chunks[0])
            for number, chunk in enumerate(chunks):
                prepared = following()
                following = self.prepare(chunks[number + 1]) if number + 1 < len(chunks) else dict
                for _ in sample_chunk(chunk, prepared):
                    pass
            seconds.append(time.perf_counter() - start)
            self.report(f"seconds for {count}, with preparing", seconds[-1])
            self.report(f"peak GB of this process after {count}", peak_gigabytes())
        self.report("ten times the populations, in times the time", seconds[1] / seconds[0], TARGETS["many"])

    def command(self) -> None:
        options = self.options
        deadline = time.perf_counter() + options.limit
        with tempfile.TemporaryDirectory() as name:
            scratch = Path(name)
            write_series(in_windows(options.populations, options.ages), scratch / "countries.csv")
            line = [sys.executable, "-m", "jaxmort", "batch", scratch / "countries.csv", "--strategy", "vectorised"]
            line += ["--device", options.device, "--precision", options.precision, "--processes", cpu_count()]
            for run, target in (("cold", "cold command"), ("compiled", "command")):
                arguments = [*line, "--quiet", "--out", scratch / run]
                found = measure(arguments, scratch / "cache", scratch / "log", deadline - time.perf_counter())
                self.report(f"seconds of the command, {run}", found.seconds, TARGETS[target])
                printed = (scratch / "log").read_text().splitlines()
                counts = [text for text in printed if text[:1].isdigit()][-1:]
                said = counts if found.status in (0, NOT_CONVERGED) else printed[-20:]
                self.report(f"the command, {run}", f"exit status {found.status}, {found.gigabytes:.1f} GB, {said}")

    def cpu(self) -> None:
        tasks = self.tasks(min(self.options.cpu_populations, self.options.populations))
        list(self.mapper(summarised_alone, tasks))
        start = time.perf_counter()
        list(self.mapper(summarised_alone, tasks))
        seconds = (time.perf_counter() - start) * self.options.populations / len(tasks)
        self.report(f"seconds on {cpu_count()} cores, scaled up from {len(tasks)} populations", seconds)
        on_device = self.report.figures.get("seconds for fits, forecasts and quantiles")
        if on_device:
            on_device += self.report.figures["seconds to prepare, on all cores"]
            self.report("the CPU's time over the device's, with preparing", seconds / on_device, TARGETS["cpu"])


def reference(task: Task) -> tuple[Any, list[tuple[pd.DataFrame, pd.DataFrame]]]:
    """A single fit with another seed, in float64: its posterior means, and each member's two tables."""
    with warnings.catch_warnings(action="ignore"):
        fit = fit_order(replace(task.order, seed=1))
        futures = jm.forecast(fit, HORIZON, seed=1).parts.values()
        return means_of(fit.summary()), [(future.summary(), future.life_expectancy().summary()) for future in futures]


def quantile_difference(scale: Callable[[Any], Any], first: pd.DataFrame, second: pd.DataFrame) -> tuple[float, float]:
    """As `difference`, for medians and 80% limits. Of 2,000 paths, 500 are taken to be independent."""
    levels = np.array([0.1, 0.5, 0.9])
    one, other = (scale(table[["q10", "q50", "q90"]].to_numpy()) for table in (first, second))
    sd = (other[:, 2:] - other[:, :1]) / (2 * special.ndtri(0.9))
    density = np.exp(-(special.ndtri(levels) ** 2) / 2) / np.sqrt(2 * np.pi)
    errors = sd * np.sqrt(2 * levels * (1 - levels) / 500) / density
    return float(np.max(np.abs(one - other) / errors)), float(-special.ndtri(FALSE_ALARMS / 2 / one.size))
