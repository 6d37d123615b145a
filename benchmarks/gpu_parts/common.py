"""The populations of the parts, and the record of their figures."""

import itertools
import json
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from measuring import DATA

import jaxmort as jm

YEARS = 30
WINDOWS = 10
APART = 2
COUNTRIES = 20


class Report:
    """Prints each figure beside its target, and keeps them all in a JSON file if there is one."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.figures: dict[str, Any] = {}

    def __call__(self, name: str, value: Any, target: Any = None) -> None:
        self.figures[name] = value
        shown = f"{value:.3g}" if isinstance(value, float) else value
        print(f"{name}: {shown}" + ("" if target is None else f" (target {target})"), flush=True)
        if self.path:
            self.path.write_text(json.dumps(self.figures, indent=1, default=float))


def countries(count: int, ages: str) -> list[list[jm.Population]]:
    """The two sexes of the first so many HMD countries, in all their years, named by their codes."""
    with warnings.catch_warnings(action="ignore"):
        return [
            [replace(jm.read(path, sex=sex, ages=ages), name=path.name.split(".")[0]) for sex in ("female", "male")]
            for path in sorted(DATA.glob("hmd/*.Deaths_1x1.txt"))[:count]
        ]


def in_windows(count: int, ages: str) -> list[jm.Population]:
    """Both sexes of so many populations: every country in its latest window, then in the one before, and so on."""

    def windows() -> Iterator[list[jm.Population]]:
        read = countries(count, ages)
        for number in itertools.count():
            for sexes in read:
                last = int(sexes[0].years[-1]) - APART * (number % WINDOWS)
                name = f"{sexes[0].name}_{last}_{number // WINDOWS}"
                yield [replace(data.select(years=(last - YEARS + 1, last)), name=name) for data in sexes]

    return list(itertools.chain(*itertools.islice(windows(), count)))


def write_series(series: Iterable[jm.Population], path: Path) -> None:
    """As one long table."""
    tables = (
        data.to_dataset()[["deaths", "exposures"]].to_dataframe().assign(population=data.name, sex=data.sex)
        for data in series
    )
    pd.concat(tables).to_csv(path)
