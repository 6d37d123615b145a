"""`read`: from a file or an object to a checked population."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxmort.data.assembly import add_sexes, assemble, families
from jaxmort.data.checks import Findings, check_pair, check_selection, check_summed, without_false_zeros
from jaxmort.data.covariates import read_covariates
from jaxmort.data.plausibility import completed, implausibility
from jaxmort.data.population import SEXES, Population, warned
from jaxmort.data.ranges import Range, as_range, listing
from jaxmort.data.readers.files import File, members
from jaxmort.data.readers.hmd import Files, group_files, kinds_to_read
from jaxmort.data.readers.objects import from_matrices, is_labelled
from jaxmort.data.readers.sources import Source, as_file, choose_sheet, open_source, partner_file, partner_sheet
from jaxmort.data.tables.options import Options, Pairs
from jaxmort.data.tables.records import Records
from jaxmort.data.tables.vocabulary import SEX_WORDS, key
from jaxmort.errors import DataWarning, InputError, unknown

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Readable: TypeAlias = (
    "str | os.PathLike[str] | IO[Any] | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | Mapping[str, Any]"
)


def read(
    source: "Readable | ArrayLike | Population",
    *,
    exposures: "Readable | ArrayLike | None" = None,
    sex: str | None = None,
    ages: Range | str | int | Sequence[int] | np.ndarray | None = None,
    years: Range | str | int | Sequence[int] | np.ndarray | None = None,
    last: int | None = None,
    age_groups: str | Sequence[int] | None = None,
    exclude: str | int | Iterable[int] | None = None,
    population: str | None = None,
    covariates: "Readable | None" = None,
    covariate_columns: str | Sequence[str] | None = None,
    columns: Pairs | None = None,
    where: Pairs | None = None,
    sum_over: str | Sequence[str] | None = None,
    sheet: str | None = None,
    exposures_sheet: str | None = None,
    holds: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    rates_per: float | None = None,
    exposure_type: str | None = None,
    thousands: str | None = None,
    completeness: float | None = None,
    scope: str | None = None,
    trust: bool = False,
) -> Population:
    """Read deaths and exposures, or rates. The layout is recognised by content; what is unclear is refused.

    Args:
        source: A path to an HMD, CSV, TSV, Excel, PX, WONDER or R data file, or to a folder or zip of HMD files; an
            open file; a pandas or xarray object; an ages x years array; or a `Population`, to narrow or group it.
        exposures: Exposures, populations or rates in any of those forms, if `source` lacks them. A partner file or
            sheet is found by its name.
        sex: "female", "male" or "total". Needed if the data hold more than one.
        ages: The first and last age, as in `(0, 99)` or `"60+"`. For an array: the ages of its rows.
        years: The first and last year. It dates a table of one year. For an array: the years of its columns.
        last: Keep only this many years, up to the last one with data.
        age_groups: "abridged" (0, 1-4, 5-9, ...), or the first age of each group.
        exclude: Years to treat as missing, as in `[2020, 2021]` or `"1918,2020-2021"`.
        population: Which population of a table, folder or zip to read.
        covariates: A table with a year column, which covers every selected year.
        covariate_columns: The columns of that table to use. By default all that hold numbers.
        columns: The column for a role, as in `{"deaths": "Count"}`.
        where: Keep only the rows with these values, as in `{"cause": "All"}`.
        sum_over: The columns whose rows are parts of one cell and are added up, as in `"Duration"`.
        sheet: The sheet of a workbook or the object of an R file.
        exposures_sheet: That of the exposures.
        holds: What `source` holds if it does not say: "deaths", "exposure", "rate", "qx" or "lx".
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text file that is not Unicode.
        rates_per: The number of people that rates refer to, such as 1000.
        exposure_type: "central", "initial", or "january" or "december" for populations at a year's start or end.
        thousands: Which counts are in thousands, if the file does not say: "deaths", "exposure" or "both".
        completeness: The share of deaths that were registered, such as 0.6. The rates are divided by it.
        scope: "cause" for one cause of death, or "select" for a select group. Either may be unlike any country.
        trust: Turn the refusal of data that look swapped, mismatched or impossible into a note and a warning.

    Returns:
        The checked population. Its `notes` say what was assumed, converted or left out.

    Example:
        >>> with open("men.csv", "w") as file:
        ...     print("year,age,deaths,exposure", "2019,65,12,1000", "2019,66,14,950", sep="\\n", file=file)
        >>> jm.read("men.csv", sex="male").shape
        (2, 1)
    """
    if _is_array(source) or _is_array(exposures):
        source, exposures, ages, years = _label_arrays(source, exposures, ages, years)
    options = Options.of(
        columns=columns,
        where=where,
        sum_over=sum_over,
        sheet=sheet,
        exposures_sheet=exposures_sheet,
        holds=holds,
        decimal=decimal,
        encoding=encoding,
        rates_per=rates_per,
        exposure_type=exposure_type,
        thousands=thousands,
        years=years,
    )
    sex = None if sex is None else sex_named(sex)
    if covariate_columns and covariates is None:
        raise InputError("--covariate picks columns of a table of covariates. Give that table with --covariates.")
    selection = as_range((None, None) if ages is None else ages, "ages"), options.years  # type: ignore[arg-type]

    findings = Findings(trust)
    if hasattr(source, "data_vars") and "notes" in source.attrs and exposures is None:  # type: ignore[union-attr]
        source = Population.from_dataset(source)  # type: ignore[arg-type]
    if isinstance(source, Population):
        if exposures is not None or population or options != Options() or (sex and source.sex not in (None, sex)):
            raise InputError(f"{source!r} is read already. It can be narrowed, grouped or given covariates, no more.")
        whole = replace(source, sex=source.sex or sex)
    else:
        whole = _read_whole(
            source, exposures, sex, None if population is None else str(population), selection, options, findings
        )

    data = _selected(whole, *selection, last, findings)
    if age_groups is not None:
        data = data.group_ages(age_groups)
    data = without_false_zeros(data, findings)
    if completeness is not None:
        data = completed(data, completeness)
    data = replace(data, scope=scope or data.scope)
    reason = implausibility(data) if trust and not data.scope else None
    if reason:
        findings.doubt(reason)
        data = replace(data, scope="unchecked")
    check_selection(data, findings)
    data = replace(data, notes=tuple(dict.fromkeys([*data.notes, *findings.notes])))
    if exclude is not None:
        data = data.excluding(exclude)
        if not data.observed.any():
            raise InputError("The selection is empty: every year with data is excluded. Change --exclude.")
    if covariates is not None:
        data = replace(data, covariates=read_covariates(covariates, covariate_columns, data, options))
    for doubt in dict.fromkeys(findings.doubts):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return warned(data, findings.doubts)


def sex_named(word: str) -> str:
    """One of `SEXES`."""
    if key(str(word)) not in SEX_WORDS:
        raise unknown("sex", word, SEXES)
    return SEX_WORDS[key(word)]


def _selected(whole: Population, ages: Range, years: Range, last: int | None, findings: Findings) -> Population:
    """The chosen ages and years, with a note wherever they are not quite what was asked for."""
    if len(whole.years) == 1 and years == (whole.years[0], whole.years[0] + findings.period - 1):
        years = (years[0], years[0])  # A population of one column does not know the length of its period.
    data = _with_exposures(whole.select(ages=ages, years=years, last=last), findings)
    held = len(data.years) * data.period
    if last is not None and held < last:
        findings.notes.append(f"The last {last} years were asked for, but the data hold {held}.")
    oldest = ages[1] or 0
    if np.isinf(data.age_widths[-1]) and oldest > data.ages[-1]:
        findings.notes.append(f"The open group {data.ages[-1]}+ is kept whole, so it holds ages past {oldest} too.")
    return data


def _with_exposures(data: Population, findings: Findings) -> Population:
    """Without the oldest ages, if their deaths are published but never their exposures."""
    lacking = np.logical_and.accumulate(np.isnan(data.exposures).all(axis=1)[::-1])[::-1]
    if lacking[0] or not np.nansum(data.deaths[lacking]):
        return data
    first = int(data.ages[lacking][0])
    findings.doubt(f"From age {first} there are deaths but no exposure, so the data end at {first - 1}.")
    return replace(data.select(ages=(int(data.ages[0]), first - 1)), selected=data.selected)


def _is_array(source: Any) -> bool:
    return isinstance(source, list | tuple) or (hasattr(source, "__array__") and not is_labelled(source))


def _label_arrays(source: Any, exposures: Any, ages: Any, years: Any) -> tuple[Any, Any, None, None]:
    """An array has no labels, so `ages` and `years` give them and select nothing."""
    if ages is None or years is None:
        raise InputError("An array does not say its ages and years. Give ages= and years=, as ranges or in full.")

    def labels(given: Any, what: str, length: int) -> Any:
        if not isinstance(given, str) and np.ndim(given) == 1 and (len(given) == length or len(given) != 2):
            return given
        low, high = as_range(given, what)
        if low is None or high is None or high - low > 10_000:
            raise InputError(f"Give both the first and the last of the {what} of an array.")
        return range(low, high + 1)

    def table(array: Any, origin: str) -> Any:
        if not _is_array(array):
            return array
        shape = (*(array.shape if hasattr(array, "shape") else np.array(array, dtype=object).shape), 0, 0)
        return from_matrices({"value": array}, labels(ages, "ages", shape[0]), labels(years, "years", shape[1]), origin)

    return table(source, "the data"), table(exposures, "the exposures"), None, None


def files_to_read(name: str, files: Files, sex: str | None) -> tuple[File, File | None]:
    """The source and the partner of one population of a folder or zip."""
    chosen = [files[kind] for kind in kinds_to_read(files, sex)]
    for copies in chosen:
        if len(copies) > 1:
            raise InputError(f"{name} has the same file in several places: {copies[0]} and {copies[1]}. Keep one.")
    return chosen[0][0], chosen[1][0] if len(chosen) > 1 else None


def _read_whole(
    source: Any,
    exposures: Any,
    sex: str | None,
    population: str | None,
    selection: tuple[Range, Range],
    options: Options,
    findings: Findings,
) -> Population:
    file = as_file(source)
    inside = members(file.path) if file and file.member is None else None
    if inside and len(inside) > 1:
        groups = group_files(inside)
        names = [name for name in groups if population is None or key(name) == key(population)]
        if not groups:
            raise InputError(f"{file} holds no files with HMD's names, such as USA.Deaths_1x1.txt. Give one file.")
        if len(names) != 1:
            raise InputError(f"{file} holds the populations {listing(groups, 60)}. Choose one with --population.")
        source, partner = files_to_read(names[0], groups[names[0]], sex)
        exposures = partner if exposures is None else exposures
        population = None
    opened, sheets = open_sheets(source, exposures, options)

    def read_sex(sex: str | None) -> Population:
        parts = tables_to_read(opened, sheets, exposures, sex, population, options, findings)
        return assembled(parts, sex, population, selection, options, findings)

    if sex == "total" and len(sheets) > 1 and _have_one_sex_each(sheets):
        return add_sexes(read_sex("female"), read_sex("male"), findings)
    return read_sex(sex)


def _have_one_sex_each(sheets: list[Records]) -> bool:
    """Whether some sheets are of females and some of males, and none of both or of the total."""
    held = {tuple(sheet.all_sexes) for sheet in sheets if sheet.all_sexes}
    return held == {("female",), ("male",)}


def open_sheets(source: Any, exposures: Any, options: Options) -> tuple[Source, list[Records]]:
    """The source, and those of its tables that hold mortality."""
    opened = open_source(source, options)
    has_partner = exposures is not None or options.exposures_sheet is not None
    return opened, opened.usable(options.sheet, options.without("exposure") if has_partner else options)


def tables_to_read(
    opened: Source,
    sheets: list[Records],
    exposures: Any,
    sex: str | None,
    population: str | None,
    options: Options,
    findings: Findings,
) -> list[Records]:
    """The table for this sex and population, and its partner."""
    first = replace(choose_sheet(sheets, sex, population, opened.origin), holds=options.holds)
    if options.sheet is None and len(opened.tables) > 1 and first.table.sheet in opened.tables:
        findings.notes.append(f"Of {listing(map(repr, opened.tables))}, {first.table.sheet!r} was read.")
    parts = _with_partner(first, opened, sheets, exposures, sex, options, findings)
    _check_options_used(parts, population, options)
    return parts


def assembled(
    parts: list[Records],
    sex: str | None,
    population: str | None,
    selection: tuple[Range, Range],
    options: Options,
    findings: Findings,
) -> Population:
    """One sex of one population of those tables."""
    is_one_of_several = len(parts[0].labels("population")) > 1
    parts = [part.of_population(population or parts[0].chosen or None) for part in parts]
    if is_one_of_several and not parts[-1].stated_name and key(parts[-1].name) != key(parts[0].chosen):
        findings.doubt(f"{parts[-1].table.origin} does not state its population. It was taken to be {parts[0].chosen}.")
    for name in options.sum_over:
        check_summed(parts, name, findings)
    findings.notes.extend(note for part in parts for note in part.notes)
    return _of_sex(parts, sex, selection, options, findings)


def _with_partner(
    first: Records,
    opened: Source,
    sheets: list[Records],
    exposures: Any,
    sex: str | None,
    options: Options,
    findings: Findings,
) -> list[Records]:
    """The table, and the one that completes it if there is one."""
    is_named = exposures is not None or options.exposures_sheet is not None
    if is_named:
        first = replace(first, default="deaths")
        other = opened if exposures is None else open_source(exposures, options, "exposures")
        offered = other.usable(options.exposures_sheet, options.without("deaths"))
        second = offered[0] if len(offered) == 1 else partner_sheet(first, offered, sex)
        if second is None:
            names = listing(repr(sheet.table.sheet) for sheet in offered)
            raise InputError(
                f"{other.origin} has several tables: {names}. Choose the exposures with --exposures-sheet."
            )
        second = replace(second, default="exposure")
        if set(families(first)) == {"exposure"} and set(families(second)) == {"deaths"} and not options.holds:
            findings.doubt("By their titles or names the deaths and exposures were given swapped. They were put right.")
        return [first, second]
    if len(families(first)) != 1:
        return [first]
    second = None
    if len(opened.tables) > 1:
        second = partner_sheet(first, sheets if options.sheet is None else opened.usable(None, options), sex)
    file = partner_file(opened.file) if second is None and opened.file else None
    if file:
        found = [replace(sheet, default="exposure") for sheet in open_source(file, options).usable(None, options)]
        second = found[0] if len(found) == 1 else partner_sheet(first, found, sex)
    if second is None:
        return [first]
    if not (second.captions[0].is_hmd and second.measure == "exposure"):
        findings.notes.append(f"The partner {second.table.origin} was found by its name.")
    return [first, second]


def _check_options_used(parts: list[Records], population: str | None, options: Options) -> None:
    """An option that matched nothing would otherwise be passed over in silence."""
    for name in (*options.columns.values(), *options.where, *options.sum_over):
        if all(part.find(name) is None for part in parts):
            raise unknown("column", name, dict.fromkeys(own for part in parts for own in part.table.names if own))
    first = parts[0]
    if options.holds and all(value.measure for value in first.layout.values) and options.holds not in first.measures:
        raise InputError(f"The headings of {first.table.origin} say what it holds. Use --column {options.holds}=NAME.")
    if population is not None and "population" not in first.layout.keys:
        names = (first.name, first.captions[1].subject, first.table.file_name.split(".")[0])
        if key(population) not in map(key, names):
            raise InputError(
                f"{first.table.origin} has no column of populations in which to find {population!r}. Name it with "
                "--column population=NAME, or leave --population out."
            )


def _of_sex(
    parts: list[Records], sex: str | None, selection: tuple[Range, Range], options: Options, findings: Findings
) -> Population:
    if sex is None:
        stated = next((part for part in parts if part.all_sexes), parts[0])
        if len(stated.all_sexes) > 1:
            held = listing(sex for sex in SEXES if sex in stated.all_sexes)
            raise InputError(f"{stated.table.origin} holds more than one sex: {held}. Choose one with --sex.")
        sex = min(stated.all_sexes, default=None)
    lacking = [part for part in parts if part.sexes and sex not in part.sexes]
    if lacking and sex == "total" and all(part.sexes >= {"female", "male"} for part in parts):
        female, male = (_of_sex(parts, one, selection, options, findings) for one in SEXES[:2])
        return add_sexes(female, male, findings)
    if lacking:
        raise InputError(
            f"{lacking[0].table.origin} holds no data for the sex {sex!r}, only for "
            f"{listing(sorted(lacking[0].sexes))}. Change --sex, or give files of the same sexes."
        )
    check_pair(parts, sex, findings)
    return assemble(parts, sex, selection, options, findings)
