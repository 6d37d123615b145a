"""Clusters of neighbouring age groups, named by their first ages."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxmort.data.ranges import listing, runs
from jaxmort.errors import InputError

INDEX_CLUSTER = "index_cluster"
"""The axis of effects that have a column for each cluster."""


def whole_ages(ages: ArrayLike) -> tuple[int, ...]:
    """Ages as plain numbers, which a compiled program can use as constants."""
    values = np.atleast_1d(ages)
    are_numbers = values.ndim == 1 and values.size and values.dtype.kind in "iuf" and np.isfinite(values).all()
    if not are_numbers or np.any(values % 1) or np.any(np.diff(values) <= 0):
        raise InputError(f"{ages!r} must be whole ages in increasing order, such as [0, 1, 5, 15].")
    return tuple(int(age) for age in values)


def optional_ages(ages: ArrayLike | None) -> tuple[int, ...] | None:
    """`whole_ages` for a field that may be left out."""
    return None if ages is None else whole_ages(ages)


def cluster_of(ages: Sequence[int], clusters: Sequence[int]) -> Int[np.ndarray, " age"]:
    """The number of each age's cluster. `clusters` are their first ages, and each must be that of an age group."""
    unknown_ages = np.setdiff1d(clusters, ages)
    if len(unknown_ages):
        raise InputError(
            f"No age group begins at {listing(unknown_ages)}, so no cluster can. Choose among {runs(np.array(ages))}."
        )
    if clusters[0] != ages[0]:
        raise InputError(f"The first cluster begins at {clusters[0]}, but the data at {ages[0]}. Add {ages[0]}.")
    return np.searchsorted(clusters, ages, side="right") - 1
