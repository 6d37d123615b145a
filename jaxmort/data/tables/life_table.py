"""The rates of a published life table: those that give back its probabilities and its life expectancy."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxmort.data.probabilities import rates_of
from jaxmort.data.tables.grid import LAST_CLOSED, Grid
from jaxmort.data.tables.sizes import advice_on_base
from jaxmort.errors import InputError

Cells = Float[np.ndarray, "age year"]

_EARLY_ENDS = range(60, 101)
"""A table that ends at these ages leaves so many alive that their life expectancy matters."""
_SHORTEST_LIFE = 0.5
"""Less than this beyond its end means that a table takes everybody to have died."""


def life_table_rates(given: Grid, beside: dict[str, Grid], sex: str | None, notes: list[str]) -> Grid:
    """Rates from a grid of mx, qx or lx, and from the columns `beside` it that have the same ages and years."""
    columns = {
        measure: grid.values
        for measure, grid in (beside | {given.measure: given}).items()
        if np.array_equal(grid.edges, given.edges) and np.array_equal(grid.years, given.years)
    }
    qx = _probabilities(columns, given, notes)
    if qx is None:
        return given
    rates = _central_rates(columns, qx, given, notes)
    remaining = columns.get("ex", np.full(qx.shape, np.nan))

    # The open group is the first in which everybody dies, or the last if only its life expectancy is given.
    is_last = np.all((qx >= 1) | np.isnan(qx), axis=1) & np.any(qx >= 1, axis=1)
    is_last[-1] |= np.isnan(qx[-1]).all() and ("lx" in columns or np.isfinite(remaining[-1]).any())
    edges = given.edges
    if is_last.any():
        edges = np.append(edges[: is_last.argmax() + 1], np.inf)
        if not np.array_equal(edges, given.edges):
            notes[:] = [note for note in notes if not note.startswith(LAST_CLOSED)]
            notes.append(f"Everybody dies in the group from age {edges[-2]:.0f}, so it is the open one.")
    rows = slice(len(edges) - 1)
    remaining = remaining[rows]
    implied = rates_of(qx[rows], edges, sex)
    if rates is None:
        notes.append("Probabilities of death (qx) became the rates that give them back in a life table.")
    rates = implied if rates is None else np.where(np.isnan(rates[rows]), implied, rates[rows])

    if np.isinf(edges[-1]):
        rates[-1] = np.where(np.isnan(rates[-1]) & (remaining[-1] > 0), 1 / remaining[-1], rates[-1])
    else:
        # e(x) = L(x) / l(x) + p(x) e(x+n), and L / l = q / m.
        last = qx[-1]
        beyond = (remaining[-1] - last / rates[-1]) / (1 - last)
        if np.isfinite(beyond).any() and (edges[-1] in _EARLY_ENDS or np.nanmax(beyond) < _SHORTEST_LIFE):
            notes.append(f"The table's last life expectancy gives the rate of an open group, {edges[-1]:.0f}+.")
            rates = np.vstack([rates, 1 / np.maximum(beyond, _SHORTEST_LIFE)])
            edges = np.append(edges, np.inf)
    sources = None if given.sources is None else given.sources[np.minimum(np.arange(len(rates)), len(qx) - 1)]
    return replace(given, measure="rate", edges=edges, values=rates, sources=sources)


def _of_survivors(alive: Cells) -> Cells:
    """q = 1 - l(x+n) / l(x). Nothing is known of the last age."""
    return np.vstack([1 - alive[1:] / alive[:-1], np.full_like(alive[:1], np.nan)])


def _probabilities(columns: dict[str, Cells], given: Grid, notes: list[str]) -> Cells | None:
    """qx for one person. Its survivors, or a last one of 1,000, show if it is written per so many."""
    implied = _of_survivors(columns["lx"]) if "lx" in columns else None
    if "qx" not in columns:
        if given.measure == "lx" and implied is not None and np.any(implied < 0):
            raise InputError(f"The survivors (lx) of {given.origin} rise with age. Check the column, or give --column.")
        return implied
    qx = columns["qx"]
    highest = np.nanmax(qx, initial=0)
    if implied is not None:
        qx = _rescaled(qx, _base(qx, implied), "probabilities", notes)
        qx = np.where(np.isnan(qx), implied, qx)
    elif highest in (100, 1000, 10_000, 100_000) and highest in qx[-1]:
        qx = _rescaled(qx, highest, "probabilities", notes)
    if given.measure == "qx" and np.any(qx > 1):
        advice = advice_on_base(qx / np.minimum(np.diff(given.edges), 10)[:, None], given.edges[:-1])
        raise InputError(f"Some probabilities of death (qx) in {given.origin} are above 1, and {advice}")
    return qx


def _central_rates(columns: dict[str, Cells], qx: Cells, given: Grid, notes: list[str]) -> Cells | None:
    """The table's own mx for one person. Many languages call qx the death rate, so it must be nearer m than q."""
    if "rate" not in columns:
        return None
    expected = rates_of(qx, given.edges, None)
    rates = columns["rate"]
    if "lx" not in columns:
        return rates
    as_qx = rates / _base(rates, qx)
    as_rates = rates / _base(rates, expected)
    is_usable = np.isfinite(rates) & (expected > 0.01) & (columns["lx"] > 0.01 * np.nanmax(columns["lx"]))
    if "qx" not in columns and np.sum(np.abs(as_qx - qx)[is_usable]) < np.sum(np.abs(as_rates - expected)[is_usable]):
        qx[:] = _rescaled(rates, _base(rates, qx), "probabilities", notes)
        return None
    return _rescaled(rates, _base(rates, expected), "rates", notes)


def _base(values: Cells, expected: Cells) -> float:
    """The power of ten by which values differ from those expected."""
    ratios = (values / expected)[(values > 0) & (expected > 0)]
    return float(10 ** np.round(np.log10(np.median(ratios)))) if len(ratios) else 1.0


def _rescaled(values: Cells, base: float, what: str, notes: list[str]) -> Cells:
    if base != 1:
        notes.append(f"By the rest of the life table its {what} are per {base:,g}, and were divided by that number.")
    return values / base
