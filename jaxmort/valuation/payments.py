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
"""The steps of age in a year. With both ends, they give the four nodes of a cubic."""
_YEARS_AT_ONCE = 50
"""The years whose payments are worked out together. A pension for life has 500, but few after the first 50 count."""


class PaymentSeries(NamedTuple):
    """For each member, `number` payments from the month `first` on, which may be fractional.

    They begin at `amount` a year, and rise by `escalation` after each year.
    """

    amount: Column
    first: Column
    number: Int[np.ndarray, " member"]
    escalation: Column

    def take(self, rows: np.ndarray) -> "PaymentSeries":
        return PaymentSeries(*(column[rows] for column in self))


def nodes_around(ages: Column) -> tuple[Int[np.ndarray, "4 member"], Float[np.ndarray, "4 member"]]:
    """The four ages, in thirds of a year, among which a life's payments are shared, and their Lagrange weights."""
    years, fraction = np.divmod(ages, 1)
    nodes = np.arange(THIRDS + 1)
    other_nodes = np.array([np.delete(nodes, node) for node in nodes])
    # The weight of node j at x is the product over the other nodes k of (x - k) / (j - k).
    x = THIRDS * fraction
    weights = np.prod((x - other_nodes[..., None]) / (nodes[:, None] - other_nodes)[..., None], axis=1)
    return THIRDS * years.astype(int) + nodes[:, None], weights


class _Contracts(NamedTuple):
    """The distinct patterns of payment over the years, and who is paid by each.

    Attributes:
        first_payments: By (state, month of the year) and contract, the sum of the first payments.
        log_growth: `log(1 + escalation)`.
        first_year: The calendar year of the first payment, counted from the valuation.
        n_years: The whole years of payment.
    """

    first_payments: sparse.csr_array
    log_growth: Float[np.ndarray, "contract 1"]
    first_year: Int[np.ndarray, "contract 1"]
    n_years: Int[np.ndarray, "contract 1"]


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
        series: PaymentSeries,
        frequency: int,
        states: Int[np.ndarray, "share member"],
        weights: Float[np.ndarray, "share member"],
    ) -> None:
        self.series = series
        self.frequency = frequency
        # Each member's series is cut into pieces: one for each state, in the month before its start and the one after.
        month, fraction = np.divmod(series.first, 1)
        first_payments = weights[:, None] * np.stack([1 - fraction, fraction]) * series.amount / frequency
        share, is_after, member = np.nonzero(first_payments)
        self.states, state = np.unique(states[share, member], return_inverse=True)

        # For each piece: whose it is, its place among the states, and the month and the size of its first payment.
        self._member = member
        self._state = state
        self._month = month.astype(int)[member] + is_after
        self._first_payment = first_payments[share, is_after, member]
        self._owed_by_block: dict[int, np.ndarray] = {}

    @property
    def years(self) -> int:
        """The calendar years within which all payments fall."""
        last = self._month + (self.series.number[self._member] - 1) * (MONTHS // self.frequency)
        return min(int(last.max(initial=-1)) // MONTHS + 1, MAX_HORIZON)

    @cached_property
    def yearly(self) -> Float[np.ndarray, " state"]:
        """A bound on a year's payments, before they rise."""
        return np.bincount(self._state, np.abs(self._first_payment) * self.frequency)

    def owed(self, year: int) -> Float[np.ndarray, "month state"]:
        """The payments at the start of each month of a year."""
        block, place = divmod(year, _YEARS_AT_ONCE)
        if block not in self._owed_by_block:
            self._owed_by_block[block] = self._owed_from(block * _YEARS_AT_ONCE).reshape(_YEARS_AT_ONCE, MONTHS, -1)
        return self._owed_by_block[block][place]

    @cached_property
    def _contracts(self) -> _Contracts:
        """Members differ in amount and age, but share few combinations of escalation, first year and term."""
        escalations, escalation_code = np.unique(self.series.escalation, return_inverse=True)
        codes = (
            escalation_code[self._member],
            self._month // MONTHS,
            self.series.number[self._member] // self.frequency,
        )
        code_ranges = len(escalations), MAX_HORIZON + 1, MAX_HORIZON + 1
        distinct, contract = np.unique(np.ravel_multi_index(codes, code_ranges), return_inverse=True)
        row = self._state * MONTHS + self._month % MONTHS
        shape = len(self.states) * MONTHS, len(distinct)
        first_payments = sparse.csr_array((self._first_payment, (row, contract)), shape)
        escalation_code, first_year, n_years = np.unravel_index(distinct, code_ranges)
        log_growth = np.log1p(escalations[escalation_code])
        return _Contracts(first_payments, log_growth[:, None], first_year[:, None], n_years[:, None])

    def _owed_from(self, first_year: int) -> Float[np.ndarray, "month state"]:
        """The payments of a block of years."""
        contracts = self._contracts
        months_apart = MONTHS // self.frequency

        # The first payment of each year of each pension. That year can begin in the calendar year before the block's
        # first.
        years_paid = first_year + np.arange(-1, _YEARS_AT_ONCE) - contracts.first_year
        in_payment = (years_paid >= 0) & (years_paid < contracts.n_years)
        opening = contracts.first_payments @ np.where(in_payment, np.exp(contracts.log_growth * years_paid), 0)
        opening = opening.reshape(len(self.states), MONTHS, -1).T.reshape(-1, len(self.states))

        # The other payments of that year are the same.
        owed = np.zeros_like(opening[MONTHS:])
        for delay in range(0, MONTHS, months_apart):
            owed += opening[MONTHS - delay : len(opening) - delay]

        # The last year of a term that is not whole.
        full_years, n_extra = np.divmod(self.series.number[self._member], self.frequency)
        for extra in range(n_extra.max()):
            month = self._month + MONTHS * (full_years - first_year) + extra * months_apart
            pieces = np.flatnonzero((n_extra > extra) & (month >= 0) & (month < len(owed)))
            growth = (1 + self.series.escalation[self._member[pieces]]) ** full_years[pieces]
            np.add.at(owed, (month[pieces], self._state[pieces]), self._first_payment[pieces] * growth)
        return owed
