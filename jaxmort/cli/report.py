"""`jaxmort report`: rebuild the page of a saved fit."""

from pathlib import Path
from typing import Annotated

import typer

from jaxmort.cli import options
from jaxmort.runtime.files import check_destination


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
    path = source / "fit.nc" if source.is_dir() else source
    page = out or path.parent
    page = page if page.suffix.lower() in (".html", ".htm") and not page.is_dir() else page / "report.html"
    if path.is_file():
        check_destination(page.parent, [page.name], overwrite=overwrite)

    from jaxmort.comparison.loading import load
    from jaxmort.report.results import write_page

    fit = load(path)
    options.show_warnings(write_page(fit, page, horizon, overwrite, to).warnings)
    print(page)
    options.finish(fit.converged)
