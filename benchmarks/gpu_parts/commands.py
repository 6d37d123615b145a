"""The parts that run as commands, each from an empty cache of compiled programs."""

import argparse
import json
import re
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from loky import cpu_count
from measuring import DATA, Measured, measure
from small_areas import synthetic_areas

from gpu_parts.common import COUNTRIES, Report, countries, write_series
from jaxmort.benchmarking.agreement import difference, means_of
from jaxmort.models.presets import catalogue

PAPERS_SAMPLERS = (("czado", "czado"), ("wong-nblc", "wong-single"))
"""Models with the Gibbs samplers of their papers, where `auto` takes another."""
SMALL_TABLE = {"ages": (60, 89), "years": (1990, 2019)}
"""For `presets`, whose time goes on compiling."""
SERIES_AGAINST_PEERS = 64
SECONDS = {"areas": {"cpu": 600, "gpu": 300}, "group": {"cpu": 180, "gpu": 30}}
"""The targets on 2 cores, and on one H100."""
AREAS_GB_ON_CPU = 8


class Scratch(NamedTuple):
    """A folder for some commands, and when they must have ended, by `time.time`."""

    folder: Path
    deadline: float

    def jaxmort(self, name: str, *arguments: object) -> Measured:
        """Its results go into the folder `name`."""
        line = [sys.executable, "-m", "jaxmort", *arguments, "--quiet", "--out", self.folder / name]
        return measure(line, self.folder / "cache", self.folder / f"{name}.log", self.deadline - time.time())

    def failure(self, name: str, measured: Measured) -> str:
        """Why a command gave no converged results."""
        if measured.status < 0:
            return f"stopped after {measured.seconds:.0f} s"
        return f"exit status {measured.status}: {(self.folder / f'{name}.log').read_text()[-300:]}"


def on_device(options: argparse.Namespace) -> list[str]:
    return ["--device", options.device, "--precision", options.precision]


def presets(options: argparse.Namespace, report: Report) -> None:
    """Many commands share the device, since each spends its time compiling."""
    pairs = [(model, "auto") for model in options.models or catalogue()]
    pairs += [pair for pair in PAPERS_SAMPLERS if (pair[0], "auto") in pairs]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Scratch(Path(folder), time.time() + options.limit)
        (sexes,) = countries(1, "0-99")
        write_series([data.select(**SMALL_TABLE) for data in sexes], scratch.folder / "series.csv")
        sides = {
            "device": [*on_device(options), "--strategy", "vectorised"],
            "reference": ["--device", "cpu", "--precision", "float64", "--strategy", "separate", "--seed", 1],
        }

        def compare(pair: tuple[str, str]) -> tuple[float, float] | str:
            model, sampler = pair
            means = []
            for side, hardware in sides.items():
                name = f"{model}-{sampler}-{side}"
                batch = ["batch", scratch.folder / "series.csv", "--model", model, "--sampler", sampler]
                measured = scratch.jaxmort(name, *batch, *hardware, "--horizon", 1, "--processes", 1)
                if measured.status:
                    return f"{side}: {scratch.failure(name, measured)}"
                summaries = sorted((scratch.folder / name).glob("*/summary.csv"))
                means.append(means_of(pd.concat(map(pd.read_csv, summaries))))
            return difference(*means)

        agreeing = 0
        with ThreadPoolExecutor(max(cpu_count() * 3 // 4, 1)) as threads:
            for (model, sampler), found in zip(pairs, threads.map(compare, pairs), strict=True):
                if isinstance(found, str):
                    report(f"{model} by {sampler}", found)
                    continue
                worst, allowed = found
                agreeing += worst < allowed
                report(f"{model} by {sampler}: largest difference in standard errors", worst, f"under {allowed:.1f}")
    report("presets and samplers that converged and agree with the CPU", agreeing, len(pairs))


def peers(model: str, options: argparse.Namespace, report: Report) -> None:
    """`peers.py` prints its table, and ends with the ratio and its target."""
    series = min(SERIES_AGAINST_PEERS, 2 * options.populations)
    line = [sys.executable, Path(__file__).parent.parent / "peers.py", model, "--series", series]
    # One contender that is too slow must leave time for the others.
    line += ["--device", options.device, "--ages", options.ages, "--limit", options.limit // 3]
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        measure(line, Path(folder) / "cache", log, options.limit)
        printed = log.read_text()
    print(printed, flush=True)
    found = re.search(r": ([\d.]+) \(target (\d+)\)", printed)
    name = f"{model}, {series} series: smallest ESS an hour over the best peer's"
    report(name, float(found[1]) if found else "not measured", found and found[2])


def areas(options: argparse.Namespace, report: Report) -> None:
    """There is no time for a second run, so the compiled time is the cold one less the fit's compiling."""
    with tempfile.TemporaryDirectory() as folder:
        scratch = Scratch(Path(folder), time.time() + options.limit)
        synthetic_areas(options.areas, scratch.folder / "areas.csv", years=18)
        measured = scratch.jaxmort("out", "forecast", scratch.folder / "areas.csv", "--by", "area", *on_device(options))
        name = f"{options.areas:,} areas"
        report(f"{name}: seconds of the command, cold", measured.seconds)
        report(f"{name}: peak GB on the host", measured.gigabytes, AREAS_GB_ON_CPU if options.device == "cpu" else None)
        if measured.status:
            report(name, scratch.failure("out", measured))
            return
        seconds = json.loads((scratch.folder / "out" / "run.json").read_text())["seconds"]
        report(f"{name}: seconds of the fit's phases", {phase: round(value, 1) for phase, value in seconds.items()})
        compiled = measured.seconds - seconds["compile"]
        report(f"{name}: seconds less the fit's compiling, converged", compiled, SECONDS["areas"].get(options.device))


def group(options: argparse.Namespace, report: Report) -> None:
    paths = sorted(DATA.glob("hmd/*.Deaths_1x1.txt"))[: min(COUNTRIES, max(options.populations, 2))]
    chosen = [f"--population={path.name.split('.')[0]}" for path in paths]
    line = ["forecast", DATA / "hmd", *chosen, "--by", "population", "--by", "sex", "--ages", options.ages]
    name = f"{2 * len(paths)} series in one posterior"
    with tempfile.TemporaryDirectory() as folder:
        scratch = Scratch(Path(folder), time.time() + options.limit)
        for run, target in (("cold", None), ("compiled", SECONDS["group"].get(options.device))):
            measured = scratch.jaxmort(run, *line, *on_device(options))
            if measured.status:
                report(f"{name}, {run}", scratch.failure(run, measured))
                return
            report(f"{name}: seconds of the command, {run}, converged", measured.seconds, target)
        seconds = json.loads((scratch.folder / "compiled" / "run.json").read_text())["seconds"]
        report(f"{name}: seconds of the fit's phases", {phase: round(value, 1) for phase, value in seconds.items()})
