"""A table of members, and the pensions that it promises at the start of a year."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxmort.data.lives import OLDEST
from jaxmort.data.reading import Readable
from jaxmort.data.register import Register, birthdays, in_years, read_register
from jaxmort.data.tables.vocabulary import key
from jaxmort.valuation.headings import DATED, HEADINGS, PAYMENTS_A_YEAR, STATUSES, UNSTATED

Column = Float[np.ndarray, " member"]
Mask = Bool[np.ndarray, " member"]

SCHEME = "scheme"
"""The population of members who name none, in a group that has one of this name."""
_NEEDS = "an age or a date of birth, and a yearly amount, for each member"
_NUMBERS = (
    *("age", "amount", "deferment", "retirement age", "term", "escalation", "revaluation"),
    *("guarantee", "guarantee left", "spouse pension", "spouse share", "spouse age"),
)


class Pensions(NamedTuple):
    """What is owed at the valuation. Ages are exact, and times are in years.

    Attributes:
        age: The member's. It is NaN for the dead and for those who left.
        amount: What is paid in the first year of payment.
        deferment: The time until that year.
        term: The most years of payment, infinite for life.
        escalation: The rise after each year of payment.
        frequency: The payments in a year.
        guarantee: The years for which a pension, once begun, is still paid whether the member lives or not.
        spouse_amount: The spouse's counterpart of `amount`, due on the member's dates once the member has died.
        spouse_age: NaN where there is no such pension.
    """

    age: Column
    amount: Column
    deferment: Column
    term: Column
    escalation: Column
    frequency: Int[np.ndarray, " member"]
    guarantee: Column
    spouse_amount: Column
    spouse_age: Column

    @property
    def alive(self) -> Mask:
        return ~np.isnan(self.age)

    @property
    def married(self) -> Mask:
        return ~np.isnan(self.spouse_age)

    @property
    def owed(self) -> Mask:
        """Whether anything may still be paid."""
        return self.alive | self.married | (self.guarantee > 0)

    def take(self, rows: np.ndarray) -> "Pensions":
        return Pensions(*(column[rows] for column in self))


@dataclass(frozen=True, eq=False)
class Members:
    """A table that was read and checked, by the roles of its columns. Dates wait for the year of the valuation."""

    register: Register
    numbers: dict[str, Column]
    dates: dict[str, np.ndarray]
    statuses: Shaped[np.ndarray, " member"]
    frequencies: Shaped[np.ndarray, " member"]

    def pensions(self, year: int, frequency: int = 1) -> Pensions:
        """The pensions at the start of a year. Those that state no `frequency` have this one."""
        numbers = self.numbers
        left = self.statuses == "left"
        dead = ~left & ((self.statuses == "dead") | (in_years(self.dates["death"]) < year))
        alive = ~(left | dead)
        age = self._ages("age", "birth", year, alive)
        self.register.refuse(alive & np.isnan(numbers["amount"]), "amount", "the amount must be 0 or more. Correct it.")

        until_retirement = self._until_retirement(age, year, alive)
        deferment = np.where(alive, np.fmax(until_retirement, 0), 0)
        revalued = (1 + np.nan_to_num(numbers["revaluation"])) ** deferment
        spouse_amount = np.where(left, 0, self._spouse_amounts())
        spouse_age = self._ages("spouse age", "spouse birth", year, spouse_amount > 0)

        # A guarantee runs from the start of the pension. Of the dead, only one that is known to have begun goes on.
        years_paid = np.where(alive & (self.statuses == "deferred"), 0, np.fmax(-until_retirement, 0))
        is_guaranteed = alive | self._retired_before_death(until_retirement, age, year)
        guarantee = np.where(is_guaranteed, numbers["guarantee"] - years_paid, 0)
        guarantee = np.where(np.isnan(numbers["guarantee left"]), guarantee, numbers["guarantee left"])
        has_share = (numbers["spouse share"] > 0) & np.isnan(numbers["spouse pension"])
        has_share |= (numbers["spouse pension"] > 0) & (numbers["spouse pension"] <= 1)
        problem = "the spouse's share or the guarantee needs the amount of the dead member's pension. Give it."
        self.register.refuse(dead & np.isnan(numbers["amount"]) & (has_share | (guarantee > 0)), "amount", problem)
        return Pensions(
            age=np.where(alive, age, np.nan),
            amount=np.nan_to_num(numbers["amount"]) * revalued,
            deferment=deferment,
            term=np.nan_to_num(numbers["term"], nan=np.inf, posinf=np.inf),
            escalation=np.nan_to_num(numbers["escalation"]),
            frequency=np.where(self.frequencies == UNSTATED, frequency, self.frequencies).astype(int),
            guarantee=np.where(left, 0, np.fmax(guarantee, 0)),
            spouse_amount=spouse_amount * revalued,
            spouse_age=np.where(spouse_amount > 0, spouse_age, np.nan),
        )

    def role_of(self, age: str, birth: str) -> str:
        """The column that gives an age."""
        return birth if birth in self.register.columns else age

    def _ages(self, age_role: str, birth_role: str, year: int, needed: Mask) -> Column:
        """Exact ages at the start of a year. A date of birth goes before an age, which holds for one day only."""
        births = self.dates[birth_role]
        given = self.numbers[age_role]
        last_birthday = birthdays(births, year - 1)
        next_birthday = birthdays(births, year)
        completed_years = year - 1 - np.floor(in_years(births))
        exact = completed_years + (year - last_birthday) / (next_birthday - last_birthday)
        age = np.where(np.isnan(exact), given, exact)

        role = self.role_of(age_role, birth_role)
        self.register.refuse(needed & np.isnan(age), role, f"the {age_role} is missing. Give it.")
        problem = f"the {age_role} at the start of {year} is not within 0-{OLDEST}. Correct it."
        self.register.refuse(needed & ((age < 0) | (age > OLDEST)), role, problem)
        problem = f"the date of birth gives another age at the start of {year}. Keep one column, or set the year."
        self.register.refuse(needed & (np.abs(age - given) > 1), age_role, problem)
        return age

    def _until_retirement(self, age: Column, year: int, alive: Mask) -> Column:
        """The years until each pension begins: negative if it has begun, and NaN if the table does not say."""
        by_date = in_years(self.dates["retirement date"]) - year
        until = np.where(np.isnan(by_date), self.numbers["retirement age"] - age, by_date)
        # One who retired early is paid already, whatever the normal age.
        until = np.where(self.statuses == "pensioner", np.minimum(until, 0), until)

        deferment = self.numbers["deferment"]
        problem = "the retirement age or date, or the status, gives another deferment. Keep one of them."
        expected = np.where(self.statuses == "pensioner", 0, np.maximum(until, 0))
        self.register.refuse(alive & (np.abs(expected - deferment) > 1), "deferment", problem)
        # A stated deferment goes first. But one of 0 keeps the date of an earlier start, from which a guarantee runs.
        has_begun = until < 0
        until = np.where((deferment > 0) | ((deferment == 0) & ~has_begun), deferment, until)

        # Beside pensioners, the active are at work. On their own they may be policies in force.
        working = (self.statuses == "active") & np.any(self.statuses == "pensioner")
        problem = "the pension has not begun, and the table does not say when it will. Give a retirement age."
        self.register.refuse(alive & (working | (self.statuses == "deferred")) & np.isnan(until), "status", problem)
        return until

    def _retired_before_death(self, until_retirement: Column, age: Column, year: int) -> Mask:
        """A retirement date decides that, and otherwise the age, unless the table calls the member a pensioner."""
        retirement = self.dates["retirement date"]
        age_at_death = age - (year - in_years(self.dates["death"]))
        too_young = (age_at_death < self.numbers["retirement age"]) & (self.statuses != "pensioner")
        died_first = np.where(np.isnat(retirement), too_young, self.dates["death"] < retirement)
        return (until_retirement <= 0) & ~died_first

    def _spouse_amounts(self) -> Column:
        """A spouse's pension of at most 1, such as 50%, is a share of the member's. A share above 1 is a percentage."""
        amount = self.numbers["amount"]
        pension = self.numbers["spouse pension"]
        share = self.numbers["spouse share"]
        by_share = amount * np.where(share > 1, share / 100, share)
        by_pension = np.where(pension > 1, pension, pension * amount)
        problem = "the spouse's share gives another pension. Keep one of the two."
        self.register.refuse(np.abs(by_pension - by_share) > 0.01 * amount, "spouse pension", problem)
        return np.nan_to_num(np.where(np.isnan(pension), by_share, by_pension))


def read_members(source: "Readable | Members") -> Members:
    """The members in a file or a DataFrame. A warning names every column that is not used."""
    if isinstance(source, Members):
        return source
    register = read_register(source, "members", HEADINGS, DATED, _NEEDS)
    if "amount" not in register.columns or not {"age", "birth"} & register.columns.keys():
        raise register.table.refusal(f"{register.table.origin} needs {_NEEDS}. Head them age or birth, and amount.")
    if "term" in register.columns:
        table = register.table.relabelled(register.columns["term"], lambda text: "" if key(text) == "life" else text)
        register = Register(table, register.columns, register.dated)
    members = Members(
        register,
        numbers={role: register.numbers(role) for role in _NUMBERS},
        dates={role: register.dates(role) for role in DATED},
        statuses=register.words("status", STATUSES, "Write pensioner, deferred, active, dead or transferred."),
        frequencies=register.words("frequency", PAYMENTS_A_YEAR, "Write annual, half-yearly, quarterly or monthly."),
    )
    _check(register, members.numbers)
    return members


def _check(register: Register, numbers: dict[str, Column]) -> None:
    for role in ("amount", "spouse pension"):
        register.refuse(numbers[role] < 0, role, "the amount must be 0 or more. Correct it.")
    for role in ("escalation", "revaluation"):
        register.refuse(np.abs(numbers[role]) > 0.25, role, "that is not within 25% a year. Write 0.03 or 3%.")
    register.refuse(numbers["term"] <= 0, "term", "a term must be above 0 years. Leave it empty for life.")
    ranges = {
        "deferment": (OLDEST, "the years until the pension begins"),
        "retirement age": (OLDEST, "the age at which the pension begins"),
        "guarantee": (50, "the guarantee in years"),
        "guarantee left": (50, "the guarantee in years"),
        "spouse share": (100, "a percentage of the member's pension"),
    }
    for role, (most, what) in ranges.items():
        register.refuse((numbers[role] < 0) | (numbers[role] > most), role, f"give {what}, from 0 to {most}.")
