"""`jaxmort assess`: a new prior against a preset, on one page."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli import options, selection
from jaxmort.workflows.requests import Destination, Selection


@selection.selects_data
def command(
    source: Annotated[Path, typer.Argument(metavar="DATA", help="A data file, or a folder or zip of HMD files.")],
    out: options.Out,
    selected: dict[str, Any],
    by: selection.By = None,
    sex: selection.Sexes = None,
    population: selection.PopulationNames = None,
    model: options.ModelName = "lee-carter",
    settings: options.Settings = None,
    against: Annotated[str, options.option("--against", "NAME", "The preset, without --set.", "Model")] = "lee-carter",
    replications: Annotated[int, options.option("--replications", "N", "Of the calibration, or 0.", "Sampling")] = 100,
    seed: options.Seed = 0,
    horizon: options.TestedHorizon = None,
    to: options.TestedTo = None,
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Judge a new prior against a preset, in one population or many: its draws, evidence and forecasts."""
    from jaxmort.runtime.hardware import computing
    from jaxmort.workflows.assess import assess_selection

    with computing(device, precision):
        is_trusted = assess_selection(
            Selection(source, selected | options.given(by=by, population=population), sex or ()),
            Destination(out, overwrite),
            options.terminal(quiet=quiet),
            model=model,
            against=against,
            seed=seed,
            settings=options.parse_settings(settings),
            replications=replications,
            horizon=horizon,
            to=to,
        )
    options.finish(is_trusted)
