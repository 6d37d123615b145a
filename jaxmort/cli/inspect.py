"""`jaxmort inspect`: show what was read."""

import sys
from csv import writer
from functools import partial
from typing import Annotated, Any

import numpy as np
import typer

from jaxmort.cli.selection import By, reads_data
from jaxmort.data.expectancy import crude_expectancy
from jaxmort.data.plausibility import implausible_members
from jaxmort.data.population import Population
from jaxmort.runtime.files import as_text


@partial(reads_data, print_notes=False)
def command(
    data: Any,
    by: By = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print every cell as year,age,deaths,exposure.")] = False,
) -> None:
    """Show what was read from a file, and what the checks on the data found."""
    from jaxmort.data.many import notes_of

    group = data if by else {"": data}
    if csv:
        _print_cells(group)
    elif by:
        _print_members(group)
    else:
        for heading, text in (data.describe() | {"Expectancy": crude_expectancy(data)}).items():
            print(f"{heading:<12}{text}")
    for label, reason in implausible_members(group).items():
        print(f"{'Impossible':<12}{label}{': ' * bool(label)}{reason}", file=sys.stderr if csv else sys.stdout)
    for note in notes_of(group) if by else data.notes:
        print(f"{'Note':<12}{note}", file=sys.stderr if csv else sys.stdout)


def _print_members(group: dict[str, Population]) -> None:
    from jaxmort.data.keys import keys_of
    from jaxmort.data.totals import key_of_causes

    keys = keys_of(group)
    causes = key_of_causes(group)
    print(f"{'Members':<12}{len(group):,}, by " + " and ".join(f"{k} ({len(set(v)):,})" for k, v in keys.items()))
    if causes:
        print(f"{'Causes':<12}The levels of {causes} share one exposure, so their rates add up.")
    width = max(11, *map(len, group)) + 1
    for label, data in group.items():
        facts = data.describe()
        expectancy = "" if causes else f"; expectancy {crude_expectancy(data)}"
        years = facts["Years"]
        deaths = facts["Deaths"]
        print(f"{label:<{width}}ages {facts['Ages'].split(' in ')[0]}, {years}, deaths {deaths}{expectancy}")


def _print_cells(group: dict[str, Population]) -> None:
    first = next(iter(group.values()))
    table = writer(sys.stdout, lineterminator="\n")
    names = ["deaths", "exposures", *["rates"] * (not first.has_counts)]
    table.writerow([*map(as_text, first.by), "year", "age", *("deaths", "exposure", "rate")[: len(names)]])
    for data in group.values():
        grids = [getattr(data, name) for name in names]
        levels = list(map(as_text, data.by.values()))
        for column, year in enumerate(data.years):
            for row, age in enumerate(data.ages):
                values = [grid[row, column] for grid in grids]
                table.writerow([*levels, year, age, *("" if np.isnan(value) else f"{value:.15g}" for value in values)])
