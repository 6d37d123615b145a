"""`jaxmort fit`: from a file to a folder of results."""

import warnings
from pathlib import Path
from typing import Any

import typer

from jaxmort.cli import options
from jaxmort.cli.selection import reads_data
from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning
from jaxmort.files import check_destination


@reads_data
def command(
    data: Population,
    out: options.Out,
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
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit a model, forecast, and write the results."""
    from jaxmort.hardware import computing

    fitting = {"model": model, "sampler": sampler, "seed": seed, "chains": chains, "draws": draws}
    fitting |= {"settings": options.parse_settings(settings), "progress": not quiet}  # type: ignore[dict-item]
    forecasting = {"horizon": horizon, "seed": seed, "uncertainty": uncertainty, "jump_off": jump_off}
    with computing(device, precision):
        fit_and_write(data, out, fitting, forecasting, quantiles=quantiles, overwrite=overwrite)


def fit_and_write(
    data: Population,
    out: Path,
    fitting: dict[str, Any],
    forecasting: dict[str, Any],
    *,
    quantiles: str | None = None,
    overwrite: bool,
) -> None:
    """Everything that can be refused is refused before sampling starts."""
    from jaxmort.fitting.fit import fit
    from jaxmort.forecasting.forecast import check_request, forecast
    from jaxmort.forecasting.summaries import as_levels
    from jaxmort.report.results import FILES, write_results

    check_destination(out, FILES, overwrite=overwrite)
    check_request(data, **forecasting)
    levels = as_levels(quantiles.split(",")) if quantiles else []  # type: ignore[arg-type]
    result = fit(data, **fitting)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        future = forecast(result, **forecasting)
    write_results(result, future, out, overwrite=overwrite, quantiles=levels)
    print(f"{describe(result)}\nResults are in {out}; open {out / 'report.html'}")
    if not result.converged:
        raise typer.Exit(options.NOT_CONVERGED)


def describe(result: Any) -> str:
    """One line on how a fit went."""
    run, (bulk, tail, rhat) = result.run, result.verdict
    return (
        f"{run['model']} by {run['sampler']}: {'converged' if result.converged else 'NOT converged'} in "
        f"{run['seconds']['total']:.1f} s (smallest ESS {min(bulk, tail):.0f}, largest R-hat {rhat:.3f})"
    )
