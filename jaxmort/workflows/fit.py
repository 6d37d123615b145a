"""One fit and its forecast, written as a folder of results."""

import itertools
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxmort.comparison.evidence.estimate import evidence_entries, recorded
from jaxmort.data.groups import as_group
from jaxmort.data.many import gathered, notes_of
from jaxmort.data.population import Population
from jaxmort.data.synthetic import synthetic
from jaxmort.data.totals import key_of_causes
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.fitting.fit import fit
from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.result import Fit
from jaxmort.fitting.verdicts import status_text
from jaxmort.forecasting.fitted import DRAWS
from jaxmort.forecasting.forecast import check_request, forecast
from jaxmort.models.defaults import choose
from jaxmort.models.presets import preset
from jaxmort.models.propriety import require_proper
from jaxmort.report.answer import headline_text
from jaxmort.report.exports import Exports
from jaxmort.report.group_outlook import GroupOutlook
from jaxmort.report.outlook import Outlook
from jaxmort.report.results import FILES, GROUP_FILES, write_fit_alone, write_folder
from jaxmort.workflows.requests import DEMO_FOLDER, Destination, Fitting, Forecasting, Selection
from jaxmort.workflows.series import read_one_fit
from jaxmort.workflows.telling import Voice, show_warnings

PATHS = ((20, DRAWS), (500, 1000), (math.inf, 500))
"""The default paths for a group of at most so many members. Fewer trade the precision of quantiles for time."""


def usual_paths(members: int) -> int:
    return next(paths for most, paths in PATHS if members <= most)


def fit_selection(
    selection: Selection,
    fitting: Fitting,
    forecasting: Forecasting,
    destination: Destination,
    voice: Voice,
    *,
    with_evidence: bool = False,
) -> bool:
    """`fit_and_write`, for data in a file."""
    data = read_one_fit(selection, fitting.model)
    return fit_and_write(data, fitting, forecasting, destination, voice, with_evidence=with_evidence)


def demo(folder: Path | None, seed: int, voice: Voice, *, overwrite: bool) -> bool:
    """`fit_and_write`, for a synthetic population. With no folder it takes a new one."""
    if folder is None:
        names = (DEMO_FOLDER if number == 1 else f"{DEMO_FOLDER}-{number}" for number in itertools.count(1))
        folder = next(Path(name) for name in names if overwrite or not Path(name).exists())
    voice.say(
        "This fits lee-carter, which is quick, to a synthetic population. For your own data, use jaxmort forecast, "
        "whose model forecasts better."
    )
    fitting = Fitting(model="lee-carter", seed=seed)
    forecasting = Forecasting(keywords={"horizon": 30, "seed": seed})
    return fit_and_write(synthetic(), fitting, forecasting, Destination(folder, overwrite), voice)


def fit_and_write(
    data: Population | dict[str, Population],
    fitting: Fitting,
    forecasting: Forecasting,
    destination: Destination,
    voice: Voice,
    *,
    with_evidence: bool = False,
    then: Callable[[Outlook | GroupOutlook], None] | None = None,
) -> bool:
    """Whether the results can be trusted. Everything that can be refused is refused before sampling starts.

    `then` gets the outlook of the forecast, once the fit is safely written.
    """
    destination.check(FILES + GROUP_FILES * isinstance(data, dict))
    group = as_group(data)
    model = fitting.model
    chosen = {}
    if model is None:
        model, group, chosen["choice"] = choose(group, fitting.settings)
        data = group.get("", group)
        voice.say(chosen["choice"])
    _tell_of_data(group, voice)

    keywords = dict(forecasting.keywords)
    check_request(next(iter(group.values())), **{key: value for key, value in keywords.items() if key != "source"})
    if isinstance(data, dict):
        _tell_of_causes(data, voice)
        keywords.setdefault("draws", usual_paths(len(data)))
    exports = Exports.of(forecasting.exports)
    exports.check(group, keywords.get("draws", DRAWS))
    if with_evidence:
        with warnings.catch_warnings(action="ignore"):  # The fit gives them.
            require_proper(preset(model, data, fitting.settings), ", and leave out --evidence")

    result = fit(data, **vars(replace(fitting, model=model)), progress=voice.progress)
    result.run.update(chosen)
    line, is_reliable = _add_evidence(result, fitting.seed) if with_evidence else ("", True)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            future = forecast(result, **keywords)
    except InputError as error:
        reason = f"There is no forecast. {error}"
        write_fit_alone(result, destination.folder, reason, overwrite=destination.overwrite)
        show_warnings([reason])
        voice.say(f"The fit itself is in {destination.folder}.")
        return False

    outlook = write_folder(result, future, destination.folder, destination.overwrite, forecasting.quantiles, exports)
    show_warnings(outlook.warnings)
    if then:
        then(outlook)
    voice.say(f"{describe(result)}\n{line}{headline_text(outlook)}\n{destination.directions}")
    return result.converged and is_reliable


def describe(result: Fit | JointFit) -> str:
    """One line on how a fit went."""
    run = result.run
    bulk, tail, rhat = result.verdict
    return (
        f"{run['model']} by {run['sampler']}: {status_text(result)} in "
        f"{run['seconds']['total']:.1f} s (smallest ESS {min(bulk, tail):.0f}, largest R-hat {rhat:.3f})"
    )


def _tell_of_data(group: dict[str, Population], voice: Voice) -> None:
    doubts = gathered({label: each.warnings for label, each in group.items()})
    for note in notes_of(group):
        if note not in doubts:
            voice.note(note)
    show_warnings(doubts)


def _tell_of_causes(group: dict[str, Population], voice: Voice) -> None:
    causes = key_of_causes(group)
    if causes:
        voice.note(
            f"The levels of {causes} share one exposure, so they are taken for causes of death, which add up. If they "
            "are places, call the column region or area."
        )


def _add_evidence(result: Any, seed: int) -> tuple[str, bool]:
    """Into the fit's record. Returns a line to say, and whether all went well."""
    start = time.perf_counter()
    result.run.update(evidence_entries(result, seed))
    found = recorded(result)
    if found is None:
        return "", False
    result.run["seconds"]["evidence"] = time.perf_counter() - start
    return f"Log evidence {found}\n", found.reliable
