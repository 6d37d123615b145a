"""Thinning a population to the censuses, surveys and gaps of the Chinese data (Li et al. 2020, section 2)."""

from dataclasses import replace

import numpy as np

from jaxmort.data.population import Population
from jaxmort.errors import InputError, require_integer

AGES = (0, 99)
YEARS = (1981, 2014)
CENSUSES = (1981, 1989, 2000, 2010)
LARGE_SURVEYS = (1986, 1995, 2005)
GAPS = (1982, 1983, 1984, 1985, 1987, 1988, 1990, 1991, 1992, 1993)
LAST_AGES = dict.fromkeys((1989, 1994, 1997, 1998, 1999, 2001, 2002, 2003, 2004, 2006, 2007, 2008, 2009), 89) | {
    1996: 85
}
SHARES = {"1% survey": 0.01, "0.1% survey": 0.001}


def thin_to_chinese_pattern(data: Population, seed: int = 0, people: float | None = None) -> Population:
    """Ages 0-99 in 1981-2014, as if seen through China's censuses and surveys. A survey finds each death by chance.

    With `people`, the surveys are as large as 1% and 0.1% of that many, and not of the population itself.
    """
    if not data.has_counts or data.period != 1:
        raise InputError("Thinning needs deaths and exposures by single year. Give such data.")
    require_integer("seed", seed, 0)
    try:
        data = data.select(ages=AGES, years=YEARS)
    except InputError as error:
        raise InputError(f"The Chinese pattern covers ages 0-99 in 1981-2014. {error}") from None
    size = np.nansum(data.exposures) / max(data.observed.any(axis=0).sum(), 1)
    if people is not None and not 0 < people <= 100 * size:
        raise InputError(
            f"1% of {people:,.0f} people cannot be drawn from {size:,.0f}. Give from 1 to 100 times as many."
        )
    sources = np.where(np.isin(data.years, LARGE_SURVEYS), "1% survey", "0.1% survey")
    census = np.isin(data.years, CENSUSES)
    share = np.where(census, 1.0, [min(SHARES[name] * (people or size) / size, 1) for name in sources])
    reach = np.array([-1 if year in GAPS else LAST_AGES.get(year, AGES[1]) for year in data.years])
    seen = data.observed & (data.ages[:, None] <= reach)

    # Estimated deaths can be fractional. The fraction counts as one death with that chance.
    rng = np.random.default_rng(seed)
    fraction, whole = np.modf(np.where(seen, data.deaths, 0))
    found = rng.binomial(whole.astype(np.int64), share) + rng.binomial(1, fraction * share)
    return replace(
        data,
        deaths=np.where(seen, np.where(census, data.deaths, found), np.nan),
        exposures=np.where(seen, data.exposures * share, np.nan),
        sources=np.where(seen, np.where(census, "census", sources), ""),
        name=f"{data.name or 'A population'} thinned to the Chinese pattern",
        notes=(
            *data.notes,
            f"Thinned at random, with seed {seed}, to the Chinese pattern. These are not Chinese data.",
        ),
    )
