"""Excess deaths of every series of a file, written as a folder of results."""

import warnings
from dataclasses import replace
from typing import Any

from jaxmort.data.groups import as_group, label
from jaxmort.data.population import Population
from jaxmort.errors import DataWarning, InputError
from jaxmort.models.defaults import fitted_together
from jaxmort.models.presets import example
from jaxmort.report.excess_page import FILES, Excess
from jaxmort.valuation.excess import fit_baseline, split
from jaxmort.workflows.fit import usual_paths
from jaxmort.workflows.requests import Destination, Fitting, Selection
from jaxmort.workflows.series import as_one_fit, read_series, readable
from jaxmort.workflows.telling import Voice, show_warnings


def estimate_excess(
    selection: Selection,
    fitting: Fitting,
    destination: Destination,
    voice: Voice,
    *,
    start: int,
    end: int | None = None,
    paths: int | None = None,
) -> bool:
    """Whether every series has a baseline that converged. The selection's `last` counts back from `start`."""
    destination.check(FILES)
    keywords = dict(selection.keywords)
    years = {"start": start, "end": end, "last": keywords.pop("last", None)}
    groups, left_out = _groups(replace(selection, keywords=keywords), fitting, years)
    baselines = []
    # Each warning stays with its baseline, and is given at the end with the name of that.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        for name, group in groups:
            baseline = fit_baseline(
                group,
                **years,
                model=fitting.model,
                settings=fitting.settings,
                seed=fitting.seed,
                paths=usual_paths(len(group)) if paths is None else paths,
                progress=voice.progress,
            )
            baselines.append((name, baseline))
        excess = Excess(baselines, left_out)
        excess.write(destination.folder, overwrite=destination.overwrite)
    show_warnings(excess.warnings)
    voice.say(f"{excess.text()}\n{destination.directions}")
    return excess.converged and not left_out


def _groups(
    selection: Selection, fitting: Fitting, years: dict[str, Any]
) -> tuple[list[tuple[str, dict[str, Population]]], dict[str, str]]:
    """What is fitted together, after its name; and why any other series cannot be. If none can, that is an error."""
    series = {each[:2]: each for each in read_series(selection)}
    populations = readable(list(series.values()))
    if fitting.model and populations and not example(fitting.model, populations[0], fitting.settings).shared:
        together = [[key] for key in series]
    else:
        together = [list(series)] if selection.by else fitted_together(series)
    groups = []
    left_out = {}
    for keys in together:
        names = {name for name, _ in keys}
        name = keys[0][0] if len(names) == 1 or not selection.by else ""
        try:
            group = as_group(as_one_fit([series[key] for key in keys]))
            split(group, **years)
            groups.append((name, group))
        except InputError as error:
            left_out[label(*keys[0]) if len(keys) == 1 else name] = str(error)
    if not groups:
        raise InputError(next(iter(left_out.values())))
    return groups, left_out
