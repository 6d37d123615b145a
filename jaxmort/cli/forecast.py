"""`jaxmort forecast`: forecast a data file, a saved fit or a whole batch, and write what is to be published."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli import forecast_options, options, selection, valuing
from jaxmort.cli.from_data import forecast_data
from jaxmort.cli.from_fit import Job, forecast_batch_again, forecast_saved
from jaxmort.errors import InputError

HDF5 = b"\x89HDF"

_first = partial(options.option, panel=None)


@dataclass(frozen=True, kw_only=True)
class First:
    """All that a first forecast needs, which `--help` lists first."""

    out: Annotated[Path, _first("--out", "DIR", "The folder for the results.")]
    to: Annotated[int | None, _first("--to", "YEAR", "The last year. By default 30 years on.")] = None
    population: Annotated[list[str] | None, _first("--population", "NAME", "Repeatable. By default all.")] = None
    sex: Annotated[list[str] | None, _first("--sex", "SEX", "By default female and male.")] = None
    life_table: Annotated[bool, _first("--life-table", None, "Write life tables, at single ages.")] = False
    excel: Annotated[bool, _first("--excel", None, "Write the tables as a workbook too.")] = False
    overwrite: Annotated[bool, _first("--overwrite", None, "Replace earlier results.")] = False


@selection.selects_data
@selection.groups_options
def command(
    context: typer.Context,
    source: Annotated[Path, typer.Argument(metavar="DATA|FIT", help="A data file, or earlier results.")],
    first: First,
    tables: forecast_options.Tables,
    assumptions: forecast_options.Assumptions,
    simulation: forecast_options.Simulation,
    contracts: valuing.Contracts,
    scheme: valuing.Scheme,
    selected: dict[str, Any],
    model: options.ChosenModel = None,
    settings: options.Settings = None,
    by: selection.By = None,
    exposures: Annotated[
        Path | None, options.option("--exposures", "FILE", "DATA's own. For a FIT, write deaths on these.", "Data")
    ] = None,
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    quiet: Annotated[bool, options.option("--quiet", None, "Show no progress.", "Hardware")] = False,
) -> None:
    """Fit and forecast a data file; or forecast earlier results again, without refitting."""
    from jaxmort.runtime.hardware import computing

    batch = is_batch(source)
    saved = batch or is_fit(source)
    if saved and (selected or by or first.sex or model or settings or (first.population and not batch)):
        raise InputError(
            f"{source} is a saved {'batch' if batch else 'fit'}, so its data and model are settled. Give a data file "
            "to choose them."
        )
    if saved and scheme.lives:
        raise InputError("--lives is fitted with the data file of a nation.")
    if batch and exposures:
        raise InputError("--exposures is for one population. Give the folder of one of the batch's fits.")
    deaths_on = str(exposures) if saved and exposures else None
    exports = tables.exports(life_table=first.life_table, excel=first.excel, exposures=deaths_on, **contracts.exports)
    request = simulation.keywords(context) | assumptions.keywords | ({} if first.to is None else {"to": first.to})
    valuation = valuing.Valuation(scheme, contracts, simulation.seed, simulation.levels)
    job = Job(first.out, first.overwrite, request, simulation.added_levels, exports, valuation, progress=not quiet)
    with computing(device, precision):
        if batch:
            trusted = forecast_batch_again(source, first.population or [], job)
        elif saved:
            trusted = forecast_saved(source, job)
        else:
            given = {"by": by, "population": first.population, "exposures": exposures}
            selected |= {name: value for name, value in given.items() if value}
            sexes = list(dict.fromkeys(first.sex or ()))
            trusted = forecast_data(source, selected, sexes, model, options.parse_settings(settings), job)
    options.finish(trusted)


def is_batch(source: Path) -> bool:
    return (source / "batch.json").exists()


def is_fit(source: Path) -> bool:
    """By content where there is any. What is named like a fit is left to `load`, which says what is wrong with it."""
    if source.is_dir():
        return (source / "fit.nc").exists() or (source / "run.json").exists()
    if source.is_file():
        with suppress(OSError), source.open("rb") as file:
            if file.read(len(HDF5)) == HDF5:
                return True
    return source.suffix.lower() == ".nc"
