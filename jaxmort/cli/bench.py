"""`jaxmort bench`: samplers compared by effective draws an hour."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli import options, selection
from jaxmort.runtime.files import check_destination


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
    chains: options.ChainCount = 4,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Compare samplers by effective draws an hour."""
    from jaxmort.benchmarking.efficiency import bench
    from jaxmort.data.reading import read
    from jaxmort.report.bench_page import FILES, write_bench
    from jaxmort.runtime.hardware import computing

    check_destination(out, FILES, overwrite=overwrite)
    data = [read(path, **selected) for path in source]
    with computing(device, precision):
        result = bench(
            data,
            model or ["lee-carter"],
            sampler or ["split-hmc", "nuts"],
            seed,
            repeats=repeats,
            seconds=seconds,
            settings=options.parse_settings(settings),
            chains=chains,
            draws=draws,
            progress=not quiet,
        )
        write_bench(result, out, overwrite=overwrite)
    print(f"{result}\nResults are in {out}; open {out / 'report.html'}")
    options.finish(result.sound)
