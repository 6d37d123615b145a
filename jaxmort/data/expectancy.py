"""Crude life expectancy, the quickest way for a person to see that data were misread."""

import numpy as np

from jaxmort.data.population import Population

_OLD = 84
"""Data that reach past this age are continued to the end of life. Others give the years lived within their ages."""
_AGEING = 0.1
"""The yearly growth of the log rate beyond the data: Gompertz's slope."""


def crude_expectancy(data: Population) -> str:
    """That of the first and the last year with data, in words."""
    columns = np.flatnonzero(data.observed.any(axis=0))
    return "; ".join(_of_year(data, column) for column in dict.fromkeys([*columns[:1], *columns[-1:]]))


def _of_year(data: Population, column: int) -> str:
    """The force of mortality is constant in each group. Past a closed group of old age it grows by a tenth a year."""
    known = data.observed[:, column]
    first = int(known.argmax())
    rows = slice(first, first + int(np.logical_and.accumulate(known[first:]).sum()))
    rates = data.rates[rows, column]
    widths = data.age_widths[rows]
    ages = data.ages[rows]
    last = np.flatnonzero(rates > 0)[-1:]
    is_whole = len(last) and ages[last[0]] + widths[last[0]] > _OLD
    if is_whole:
        rates = rates[: last[0] + 1]
        widths = widths[: last[0] + 1]
        if np.isfinite(widths[-1]):
            beyond = rates[-1] * np.exp(_AGEING * ((widths[-1] + 1) / 2 + np.arange(40)))
            rates = np.append(rates, beyond)
            widths = np.append(widths, np.ones(40))
    elif np.isinf(widths[-1]):
        widths[-1] = 0
    alive = np.exp(-np.cumsum(np.append(0, rates * widths)))
    lived = np.divide(-np.diff(alive), rates, out=alive[:-1] * np.where(rates > 0, 0, widths), where=rates > 0).sum()
    span = f"at age {ages[0]}" if is_whole else f"between ages {ages[0]} and {ages[0] + widths.sum():.0f}"
    return f"{lived:.1f} years of life {span} in {data.years[column]}"
