"""Matching the exposures that a user gives to the cells of a forecast."""

import os
import warnings
from dataclasses import replace

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmort.data.population import Population
from jaxmort.data.ranges import runs
from jaxmort.errors import DataWarning, InputError
from jaxmort.forecasting.arguments import labelled_rates

Exposures = ArrayLike | xr.DataArray | Population | str | os.PathLike[str]
_MOST_EXPOSURE = 1e15


def read_exposures(path: str | os.PathLike[str], sex: str | None) -> Population:
    """The exposures or populations in a file of any layout that `jaxmort.read` knows. It need hold no deaths."""
    from jaxmort.data import assembly
    from jaxmort.data.readers import sources
    from jaxmort.data.tables import grid, options, panel

    settings = options.Options()
    notes: list[str] = []
    sheets = [
        replace(sheet, default="exposure") for sheet in sources.open_source(path, settings).usable(None, settings)
    ]
    found = []
    for sheet in sheets:
        has_the_sex = not sheet.all_sexes or sex in sheet.all_sexes or (not sex and len(sheet.all_sexes) == 1)
        if "exposure" in assembly.families(sheet) and has_the_sex:
            found.append(sheet)
    if len(found) != 1:
        raise InputError(
            f"{path} holds {len(found) or 'no'} tables of exposures for the sex of the fit ({sex or 'not stated'}). "
            "Give one table with the columns year, age and exposure."
        )
    records = found[0].of_population(None)
    sex = sex or min(records.all_sexes, default=None)
    values = panel.read_panel(records, assembly.families(records)["exposure"], sex, settings, notes)
    (table,) = grid.align([grid.to_grid(values, (None, None), (None, None), notes)], notes)
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    blank = np.full(table.values.shape, np.nan)
    width = float(np.diff(table.edges)[-1])
    return Population(blank, table.values, table.edges[:-1], table.years, last_age_width=width)


def align_exposures(
    rates: xr.DataArray, exposures: Exposures, period: int
) -> tuple[xr.DataArray, Float[np.ndarray, "draw age year"]]:
    """The rates that have an exposure, and those exposures."""
    if isinstance(exposures, str | os.PathLike):
        exposures = read_exposures(exposures, rates.attrs.get("sex"))
    if isinstance(exposures, Population):
        if len(exposures.years) > 1 and exposures.period != period:
            raise InputError(
                f"The exposures are for periods of {exposures.period} years, but the forecast for periods of {period}. "
                "Give them for the same periods."
            )
        exposures = labelled_rates(exposures.exposures, exposures, exposures.years)
    if not isinstance(exposures, xr.DataArray):
        exposures = _by_position(rates, exposures)
    extra = [name for name in exposures.dims if name not in rates.dims]
    if extra:
        raise InputError(f"The exposures have a dimension {extra[0]!r}. Give them by 'age' and 'year'.")
    for name, size in exposures.sizes.items():
        if name == "draw" or name not in exposures.coords:
            if size != rates.sizes[name]:
                raise InputError(f"The exposures have {size} {name}s, but the forecast has {rates.sizes[name]}.")
            continue
        shared = np.intersect1d(rates[name].values, exposures[name].values)
        if not len(shared) or not exposures.indexes[name].is_unique:
            raise InputError(
                f"The exposures are for {name}s {runs(np.sort(exposures[name].values))}, but the forecast is for "
                f"{runs(rates[name].values)}. Give one exposure for each {name} that you want deaths for."
            )
        rates = rates.sel({name: shared})
        exposures = exposures.sel({name: shared})
    if "age_width" in exposures.coords and np.any(exposures["age_width"].values != rates["age_width"].values):
        raise InputError("The exposures are for other age groups than the forecast. Group both alike.")
    if np.any((exposures.values < 0) | (exposures.values > _MOST_EXPOSURE)):
        raise InputError(
            "An exposure is negative or beyond any population. Correct it, or mark it as missing with NaN."
        )
    return rates, exposures.variable.set_dims(dict(rates.sizes)).values


def _by_position(rates: xr.DataArray, exposures: ArrayLike) -> xr.DataArray:
    """Exposures without labels, broadcast to the cells of the rates."""
    _, n_ages, n_years = rates.shape
    try:
        values = np.asarray(exposures, dtype=float)
        values = values[:, None] if values.ndim == 1 else values
        shape = rates.shape if values.ndim == 3 else rates.shape[1:]
        return xr.DataArray(np.broadcast_to(values, shape), dims=rates.dims[-len(shape) :])
    except (TypeError, ValueError):
        raise InputError(
            f"The exposures must be one number, {n_ages} numbers (by age) or {n_ages} x {n_years} (by age and forecast "
            "year). For only some ages or years, give a labelled DataArray or a Population."
        ) from None
