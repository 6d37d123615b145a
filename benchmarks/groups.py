"""pooled-trend on the real groups: whether `jaxmort forecast` converges, and whether members keep their order.

    python benchmarks/groups.py [deciles] [states] [causes] [hmd] [sexes] [--populations CODE ...] [--keep FOLDER]

`sexes` forecasts the two sexes of each HMD population together, for 50 years. The target for the fit of `hmd`, all 40
series in one posterior, is 3 minutes on 2 cores.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
from measuring import DATA, about_the_fit, measure

GROUPS = {
    "deciles": [DATA / "groups" / "england_imd_deciles.csv", "--by", "imd10", "--by", "sex"],
    "states": [DATA / "groups" / "australia_states.csv", "--by", "region", "--by", "sex"],
    "causes": [DATA / "groups" / "portugal_causes.csv", "--by", "cause", "--by", "sex"],
    "hmd": [DATA / "hmd", "--by", "population", "--by", "sex"],
}


def run(folder: Path, name: str, arguments: list[object]) -> None:
    out = folder / name
    line = [sys.executable, "-m", "jaxmort", "forecast", *arguments, "--horizon", 50, "--quiet", "--overwrite"]
    measured = measure([*line, "--out", out], folder / "cache", folder / f"{name}.log")
    said = f"{name}: exit status {measured.status}, {measured.seconds:.0f} s, {measured.gigabytes:.1f} GB"
    if (out / "run.json").exists():
        record = json.loads((out / "run.json").read_text())
        rates = pd.read_csv(out / "forecast.csv")
        said += f"; {about_the_fit(out)}"
        others = [key for key in record["keys"] if key != "sex"]
        medians = rates.query("15 <= age <= 84").pivot(index=[*others, "year", "age"], columns="sex", values="q50")
        said += f"; lowest median male rate over female, ages 15-84: {(medians['male'] / medians['female']).min():.2f}"
    print(said, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=[*GROUPS, "sexes"])
    parser.add_argument("--populations", nargs="+", default=[p.name.split(".")[0] for p in DATA.glob("hmd/*.Deaths*")])
    parser.add_argument("--keep", type=Path, help="a folder for the results")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for part in options.parts:
            sexes = {code: [DATA / "hmd" / f"{code}.Deaths_1x1.txt"] for code in sorted(options.populations)}
            for name, arguments in (sexes if part == "sexes" else {part: GROUPS[part]}).items():
                run(folder, name, arguments)


if __name__ == "__main__":
    main()
