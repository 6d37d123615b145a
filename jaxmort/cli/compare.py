"""`jaxmort compare`: rank saved fits of the same data, and average them."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from jaxmort.cli import options
from jaxmort.errors import ComparisonWarning, InputError, unknown
from jaxmort.runtime.files import check_destination


def command(
    fits: Annotated[list[Path], typer.Argument(metavar="FIT...", help="Each a fit.nc, or a folder that holds one.")],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="A folder for the whole table and a page.")
    ] = None,
    evidence: Annotated[
        str, typer.Option("--evidence", metavar="KIND", help="bridge, warp, laplace or none.")
    ] = "bridge",
    prior: Annotated[
        str | None, typer.Option("--prior", metavar="LIST", help="The models' prior probabilities, as in 0.7,0.3.")
    ] = None,
    average: Annotated[
        str | None, typer.Option("--average", metavar="KIND", help="Write average.nc, by evidence, stacking or future.")
    ] = None,
    horizon: Annotated[
        int | None,
        typer.Option(
            "--horizon", metavar="YEARS", help="Refit without the last so many years, and score each of them."
        ),
    ] = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Compare saved fits by evidence, LOO, WAIC, DIC, BIC and held-out years; average them."""
    from jaxmort.comparison import average as averaging
    from jaxmort.comparison.compare import compare
    from jaxmort.comparison.evidence.estimate import METHODS
    from jaxmort.comparison.future import usual_horizon
    from jaxmort.comparison.loading import load
    from jaxmort.fitting.joint_result import parts_of
    from jaxmort.report.comparison_page import AVERAGE, FILES, write_comparison

    if len(fits) < 2:
        raise InputError("A comparison needs two or more fits. Make each with jaxmort fit, and give their folders.")
    if evidence not in (*METHODS, "none"):
        raise unknown("method of evidence", evidence, (*METHODS, "none"))
    if average not in (None, *averaging.WEIGHTINGS):
        raise unknown("weighting", average, averaging.WEIGHTINGS)
    if (average, evidence) == ("evidence", "none"):
        raise InputError("There is no average by evidence with --evidence none. Choose --average stacking.")
    if average and out is None:
        raise InputError("An average needs a folder to be written in. Add --out.")
    if out is not None:
        check_destination(out, [*FILES, *([AVERAGE] if average else [])], overwrite=overwrite)
    loaded = [load(path / "fit.nc" if path.is_dir() else path) for path in fits]
    if average == "future" and horizon is None:
        horizon = usual_horizon(next(iter(parts_of(loaded[0]).values())).data)
    with warnings.catch_warnings(action="ignore", category=ComparisonWarning):  # Each is printed under the table.
        found = compare(
            _by_path(fits, loaded) or loaded,  # type: ignore[arg-type]
            evidence=None if evidence == "none" else evidence,
            prior=None if prior is None else prior.split(","),  # type: ignore[arg-type]
            horizon=horizon,
            seed=seed,
            progress=not quiet,
        )
    print(found.brief().to_string(index_names=False))
    for caution in found.cautions:
        typer.echo(f"Warning: {caution}", err=True)
    reliable = all(each.reliable for each in found.evidence.values())
    if out is not None:
        mixture = averaging.average(found, average) if average else None
        write_comparison(found, out, mixture, overwrite=overwrite)
        print(f"Results are in {out}; open {out / 'report.html'}")
    options.finish(reliable)


def _by_path(paths: list[Path], fits: list) -> dict | None:
    """Fits of one model go by the names of their files or folders, if those differ."""
    names = [path.absolute().parent.name if path.name == "fit.nc" else path.name.removesuffix(".nc") for path in paths]
    namesakes = len({fit.run.get("model") for fit in fits}) < len(fits)
    return dict(zip(names, fits, strict=True)) if namesakes and len(set(names)) == len(names) and all(names) else None
