"""`jaxmort batch`: many populations, sexes and models."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli import forecast_options, options, selection

_option = partial(options.option, panel="Hardware")


@selection.selects_data
@selection.groups_options
def command(
    source: Annotated[Path, typer.Argument(metavar="DATA", help="A folder or zip of HMD files, or a long table.")],
    out: options.Out,
    selected: dict[str, Any],
    tables: forecast_options.Tables,
    by: selection.By = None,
    sex: selection.Sexes = None,
    population: selection.PopulationNames = None,
    model: options.ChosenModels = None,
    settings: options.Settings = None,
    sampler: options.SamplerName = "auto",
    chains: options.ChainCount = 4,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    horizon: options.Horizon = None,
    to: options.To = None,
    life_table: forecast_options.LifeTable = False,
    excel: forecast_options.Excel = False,
    evidence: Annotated[
        bool, options.option("--evidence", None, "Estimate each log evidence, and compare the models.", "Results")
    ] = False,
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    strategy: Annotated[str, _option("--strategy", "KIND", "auto, separate or vectorised.")] = "auto",
    memory: Annotated[float | None, _option("--memory", "GB", "For a chunk. By default a GPU's, or else 2.")] = None,
    processes: Annotated[int | None, _option("--processes", "N", "Worker processes. By default one a core.")] = None,
    cluster: Annotated[str | None, _option("--cluster", "ADDRESS", "'local', or a Dask scheduler's address.")] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit many populations, sexes and models. A rerun skips what is done."""
    from jaxmort.batch.many import fit_many
    from jaxmort.workflows.forecast import describe_batch

    batch = fit_many(
        source,
        list(dict.fromkeys(model)) if model else None,
        sampler,
        seed,
        sex=sex,
        population=population,
        by=by,
        out=out,
        settings=options.parse_settings(settings),
        chains=chains,
        draws=draws,
        horizon=horizon,
        to=to,
        exports=vars(tables) | {"life_table": life_table, "excel": excel},
        evidence=evidence,
        strategy=strategy,
        device=device,
        precision=precision,
        memory=memory,
        processes=processes,
        cluster=cluster,
        overwrite=overwrite,
        progress=not quiet,
        **selected,
    )
    print(describe_batch(batch))
    options.finish(batch.converged and (batch.has_evidence or not evidence))
