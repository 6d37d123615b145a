"""From a file to a population."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxmort.data.population import SEXES, Population
from jaxmort.errors import InputError, unknown


def read(
    source: Any, *, exposures: Any = None, sex: str | None = None, ages: Any = None, years: Any = None
) -> Population:
    """Read HMD deaths and exposures, or a long CSV table."""
    import pandas as pd

    path = Path(source)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    if sex not in SEXES:
        raise unknown("sex", sex, SEXES)
    if path.suffix == ".csv":
        table = pd.read_csv(path, dtype={"age": str}).query("sex == @sex")
    else:
        partner = exposures or path.with_name(path.name.replace("Deaths", "Exposures"))
        table, other = (
            pd.read_csv(p, sep=r"\s+", skiprows=2, na_values=".").rename(columns=str.lower) for p in (path, partner)
        )
        table = table.assign(deaths=table[sex], exposure=other[sex])
    width = np.inf if table["age"].str.endswith("+").any() else None
    wide = table.assign(age=table["age"].str.rstrip("+").astype(int)).pivot(index="age", columns="year")
    deaths = wide["deaths"]
    whole = Population(
        deaths,
        wide["exposure"],
        deaths.index,
        deaths.columns,
        sex=sex,
        name=path.name.split(".")[0],
        last_age_width=width,
    )
    return whole.select(ages=ages, years=years)
