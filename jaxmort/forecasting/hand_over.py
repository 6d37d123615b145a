"""What a population projection takes from a forecast: survival ratios, and whole paths of life expectancy."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmort.errors import InputError
from jaxmort.forecasting.arguments import whole_number

STEPS = (1, 5)


def check_step(step: int) -> int:
    if whole_number(step, "The step of the survival ratios") not in STEPS:
        raise InputError(f"Survival ratios come in steps of 1 or 5 years, not {step}.")
    return int(step)


def check_count(count: int, paths: int) -> int:
    if whole_number(count, "The number of trajectories", 1) > paths:
        raise InputError(f"{count} trajectories need as many paths, but there are {paths}. Raise --paths.")
    return int(count)


def survival_ratios(tables: pd.DataFrame, step: int) -> pd.Series:
    """From period tables by year and single age: the share of an age group that is alive `step` years later.

        S(x) = L(x + n) / L(x),    S(-n) = L(0) / (n l(0)) for those born meanwhile,

    where L sums n ages, and is the mean of the n years' tables. The last two groups both pass into the open one, and
    have S = T(x + n) / T(x).
    """
    ages = tables["age"].unique()
    n_steps = tables["year"].nunique() // step
    if not n_steps:
        raise InputError(f"Survival ratios in steps of {step} years need a forecast of as many. Forecast further.")
    rows = tables.iloc[: n_steps * step * len(ages)]
    is_open = tables["qx"].iloc[-1] == 1
    is_complete = is_open | (ages + step <= ages[-1] + 1)
    starts = ages[(ages % step == 0) & is_complete]
    if len(starts) < 2:
        raise InputError(f"Survival ratios need two age groups of {step} years. Select more ages.")

    # L, by step and age group.
    by_single_age = rows["Lx"].to_numpy().reshape(n_steps, step, len(ages)).mean(axis=1)
    end = len(ages) if is_open else starts[-1] + step - ages[0]
    person_years = np.add.reduceat(by_single_age[:, :end], starts - ages[0], axis=1)

    with np.errstate(invalid="ignore"):
        if is_open:
            into_open = person_years[:, -1:] / person_years[:, -2:].sum(axis=1, keepdims=True)
            ratios = np.hstack([person_years[:, 1:-1] / person_years[:, :-2], into_open, into_open])
        else:
            ratios = person_years[:, 1:] / person_years[:, :-1]
    starts = starts[: ratios.shape[1]]
    if ages[0] == 0:
        of_births = person_years[:, :1] / (step * tables["lx"].iloc[0])
        ratios = np.hstack([of_births, ratios])
        starts = np.append(-step, starts)
    years = rows["year"].unique()[::step]
    index = pd.MultiIndex.from_product([years, starts], names=["year", "age"])
    return pd.Series(np.nan_to_num(ratios).ravel(), index)


def trajectories(
    expectancies: Float[np.ndarray, "path year"], years: Int[np.ndarray, " year"], period: int, age: int
) -> pd.DataFrame:
    """With the columns of bayesLife's `ascii_trajectories.csv`. There the `Year` of 2020-2025 is 2023."""
    periods = [f"{year}-{year + period}" if period > 1 else str(year) for year in years]
    middle_years = years + (period + 1) // 2 if period > 1 else years
    count = len(expectancies)
    return pd.DataFrame(
        {
            "Period": np.tile(periods, count),
            "Year": np.tile(middle_years, count),
            "Trajectory": np.arange(1, count + 1).repeat(len(years)),
            f"e{age}": expectancies.ravel(),
        }
    )
