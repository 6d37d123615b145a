"""The options that say which data to read, shared by every command that reads one population."""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.data.ranges import Range, as_range
from jaxmort.errors import DataWarning


def _option(name: str, metavar: str, text: str, panel: str = "Data") -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_UNCLEAR = "When a file is ambiguous"

Data = Annotated[
    Path,
    typer.Argument(metavar="DATA", help="An HMD, CSV, TSV, Excel, CDC WONDER or R data file.", show_default=False),
]
Exposures = Annotated[
    Path | None,
    _option("--exposures", "FILE", "Exposures, populations or rates, if DATA lacks them. HMD's are found by name."),
]
Sex = Annotated[str | None, _option("--sex", "SEX", "female, male or total.")]
Ages = Annotated[str | None, _option("--ages", "RANGE", "The first and the last age, as in 0-99.")]
Years = Annotated[str | None, _option("--years", "RANGE", "The first and the last year, as in 1961-2002.")]
AgeGroups = Annotated[
    str | None, _option("--age-groups", "AGES", "'abridged' (0, 1-4, 5-9, ...), or first ages such as 0,1,15,65.")
]
Exclude = Annotated[str | None, _option("--exclude", "YEARS", "Years to treat as missing, as in 1918,2020-2021.")]
PopulationName = Annotated[str | None, _option("--population", "NAME", "One population of a table, folder or zip.")]
Covariates = Annotated[Path | None, _option("--covariates", "FILE", "A table with a year column and covariates.")]
Covariate = Annotated[
    list[str] | None, _option("--covariate", "NAME", "A column of --covariates to use. Repeatable; all by default.")
]
Column = Annotated[
    list[str] | None,
    _option("--column", "ROLE=NAME", "The column that holds year, age, sex, deaths, exposure, rate, ...", _UNCLEAR),
]
Where = Annotated[
    list[str] | None, _option("--where", "COLUMN=VALUE", "Keep the rows with this value. Repeatable.", _UNCLEAR)
]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "The sheet of a workbook, or the R object.", _UNCLEAR)]
ExposuresSheet = Annotated[
    str | None, _option("--exposures-sheet", "NAME", "The sheet or R object that holds the exposures.", _UNCLEAR)
]
Holds = Annotated[str | None, _option("--holds", "WHAT", "What DATA holds: deaths, exposure, rate or qx.", _UNCLEAR)]
Decimal = Annotated[str | None, _option("--decimal", "MARK", "The decimal mark: '.' or ','.", _UNCLEAR)]
Encoding = Annotated[str | None, _option("--encoding", "NAME", "The text encoding, such as cp1250.", _UNCLEAR)]
RatesPer = Annotated[float | None, _option("--rates-per", "N", "Rates are per N people, such as 1000.", _UNCLEAR)]
ExposureType = Annotated[
    str | None,
    _option("--exposure-type", "TYPE", "central, initial, or january or december for populations.", _UNCLEAR),
]
Trust = Annotated[
    bool | None,
    typer.Option("--trust", help="Use data that look swapped, mismatched or wrongly scaled.", rich_help_panel=_UNCLEAR),
]

# Each key is a keyword of `jaxmort.read`.
_OPTIONS = {
    "exposures": Exposures,
    "sex": Sex,
    "ages": Ages,
    "years": Years,
    "age_groups": AgeGroups,
    "exclude": Exclude,
    "population": PopulationName,
    "covariates": Covariates,
    "covariate_columns": Covariate,
    "columns": Column,
    "where": Where,
    "sheet": Sheet,
    "exposures_sheet": ExposuresSheet,
    "holds": Holds,
    "decimal": Decimal,
    "encoding": Encoding,
    "rates_per": RatesPer,
    "exposure_type": ExposureType,
    "trust": Trust,
}


def parse_range(text: str | None, what: str = "a range") -> Range | None:
    """`0-99` as (0, 99), `65` as (65, 65) and `60+` as (60, None). An option that was not given stays None."""
    return None if text is None else as_range(text, what)


def reads_data(command: Callable[..., Any], *, print_notes: bool = True) -> Callable[..., Any]:
    """Give a Typer command the DATA argument and the data options, and call it with `data`, the population read.

    Its notes go to standard error, unless the command shows them itself.
    """
    keyword = inspect.Parameter.KEYWORD_ONLY
    own = inspect.signature(command, eval_str=True).parameters
    parameters = [
        inspect.Parameter("source", keyword, annotation=Data),
        *(inspect.Parameter(name, keyword, default=None, annotation=kind) for name, kind in _OPTIONS.items()),
        *(parameter.replace(kind=keyword) for name, parameter in own.items() if name != "data"),
    ]

    @functools.wraps(command)
    def with_data(source: Path, **arguments: Any) -> Any:
        from jaxmort.data.reading import read

        given = {name: arguments.pop(name, None) for name in _OPTIONS}
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # Each is among the notes.
            data = read(source, **{name: value for name, value in given.items() if value is not None})
        for note in data.notes if print_notes else ():
            print(f"Note: {note}", file=sys.stderr)
        return command(data=data, **arguments)

    with_data.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_data.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_data


def selects_data(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a Typer command the data options that it does not define itself, and call it with them as `selected`."""
    keyword = inspect.Parameter.KEYWORD_ONLY
    own = inspect.signature(command, eval_str=True).parameters
    added = {name: kind for name, kind in _OPTIONS.items() if name not in own}
    parameters = [
        *(parameter.replace(kind=keyword) for name, parameter in own.items() if name != "selected"),
        *(inspect.Parameter(name, keyword, default=None, annotation=kind) for name, kind in added.items()),
    ]

    @functools.wraps(command)
    def with_selection(**arguments: Any) -> Any:
        given = {name: arguments.pop(name, None) for name in added}
        return command(selected={name: value for name, value in given.items() if value is not None}, **arguments)

    with_selection.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_selection.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_selection
