"""`jaxmort demo`: a first run that needs no data."""

from pathlib import Path
from typing import Annotated

import typer

from jaxmort.cli import options
from jaxmort.workflows.requests import DEMO_FOLDER


def command(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help=f"By default a new folder, {DEMO_FOLDER}.")] = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit and forecast a built-in synthetic population."""
    from jaxmort.workflows.fit import demo

    options.finish(demo(out, seed, options.terminal(quiet=quiet), overwrite=overwrite))
