"""Compare a local-trend fit of 90 ages x 30 years with a lee-carter fit, in time from process start and in memory.

    python benchmarks/local_trend.py [--population CODE] [--sex SEX] [--quick] [--years N ...]

Each model runs `jaxmort fit` twice in a new process: with an empty cache of compiled programs, and again with it.
With --years, it gives instead the time of a draw of local-trend on the last so many years.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import DATA

HMD = DATA / "hmd"
MODELS, MOST_RATIO, MOST_GB = ("lee-carter", "local-trend"), 5, 2


def measure(arguments: list[str], folder: Path) -> tuple[float, float, float, bool]:
    """Wall seconds, CPU seconds, peak GB, and whether the fit converged."""
    line = [sys.executable, "-m", "jaxmort", "fit", *arguments, f"--out={folder}", "--overwrite", "--quiet"]
    environment, start = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}, time.perf_counter()
    process = subprocess.Popen(line, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
    if process.returncode not in (0, 3):
        sys.exit(f"{' '.join(line)} failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return seconds, usage.ru_utime + usage.ru_stime, peak, json.loads((folder / "run.json").read_text())["converged"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--population", default="SWE")
    parser.add_argument("--sex", default="female")
    parser.add_argument("--quick", action="store_true", help="the runs with an empty cache alone")
    parser.add_argument("--years", nargs="+", type=int)
    options = parser.parse_args()
    data = [
        str(HMD / f"{options.population}.Deaths_1x1.txt"),
        f"--sex={options.sex}",
        "--ages=0-89",
        "--years=1990-2019",
    ]
    with tempfile.TemporaryDirectory() as scratch:
        for years in options.years or ():
            converged = measure([*data[:3], f"--years={2020 - years}-2019", "--model=local-trend"], Path(scratch))[-1]
            run = json.loads((Path(scratch) / "run.json").read_text())
            draw = 1e3 * run["seconds"]["sample"] / (run["chains"] * run["iterations"])
            print(f"{years} years: {draw:.2f} ms a draw, {run['seconds']['total']:.0f} s, converged: {converged}")
        for cache in () if options.years else ("empty", "filled")[: 1 if options.quick else 2]:
            runs = [measure([*data, f"--model={model}"], Path(scratch) / model) for model in MODELS]
            for model, (wall, cpu, peak, converged) in zip(MODELS, runs, strict=True):
                print(f"{cache} cache, {model}: {wall:.1f} s, {cpu:.1f} CPU s, {peak:.2f} GB, converged: {converged}")
            ratio, (*_, peak, converged) = runs[1][0] / runs[0][0], runs[1]
            verdict = "meets" if ratio <= MOST_RATIO and peak < MOST_GB and converged else "MISSES"
            print(f"{cache} cache: ratio {ratio:.1f}; {verdict} at most {MOST_RATIO}, converged, in {MOST_GB} GB")


if __name__ == "__main__":
    main()
