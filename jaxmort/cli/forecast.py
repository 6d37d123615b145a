"""`jaxmort forecast`: forecast a data file, a saved fit or a whole batch, and write what is to be published."""

from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli import forecast_options, options, selection, valuing
from jaxmort.workflows.requests import Destination, Fitting, Forecasting, Selection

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
    contracts: valuing.ContractOptions,
    scheme: valuing.SchemeOptions,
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
    """Fit and forecast a data file, or forecast earlier results again.

    A first forecast needs only this: jaxmort forecast DATA --out DIR
    """
    from jaxmort.runtime.hardware import computing
    from jaxmort.workflows.forecast import forecast_source

    selected |= options.given(by=by, population=first.population, exposures=exposures)
    fitting = Fitting(model=model, settings=options.parse_settings(settings), seed=simulation.seed)
    forecasting = Forecasting(
        keywords=simulation.keywords(context) | assumptions.keywords | ({} if first.to is None else {"to": first.to}),
        quantiles=options.parse_quantiles(simulation.quantiles),
        exports=asdict(tables) | {"life_table": first.life_table, "excel": first.excel},
    )
    with computing(device, precision):
        is_trusted = forecast_source(
            Selection(source, selected, first.sex or ()),
            fitting,
            forecasting,
            contracts.parsed(),
            scheme,
            Destination(first.out, first.overwrite),
            options.terminal(quiet=quiet),
        )
    options.finish(is_trusted)
