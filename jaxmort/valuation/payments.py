"""Any number of pensions as payments on one grid of ages and months, so that no path has to visit every member.

Between whole ages the cumulative hazard is linear in age. That is exact at each year's end, when the force is constant
in each cell of age and year. Survival is then so smooth in age that a cubic through the thirds of a year gives it, and
a member's payments are shared among those four ages by Lagrange's weights. A payment between two months is shared
between them.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxmort.data.limits import MAX_HORIZON
from jaxmort.valuation.members import Column

MONTHS = 12
THIRDS = 3
_YEARS_AT_ONCE = 50


class Series(NamedTuple):
    """Payments that begin at `amount` a year. There are `number` of them, from the month `first` on."""

    amount: Column
    first: Column
    number: Int[np.ndarray, " member"]
    escalation: Column

    def take(self, rows: np.ndarray) -> "Series":
        return Series(*(column[rows] for column in self))


def nodes_around(ages: Column) -> tuple[Int[np.ndarray, "4 member"], Float[np.ndarray, "4 member"]]:
    """The four ages, in thirds of a year, among which a life's payments are shared, and their Lagrange weights."""
    whole, part = np.divmod(ages, 1)
    thirds = np.arange(THIRDS + 1)
    others = np.array([np.delete(thirds, third) for third in thirds])
    weights = np.prod((THIRDS * part - others[..., None]) / (thirds[:, None] - others)[..., None], axis=1)
    return THIRDS * whole.astype(int) + thirds[:, None], weights


class Payments:
    """The sum of some series by month and by state. A state is whatever decides the chance that a payment is made.

    Args:
        series: The payments of each member.
        frequency: The payments in a year.
        states: Whole numbers that stand for the states among which each member's payments are shared.
        weights: The share of each.
    """

    def __init__(
        self,
        series: Series,
        frequency: int,
        states: Int[np.ndarray, "share member"],
        weights: Float[np.ndarray, "share member"],
    ) -> None:
        self.series = series
        self.frequency = frequency
        month, late = np.divmod(series.first, 1)
        levels = weights[:, None] * np.stack([1 - late, late]) * series.amount / frequency
        share, after, self._member = np.nonzero(levels)
        self._level = levels[share, after, self._member]
        self._month = month.astype(int)[self._member] + after
        self.states, self._state = np.unique(states[share, self._member], return_inverse=True)
        self._blocks: dict[int, np.ndarray] = {}

    @property
    def years(self) -> int:
        """The calendar years within which all payments fall."""
        last = self._month + (self.series.number[self._member] - 1) * (MONTHS // self.frequency)
        return min(int(last.max(initial=-1)) // MONTHS + 1, MAX_HORIZON)

    @cached_property
    def yearly(self) -> Float[np.ndarray, " state"]:
        """A bound on a year's payments, before they rise."""
        return np.bincount(self._state, np.abs(self._level) * self.frequency)

    def owed(self, year: int) -> Float[np.ndarray, "month state"]:
        """The payments at the start of each month of a year."""
        block, place = divmod(year, _YEARS_AT_ONCE)
        if block not in self._blocks:
            self._blocks[block] = self._owed_from(block * _YEARS_AT_ONCE).reshape(_YEARS_AT_ONCE, MONTHS, -1)
        return self._blocks[block][place]

    @cached_property
    def _contracts(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """The level of payments by (state, month of the year) and contract; and each contract's growth and years."""
        growths, growth = np.unique(self.series.escalation, return_inverse=True)
        shape = len(growths), MAX_HORIZON + 1, MAX_HORIZON + 1
        codes = growth[self._member], self._month // MONTHS, self.series.number[self._member] // self.frequency
        distinct, contract = np.unique(np.ravel_multi_index(codes, shape), return_inverse=True)
        places = self._state * MONTHS + self._month % MONTHS, contract
        levels = sparse.csr_array((self._level, places), (len(self.states) * MONTHS, len(distinct)))
        growth, begins, lasts = np.unravel_index(distinct, shape)
        return levels, np.log1p(growths[growth])[:, None], begins[:, None], lasts[:, None]

    def _owed_from(self, first_year: int) -> Float[np.ndarray, "month state"]:
        """The payments of a block of years."""
        levels, growth, begins, lasts = self._contracts
        stride = MONTHS // self.frequency
        # A pension's year can begin in the calendar year before, so the block starts a year early.
        since = first_year + np.arange(-1, _YEARS_AT_ONCE) - begins
        opening = levels @ np.where((since >= 0) & (since < lasts), np.exp(growth * since), 0)
        opening = opening.reshape(len(self.states), MONTHS, -1).T.reshape(-1, len(self.states))
        owed = np.zeros_like(opening[MONTHS:])
        for delay in range(0, MONTHS, stride):
            owed += opening[MONTHS - delay : len(opening) - delay]

        full, rest = np.divmod(self.series.number[self._member], self.frequency)
        for payment in range(rest.max()):  # The last year of a term that is not whole.
            month = self._month + MONTHS * (full - first_year) + payment * stride
            own = np.flatnonzero((rest > payment) & (month >= 0) & (month < len(owed)))
            level = self._level[own] * (1 + self.series.escalation[self._member[own]]) ** full[own]
            np.add.at(owed, (month[own], self._state[own]), level)
        return owed
