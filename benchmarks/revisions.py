"""Compare this checkout with another, as ratios from one run.

    git worktree add ../before COMMIT
    python benchmarks/revisions.py ../before [PART ...] [--rounds N] [--populations CODE ...]

The two take turns. Cold is a new process with an empty cache of compiled programs, and warm one with the cache filled.
`sampler`, `fit`, `cohort` and `trend` take English and Welsh females, `forecast` the two sexes of Australia, and these
give medians over the rounds. `batch` takes the 40 HMD series, and `backtest` the forecasts of docs/backtests.md, cold.
"""

import argparse
import compileall
import json
import os
import sys
import tempfile
from pathlib import Path

import pandas as pd
from measuring import DATA, Measured, measure

ENGLAND = [DATA / "england_wales.csv", "--sex", "female", "--ages", "0-99", "--years", "1961-2002"]
PROTOCOL = "--model local-trend --ages 0-89 --origins 1989,1999,2009 --window 30 --baseline none"
COMMANDS = {
    "fit": ["fit", *ENGLAND, "--model", "lee-carter"],
    "cohort": ["fit", *ENGLAND, "--model", "apci"],
    "trend": ["fit", *ENGLAND, "--model", "local-trend", "--last", "30"],
    "forecast": ["forecast", DATA / "hmd", "--population", "AUS"],
    "batch": ["batch", DATA / "hmd", "--model", "lee-carter", "--ages", "0-99", "--years", "1970-2019"],
    "backtest": ["backtest", DATA / "hmd", *PROTOCOL.split()],
}
LONG = ("batch", "backtest")
SAMPLER = """
import json, sys
from jaxmort.cli.process import configure_process
configure_process()
import jaxmort as jm

data = jm.read(sys.argv[1], sex="female", ages=(0, 99), years=(1961, 2002))
runs = [jm.fit(data, "lee-carter", seed=seed, progress=False).run for seed in range(6)][1:]
assert all(run["converged"] for run in runs)
least = sum(min(run["min_ess_bulk"], run["min_ess_tail"]) for run in runs)
print(json.dumps({"ESS a second": least / sum(run["seconds"]["sample"] for run in runs)}))
"""


def one_round(checkout: Path, part: str, more: list[str]) -> dict[str, float]:
    source = checkout / "src" if (checkout / "src" / "jaxmort").is_dir() else checkout
    compileall.compile_dir(source / "jaxmort", quiet=1)
    os.environ["PYTHONPATH"] = str(source.resolve())
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)

        def run(*line: object) -> Measured:
            found = measure([sys.executable, "-P", *line], scratch / "cache", scratch / "log")
            if found.status:
                print(f"{checkout}, {part}: exit status {found.status}\n{(scratch / 'log').read_text()[-600:]}")
            return found

        if part == "sampler":
            run("-c", SAMPLER, ENGLAND[0])
            return json.loads((scratch / "log").read_text().splitlines()[-1])
        line = ["-m", "jaxmort", *COMMANDS[part], *more, "--quiet", "--overwrite", "--out", scratch / "out"]
        cold = run(*line)
        warm = {"warm": min(run(*line).seconds for _ in range(2))} if part not in LONG else {}
        return {"cold": cold.seconds, **warm, "GB": cold.gigabytes}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path)
    parser.add_argument("parts", nargs="*", default=["sampler", *COMMANDS])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--populations", nargs="+", default=[], help="for the backtest; by default all")
    options = parser.parse_args()
    checkouts = [("other", options.other), ("this", Path(__file__).parent.parent)]
    for part in options.parts:
        more = [f"--population={code}" for code in options.populations if part == "backtest"]
        rows = [
            {"checkout": name} | one_round(path, part, more)
            for turn in range(1 if part in LONG else options.rounds)
            for name, path in checkouts[:: (-1) ** turn]
        ]
        table = pd.DataFrame(rows).groupby("checkout").median()
        table.loc["other / this"] = table.loc["other"] / table.loc["this"]
        print(f"\n{part}\n{table.round(2)}", flush=True)


if __name__ == "__main__":
    main()
