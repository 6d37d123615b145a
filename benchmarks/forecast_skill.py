"""Score models by the protocol of docs/backtests.md, on a folder of HMD files.

    python benchmarks/forecast_skill.py [--models NAME ...] [--populations CODE ...] [--draws N] [--report] [--quick]

Each finished forecast is kept under results/forecast_skill, so a run resumes where the last one stopped. Delete that
folder after changing a model. --report prints what is there and fits nothing.
"""

import argparse
import itertools
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd
from measuring import DATA

import jaxmort as jm
from jaxmort.backtesting.baseline import BASELINE, BASELINES
from jaxmort.runtime.files import replacing

ROOT = Path(__file__).resolve().parent.parent
HMD = DATA / "hmd"
CODES = sorted(path.name.split(".")[0] for path in HMD.glob("*.Deaths*"))
TUNED_ON = ("AUS", "BGR", "DNK", "ESP", "EST", "FRATNP", "ISL", "NLD", "POL", "USA")
SEXES, ORIGINS = ("female", "male"), (1989, 1999, 2009)
JOINT = ("pooled-trend", "li-lee")
"""These fit the two sexes of a population together."""
TARGETS, COVERAGE = {"rate": 0.75, "life_expectancy": 0.82}, (0.92, 0.97)


def forecast(model: str, code: str, sex: str, origin: int, options: argparse.Namespace) -> list[pd.DataFrame] | None:
    """The scores and the record of one forecast: from an earlier run, or made now."""
    together = model in JOINT
    if together and sex != SEXES[0]:
        return None
    variant = f"{model}-{options.draws}" if options.draws and model not in BASELINES else model
    paths = [options.cache / variant / f"{code}-{sex}-{origin}.{kind}.csv" for kind in ("scores", "fit")]
    if not all(path.exists() for path in paths):
        if options.report:
            return None
        selection = {"ages": (0, 89), "years": (origin - 29, origin + 10)}
        sexes = SEXES if together else [sex]
        data = [replace(jm.read(HMD / f"{code}.Deaths_1x1.txt", sex=each, **selection), name=code) for each in sexes]
        found = jm.backtest(data, model, origins=origin, baseline=None, draws=options.draws, progress=False)
        print(found.fits.to_string(header=False, index=False), file=sys.stderr, flush=True)
        for table, path in zip((found.scores, found.fits), paths, strict=True):
            with replacing(path, overwrite=True) as scratch:
                table.to_csv(scratch, index=False, float_format="%.6g")
    return [pd.read_csv(path) for path in paths]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", nargs="+", default=["local-trend"])
    parser.add_argument("--populations", nargs="+", default=CODES)
    parser.add_argument("--draws", type=int, help="draws a chain; by default, until converged")
    parser.add_argument("--cache", type=Path, default=ROOT / "results" / "forecast_skill")
    parser.add_argument("--report", action="store_true")
    parser.add_argument("--quick", action="store_true", help="one forecast of each model")
    parser.add_argument("--origins", nargs="+", type=int, default=ORIGINS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = list(itertools.product(options.populations, SEXES, options.origins))[: 1 if options.quick else None]
    found = [forecast(model, *case, options) for model in dict.fromkeys([BASELINE, *options.models]) for case in cases]
    if not any(found):
        sys.exit(f"There is nothing to report. Check {HMD} and {options.cache}.")
    scores, fits = (pd.concat(tables, ignore_index=True) for tables in zip(*filter(None, found), strict=True))
    codes = set(scores["population"])
    for title, part in (("Tuned on", codes & set(TUNED_ON)), ("Held out", codes - set(TUNED_ON)), ("All", codes)):
        if part:
            result = jm.Backtest(*(table[table["population"].isin(part)] for table in (scores, fits)), BASELINE)
            print(f"\n{title}: {', '.join(sorted(part))}\n{result!r}")
    print(
        f"\n{result.summary('origin')[['quantity', 'model', 'origin', 'crps_ratio']].round(3).to_string(index=False)}"
    )
    print(f"\n{pd.crosstab(fits['model'], fits['status'])}\n")
    for row in result.summary().query("model == 'local-trend'").itertuples():
        met = row.crps_ratio <= TARGETS[row.quantity] and COVERAGE[0] <= row.coverage_95 <= COVERAGE[1]
        wanted = f"a ratio of at most {TARGETS[row.quantity]} and coverage of {COVERAGE[0]:.0%} to {COVERAGE[1]:.0%}"
        print(f"local-trend, {row.quantity}, {row.forecasts} forecasts: {'meets' if met else 'MISSES'} {wanted}")


if __name__ == "__main__":
    main()
