"""The page of a saved fit, made again."""

from pathlib import Path

from jaxmort.comparison.loading import load
from jaxmort.report.results import write_page
from jaxmort.runtime.files import check_destination
from jaxmort.workflows.sources import fit_file
from jaxmort.workflows.telling import Voice, show_warnings


def rebuild_report(
    source: Path, out: Path | None, voice: Voice, *, horizon: int | None, to: int | None, overwrite: bool
) -> bool:
    """`out` is the page or its folder, by default that of the fit. Returns whether the fit has converged."""
    path = fit_file(source)
    page = out or path.parent
    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        page /= "report.html"
    if path.is_file():
        check_destination(page.parent, [page.name], overwrite=overwrite)
    fit = load(path)
    show_warnings(write_page(fit, page, horizon, overwrite, to).warnings)
    voice.say(str(page))
    return fit.converged
