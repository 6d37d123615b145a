"""Tables from objects in memory: pandas, xarray, NumPy, and the lists of R's StMoMo and demography."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from jaxmort.data.ranges import listing
from jaxmort.data.tables.labels import parse_period
from jaxmort.data.tables.table import Table, check_size
from jaxmort.data.tables.vocabulary import KEYS, MEASURES, SEX_WORDS, key, text_of
from jaxmort.errors import InputError

_AXES = (("ages", "age", "Age", "x"), ("years", "year", "Year", "t"))


def cell_of(value: Any) -> str | float:
    """Any value as a cell of a table: a float, or text."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return "" if value != value else float(value)
    return "" if value is None or str(value) in ("<NA>", "NaT") else str(value)


def _from_columns(names: list[str], columns: list[Any], origin: str) -> Table:
    n_rows = len(columns[0]) if columns else 0
    check_size(n_rows * len(columns), origin)
    cells = np.empty((n_rows, len(columns)), dtype=object)
    for index, column in enumerate(columns):
        is_numeric = set(map(type, column)) <= {int, float}
        if is_numeric and not np.isnan(np.array(column, float)).any():
            cells[:, index] = np.array(column, float)
        else:
            cells[:, index] = [cell_of(value) for value in column]
    return Table(origin, tuple(names), cells, np.arange(n_rows) + 1)


def is_labelled(source: Any) -> bool:
    """Whether an object carries its own ages and years."""
    return isinstance(source, Mapping) or hasattr(source, "reset_index")


def from_object(source: Any, origin: str) -> Table:
    """The table in a DataFrame, Series, Dataset, DataArray or mapping."""
    import pandas as pd

    if hasattr(source, "dims"):
        return _from_xarray(source, origin)
    if isinstance(source, Mapping):
        table = _from_list(source, origin)
        if table:
            return table
        try:
            source = pd.DataFrame(source)
        except (ValueError, TypeError) as error:
            raise InputError(f"{origin} is not a table: {error}. Give columns of equal length.") from error
    frame = source.to_frame(source.name or "value") if isinstance(source, pd.Series) else source
    names = [" ".join(map(text_of, name)) if isinstance(name, tuple) else text_of(name) for name in frame.columns]
    names = ["" if name.startswith("Unnamed: ") else name for name in names]
    columns = [frame.iloc[:, index].tolist() for index in range(len(names))]
    # An index without a name holds the labels of a wide table, unless a column does.
    labelled = "" in names or any(key(name) in KEYS["age"] + KEYS["year"] for name in names)
    for level, name in reversed(list(enumerate(frame.index.names))):
        if (name is not None or not labelled) and (name is None or text_of(name) not in names):
            names.insert(0, text_of(name))
            columns.insert(0, frame.index.get_level_values(level).tolist())
    table = _from_columns(names, columns, origin)
    if (
        isinstance(frame.index, pd.RangeIndex)
        and names[:1] == [""]
        and not labelled
        and all(map(parse_period, names[1:]))
    ):
        table = replace(table, notes=(f"The rows of {origin} have no labels, so their positions were taken as ages.",))
    return table


def _is_matrix(value: Any) -> bool:
    return getattr(value, "ndim", 0) == 2


def _is_by_sex(value: Any) -> bool:
    """Whether a list holds a table, or another list, for each sex."""
    return (
        isinstance(value, Mapping)
        and bool(value)
        and all(key(str(name)) in SEX_WORDS and len(str(name)) > 1 for name in value)
        and all(isinstance(part, Mapping) or _is_matrix(part) for part in value.values())
    )


def _from_list(source: Mapping[str, Any], origin: str) -> Table | None:
    """The table in a list of matrices. None for a list of columns."""
    if {"Dxt", "Ext"} <= source.keys() and not _is_by_sex(source["Dxt"]):
        return _from_stmomo(source, origin)
    if {"rate", "age", "year"} <= source.keys() and isinstance(source["rate"], Mapping):
        return _from_demogdata(source, origin)
    if _is_by_sex(source):
        return _stacked("sex", {name: from_object(part, origin) for name, part in source.items()}, origin)
    ignored = ("dx", "ex") if "lx" in source else ()  # A life table's dx and ex are not observed.
    named = {str(name): part for name, part in source.items() if key(str(name)) in MEASURES and name not in ignored}
    tables = {}
    for name, part in named.items():
        if _is_matrix(part) and not is_labelled(part):
            ages, years = _axes(part, source, origin)
            tables[name] = from_matrices({"value": part}, ages, years, origin)
        elif _is_matrix(part) or _is_by_sex(part):
            tables[name] = from_object(part, origin)
    if not tables:
        return None
    if _scalar(source, "type") == "initial":
        tables = {"initial exposure" if MEASURES[key(name)] == "exposure" else name: tables[name] for name in tables}
    return replace(_stacked("measure", tables, origin), title=_scalar(source, "series"))


def _from_xarray(source: Any, origin: str) -> Table:
    bare = [str(dim) for dim in source.dims if dim not in source.coords]
    if bare:
        raise InputError(f"{origin} has no coordinates along {listing(bare)}. Give it ages and years as coordinates.")
    check_size(int(np.prod(list(source.sizes.values()), dtype=float)), origin)
    if not source.dims:
        raise InputError(f"{origin} has no dimensions. It needs age and year.")
    if hasattr(source, "data_vars"):
        return from_object(source.to_dataframe(), origin)
    if source.ndim == 2 and not any(key(str(dim)) in KEYS["age"] + KEYS["year"] for dim in source.dims):
        return from_object(source.to_pandas().rename_axis(index=None, columns=None), origin)
    return replace(from_object(source.to_dataframe("value"), origin), sheet=text_of(source.name))


def from_matrices(matrices: Mapping[str, Any], ages: Any, years: Any, origin: str) -> Table:
    """The table of named ages x years arrays."""
    ages = np.ravel(ages)
    years = np.ravel(years)
    columns = [np.repeat(ages, len(years)).tolist(), np.tile(years, len(ages)).tolist()]
    for matrix in matrices.values():
        try:
            values: np.ndarray = np.ma.filled(np.ma.asarray(getattr(matrix, "values", matrix), dtype=float), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"{origin} must be an array of numbers, with NaN where one is missing.") from error
        if values.shape != (len(ages), len(years)):
            raise InputError(
                f"{origin} has shape {values.shape}, but there are {len(ages)} ages and {len(years)} years. "
                "Put ages in rows and years in columns."
            )
        columns.append(values.ravel().tolist())
    return _from_columns(["age", "year", *matrices], columns, origin)


def _scalar(source: Mapping[str, Any], name: str) -> str:
    values = np.ravel(source.get(name, ""))
    return text_of(values[0]) if len(values) else ""


def _stacked(role: str, tables: dict[str, Table], origin: str) -> Table:
    """Tables one below the other, with their names in a first column."""
    names = {table.names for table in tables.values()}
    if len(names) != 1:
        raise InputError(
            f"{origin}: its parts {listing(tables)} differ in their columns. Give them the same years and series."
        )
    labels = np.repeat(np.array(list(tables), dtype=object), [len(table.cells) for table in tables.values()])
    cells = np.column_stack([labels, np.vstack([table.cells for table in tables.values()])])
    notes = tuple(note for table in tables.values() for note in table.notes)
    return Table(origin, (role, *names.pop()), cells, np.arange(len(cells)) + 1, notes=notes)


def _axis(matrix: Any, axis: int, given: Any) -> Any:
    """The labels given, or the matrix's own if there are none or only its own mark an open group."""
    own = np.ravel(matrix.axes[axis] if len(getattr(matrix, "axes", ())) == 2 else ())
    if hasattr(matrix, "dims") and matrix.ndim == 2 and matrix.dims[axis] in matrix.coords:
        own = matrix[matrix.dims[axis]].to_numpy()
    return own if len(own) and (given is None or str(own[-1]).endswith("+")) else given


def _axes(matrix: Any, source: Mapping[str, Any], origin: str) -> list[Any]:
    """The ages and years of a matrix in a list."""
    given = (next((source[name] for name in names if name in source), None) for names in _AXES)
    axes = [_axis(matrix, axis, labels) for axis, labels in enumerate(given)]
    if any(labels is None for labels in axes):
        raise InputError(f"{origin} has matrices without dimnames. Give them some, or add ages and years to the list.")
    return axes


def _from_stmomo(source: Mapping[str, Any], origin: str) -> Table:
    kind = _scalar(source, "type")
    ages, years = _axes(source["Dxt"], source, origin)
    if kind not in ("central", "initial", ""):
        raise InputError(f"{origin} is not a whole StMoMo object: its type must be central or initial.")
    sex = SEX_WORDS.get(key(_scalar(source, "series")), "")
    matrices = {f"{sex} deaths": source["Dxt"], f"{sex} {kind} exposure": source["Ext"]}
    return replace(from_matrices(matrices, ages, years, origin), subject=_scalar(source, "label"))


def _from_demogdata(source: Mapping[str, Any], origin: str) -> Table:
    kind = _scalar(source, "type")
    if kind not in ("mortality", ""):
        raise InputError(f"{origin} holds {kind} data. Give a demogdata object of type mortality.")
    tables = {}
    for series, rates in source["rate"].items():
        matrices = {"rate": rates}
        if isinstance(source.get("pop"), Mapping) and series in source["pop"]:
            matrices["exposure"] = source["pop"][series]
        tables[str(series)] = from_matrices(matrices, _axis(rates, 0, source["age"]), source["year"], origin)
    if len({table.names for table in tables.values()}) != 1:
        raise InputError(f"{origin} is not a whole demogdata object: rate and pop must hold the same series.")
    # Series are usually sexes, but may be regions.
    role = "sex" if all(key(str(series)) in SEX_WORDS for series in source["rate"]) else "population name"
    return replace(_stacked(role, tables, origin), subject=_scalar(source, "label"))
