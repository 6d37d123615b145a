"""The table of a parameter's moments, quantiles and diagnostics."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort.samplers.diagnostics import ParameterDiagnostics, quantiles_of_sorted, sorted_columns

SUMMARY_QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}


def summary_of(name: str, draws: xr.DataArray, diagnostics: xr.DataArray, *, skip: bool = False) -> pd.DataFrame:
    """A row for each entry of one parameter. With `skip`, the dimension after the draws is left out of `index`."""
    flat = draws.values.reshape(draws.shape[0] * draws.shape[1], -1)
    pieces = []
    for _, ordered in sorted_columns(flat):
        rows = ordered.astype(float, copy=False)
        quantiles = quantiles_of_sorted(rows, SUMMARY_QUANTILES.values())
        pieces.append([rows.mean(axis=1), rows.std(axis=1, ddof=1), *quantiles])
    columns = dict(zip(("mean", "sd", *SUMMARY_QUANTILES), np.hstack(pieces), strict=True))
    columns |= zip(ParameterDiagnostics._fields, diagnostics.values.reshape(3, -1), strict=True)
    indexed = draws.dims[3:] if skip else draws.dims[2:]
    indexes = _indexes([draws[dim].values.tolist() for dim in indexed])
    return pd.DataFrame({"parameter": name, "index": np.tile(indexes, flat.shape[1] // len(indexes)), **columns})


def _indexes(labels: list[list[Any]]) -> np.ndarray:
    """The label of each entry: empty for a scalar, joined by colons for a matrix."""
    if len(labels) == 1:
        return np.array(labels[0], dtype=object)
    return np.array([":".join(map(str, entry)) for entry in itertools.product(*labels)], dtype=object)
