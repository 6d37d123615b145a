"""The options that say which data to read, shared by every command that reads one population."""

import dataclasses
import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli.options import option
from jaxmort.errors import DataWarning

_option = functools.partial(option, panel="Data", show_default=False)
_unclear = functools.partial(_option, panel="When a file is ambiguous")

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
Last = Annotated[int | None, _option("--last", "N", "Only the last N years of the data.")]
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
    _unclear("--column", "ROLE=NAME", "The column that holds year, age, sex, deaths, exposure, rate, ..."),
]
Where = Annotated[list[str] | None, _unclear("--where", "COLUMN=VALUE", "Keep the rows with this value. Repeatable.")]
Sum = Annotated[
    list[str] | None, _unclear("--sum", "COLUMN", "Add up the rows that differ in this column. Repeatable.")
]
Sheet = Annotated[str | None, _unclear("--sheet", "NAME", "The sheet of a workbook, or the R object.")]
ExposuresSheet = Annotated[
    str | None, _unclear("--exposures-sheet", "NAME", "The sheet or R object that holds the exposures.")
]
Holds = Annotated[str | None, _unclear("--holds", "WHAT", "What DATA holds: deaths, exposure, rate, qx or lx.")]
Decimal = Annotated[str | None, _unclear("--decimal", "MARK", "The decimal mark: '.' or ','.")]
Encoding = Annotated[str | None, _unclear("--encoding", "NAME", "The text encoding, such as cp1250.")]
RatesPer = Annotated[float | None, _unclear("--rates-per", "N", "Rates are per N people, such as 1000.")]
ExposureType = Annotated[
    str | None,
    _unclear("--exposure-type", "TYPE", "central, initial, or january or december for populations."),
]
Thousands = Annotated[str | None, _unclear("--thousands", "WHAT", "Counts in thousands: deaths, exposure or both.")]
Completeness = Annotated[
    float | None, _option("--completeness", "SHARE", "The share of deaths that were registered, such as 0.6.")
]
Scope = Annotated[
    str | None, _option("--scope", "WHAT", "'cause' for one cause of death, or 'select' for a select group.")
]
Trust = Annotated[bool | None, _unclear("--trust", None, "Use data that look swapped, mismatched or impossible.")]
Sexes = Annotated[list[str] | None, _option("--sex", "SEX", "Repeatable. By default female and male.")]
By = Annotated[
    list[str] | None,
    _option("--by", "COLUMN", "A column that tells the members of a group apart, such as region or sex. Repeatable."),
]
PopulationNames = Annotated[list[str] | None, _option("--population", "NAME", "Repeatable. By default all.")]

_KEYWORD = inspect.Parameter.KEYWORD_ONLY

# Each key is a keyword of `jaxmort.read`.
_OPTIONS = {
    "exposures": Exposures,
    "sex": Sex,
    "ages": Ages,
    "years": Years,
    "last": Last,
    "age_groups": AgeGroups,
    "exclude": Exclude,
    "population": PopulationName,
    "covariates": Covariates,
    "covariate_columns": Covariate,
    "columns": Column,
    "where": Where,
    "sum_over": Sum,
    "sheet": Sheet,
    "exposures_sheet": ExposuresSheet,
    "holds": Holds,
    "decimal": Decimal,
    "encoding": Encoding,
    "rates_per": RatesPer,
    "exposure_type": ExposureType,
    "thousands": Thousands,
    "completeness": Completeness,
    "scope": Scope,
    "trust": Trust,
}
KEYWORDS = tuple(_OPTIONS)


def reads_data(command: Callable[..., Any], *, print_notes: bool = True) -> Callable[..., Any]:
    """Give a Typer command the DATA argument and the data options, and call it with `data`, the population read.

    Its notes go to standard error, unless the command shows them itself. A command with an option `by` gets a group
    when that is given.
    """

    @functools.wraps(command)
    def with_data(source: Path, **arguments: Any) -> Any:
        from jaxmort.data.many import notes_of, read_many
        from jaxmort.data.reading import read

        by = arguments.get("by")
        selected = _take(arguments, _OPTIONS)
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # Each is among the notes.
            data: Any = read_many(source, by, **selected) if by else read(source, **selected)
        for note in (notes_of(data) if by else data.notes) if print_notes else ():
            print(f"Note: {note}", file=sys.stderr)
        return command(data=data, **arguments)

    source = inspect.Parameter("source", _KEYWORD, annotation=Data)
    return _signed(with_data, [source, *_optional(_OPTIONS), *_own(command, "data")])


def selects_data(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a Typer command the data options that it does not define itself, and call it with them as `selected`."""
    own = _own(command, "selected")
    added = {name: kind for name, kind in _OPTIONS.items() if name not in {parameter.name for parameter in own}}

    @functools.wraps(command)
    def with_selection(**arguments: Any) -> Any:
        selected = _take(arguments, added)
        return command(selected=selected, **arguments)

    return _signed(with_selection, [*own, *_optional(added)])


def groups_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a Typer command an option for each field of its parameters that are dataclasses, and call it with those."""
    own = _own(command, "")
    kinds = {each.name: each.annotation for each in own}
    groups = {name: _own(kinds[name], "") for name, kind in kinds.items() if dataclasses.is_dataclass(kind)}

    @functools.wraps(command)
    def with_groups(**arguments: Any) -> Any:
        for parameter in own:
            if parameter.name in groups:
                given = {field.name: arguments.pop(field.name) for field in groups[parameter.name]}
                arguments[parameter.name] = parameter.annotation(**given)
        return command(**arguments)

    return _signed(with_groups, [field for each in own for field in groups.get(each.name, [each])])


def runs_files(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a Typer command the option --with, and run its files before anything else."""

    @functools.wraps(command)
    def after_files(**arguments: Any) -> Any:
        for path in arguments.pop("user_files") or ():
            from jaxmort.models.user_files import run_file

            run_file(path)
        return command(**arguments)

    text = "Run your own Python file first, so that its priors and models can be named. Repeatable."
    kind = Annotated[list[Path] | None, option("--with", "FILE.py", text, "Model")]
    return _signed(after_files, [*_own(command, ""), *_optional({"user_files": kind})])


def _own(command: Callable[..., Any], supplied: str) -> list[inspect.Parameter]:
    """A command's parameters, less the one that its decorator supplies."""
    parameters = inspect.signature(command, eval_str=True).parameters
    return [parameter.replace(kind=_KEYWORD) for name, parameter in parameters.items() if name != supplied]


def _optional(kinds: Mapping[str, Any]) -> list[inspect.Parameter]:
    return [inspect.Parameter(name, _KEYWORD, default=None, annotation=kind) for name, kind in kinds.items()]


def _take(arguments: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Remove these options from the arguments, and return those that were given."""
    taken = {name: arguments.pop(name, None) for name in names}
    return {name: value for name, value in taken.items() if value is not None}


def _signed(wrapper: Any, parameters: list[inspect.Parameter]) -> Callable[..., Any]:
    """Show Typer these parameters in place of the wrapper's own."""
    wrapper.__signature__ = inspect.Signature(parameters)
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
