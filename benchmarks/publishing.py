"""Time each export from saved fits against the command that fitted them, and check the central life tables.

    python benchmarks/publishing.py country          # the two sexes of the USA, from the HMD
    python benchmarks/publishing.py world            # all 236 places of the UN's file
    python benchmarks/publishing.py world --places 12

Times are CPU seconds of the whole command, with its workers. A first run on few data fills the cache of compiled code.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from measuring import DATA

EXPORTS = {
    "the forecast and its report alone": "",
    "life tables": "--life-table",
    "life tables and the workbook": "--life-table --excel",
    "variants and survival ratios": "--variants --survival-ratios 1",
    "cohort tables": "--life-table --cohort 1960,2020",
    "1,000 trajectories": "--trajectories 1000",
    "a target": "--target-e0 2070=85",
}
MOST_SHARE = 1 / 3
MOST_ERROR = 0.1


def cpu_seconds(*arguments: object) -> float:
    def spent() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = spent()
    command = [sys.executable, "-m", "jaxmort", "forecast", *map(str, arguments), "--to", "2100", "--quiet"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode not in (0, 3):
        sys.exit(done.stderr)
    return spent() - before


def largest_errors(folder: Path) -> str:
    """Of each variant's life expectancy, against its quantile."""
    published = pd.read_csv(next(folder.glob("life_expectanc*.csv"))).query("kind == 'period'")
    found = []
    for end, quantile in (("", "q50"), ("_high", "q90"), ("_low", "q10")):
        both = pd.read_csv(folder / f"life_table{end}.csv").merge(published)
        errors = (both["ex"] - both[quantile]).abs().groupby(both["age"]).max()
        found += [f"{error:.3f} from {quantile} at age {age}" for age, error in errors.items()]
    return f"Largest errors in years (at most {MOST_ERROR}): {'; '.join(found)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", choices=["country", "world"])
    parser.add_argument("--places", type=int, help="So many, evenly spaced through the alphabet.")
    options = parser.parse_args()
    source = DATA / "hmd" if options.data == "country" else DATA / "world" / "wpp_rates.csv.gz"
    names = ["USA"] if options.data == "country" else list(pd.read_csv(source)["country"].unique())
    count = min(options.places or len(names), len(names))
    chosen = [f"--population={names[place * len(names) // count]}" for place in range(count)]

    with tempfile.TemporaryDirectory() as scratch:
        fits = Path(scratch, "fits")
        out = Path(scratch, "out")
        cpu_seconds(source, *chosen[:2], *" ".join(list(EXPORTS.values())[2:]).split(), "--out", Path(scratch, "warm"))
        fitting = cpu_seconds(source, *chosen, "--out", fits)
        print(f"fitting {count}, with forecasts and reports: {fitting:.1f} s", flush=True)
        for name, line in EXPORTS.items():
            seconds = cpu_seconds(fits, *line.split(), "--out", out)
            print(f"{name}: {seconds:.1f} s, {seconds / fitting:.2f} of that (at most {MOST_SHARE:.2f})", flush=True)
            if "--variants" in line:
                print(largest_errors(out))
            shutil.rmtree(out)


if __name__ == "__main__":
    main()
