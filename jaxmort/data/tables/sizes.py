"""What the size of numbers says of their unit."""

import numpy as np
from jaxtyping import Float

from jaxmort.data.population import Population

_BASES = (100, 1000, 10_000, 100_000)
_FEWEST_CELLS = 10
_LARGEST_COHORT = 30_000
"""In thousands, that of India."""


def usual_rates(ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
    """A rough schedule of human mortality, to judge the size of numbers by."""
    return np.minimum(3e-4 + 4e-5 * np.exp(0.095 * ages), 0.8)


def _log_excess(rates: Float[np.ndarray, "age year"], ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, " cell"]:
    """Decimal logarithms of rates over usual ones; from age 50 if there are such, where populations differ least."""
    is_old = (rates > 0) & (ages[:, None] >= 50)
    return np.log10((rates / usual_rates(ages)[:, None])[is_old if is_old.any() else rates > 0])


def advice_on_base(rates: Float[np.ndarray, "age year"], ages: Float[np.ndarray, " age"]) -> str:
    """The end of a refusal of rates that are too high. It names a base only if that makes them human mortality."""
    low, middle, high = np.quantile(_log_excess(rates, ages), [0.25, 0.5, 0.75])
    base = 10 ** round(middle)
    if base in _BASES and high - low < 0.6:
        return f"look like rates per {base:,}. If so, give --rates-per {base}; if they are counts, give --holds."
    return "follow no mortality by age on any scale. Name the right column with --column, or counts with --holds."


def unstated_thousands(data: Population, given: dict[str, np.ndarray]) -> str | None:
    """Which of the counts `given` seem to be in thousands: "deaths", "exposure" or "both".

    Deaths are then fractions. Either many are under a half, or the counts are whole numbers of thousandths.
    """
    deaths = data.deaths[(data.deaths > 0) & (data.ages[:, None] < 90) & data.observed]
    if len(deaths) < _FEWEST_CELLS or np.mean(np.abs(deaths - np.round(deaths).clip(1)) < 0.05) > 0.4:
        return None
    are_many_tiny = np.mean(deaths < 0.5) > 0.4
    if len(given) == 2 and np.median(_log_excess(data.rates, data.ages)) < -2:
        return "deaths" if are_many_tiny or _has_three_decimals(data.deaths) else None
    cohorts = (data.exposures / data.age_widths[:, None] / data.period)[data.observed]
    in_thousandths = np.median(cohorts) < _LARGEST_COHORT and all(map(_has_three_decimals, given.values()))
    if not (are_many_tiny or in_thousandths):
        return None
    return "both" if len(given) == 2 else min(given)


def _has_three_decimals(counts: np.ndarray) -> bool:
    thousandths = 1000 * counts[counts > 0]
    whole = np.round(thousandths)
    return bool(np.allclose(thousandths, whole, rtol=0, atol=1e-5) and np.mean(whole % 10 > 0) > 0.5)
