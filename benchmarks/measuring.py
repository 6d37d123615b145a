"""The time and memory of a whole process, and finding the real data."""

import json
import math
import os
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

DATA = Path(os.environ.get("JAXMORT_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


class Measured(NamedTuple):
    """`gigabytes` is the peak resident memory of the process and all its children together."""

    status: int
    started: float
    seconds: float
    gigabytes: float


def peak_gigabytes(who: int = resource.RUSAGE_SELF) -> float:
    """The peak resident memory of this process so far, or of its largest child."""
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def measure(
    command: Sequence[object], cache: Path, log: Path, limit: float = math.inf, folder: Path | None = None
) -> Measured:
    """Run a command in `folder`, with all its compiled code cached in `cache`. After `limit` seconds it is killed."""
    environment: Mapping[str, str] = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = {**environment, "XDG_CACHE_HOME": str(cache), "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor"}
    peak = [0]
    ended = threading.Event()
    started = time.time()

    def watch() -> None:
        while not ended.wait(0.25):
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak[0] = max(peak[0], sum(member.memory_info().rss for member in family))
                for member in family if time.time() - started > limit else ():
                    member.kill()

    with log.open("w") as output:
        line = list(map(str, command))
        process = psutil.Popen(line, cwd=folder, env=environment, stdout=output, stderr=subprocess.STDOUT)
        threading.Thread(target=watch, daemon=True).start()
        status = process.wait()
    ended.set()
    return Measured(status, started, time.time() - started, peak[0] / 1e9)


def about_the_fit(folder: Path) -> str:
    """The seconds and the diagnostics that a folder of results records."""
    run = json.loads((folder / "run.json").read_text())
    seconds = ", ".join(f"{phase} {taken:.0f}" for phase, taken in run["seconds"].items())
    ess = min(run["min_ess_bulk"], run["min_ess_tail"])
    return (
        f"seconds of the fit: {seconds}; R-hat {run['max_rhat']:.4f}, ESS {ess:.0f} in {run['iterations']} iterations"
    )
