"""HMD's Short-Term Mortality Fluctuations: weekly deaths by age group, and then their yearly rates."""

import re

import numpy as np

from jaxmort.data.ranges import listing
from jaxmort.data.tables.labels import parse_period
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import text_of
from jaxmort.errors import InputError

_AGES = re.compile(r"(\d+)[ _-](\d+)$|(\d+) ?[p+]$", re.I)
_WEEKS = 52


def tidy(table: Table, options: Options) -> Table:
    """Whole years of deaths and exposures. A week's exposure is deaths / rate, and is the same all year."""
    keys = table.keys
    pairs: dict[str, list[int]] = {}
    for column, match in enumerate(map(_AGES.search, table.names)):
        if match:
            pairs.setdefault(f"{match[3]}+" if match[3] else f"{match[1]}-{match[2]}", []).append(column)
    if not {"year", "week", "sex"} <= set(keys) or set(map(len, pairs.values())) != {2}:
        return table
    labels = [
        next((c for c, name in enumerate(keys) if name.startswith("country")), None),
        keys.index("year"),
        keys.index("sex"),
    ]
    codes, years = table.distinct(keys.index("year"))
    table = table.take(np.array([parse_period(year) is not None for year in years])[codes])
    one, other = (table.numbers(list(columns), options.decimal) for columns in zip(*pairs.values(), strict=True))
    is_deaths = np.nansum(one, axis=0) >= np.nansum(other, axis=0)
    deaths = np.where(is_deaths, one, other)
    rates = np.where(is_deaths, other, one)
    weeks: dict[tuple[str, ...], dict[str, int]] = {}
    for row, cells in enumerate(table.cells):
        own = weeks.setdefault(
            tuple(table.sheet if c is None else text_of(cells[c]).upper().rstrip(".") for c in labels), {}
        )
        week = text_of(cells[keys.index("week")])
        if own.setdefault(week, row) != row:
            raise InputError(f"{table.place(row)} repeats week {week}. Remove it.")
    rows = []
    partial = []
    for (country, year, sex), own in weeks.items():
        chosen = list(own.values())
        if len(chosen) < _WEEKS:
            partial.append(f"{country} {year} with {len(chosen)} weeks")
            continue
        with np.errstate(all="ignore"):
            weekly = np.where(rates[chosen] > 0, deaths[chosen] / rates[chosen], np.nan)
            exposures = np.nansum(weekly, axis=0) / np.isfinite(weekly).mean(axis=0)
        totals = zip(pairs, deaths[chosen].sum(axis=0).tolist(), exposures.tolist(), strict=True)
        rows += [(chosen[0], country, year, sex, *total) for total in totals]
    partial = list(dict.fromkeys(partial))
    if not rows:
        raise InputError(
            f"{table.origin} has no whole year of weeks: {listing(partial)}. Give at least {_WEEKS} weeks of a year."
        )
    notes = ["Weeks were summed to years, and each week's exposure is its deaths / rate."]
    if partial:
        notes.append(f"Years that are not whole were left out: {listing(partial)}.")
    names = ("Country", "Year", "Sex", "Age", "Deaths", "Exposure")
    return table.remade(names, rows, publisher="HMD", title="", notes=(*table.notes, *notes))
