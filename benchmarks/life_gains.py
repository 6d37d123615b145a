"""Forecast life expectancy from the UN's estimates, and write each forecast's error and rank.

    python benchmarks/life_gains.py FILE MODEL ORIGIN OUT [--long-run FILE]

FILE is wpp_rates or wpp_counts, of which every other place is taken: those that were not tuned on. This uses only
what release ffbc5ff has too, so that `long_run.py` can run it there.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from measuring import DATA

import jaxmort as jm

SEXES = ("female", "male")
WINDOW, LAST_YEAR, HORIZONS = 50, 2019, (10, 20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("model")
    parser.add_argument("origin", type=int)
    parser.add_argument("out")
    parser.add_argument("--long-run")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    truth = jm.read_many(DATA / "world" / "wpp_rates.csv.gz")
    series = jm.read_many(DATA / "world" / f"{options.file}.csv.gz")
    held_out = sorted({label.rsplit("/", 1)[0] for label in truth})[1::2]
    horizons = [horizon for horizon in HORIZONS if options.origin + horizon <= LAST_YEAR]
    settings = {"long_run": options.long_run} if options.long_run else None
    years = (options.origin + 1 - WINDOW, options.origin)

    rows = []
    for place in held_out:
        pasts = {sex: series[f"{place}/{sex}"].select(years=years) for sex in SEXES if f"{place}/{sex}" in series}
        if options.model == "pooled-trend" and pasts:
            joint = jm.fit(pasts, options.model, settings=settings, progress=False)
            fits = {sex: (part, joint.converged) for sex, part in joint.parts.items()}
        else:
            alone = {sex: jm.fit(past, options.model, settings=settings, progress=False) for sex, past in pasts.items()}
            fits = {sex: (fit, fit.converged) for sex, fit in alone.items()}
        for sex, (fit, converged) in fits.items():
            paths = jm.forecast(fit, horizons[-1], draws=1000).life_expectancy(0, kinds="period").draws
            observed = jm.life_table(truth[f"{place}/{sex}"])["ex"].sel(age=0)
            for horizon in horizons:
                period = options.origin + horizon - 4
                drawn = paths.sel(year=period).values.ravel()
                outcome = float(observed.sel(year=period))
                scores = {"error": np.median(drawn) - outcome, "pit": np.mean(drawn < outcome)}
                rows.append({"place": place, "sex": sex, "horizon": horizon, "converged": converged, **scores})
    pd.DataFrame(rows).to_csv(options.out, index=False)


if __name__ == "__main__":
    main()
