"""Compare forecasts from rates alone with those from the counts behind them.

    python benchmarks/rates_alone.py STUDY ... [--every N]

hmd     local-trend by the protocol of docs/backtests.md. Both forecasts are scored on the real deaths and exposures.
sexes   the same for pooled-trend, from 2009.
world   local-trend on the UN's abridged rates of 1960-2009, for one sex of each country in turn, to 2019.

--every takes only each Nth population. Every fit runs until it converges; those that do not are counted, and scored.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from forecast_skill import CODES, HMD, ORIGINS, SEXES
from measuring import DATA

import jaxmort as jm
from jaxmort.backtesting.splits import Split, score_outcomes, split
from jaxmort.fitting.joint_result import parts_of

Case = tuple[str, list[Split]]
"""A model, and the populations that it fits together."""


def cut(code: str, sex: str, origin: int) -> Split:
    data = jm.read(HMD / f"{code}.Deaths_1x1.txt", sex=sex, ages=(0, 89))
    return split(replace(data, name=code), [origin], 10, 30)[0]


def hmd(every: int) -> Iterator[Case]:
    for code, sex, origin in itertools.product(CODES[::every], SEXES, ORIGINS):
        yield "local-trend", [cut(code, sex, origin)]


def sexes(every: int) -> Iterator[Case]:
    for code in CODES[::every]:
        yield "pooled-trend", [cut(code, sex, 2009) for sex in SEXES]


def world(every: int) -> Iterator[Case]:
    group = jm.read_many(DATA / "world" / "wpp_counts.csv.gz", by="country")
    countries = list(dict.fromkeys(data.name for data in group.values()))
    for country, sex in zip(countries[::every], itertools.cycle(SEXES)):
        yield "local-trend", split(group[f"{country}/{sex}"], [2009], 10, 50)


def without_counts(data: jm.Population) -> jm.Population:
    details = {"sex": data.sex, "name": data.name, "last_age_width": data.last_age_width}
    return jm.Population.from_rates(data.rates, data.ages, data.years, **details)


def backtest(cases: Iterator[Case]) -> jm.Backtest:
    scores, fits = [], []
    for (model, cuts), given in itertools.product(cases, ("counts", "rates")):
        pasts = [each.past if given == "counts" else without_counts(each.past) for each in cuts]
        fit = jm.fit(pasts if len(pasts) > 1 else pasts[0], model, progress=False)
        for each, future in zip(cuts, parts_of(jm.forecast(fit, 10, draws=1000)).values(), strict=True):
            labels = {"model": given, "population": each.past.name, "sex": each.past.sex, "origin": each.origin}
            deaths = future.deaths(each.exposures).values
            scores.append(score_outcomes(np.random.default_rng(0), deaths, each).assign(**labels))
            fits.append(labels | {"status": "converged" if fit.converged else "not-converged"})
    return jm.Backtest(pd.concat(scores, ignore_index=True), pd.DataFrame(fits), "counts")


def main() -> None:
    studies = {study.__name__: study for study in (hmd, sexes, world)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--every", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for study in options.studies:
        result = backtest(studies[study](options.every))
        print(f"\n{study}\n{result.summary().round(3).to_string(index=False)}")
        print(pd.crosstab(result.fits["model"], result.fits["status"]), flush=True)


if __name__ == "__main__":
    main()
