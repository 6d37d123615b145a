"""The cohort of each cell, whatever the widths of the age groups.

There is one cohort for each period, and a cell belongs to the one that is then in the middle of its age group. For I
groups that are each M periods wide, that is the index M (I - i) + j of Heuer (1997).
"""

import numpy as np
from jaxtyping import Int

from jaxmort.data.population import Population
from jaxmort.priors.profiles.life_course import middles

Offsets = tuple[int, ...] | None
"""For each age group, the place of its first year's cohort. None if each group is one cohort from the next."""


def birth_years(data: Population) -> Int[np.ndarray, "age year"]:
    """The label of each cell's cohort. Of two cohorts that are as near to the middle of a group, it is the younger."""
    periods_from_first_age = middles((data.ages - data.ages[0]) / data.period).round(6)
    nearest = np.ceil(periods_from_first_age - 0.5).astype(int)
    middle_ages = data.ages[0] + data.period * nearest
    return data.years - middle_ages[:, None]


def cohort_offsets(data: Population) -> Offsets:
    """The map from cells to cohorts, in a form that is built into programs."""
    first = birth_years(data)[:, 0]
    offsets = (first - first[-1]) // data.period
    return None if np.all(np.diff(offsets) == -1) else tuple(offsets.tolist())


def cell_places(shape: tuple[int, ...], offsets: Offsets = None) -> dict[str, Int[np.ndarray, "age year"]]:
    """The place of each cell along each axis."""
    age, year = np.indices(shape)
    first_cohort = shape[0] - 1 - age if offsets is None else np.take(offsets, age)
    return {"age": age, "year": year, "cohort": year + first_cohort}
