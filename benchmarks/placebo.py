"""How often the intervals of excess deaths hold 0 in ordinary years, on a folder of HMD files.

    python benchmarks/placebo.py [--rounds N] [--populations CODE ...] [--report] [--quick]

Each baseline is that of `jaxmort excess`, for both sexes, and covers three years before 2020. A bad winter strikes many
countries at once, so the countries start in different years, which go round 2000-2017. Each finished baseline is kept
under results/placebo, so a run resumes. Delete that folder after changing a model. --report fits nothing.
"""

import argparse
import sys
import warnings
from pathlib import Path

import pandas as pd
from measuring import DATA

import jaxmort as jm
from jaxmort.runtime.files import replacing
from jaxmort.valuation.excess import fit_baseline
from jaxmort.valuation.excess_tables import TOTAL, totals

HMD = DATA / "hmd"
CODES = sorted(path.name.split(".")[0] for path in HMD.glob("*.Deaths*"))
FIRST, STARTS, YEARS = 2000, 18, 3
TARGET = (0.90, 0.98)


def start_of(code: str, turn: int) -> int:
    """Steps of 7 and of 5 pass through all 18 years, and keep a country's first three baselines from overlapping."""
    return FIRST + (7 * CODES.index(code) + 5 * turn) % STARTS


def placebo(code: str, start: int, options: argparse.Namespace) -> pd.DataFrame | None:
    """The totals of one baseline: from an earlier run, or made now."""
    path = options.cache / f"{code}-{start}.csv"
    if not path.exists():
        if options.report:
            return None
        sexes = {sex: jm.read(HMD / f"{code}.Deaths_1x1.txt", sex=sex) for sex in ("female", "male")}
        baseline = fit_baseline(sexes, start, start + YEARS - 1, progress=False)
        with replacing(path, overwrite=True) as scratch:
            totals(baseline).assign(converged=baseline.fit.converged).to_csv(scratch, index=False)
        print(code, start, file=sys.stderr, flush=True)
    return pd.read_csv(path).assign(code=code, start=start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--populations", nargs="+", default=CODES)
    parser.add_argument("--rounds", type=int, default=2, help="baselines for each country")
    parser.add_argument("--cache", type=Path, default=Path(__file__).resolve().parent.parent / "results" / "placebo")
    parser.add_argument("--report", action="store_true")
    parser.add_argument("--quick", action="store_true", help="one baseline")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = [(code, start_of(code, turn)) for turn in range(options.rounds) for code in options.populations]
    found = [placebo(*case, options) for case in cases[: 1 if options.quick else None]]
    if all(each is None for each in found):
        sys.exit(f"There is nothing to report. Check {HMD} and {options.cache}.")
    table = pd.concat(found, ignore_index=True)
    table["80%"] = (table["excess_q10"] <= 0) & (table["excess_q90"] >= 0)
    table["95%"] = (table["excess_q2.5"] <= 0) & (table["excess_q97.5"] >= 0)
    one_year, one_sex, one_band = (table[name] != TOTAL for name in ("year", "sex", "age"))
    kinds = {
        "a year": one_year & ~one_sex & ~one_band,
        "a year and a sex": one_year & one_sex & ~one_band,
        "a year, a sex and a band of ages": one_year & one_sex & one_band,
        "all three years": ~one_year & ~one_sex & ~one_band,
    }
    rows = {
        name: {"totals": own.sum(), **table.loc[own, ["80%", "95%", "percent"]].mean()} for name, own in kinds.items()
    }
    print(pd.DataFrame(rows).T.rename(columns={"percent": "mean excess, %"}).round(3).to_string())
    baselines = table[kinds["all three years"]]
    print(f"\n{baselines['converged'].sum()} of {len(baselines)} baselines converged.")
    met = TARGET[0] <= rows["a year"]["95%"] <= TARGET[1]
    print(f"A year's total {'meets' if met else 'MISSES'} a coverage of {TARGET[0]:.0%} to {TARGET[1]:.0%}.")


if __name__ == "__main__":
    main()
