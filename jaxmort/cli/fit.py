"""`jaxmort fit`: from a file to a folder of results."""

import math
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import typer

from jaxmort.cli import options
from jaxmort.cli.selection import By, reads_data
from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.runtime.files import check_destination

PATHS = ((20, 2000), (500, 1000), (math.inf, 500))
"""The default paths for a group of at most so many members."""


@reads_data
def command(
    context: typer.Context,
    data: Any,
    out: options.Out,
    by: By = None,
    model: options.ModelName = "lee-carter",
    settings: options.Settings = None,
    sampler: options.SamplerName = "auto",
    chains: options.ChainCount = 4,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    horizon: options.Horizon = 30,
    uncertainty: options.Uncertainty = "both",
    jump_off: options.JumpOff = "fitted",
    quantiles: options.Quantiles = None,
    evidence: options.Evidence = False,
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit a model, forecast, and write the results. A group, read with --by, gets pooled-trend by default."""
    from jaxmort.backtesting.defaults import FOR_GROUPS
    from jaxmort.runtime.hardware import computing

    model = FOR_GROUPS if by and options.is_default(context, "model") else model
    fitting = {"model": model, "sampler": sampler, "seed": seed, "chains": chains, "draws": draws}
    fitting |= {"settings": options.parse_settings(settings), "progress": not quiet}
    forecasting = {"horizon": horizon, "seed": seed, "uncertainty": uncertainty, "jump_off": jump_off}
    with computing(device, precision):
        extras: dict[str, Any] = {"quantiles": options.parse_quantiles(quantiles), "evidence": evidence}
        options.finish(fit_and_write(data, out, fitting, forecasting, overwrite=overwrite, **extras))


def fit_and_write(
    data: Population | dict[str, Population],
    out: Path,
    fitting: dict[str, Any],
    forecasting: dict[str, Any],
    *,
    quantiles: Sequence[float] = (),
    evidence: bool = False,
    overwrite: bool,
) -> bool:
    """Whether the results can be trusted. Everything that can be refused is refused before sampling starts."""
    from jaxmort.data.totals import key_of_causes
    from jaxmort.fitting.fit import fit
    from jaxmort.forecasting.forecast import check_request, forecast
    from jaxmort.forecasting.rehearsal import rehearsing
    from jaxmort.report.results import FILES, GROUP_FILES, write_fit_alone, write_results

    check_destination(out, FILES + GROUP_FILES * isinstance(data, dict), overwrite=overwrite)
    first = next(iter(data.values())) if isinstance(data, dict) else data
    check_request(first, **{key: value for key, value in forecasting.items() if key != "source"})
    if isinstance(data, dict):
        if causes := key_of_causes(data):
            note = f"The levels of {causes} share one exposure, so they are taken for causes of death, which add up."
            typer.echo(f"Note: {note} If they are places, call the column region or area.", err=True)
        forecasting = {"draws": next(paths for most, paths in PATHS if len(data) <= most)} | forecasting
    if evidence:
        _check_evidence(data, fitting)
    with rehearsing(forecasting):
        result = fit(data, **fitting)
    record, line, trusted = _evidence(result, fitting["seed"]) if evidence else ({}, "", True)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            future = forecast(result, **forecasting)
    except InputError as error:
        write_fit_alone(result, out, f"There is no forecast. {error}", overwrite=overwrite)
        warnings.warn(f"There is no forecast. {error} The fit itself is in {out}.", ConvergenceWarning, stacklevel=2)
        return False
    write_results(result, future, out, overwrite=overwrite, run=record, quantiles=quantiles)
    print(f"{describe(result)}\n{line}Results are in {out}; open {out / 'report.html'}")
    return result.converged and trusted


def _check_evidence(data: Any, fitting: dict[str, Any]) -> None:
    from jaxmort.checking.eligibility import require_proper
    from jaxmort.models.presets import preset

    with warnings.catch_warnings(action="ignore"):  # The fit gives them.
        require_proper(preset(fitting["model"], data, fitting["settings"]), ", and leave out --evidence")


def _evidence(result: Any, seed: int) -> tuple[dict[str, Any], str, bool]:
    """Entries for `run.json`, a line to print, and whether all went well. A refusal must not cost the fit."""
    from jaxmort.comparison.evidence.estimate import as_record, evidence

    notes, start = list(result.run.get("notes", ())), time.perf_counter()
    try:
        found = evidence(result, seed=seed)
    except InputError as error:
        warnings.warn(note := f"There is no evidence. {error}", ConvergenceWarning, stacklevel=2)
        return {"log_evidence": None, "log_evidence_se": None, "notes": [*notes, note]}, "", False
    record = as_record(found) | {"seconds": result.run["seconds"] | {"evidence": time.perf_counter() - start}}
    if found.problems:
        record["notes"] = [*notes, "Do not rely on the evidence.", *found.problems]
    return record, f"Log evidence {found}\n", found.reliable


def describe(result: Any) -> str:
    """One line on how a fit went."""
    from jaxmort.fitting.result import state

    run, (bulk, tail, rhat) = result.run, result.verdict
    return (
        f"{run['model']} by {run['sampler']}: {state(result)} in "
        f"{run['seconds']['total']:.1f} s (smallest ESS {min(bulk, tail):.0f}, largest R-hat {rhat:.3f})"
    )
