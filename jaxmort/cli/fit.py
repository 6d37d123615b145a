"""`jaxmort fit`: from a file to a folder of results."""

from typing import Any

from jaxmort.cli import options
from jaxmort.cli.selection import By, Data, selects_data
from jaxmort.workflows.requests import Destination, Fitting, Forecasting, Selection


@selects_data
def command(
    source: Data,
    out: options.Out,
    selected: dict[str, Any],
    by: By = None,
    model: options.ChosenModel = None,
    settings: options.Settings = None,
    sampler: options.SamplerName = "auto",
    chains: options.ChainCount = Fitting.chains,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    horizon: options.Horizon = None,
    to: options.To = None,
    uncertainty: options.Uncertainty = "both",
    jump_off: options.JumpOff = "fitted",
    quantiles: options.Quantiles = None,
    evidence: options.WithEvidence = False,
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit a model, forecast, and write the results. With no --model it chooses as `jaxmort forecast` does."""
    from jaxmort.runtime.hardware import computing
    from jaxmort.workflows.fit import fit_selection

    selection = Selection(source, selected | options.given(by=by))
    fitting = Fitting(
        model=model, settings=options.parse_settings(settings), sampler=sampler, chains=chains, draws=draws, seed=seed
    )
    forecasting = Forecasting(
        keywords={"horizon": horizon, "to": to, "seed": seed, "uncertainty": uncertainty, "jump_off": jump_off},
        quantiles=options.parse_quantiles(quantiles),
    )
    destination = Destination(out, overwrite)
    voice = options.terminal(quiet=quiet)
    with computing(device, precision):
        options.finish(fit_selection(selection, fitting, forecasting, destination, voice, with_evidence=evidence))
