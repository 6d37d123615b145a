"""A table of members, and the population whose mortality each of them has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmort.data.lives import OLDEST
from jaxmort.data.ranges import listing
from jaxmort.data.register import PERSONAL, Register, birthdays, in_years, read_register
from jaxmort.data.tables.vocabulary import key

Column = Float[np.ndarray, " member"]

SCHEME = "scheme"
"""The population of members who name none, in a group that has one of this name."""
_HEADINGS = PERSONAL | {
    "age": "age exactage currentage attainedage agevaluation alter edad leeftijd",
    "amount": "amount pension annuity benefit payment pensionamount annuityamount benefitamount montant rente betrag",
    "population": "population group region country",
    "deferment": "deferment deferred deferral defer defermentperiod deferredperiod deferralperiod",
    "term": "term paymentterm",
    "escalation": "escalation escalationrate indexation increase increases pensionincrease increaserate",
}
_NEEDS = "an age or a date of birth, and a yearly amount, for each member"


class Pensions(NamedTuple):
    """Exact ages at the valuation, and what is paid. A `term` for life is infinite."""

    age: Column
    amount: Column
    deferment: Column
    term: Column
    escalation: Column


@dataclass(frozen=True, eq=False)
class Members:
    """A table that was read and checked. Ages from dates of birth wait for the year of the valuation."""

    register: Register
    given: Pensions
    births: np.ndarray

    def pensions(self, year: int) -> Pensions:
        """The pensions at the start of a year. A date of birth goes before an age, which holds for one day only."""
        age = self.given.age
        if "birth" in self.register.columns:
            last, coming = birthdays(self.births, year - 1), birthdays(self.births, year)
            exact = year - 1 - np.floor(in_years(self.births)) + (year - last) / (coming - last)
            age = np.where(np.isnan(exact), age, exact)
        problem = f"the age at the start of {year} is not within 0-{OLDEST}. Correct it."
        self.register.refuse((age < 0) | (age > OLDEST), self.age_role, problem)
        problem = f"the date of birth gives another age at the start of {year}. Keep one column, or set the year."
        self.register.refuse(np.abs(age - self.given.age) > 1, "age", problem)
        return self.given._replace(age=age)

    @property
    def age_role(self) -> str:
        return "birth" if "birth" in self.register.columns else "age"

    def belonging(self, populations: Mapping[str, tuple[str, str | None]]) -> dict[str, Bool[np.ndarray, " member"]]:
        """Who belongs to each of some populations, which are given by label as a name and a sex."""
        pairs = list(zip(self.register.texts("population"), self.register.sexes, strict=True))
        # One forecast serves a table of one population, whatever the two are called.
        by_name = len(populations) > 1 or len({name for name, _ in pairs}) > 1
        usual = SCHEME if any(SCHEME in _names(label, *own) for label, own in populations.items()) else ""

        def home(name: str, sex: str) -> str | None:
            name = name or usual
            found = [label for label, (_, own) in populations.items() if not sex or own in (sex, "total", None)]
            if name and by_name:
                exact = [label for label in found if name == label]
                found = exact or [label for label in found if key(name) in _names(label, *populations[label])]
            if len(found) > 1 and sex:
                found = [label for label in found if (populations[label][1] or key(label)) == sex]
            return found[0] if len(found) == 1 else None

        homes = {pair: home(*pair) for pair in set(pairs)}
        labels = np.array([homes[pair] for pair in pairs], object)
        offered = listing(label or f"{name} {sex or ''}".strip() for label, (name, sex) in populations.items())
        self.register.refuse(
            np.equal(labels, None),  # type: ignore[call-overload]
            next((role for role in ("population", "sex") if role in self.register.columns), None),
            f"the member's sex and population do not pick one of the forecasts, which are for: {offered}. Forecast "
            "each of the members' sexes and populations, as by fitting without --sex, and name them in a column sex or "
            "population.",
        )
        return {label: own for label in populations if (own := labels == label).any()}


def _names(label: str, name: str, sex: str | None) -> set[str]:
    """What a table may call a population. Without its sex, a label may be that of several."""
    sexless = "/".join(part for part in label.removesuffix(f" {sex}").split("/") if part != sex)
    return set(map(key, (label, sexless, name)))


def read_members(source: Any) -> Members:
    """The members in a file or a DataFrame."""
    if isinstance(source, Members):
        return source
    register = read_register(source, "members", _HEADINGS, ("birth",), _NEEDS)
    if "amount" not in register.columns or not {"age", "birth"} & register.columns.keys():
        raise register.table.refusal(f"{register.table.origin} needs {_NEEDS}. Head them age or birth, and amount.")
    if "term" in register.columns:
        table = register.table.relabelled(register.columns["term"], lambda text: "" if key(text) == "life" else text)
        register = Register(table, register.columns, register.dated)
    age, amount, deferment, term, escalation = map(register.numbers, Pensions._fields)
    given = Pensions(age, amount, np.nan_to_num(deferment), np.nan_to_num(term, nan=np.inf), np.nan_to_num(escalation))
    members = Members(register, given, register.dates("birth"))
    register.refuse(np.isnan(age) & np.isnat(members.births), members.age_role, "the age is missing. Give it.")
    register.refuse(~(amount >= 0), "amount", "the amount must be 0 or more. Correct it.")
    problem = f"give the years until the pension begins, from 0 to {OLDEST}."
    register.refuse((deferment < 0) | (deferment > OLDEST), "deferment", problem)
    register.refuse(term <= 0, "term", "a term must be above 0 years. Leave it empty for life.")
    register.refuse(np.abs(escalation) > 0.25, "escalation", "that is not within 25% a year. Write 0.03 or 3%.")
    return members
