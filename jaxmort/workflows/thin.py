"""A population thinned to China's censuses and surveys, written as a table."""

import numpy as np
import pandas as pd

from jaxmort.data.population import Population
from jaxmort.data.thinning import thin_to_chinese_pattern
from jaxmort.report.tables import write_table
from jaxmort.runtime.files import staged
from jaxmort.workflows.requests import Destination
from jaxmort.workflows.telling import Voice

FILE = "thinned_to_chinese_pattern.csv"


def write_thinned(data: Population, seed: int, people: float | None, destination: Destination, voice: Voice) -> None:
    """A row for each cell that is left."""
    thinned = thin_to_chinese_pattern(data, seed, people)
    assert thinned.sources is not None
    columns, rows = np.nonzero(thinned.observed.T)
    keys = {"year": thinned.years[columns], "age": thinned.ages[rows], **({"sex": data.sex} if data.sex else {})}
    grids = {"deaths": thinned.deaths, "exposure": thinned.exposures, "source": thinned.sources}
    table = pd.DataFrame(keys | {name: grid[rows, columns] for name, grid in grids.items()})
    with staged(destination.folder, overwrite=destination.overwrite) as staging:
        write_table(table, staging / FILE)
    empty = 1 - np.mean(thinned.rates > 0)
    voice.say(f"Wrote {destination.folder / FILE}. {empty:.1%} of its cells are missing or have no deaths.")
