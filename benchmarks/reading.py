"""Reading speed and growth, as ratios from one run.

1. All HMD files in JAXMORT_DATA through `jaxmort.read`, beside `pandas.read_csv` on the same files.
2. A synthetic file and one ten times as large, in HMD's layout and as CSV. Target: 11 or less in time and memory.
"""

import argparse
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from measuring import DATA

import jaxmort as jm

MOST_GROWTH = 11.0


def best_seconds(works: list[Callable[[], object]], repeats: int) -> list[float]:
    """The shortest processor time of each work. They take turns, so that a busy spell slows them alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats):
        for work, own in zip(works, times, strict=True):
            start = time.process_time()
            work()
            own.append(time.process_time() - start)
    return [min(own) for own in times]


def peak_bytes(work: Callable[[], object]) -> int:
    """The most memory that Python and NumPy hold at once for the work."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def beside_pandas(folder: Path, quick: bool) -> None:
    """Each pair of files read, checked and made into a population, against only parsing them."""
    deaths = sorted(folder.glob("*.Deaths_1x1.txt"))[: 3 if quick else None]
    if not deaths:
        sys.exit(f"No HMD files in {folder}. Set JAXMORT_DATA.")
    files = [*deaths, *(path.with_name(path.name.replace("Deaths", "Exposures")) for path in deaths)]
    ours, theirs = best_seconds(
        [
            lambda: [jm.read(path, sex="female") for path in deaths],
            lambda: [pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".") for path in files],
        ],
        repeats=2 if quick else 7,
    )
    print(f"{len(files)} HMD files: jaxmort {ours:.3f} s, pandas {theirs:.3f} s, ratio {ours / theirs:.2f}")


def write_synthetic(folder: Path, n_years: int) -> dict[str, Path]:
    """One synthetic population in both layouts."""
    folder.mkdir()
    data = jm.synthetic(years=(1000, 999 + n_years)).to_dataset()
    table = data.to_dataframe(["year", "age"]).reset_index()
    table.to_csv(folder / "long.csv", index=False)
    for kind in ("deaths", "exposures"):
        rows = zip(table["year"], table["age"], table[kind], strict=True)
        lines = (f"{year:6}{age:12}{value:21.2f}{value:16.2f}{2 * value:16.2f}\n" for year, age, value in rows)
        (folder / f"{kind}.txt").write_text("Year Age Female Male Total\n" + "".join(lines))
    return {"HMD layout": folder / "deaths.txt", "CSV": folder / "long.csv"}


def growth(quick: bool) -> bool:
    """Time and memory for ten times the years."""
    n_years, met = 20 if quick else 190, True
    with tempfile.TemporaryDirectory() as scratch:
        small, large = (write_synthetic(Path(scratch) / str(n), n) for n in (n_years, 10 * n_years))
        for layout in small:
            works = [partial(jm.read, files[layout], sex="female") for files in (small, large)]
            seconds = best_seconds(works, repeats=2 if quick else 5)
            peaks = [peak_bytes(work) for work in works]
            ratios = seconds[1] / seconds[0], peaks[1] / peaks[0]
            print(
                f"{layout}, {100 * n_years:,} to {1000 * n_years:,} rows: time x {ratios[0]:.1f} ({seconds[1]:.3f} s), "
                f"memory x {ratios[1]:.1f} ({peaks[1] / 1e6:.0f} MB)"
            )
            met &= max(ratios) <= MOST_GROWTH
    return met


def main() -> None:
    """Exit with status 1 if a full run misses a target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only show that the benchmark runs")
    quick = parser.parse_args().quick
    beside_pandas(DATA / "hmd", quick)
    if not (growth(quick) or quick):
        sys.exit(f"Missed the target: growth of at most {MOST_GROWTH:g} times.")


if __name__ == "__main__":
    main()
