"""The valuation of a scheme on a forecast: its tables, its record, and what is said of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxmort.errors import collecting
from jaxmort.fitting.joint_result import parts_of
from jaxmort.forecasting.joint import keyed
from jaxmort.report.experience import experiences
from jaxmort.report.publishing import Valued
from jaxmort.report.tables import write_json, write_table
from jaxmort.report.workbook import valuation_tables
from jaxmort.runtime.files import staged
from jaxmort.valuation.members import read_members
from jaxmort.valuation.one_year import SCENARIOS, one_year_risk
from jaxmort.valuation.portfolio import Portfolio, check_terms
from jaxmort.workflows.requests import Contracts, Destination, Scheme, refuse_unused
from jaxmort.workflows.telling import Voice

RECORD = "valuation.json"
MOST_DESCRIBED = 10


class Valuation:
    """What was asked of all populations together. What can be refused without a fit is refused at once."""

    def __init__(self, scheme: Scheme, contracts: Contracts, seed: int, levels: Sequence[float]) -> None:
        refuse_unused(contracts, scheme)
        self.scheme = scheme
        self.seed = seed
        self.levels = levels
        self.year = contracts.year
        self.terms: dict[str, Any] = {
            "interest": contracts.interest,
            "timing": contracts.timing,
            "frequency": scheme.frequency,
        }
        self.found = Valued()
        self.basis: dict[str, Any] = {}
        if scheme.members:
            check_terms(*self.terms.values())
            with collecting() as self.found.warnings:
                self.members = read_members(scheme.members)

    @property
    def files(self) -> list[str]:
        names = ["actual_over_expected.csv"] if self.scheme.lives else []
        if self.scheme.members:
            names += ["value.csv", "cash_flows.csv", *["one_year_risk.csv"] * self.scheme.one_year_risk, RECORD]
        return names

    def value(self, fit: Any, future: Any) -> Valued:
        """A fit and its forecast, or dicts of separate ones by label."""
        with collecting() as raised:
            schemes = {scheme: table for scheme, _, table in experiences(fit)} if self.scheme.lives else {}
            if schemes:
                populations = {name: fit.data[name] for name in schemes}
                self.found.tables["actual_over_expected.csv"] = keyed(schemes, populations)
            if self.scheme.members:
                self._value_members(fit, future)
        self.found.warnings += raised
        return self.found

    def _value_members(self, fit: Any, future: Any) -> None:
        are_separate = isinstance(fit, dict)
        futures = future if are_separate else parts_of(future)
        first = next(iter(futures.values()))
        portfolio = Portfolio(futures, self.members, year=self.year, **self.terms)
        self.basis = {name: getattr(first, name) for name in ("uncertainty", "jump_off", "source")} | first.assumptions
        risk = None
        if self.scheme.one_year_risk:
            # Of separate fits, those without members have no bearing on the value.
            fit = {label: fit[label] for label in portfolio.labels} if are_separate else fit
            draws = max(SCENARIOS, first.rates.sizes["draw"])
            risk = one_year_risk(fit, self.members, **self.terms, draws=draws, seed=self.seed, **self.basis)
        self.found.tables |= valuation_tables(
            portfolio, self.levels, idiosyncratic=self.scheme.idiosyncratic, risk=risk
        )
        self.found.terms = portfolio.terms

    def write(self, destination: Destination, of_forecast: list[str], voice: Voice) -> None:
        """Write what `value` found, with its warnings after those of the forecast, and say it."""
        if not self.files:
            return
        warned = list(dict.fromkeys([*of_forecast, *self.found.warnings]))
        tables = self.found.tables
        with staged(destination.folder, overwrite=destination.overwrite, last=RECORD) as staging:
            for name, table in tables.items():
                write_table(table, staging / name)
            if self.found.terms:
                basis = self.basis | {"seed": self.seed}
                write_json({"format": 1, **self.found.terms, "forecast": basis, "warnings": warned}, staging / RECORD)
        for line in self._findings():
            voice.say(line)
        written = [name for name in self.files if not name.endswith(".csv") or name in tables]
        if written:
            voice.say(f"Wrote {', '.join(written)} in {destination.folder}")
        else:
            voice.say("No population is large enough to be the nation.")

    def _findings(self) -> list[str]:
        terms = self.found.terms
        lines = []
        if terms:
            expected, *realised = (row for _, row in self.found.tables["value.csv"].iterrows())
            lines.append(
                f"The value at the start of {terms['year']} is {_money(expected['mean'])} (95% interval "
                f"{_interval(expected)}). Members: {terms['members']:,}."
            )
            lines += [f"With the chance of who dies when, the interval is {_interval(row)}." for row in realised]
        if self.scheme.one_year_risk:
            lines.append("The capital is for death rates alone, and comes from a larger simulation than the value.")
            lines += [
                f"99.5% capital, {row.view}: {_money(row.capital)} (Monte Carlo error {_money(row.capital_se)})"
                for row in self.found.tables["one_year_risk.csv"].itertuples()
            ]
        return lines


def describe_contracts(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """A line for each annuity and endowment, if there are few."""
    lines = []
    for kind, name in (("annuity", "annuities.csv"), ("endowment", "endowments.csv")):
        if name not in tables or len(tables[name]) > MOST_DESCRIBED:
            continue
        for _, row in tables[name].iterrows():
            member = "".join(f"{level}: " for level in row.iloc[: row.index.get_loc("year")])
            lines.append(
                f"{member}The {kind} at age {row['age']:.0f} in {row['year']:.0f} is worth {_money(row['mean'])} "
                f"(95% interval {_interval(row)})."
            )
    return lines


def _interval(row: pd.Series) -> str:
    return f"{_money(row['q2.5'])} to {_money(row['q97.5'])}"


def _money(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 1000 else f"{amount:.4g}"
