"""`jaxmort assess`: a new prior against a preset, on one page."""

from typing import Annotated, Any

from jaxmort.cli import options
from jaxmort.cli.selection import reads_data


@reads_data
def command(
    data: Any,
    out: options.Out,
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
    """Judge a new prior against a preset: its draws, calibration, speed, evidence, LOO and a backtest."""
    from jaxmort.assessing.assessment import assess
    from jaxmort.runtime.hardware import computing

    given: dict[str, Any] = {
        "settings": options.parse_settings(settings),
        "replications": replications,
        "horizon": horizon,
        "to": to,
    }
    with computing(device, precision):
        found = assess(data, model, against, seed, out=out, overwrite=overwrite, progress=not quiet, **given)
    print(f"{found}\nResults are in {out}; open {out / 'report.html'}")
    options.finish(not found.problems)
