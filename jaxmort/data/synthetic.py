"""The synthetic population of the demo and the examples. It describes no real country."""

from dataclasses import replace

import numpy as np

from jaxmort.data.population import SEXES, Population
from jaxmort.data.ranges import Range, as_range
from jaxmort.errors import InputError, unknown

_OLDEST = 110
_MOST_YEARS = 3000
# After more years of improvement, its mortality may be below any country's.
_PLAUSIBLE_YEARS = 50
# By sex: the level of old-age mortality, and the height of the accident hump.
_LEVELS = {"female": (2.0e-5, 2.5e-4), "male": (3.8e-5, 9e-4), "total": (2.8e-5, 5.5e-4)}
_OVERDISPERSION = 0.03


def synthetic(
    *,
    ages: Range = (0, 99),
    years: Range = (1980, 2019),
    sex: str = "female",
    size: float = 5_000_000,
    seed: int = 0,
) -> Population:
    """A made-up population.

    The first year has infant mortality, an accident hump and a Gompertz rise that levels off. Log rates then follow
    Lee-Carter with a random walk that drifts down, and deaths are negative binomial (3% extra variation in a cell).

    Args:
        ages: The first and last age, within 0-110.
        years: The first and last year.
        sex: "female", "male" or "total".
        size: About how many people it has of all ages, whichever `ages` are kept.
        seed: One seed gives one population.

    Returns:
        Deaths and exposures by single age and year.

    Example:
        >>> jm.synthetic(ages=(60, 89), years=(2000, 2019))
        Population(Synthetic population, female, ages 60-89, years 2000-2019)
    """
    youngest, oldest = as_range(ages, "ages")
    first, last = as_range(years, "years")
    if sex not in SEXES:
        raise unknown("sex", sex, SEXES)
    if first is None or last is None or last - first >= _MOST_YEARS:
        raise InputError(f"Give the first and the last year of the synthetic population, under {_MOST_YEARS} apart.")
    if not 0 < size <= 1e12 or seed < 0:
        raise InputError("The synthetic population needs a size above 0 and at most 1e12, and a seed of 0 or more.")
    random = np.random.default_rng([seed, SEXES.index(sex)])
    age = np.arange(_OLDEST + 1.0)
    n_years = last - first + 1

    level, hump = _LEVELS[sex]
    senescence = level * np.exp(0.102 * age)
    childhood = 0.009 * (age == 0) + 8e-4 * np.exp(-0.35 * age) + 1e-4
    accidents = hump * np.exp(-0.5 * (np.log((age + 0.5) / 22) / 0.25) ** 2)
    start = childhood + accidents + senescence / (1 + senescence)
    # Yearly improvement: fastest in childhood, strong around 70, and fading at the oldest ages.
    beta = 0.002 + 0.02 * np.exp(-age / 20) + 0.012 / (1 + np.exp((age - 92) / 4))
    beta += 0.008 * np.exp(-0.5 * ((age - 68) / 12) ** 2)
    # Long series improve more slowly, so that their last rates stay in a human range.
    steps = random.normal(-1.0, 0.9, n_years - 1) * min(1.0, 100 / n_years)
    rates = start[:, None] * np.exp(np.outer(beta, np.append(0.0, np.cumsum(steps))))

    survivors = np.exp(rates / 2 - np.cumsum(rates, axis=0))
    births = 1 + 0.1 * np.sin((np.arange(first, last + 1) - age[:, None] - 1955) * 2 * np.pi / 28)
    exposures = survivors * births
    exposures = np.round(exposures * size / exposures.sum(axis=0).mean(), 2)
    frailty = random.gamma(_OVERDISPERSION**-2, _OVERDISPERSION**2, rates.shape)
    deaths = random.poisson(exposures * rates * frailty)
    calendar = np.arange(first, last + 1)
    scope = "unchecked" if n_years > _PLAUSIBLE_YEARS else None
    whole = Population(deaths, exposures, age, calendar, sex=sex, name="Synthetic population", scope=scope)
    return replace(whole.select(ages=(youngest, oldest)), selected=())
