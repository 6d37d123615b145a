"""`jaxmort report`: rebuild the page of a saved fit."""

from pathlib import Path
from typing import Annotated

import typer

from jaxmort.cli import options


def command(
    source: Annotated[Path, typer.Argument(metavar="FIT", help="A fit.nc, or a folder of results that holds one.")],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="The page, or its folder. By default beside the fit.")
    ] = None,
    horizon: Annotated[
        int | None, typer.Option("--horizon", metavar="YEARS", help="Years to forecast. By default as saved.")
    ] = None,
    to: Annotated[int | None, typer.Option("--to", metavar="YEAR", help="The last year to forecast.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing page.")] = False,
) -> None:
    """Rebuild the HTML report from a saved fit."""
    from jaxmort.workflows.report import rebuild_report

    options.finish(rebuild_report(source, out, options.terminal(), horizon=horizon, to=to, overwrite=overwrite))
