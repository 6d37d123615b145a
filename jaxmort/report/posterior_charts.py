"""The charts of one fit's draws. They go by the dimensions of each parameter, never by its name."""

import math

import numpy as np
import xarray as xr

from jaxmort.fitting.result import Fit
from jaxmort.report.drawing.charts import Chart, ChartAxis, HeatMap, Line, Panel, Points
from jaxmort.report.forecast_charts import MOST_PANELS, columns, interval, quantiles

AXES = ("age", "year", "cohort")
_DRAWS = 1000
"""Behind each interval. More would not move it visibly."""
_TRACED_DRAWS = 250
"""Of each chain. More would make the page larger, and are closer than a pixel."""
_MOST_CATEGORIES = 12
_MOST_TRACES = 9
_MOST_CHAINS = 8


def parameters(fit: Fit) -> Chart:
    """Every parameter that is an array: as curves, as points, or as a map of its medians."""
    panels = []
    for name, draws in fit.draws(_DRAWS).items():
        labelled = fit.posterior[name]
        if draws.ndim < 2 or not draws.size:
            continue
        first = _axis(labelled, labelled.dims[2])
        if draws.ndim == 2 or (labelled.dims[2] in AXES and draws[0, 0].size <= MOST_PANELS):
            panels += [_profile(name + title, values, labelled, *first) for title, values in columns(labelled, draws)]
        else:
            panels.append(_map(name, draws, labelled))
    return Chart("Effects", panels, "Posterior medians with 95% intervals.")


def _axis(labelled: xr.DataArray, dim: object) -> tuple[np.ndarray, ChartAxis]:
    """Where the entries along a dimension stand, and on what axis."""
    labels = labelled[dim].values
    if dim in AXES:
        return labels, ChartAxis(str(dim).capitalize(), whole=True)
    names = [str(label) for label in labels] if len(labels) <= _MOST_CATEGORIES else []
    return np.arange(len(labels)), ChartAxis(str(dim), whole=True, categories=names)


def _profile(title: str, draws: np.ndarray, labelled: xr.DataArray, places: np.ndarray, axis: ChartAxis) -> Panel:
    table = quantiles(draws)
    if labelled.dims[2] in AXES:
        return Panel(title, interval(places, table), axis)
    return Panel(title, [Points(places, table["q50"], table["q2.5"], table["q97.5"])], axis)


def _map(name: str, draws: np.ndarray, labelled: xr.DataArray) -> Panel:
    medians = np.median(draws.reshape(*draws.shape[:2], -1), axis=0)
    rows, y = _axis(labelled, labelled.dims[2])
    across = np.arange(medians.shape[1])
    x = ChartAxis(", ".join(map(str, labelled.dims[3:])), whole=True)
    if draws.ndim == 3:
        across, x = _axis(labelled, labelled.dims[3])
    signed = bool(np.any(medians < 0) and np.any(medians > 0))
    return Panel(name, [HeatMap(_around(across), _around(rows), medians, ChartAxis("Median"), signed)], x, y)


def _around(places: np.ndarray) -> np.ndarray:
    return np.append(places, places[-1] + (places[-1] - places[-2] if len(places) > 1 else 1)) - 0.5


def traces(fit: Fit) -> Chart:
    """The chains of the entry of each parameter that mixes worst, the worst first."""
    worst = []
    for name, found in fit.diagnostics.items():
        bulk, _, rhat = found.values
        if name in fit.posterior and not np.isnan(bulk).all():
            at = np.unravel_index(np.nanargmin(bulk), bulk.shape)
            worst.append((float(bulk[at]), float(rhat[at]), str(name), at))
    total = fit.posterior.sizes["draw"]
    panels = []
    kept = np.arange(0, total, math.ceil(total / _TRACED_DRAWS))
    for ess, rhat, name, at in sorted(worst)[:_MOST_TRACES]:
        draws = fit.posterior[name]
        entry = ", ".join(str(draws[dim].values[i]) for dim, i in zip(draws.dims[2:], at, strict=True))
        chains = draws.isel(dict(zip(draws.dims[2:], at, strict=True))).values[:_MOST_CHAINS, kept]
        lines = [Line(kept, values, label=f"Chain {n + 1}", colour=n, thin=True) for n, values in enumerate(chains)]
        y = ChartAxis(f"ESS {ess:,.0f}, R-hat {rhat:.3f}", log=bool(0 < chains.min() < chains.max() / 100))
        panels.append(Panel(f"{name}[{entry}]" if entry else name, lines, ChartAxis("Draw", whole=True), y))
    caption = (
        "The parameters with the fewest effective draws, and of an array its worst entry. Chains that have converged "
        "overlap in one level band."
    )
    return Chart("Traces", panels, caption)
