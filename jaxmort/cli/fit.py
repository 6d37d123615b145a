"""`jaxmort fit`: from a file to a folder of results."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from jaxmort.cli import options
from jaxmort.cli.selection import By, Data, selects_data
from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning, DataWarning, InputError
from jaxmort.runtime.files import check_destination

PATHS = ((20, 2000), (500, 1000), (math.inf, 500))
"""The default paths for a group of at most so many members."""


@selects_data
def command(
    source: Data,
    out: options.Out,
    selected: dict[str, Any],
    by: By = None,
    model: options.ChosenModel = None,
    settings: options.Settings = None,
    sampler: options.SamplerName = "auto",
    chains: options.ChainCount = 4,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    horizon: options.Horizon = None,
    to: options.To = None,
    uncertainty: options.Uncertainty = "both",
    jump_off: options.JumpOff = "fitted",
    quantiles: options.Quantiles = None,
    evidence: options.Evidence = False,
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit a model, forecast, and write the results. With no --model it chooses as `jaxmort forecast` does."""
    from jaxmort.runtime.hardware import computing

    data = _read(source, by, selected, model)
    fitting: dict[str, Any] = {"model": model, "sampler": sampler, "seed": seed, "chains": chains, "draws": draws}
    fitting |= {"settings": options.parse_settings(settings), "progress": not quiet}
    forecasting = {"horizon": horizon, "to": to, "seed": seed, "uncertainty": uncertainty, "jump_off": jump_off}
    with computing(device, precision):
        extras: dict[str, Any] = {"quantiles": options.parse_quantiles(quantiles), "evidence": evidence}
        options.finish(fit_and_write(data, out, fitting, forecasting, overwrite=overwrite, **extras))


def _read(
    source: Path, by: list[str] | None, selected: dict[str, Any], model: str | None
) -> Population | dict[str, Population]:
    """A group, or one series; or with no model and no sex named, all the sexes of one population."""
    from jaxmort.batch.tasks import gather
    from jaxmort.data.many import read_many
    from jaxmort.data.ranges import listing
    from jaxmort.data.reading import read

    with warnings.catch_warnings(action="ignore", category=DataWarning):  # Each is among the notes.
        if by:
            return read_many(source, by, **selected)
        if model or "sex" in selected:
            return read(source, **selected)
    series = gather(source, [], selected)
    populations = list(dict.fromkeys(each.population for each in series))
    if len(populations) > 1:
        raise InputError(
            f"{source} holds several populations: {listing(populations)}. Choose one with --population, or fit each "
            "with jaxmort batch."
        )
    return as_one_fit(series)


def as_one_fit(series: list[Any]) -> Population | dict[str, Population]:
    """The data of one series, or several as a group."""
    from jaxmort.data.groups import label
    from jaxmort.data.keys import SEPARATOR

    unread = [each for each in series if isinstance(each.data, str)]
    if unread:
        population, sex, reason = unread[0]
        raise InputError(reason if len(unread) == len(series) else f"In {label(population, sex)}: {reason}")
    if len(series) == 1:
        return series[0].data
    members = [data if data.by else replace(data, by={"sex": sex}) for _, sex, data in series]
    return {SEPARATOR.join(data.by.values()): data for data in members}


def fit_and_write(
    data: Population | dict[str, Population],
    out: Path,
    fitting: dict[str, Any],
    forecasting: dict[str, Any],
    *,
    quantiles: Sequence[float] = (),
    evidence: bool = False,
    exports: Any = None,
    then: Callable[[Any], None] | None = None,
    overwrite: bool,
) -> bool:
    """Whether the results can be trusted. Everything that can be refused is refused before sampling starts.

    `then` gets the outlook of the forecast, once the fit is safely written.
    """
    from jaxmort.data.groups import as_group
    from jaxmort.data.many import gathered, notes_of
    from jaxmort.data.totals import key_of_causes
    from jaxmort.fitting.fit import fit
    from jaxmort.forecasting.fitted import DRAWS
    from jaxmort.forecasting.forecast import check_request, forecast
    from jaxmort.models.defaults import choose
    from jaxmort.report.answer import headline_text
    from jaxmort.report.exports import Exports
    from jaxmort.report.results import FILES, GROUP_FILES, write_fit_alone, write_folder

    check_destination(out, FILES + GROUP_FILES * isinstance(data, dict), overwrite=overwrite)
    group = as_group(data)
    chosen = {}
    if fitting["model"] is None:
        model, group, chosen["choice"] = choose(group, fitting["settings"])
        data = group.get("", group)
        fitting = fitting | {"model": model}
        print(chosen["choice"])
    doubts = gathered({label: each.warnings for label, each in group.items()})
    for note in notes_of(group):
        if note not in doubts:
            typer.echo(f"Note: {note}", err=True)
    options.show_warnings(doubts)
    first = next(iter(group.values()))
    check_request(first, **{key: value for key, value in forecasting.items() if key != "source"})
    if isinstance(data, dict):
        causes = key_of_causes(data)
        if causes:
            note = f"The levels of {causes} share one exposure, so they are taken for causes of death, which add up."
            typer.echo(f"Note: {note} If they are places, call the column region or area.", err=True)
        forecasting = {"draws": next(paths for most, paths in PATHS if len(data) <= most)} | forecasting
    exports = Exports.of(exports)
    exports.check(group, forecasting.get("draws", DRAWS))
    if evidence:
        _check_evidence(data, fitting)
    result = fit(data, **fitting)
    result.run.update(chosen)
    line, trusted = _add_evidence(result, fitting["seed"]) if evidence else ("", True)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            future = forecast(result, **forecasting)
    except InputError as error:
        write_fit_alone(result, out, f"There is no forecast. {error}", overwrite=overwrite)
        options.show_warnings([f"There is no forecast. {error}"])
        print(f"The fit itself is in {out}.")
        return False
    outlook = write_folder(result, future, out, overwrite, quantiles, exports)
    options.show_warnings(outlook.warnings)
    if then:
        then(outlook)
    print(f"{describe(result)}\n{line}{headline_text(outlook)}\nResults are in {out}; open {out / 'report.html'}")
    return result.converged and trusted


def _check_evidence(data: Any, fitting: dict[str, Any]) -> None:
    from jaxmort.models.presets import preset
    from jaxmort.models.propriety import require_proper

    with warnings.catch_warnings(action="ignore"):  # The fit gives them.
        require_proper(preset(fitting["model"], data, fitting["settings"]), ", and leave out --evidence")


def _add_evidence(result: Any, seed: int) -> tuple[str, bool]:
    """Into the fit's record. Returns a line to print, and whether all went well. A refusal must not cost the fit."""
    from jaxmort.comparison.evidence.estimate import as_record, evidence

    start = time.perf_counter()
    warned = result.run.setdefault("fit_warnings", [])
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # It joins the list.
            found = evidence(result, seed=seed)
    except InputError as error:
        warned.append(f"There is no evidence. {error}")
        result.run.update(log_evidence=None, log_evidence_se=None)
        return "", False
    result.run.update(as_record(found))
    result.run["seconds"]["evidence"] = time.perf_counter() - start
    if found.problems:
        warned.append(" ".join(["Do not rely on the evidence.", *found.problems]))
    return f"Log evidence {found}\n", found.reliable


def describe(result: Any) -> str:
    """One line on how a fit went."""
    from jaxmort.fitting.result import state

    run = result.run
    bulk, tail, rhat = result.verdict
    return (
        f"{run['model']} by {run['sampler']}: {state(result)} in "
        f"{run['seconds']['total']:.1f} s (smallest ESS {min(bulk, tail):.0f}, largest R-hat {rhat:.3f})"
    )
