"""`jaxmort demo`: a first run that needs no data."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from jaxmort.cli import options
from jaxmort.cli.fit import fit_and_write

FOLDER = "jaxmort-demo"


def command(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help=f"By default a new folder, {FOLDER}.")] = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit and forecast a built-in synthetic population."""
    from jaxmort.data.synthetic import synthetic

    if out is None:
        candidates = (Path(FOLDER if number == 1 else f"{FOLDER}-{number}") for number in itertools.count(1))
        out = next(folder for folder in candidates if overwrite or not folder.exists())
    data = synthetic()
    print(
        "This fits lee-carter, which is quick, to a synthetic population. For your own data, use jaxmort forecast, "
        "whose model forecasts better."
    )
    fitting = {"model": "lee-carter", "seed": seed, "progress": not quiet}
    forecasting = {"horizon": 30, "seed": seed}
    options.finish(fit_and_write(data, out, fitting, forecasting, overwrite=overwrite))
