"""The time of the evidence against that of the fit, and the memory of comparing six models.

    python benchmarks/evidence.py [--quick] [--data FOLDER]

The models are six of Wong (2017), on the females of England and Wales. Each is timed twice in one process: first with
compiling, then without. The comparison runs as the command, in a process of its own, whose peak memory is measured.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import DATA, peak_gigabytes

from jaxmort.cli.process import configure_process

MODELS = tuple(f"wong-{kind}-{index}" for kind in ("nblc", "nbll", "nbll-c") for index in ("ar1", "rw"))
MOST_RATIO, MOST_GIGABYTES = 1.0, 2.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="one model, on fewer ages")
    parser.add_argument("--data", type=Path, default=DATA)
    options = parser.parse_args()
    configure_process()
    import jaxmort as jm

    ages, names = ((60, 79), MODELS[1:2]) if options.quick else ((0, 99), MODELS)
    data = jm.read(options.data / "england_wales.csv", sex="female", ages=ages, years=(1961, 2002))
    print(f"{'model':16} {'run':6} {'fit s':>7} {'evidence s':>11} {'ratio':>6}  log evidence")
    with tempfile.TemporaryDirectory() as folder:
        paths, ratios = [str(Path(folder) / f"{name}.nc") for name in names], []
        for name, path in zip(names, paths, strict=True):
            for run in ("first", "again"):
                start = time.perf_counter()
                fit = jm.fit(data, name, progress=False)
                fitted = time.perf_counter()
                found = jm.evidence(fit)
                fitting, bridging = fitted - start, time.perf_counter() - fitted
                ratios.append(bridging / fitting)
                print(f"{name:16} {run:6} {fitting:7.2f} {bridging:11.2f} {ratios[-1]:6.2f}  {found}", flush=True)
            fit.save(path)
        print(f"Largest ratio: {max(ratios):.2f} (the target is {MOST_RATIO:g} or less)")
        print(f"Comparing them peaks at {comparing_gigabytes(paths):.2f} GB (the target is under {MOST_GIGABYTES:g})")


def comparing_gigabytes(paths: list[str]) -> float:
    """Through a small go-between, because a forked child starts with the peak of its parent."""
    line = [sys.executable, "-c", "import sys, evidence; evidence.compare(sys.argv[1:])", *paths]
    return float(subprocess.check_output(line, text=True, cwd=Path(__file__).parent))


def compare(paths: list[str]) -> None:
    line = [sys.executable, "-m", "jaxmort", "compare", *(paths * 2 if len(paths) == 1 else paths), "--quiet"]
    subprocess.run(line, check=True, stdout=sys.stderr)
    print(peak_gigabytes(resource.RUSAGE_CHILDREN))


if __name__ == "__main__":
    main()
