"""The payments that some pensions are expected to make, and those that they make when each death is drawn.

With x(t) and y(t) the chances that the member and the spouse are alive at the time t of a payment, and s the time at
which the pension begins, the payment is expected to be

    amount * (x(s) if it is guaranteed, else x(t))  +  spouse's amount * (y(t) - x(t) y(t)).

The two lives are independent, given the path of death rates.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float, Int

from jaxmort.data.limits import MAX_HORIZON
from jaxmort.valuation.cohorts import Cohorts
from jaxmort.valuation.members import Column, Pensions
from jaxmort.valuation.payments import MONTHS, THIRDS, Payments, PaymentSeries, nodes_around

Flows = Float[np.ndarray, "time draw"]
Monthly = Float[np.ndarray, " month"]

NEGLIGIBLE = 1e-12
"""An age is followed until a year's payments to it are worth less than this share of those so far."""
_MEMBERS_AT_ONCE = 500
"""The members whose deaths are drawn together, which bounds the memory. The random numbers depend on it."""
_NODES = 1000
"""More than any age in thirds of a year. A state that holds a node and another number is `other * _NODES + node`."""
_ROUNDING = 1e-6
"""A number of payments that is within this of a whole one is taken as that."""


class PaymentSchedule:
    """Pensions of one frequency, whose members share one forecast and whose spouses share one."""

    def __init__(self, pensions: Pensions, immediate: bool) -> None:
        self.pensions = pensions
        self.frequency = int(pensions.frequency[0])
        wait = 1 / self.frequency if immediate else 0
        first = np.round(MONTHS * (pensions.deferment + wait), 6)
        number = np.ceil(np.minimum(pensions.term, MAX_HORIZON) * self.frequency - _ROUNDING).astype(int)
        periods = pensions.guarantee * self.frequency
        within_guarantee = np.floor(periods + _ROUNDING) if immediate else np.ceil(periods - _ROUNDING)
        self.series = PaymentSeries(pensions.amount, first, number, pensions.escalation)
        self.guaranteed = self.series._replace(number=np.minimum(within_guarantee.astype(int), number))
        self.widowed = self.series._replace(amount=pensions.spouse_amount)

        self._to_members = self._while_members_live()
        self._to_spouses = self._while_spouses_live()
        self._to_couples = self._while_both_live()
        self._certain = self._once_begun()

    @property
    def years(self) -> int:
        """The years of death rates that the payments depend on."""
        return int(np.ceil(np.max(self.series.first / MONTHS + (self.series.number - 1) / self.frequency)))

    def _while_members_live(self) -> Payments:
        """The whole series, less its guaranteed part."""
        alive = self.pensions.alive
        has_guarantee = alive & (self.guaranteed.number > 0)
        in_full = self.series.take(alive)
        taken_off = self.guaranteed._replace(amount=-self.series.amount).take(has_guarantee)
        series = PaymentSeries(*(np.concatenate(columns) for columns in zip(in_full, taken_off, strict=True)))
        ages = np.append(self.pensions.age[alive], self.pensions.age[has_guarantee])
        return Payments(series, self.frequency, *nodes_around(ages))

    def _while_spouses_live(self) -> Payments:
        rows = self.pensions.married
        return Payments(self.widowed.take(rows), self.frequency, *nodes_around(self.pensions.spouse_age[rows]))

    def _while_both_live(self) -> Payments:
        rows = self.pensions.married & self.pensions.alive
        nodes, weights = nodes_around(self.pensions.age[rows])
        spouse_nodes, spouse_weights = nodes_around(self.pensions.spouse_age[rows])
        states = np.concatenate(spouse_nodes[:, None] * _NODES + nodes)
        shares = np.concatenate(spouse_weights[:, None] * weights)
        return Payments(self.widowed.take(rows), self.frequency, states, shares)

    def _once_begun(self) -> Payments:
        """The guaranteed payments, by the month in which the pension begins and the age. State 0 has begun."""
        rows = self.guaranteed.number > 0
        deferment = self.pensions.deferment[rows]
        nodes, weights = nodes_around(np.where(deferment > 0, self.pensions.age[rows], 0))
        month, fraction = np.divmod(np.round(MONTHS * deferment, 6), 1)
        states = np.concatenate([(month.astype(int) + after) * _NODES + nodes for after in (0, 1)])
        shares = np.concatenate([(1 - fraction) * weights, fraction * weights])
        return Payments(self.guaranteed.take(rows), self.frequency, states, shares)

    def expected(self, members: Cohorts, spouses: Cohorts, discount: Monthly) -> Flows:
        """The expected payments, month by month until they no longer count."""
        return _summed(
            [
                _on_one_life(self._to_members, members, discount),
                _on_reaching_the_start(self._certain, members),
                _on_one_life(self._to_spouses, spouses, discount),
                -_on_two_lives(self._to_couples, members, spouses, discount),
            ]
        )

    def realised(
        self, members: Cohorts, spouses: Cohorts, discount: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
    ) -> Float[np.ndarray, " draw"]:
        """The present value of what is paid when each death is drawn too."""
        total = np.zeros(members.draws)
        n_lots = math.ceil(len(self.pensions.age) / _MEMBERS_AT_ONCE)
        for rows in np.array_split(np.argsort(self.pensions.age), n_lots):
            pensions = self.pensions.take(rows)
            death = members.deaths(pensions.age, rng)
            spouse_death = spouses.deaths(pensions.spouse_age, rng)

            # The number of dates of payment: before the member dies, on which the member is paid, and before both are
            # dead.
            n_lived = self._payments_before(death, rows)
            n_paid = np.where(death >= pensions.deferment, np.maximum(n_lived, self.guaranteed.number[rows]), 0)
            n_either = np.maximum(self._payments_before(spouse_death, rows), n_lived)

            # Row n is each member's annuity certain of n payments.
            payment = np.arange(max(n_paid.max(), n_either.max()))[:, None]
            growth = (1 + pensions.escalation) ** (payment // self.frequency)
            times = self.series.first[rows] / MONTHS + payment / self.frequency
            present_values = growth * discount(times) / self.frequency
            certain = np.pad(present_values.cumsum(axis=0), ((1, 0), (0, 0)))

            total += np.take_along_axis(certain, n_paid, axis=0) @ pensions.amount
            widowed = np.take_along_axis(certain, n_either, axis=0) - np.take_along_axis(certain, n_lived, axis=0)
            total += widowed @ pensions.spouse_amount
        return total

    def _payments_before(
        self, death: Float[np.ndarray, "draw member"], rows: Int[np.ndarray, " member"]
    ) -> Int[np.ndarray, "draw member"]:
        periods = (death - self.series.first[rows] / MONTHS) * self.frequency
        return np.clip(np.ceil(periods), 0, self.series.number[rows]).astype(int)


def _summed(flows: Iterable[Flows]) -> Flows:
    """The sum of flows that end at different times."""
    total, *shorter = sorted(flows, key=len, reverse=True)
    total = total.copy()
    for each in shorter:
        total[: len(each)] += each
    return total


def _on_one_life(payments: Payments, cohorts: Cohorts, discount: Monthly) -> Flows:
    """Payments whose states are the nodes of a life."""
    alive = np.ones((len(payments.states), cohorts.draws))
    value_so_far = np.zeros(cohorts.draws)
    flows = [np.zeros((0, cohorts.draws))]
    for year in range(payments.years):
        n_followed = len(alive)
        force = cohorts.force(payments.states[:n_followed] / THIRDS, year)
        owed = payments.owed(year)[:, :n_followed]

        # The young, who are paid nothing yet, take the year in one step.
        n_waiting = int(owed.any(axis=0).argmax())
        alive[:n_waiting] *= np.exp(-force[:n_waiting])

        # The others take the longest steps that meet every month with a payment. `in_payment` is a view of `alive`.
        months_apart = int(np.gcd.reduce([MONTHS, *np.flatnonzero(owed.any(axis=1))]))
        in_payment = alive[n_waiting:]
        survival = np.exp(force[n_waiting:] * (-months_apart / MONTHS))
        paid = np.zeros((MONTHS, cohorts.draws))
        for month in range(0, MONTHS, months_apart):
            paid[month] = owed[month, n_waiting:] @ in_payment
            in_payment *= survival
        flows.append(paid)
        value_so_far += discount[MONTHS * year : MONTHS * (year + 1)] @ paid

        # Every other year, stop following the oldest nodes whose payments have become negligible.
        if year % 2:
            most_paid = (
                payments.yearly[:n_followed] * _growth(payments.series.escalation, year) * discount[MONTHS * year]
            )
            still_counts = most_paid * alive.max(axis=1) > NEGLIGIBLE * value_so_far.min()
            alive = alive[: len(np.trim_zeros(still_counts, "b"))]
            if not len(alive):
                break
    return np.concatenate(flows)


def _on_two_lives(payments: Payments, members: Cohorts, spouses: Cohorts, discount: Monthly) -> Flows:
    """Payments whose states are pairs of nodes. With those of a month in a matrix M, they come to x' M y."""
    nodes, row = np.unique(payments.states % _NODES, return_inverse=True)
    spouse_nodes, column = np.unique(payments.states // _NODES, return_inverse=True)
    x = np.ones((len(nodes), members.draws))
    y = np.ones((len(spouse_nodes), members.draws))
    matrix = np.zeros((len(x), len(y)))
    flows = [np.zeros((0, members.draws))]
    for year in range(payments.years):
        x_survival = np.exp(-members.force(nodes / THIRDS, year) / MONTHS)
        y_survival = np.exp(-spouses.force(spouse_nodes / THIRDS, year) / MONTHS)
        paid = np.zeros((MONTHS, members.draws))
        for month, owed in enumerate(payments.owed(year)):
            if owed.any():
                matrix[row, column] = owed
                paid[month] = np.sum(x * (matrix @ y), axis=0)
            x *= x_survival
            y *= y_survival
        flows.append(paid)
        if x.max() * y.max() * _growth(payments.series.escalation, year) * discount[MONTHS * year] < NEGLIGIBLE:
            break
    return np.concatenate(flows)


def _on_reaching_the_start(payments: Payments, cohorts: Cohorts) -> Flows:
    """Payments whose states are a month and the node of a life that must reach it."""
    months, nodes = np.divmod(payments.states, _NODES)
    reached = np.ones((len(months), cohorts.draws))
    later = months > 0
    reached[later] = np.exp(-cohorts.hazard(nodes[later] / THIRDS, months[later] / MONTHS))
    flows = (payments.owed(year) @ reached for year in range(payments.years))
    return np.concatenate([np.zeros((0, cohorts.draws)), *flows])


def _growth(escalation: Column, year: int) -> float:
    """The most by which any payment has risen."""
    return (1 + escalation.max(initial=0)) ** year
