"""What each column of a table holds, judged by its heading and borne out by its cells.

The steps are in `key_columns`, `wide` and `value_columns`.
"""

from dataclasses import dataclass

from jaxmort.data.tables.columns import columns_of
from jaxmort.data.tables.key_columns import check_ages_beside, find_keys
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.value_columns import (
    Values,
    corrected_by,
    identities_among,
    named_values,
    picked_values,
    without_redundant,
)
from jaxmort.data.tables.vocabulary import (
    KEYS,
)
from jaxmort.data.tables.wide import find_across, note_on_unread
from jaxmort.errors import InputError


@dataclass(frozen=True)
class TableLayout:
    """The columns that place a value (by role), and those that hold values.

    `across` is "year" or "age" in a wide table. `decimal` is the mark, if a life table's identities show it.
    `is_wonder` marks an export of CDC WONDER.
    """

    keys: dict[str, int]
    values: tuple[Values, ...]
    across: str | None = None
    decimal: str | None = None
    is_wonder: bool = False
    notes: tuple[str, ...] = ()


def find_layout(table: Table, options: Options) -> TableLayout:
    """Recognise a long table, or a wide one with years or ages across the top."""
    with table.shown():
        return _layout(table, options)


def _layout(table: Table, options: Options) -> TableLayout:
    """`free` columns are those not yet taken as keys or named by the user.

    `identities` are relations of a life table that the numbers satisfy. They overrule a misleading heading.
    """
    chosen = _chosen(table, options)
    is_wonder = {"year", "yearcode"} <= set(table.keys) and bool({"notes", "cruderate"} & set(table.keys))
    summed = {table.find(name) for name in options.sum_over}
    keys = find_keys(table, chosen, summed, is_wonder)
    free = [column for column in range(len(table.names)) if column not in {*chosen.values(), *keys.values()}]
    across, keys = find_across(table, keys, free)
    free = [column for column in free if column not in keys.values()]
    check_ages_beside(table, keys, free)

    named = named_values(table, free, across)
    identities = identities_among(table, keys, free, named)
    corrected = corrected_by(table, named, identities)
    picked = [picked_values(table.names[column], column, role) for role, column in chosen.items() if role not in KEYS]
    values = without_redundant(table, keys, corrected, picked, across)
    if not values:
        raise InputError(
            f"{table.origin} has no column of deaths, exposures or rates among {columns_of(table)}. Give their names "
            "or numbers, as in --column deaths=NAME --column exposure=NAME, or --column qx=NAME for a life table."
        )
    is_life_table = any(value.measure == "lx" for value in values)
    after_keys = [column for column in free if column > max(keys.values(), default=0)]
    notes = note_on_unread(table, after_keys, values, across)
    return TableLayout(keys, values, across, identities.decimal, is_wonder, () if is_life_table else notes)


def _chosen(table: Table, options: Options) -> dict[str, int]:
    """The column for each role that the user or the publisher's reader names."""
    chosen = {}
    for role, name in {**table.roles, **options.columns}.items():
        # The number of a column of labels is its position, even in a table whose headings are ages.
        position = table.numbered(name) if role in KEYS else None
        column = table.find(name) if position is None else position
        if column is not None:
            chosen[role] = column
    return chosen
