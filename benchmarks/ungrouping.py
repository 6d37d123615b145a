"""Group the HMD's rates of 1970-2019 by age and period, split them again, and set that against the true rates.

    python benchmarks/ungrouping.py

The errors are mean absolute differences of log rates. Chance is part of them, so the countries are the large ones.
"""

import warnings

import numpy as np
import pandas as pd
from measuring import DATA

import jaxmort as jm
from jaxmort.forecasting.ages import AgeGroups
from jaxmort.forecasting.ungrouping import split_ages, split_years

COUNTRIES = ("DEUTW", "ESP", "FRATNP", "GBR_NP", "ITA", "JPN", "USA")
FIRSTS = (0, 1, *range(5, 100, 5))
BANDS = {"1-14": slice(1, 15), "15-39": slice(15, 40), "40-74": slice(40, 75), "75-99": slice(75, 100)}


def errors(data: jm.Population, period: int) -> dict[str, dict[str, float]]:
    """Of a rate that is flat within each cell, and of the smooth one."""
    deaths, exposures = (
        np.add.reduceat(each, FIRSTS).reshape(len(FIRSTS), -1, period).sum(axis=2)
        for each in (data.deaths, data.exposures)
    )
    rates = deaths / exposures
    groups = AgeGroups(FIRSTS, 100)
    methods = {
        "flat": rates[groups.holding(data.ages)].repeat(period, axis=1),
        "smooth": split_ages(split_years(rates, period), groups),
    }
    true_e0 = expectancy(data, data.rates)
    return {
        name: {band: np.abs(np.log(single / data.rates))[rows].mean() for band, rows in BANDS.items()}
        | {"e0, years": np.abs(expectancy(data, single) - true_e0).mean()}
        for name, single in methods.items()
    }


def expectancy(data: jm.Population, rates: np.ndarray) -> np.ndarray:
    return jm.life_table(jm.Population.from_rates(rates, data.ages, data.years, sex=data.sex))["ex"].values[0]


def main() -> None:
    warnings.simplefilter("ignore", jm.DataWarning)
    rows = []
    for country in COUNTRIES:
        for sex in ("female", "male"):
            data = jm.read(DATA / "hmd" / f"{country}.Deaths_1x1.txt", sex=sex, ages=(0, 99), years=(1970, 2019))
            for period in (1, 5):
                rows += [{"period": period, "method": name} | own for name, own in errors(data, period).items()]
    print(pd.DataFrame(rows).groupby(["period", "method"]).mean().round(3))


if __name__ == "__main__":
    main()
