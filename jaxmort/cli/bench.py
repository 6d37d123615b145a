"""`jaxmort bench`: samplers compared by effective draws an hour."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli import options, selection
from jaxmort.workflows.requests import Destination, Fitting, Selection


@selection.selects_data
def command(
    source: Annotated[list[Path], typer.Argument(metavar="DATA...", help="One file or several.")],
    out: options.Out,
    selected: dict[str, Any],
    model: options.ModelNames = None,
    settings: options.Settings = None,
    sampler: Annotated[
        list[str] | None,
        options.option(
            "--sampler", "NAME", "Repeatable, as in numpyro-nuts. By default split-hmc and nuts.", "Sampling"
        ),
    ] = None,
    repeats: Annotated[int, options.option("--repeats", "N", "Runs of each sampler.", "Sampling")] = 3,
    seconds: Annotated[float, options.option("--seconds", "S", "The least time that a run samples.", "Sampling")] = 1.0,
    chains: options.ChainCount = Fitting.chains,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Compare samplers by effective draws an hour."""
    from jaxmort.runtime.hardware import computing
    from jaxmort.workflows.bench import bench_selections

    with computing(device, precision):
        is_trusted = bench_selections(
            [Selection(path, selected) for path in source],
            Destination(out, overwrite),
            options.terminal(quiet=quiet),
            **options.given(models=model, samplers=sampler),
            seed=seed,
            repeats=repeats,
            seconds=seconds,
            settings=options.parse_settings(settings),
            chains=chains,
            draws=draws,
        )
    options.finish(is_trusted)
