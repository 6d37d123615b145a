"""`jaxmort compare`: rank saved fits of the same data, and average them."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from jaxmort.cli import options
from jaxmort.errors import ComparisonWarning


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
    from jaxmort.workflows.compare import compare_saved

    with warnings.catch_warnings(action="ignore", category=ComparisonWarning):  # Each is printed under the table.
        found = compare_saved(
            fits,
            out,
            evidence=None if evidence == "none" else evidence,
            prior=None if prior is None else prior.split(","),
            weighting=average,
            horizon=horizon,
            seed=seed,
            overwrite=overwrite,
            progress=not quiet,
        )
    print(found.brief().to_string(index_names=False))
    for caution in found.cautions:
        typer.echo(f"Warning: {caution}", err=True)
    if out is not None:
        print(f"Results are in {out}; open {out / 'report.html'}")
    options.finish(all(each.reliable for each in found.evidence.values()))
