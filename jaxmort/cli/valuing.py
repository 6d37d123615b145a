"""The options of `jaxmort forecast` that value contracts and schemes, and the files that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxmort.cli.forecast_options import parse_points
from jaxmort.cli.options import option
from jaxmort.errors import InputError, collecting
from jaxmort.runtime.files import staged

if TYPE_CHECKING:
    from jaxmort.report.publishing import Valued

RECORD = "valuation.json"
MOST_PRINTED = 10

_contract = partial(option, panel="Annuities and endowments")
_scheme = partial(option, panel="A scheme")


@dataclass(frozen=True, kw_only=True)
class Contracts:
    annuity: Annotated[str | None, _contract("--annuity", "AGES", "Value annuities at ages such as 60,65-70.")] = None
    endowment: Annotated[str | None, _contract("--endowment", "AGES", "Value pure endowments. Needs --term.")] = None
    year: Annotated[int | None, _contract("--year", "YEAR", "By default the first of the forecast.")] = None
    interest: Annotated[str, _contract("--interest", "RATE", "A rate, or spot rates as in 1=0.02,10=0.03.")] = "0.03"
    timing: Annotated[str, _contract("--timing", "KIND", "immediate or due.")] = "immediate"
    deferred: Annotated[int, _contract("--deferred", "YEARS", "Years before an annuity begins.")] = 0
    term: Annotated[int | None, _contract("--term", "YEARS", "By default an annuity is for life.")] = None

    @property
    def curve(self) -> float | dict[float, float]:
        return parse_points(self.interest, "--interest", "maturity, as in 1=0.02,10=0.03")

    @property
    def exports(self) -> dict[str, Any]:
        """Its fields of `Exports`."""
        if not (self.annuity or self.endowment):
            return {}
        return {
            "annuity": self.annuity,
            "endowment": self.endowment,
            "contract": {"year": self.year, "interest": self.curve, "term": self.term},
            "payments": {"timing": self.timing, "deferred": self.deferred},
        }

    def check(self, *, has_members: bool) -> None:
        """Refuse terms that nothing would use."""
        if not self.annuity and (self.deferred or (self.timing != "immediate" and not has_members)):
            raise InputError("--timing and --deferred apply to annuities. Give their ages with --annuity.")
        is_dated = self.year is not None or self.interest != "0.03"
        if not (self.annuity or self.endowment) and (self.term is not None or (is_dated and not has_members)):
            raise InputError(
                "--year, --interest and --term need something to value. Add --annuity or --endowment, or --members, "
                "whose terms are a column of their file."
            )


@dataclass(frozen=True, kw_only=True)
class Scheme:
    members: Annotated[
        Path | None, _scheme("--members", "FILE", "Value these, under --interest, --timing and --year.")
    ] = None
    frequency: Annotated[int, _scheme("--frequency", "N", "The members' payments in a year: 12 for monthly.")] = 1
    idiosyncratic: Annotated[bool, _scheme("--idiosyncratic", None, "With the chance of who dies when, too.")] = False
    one_year_risk: Annotated[bool, _scheme("--one-year-risk", None, "99.5% capital for next year's deaths.")] = False
    lives: Annotated[Path | None, _scheme("--lives", "FILE", "A record for each life, to fit with DATA.")] = None
    lives_start: Annotated[str | None, _scheme("--lives-start", "DATE", "The first day or year observed.")] = None
    lives_end: Annotated[str | None, _scheme("--lives-end", "DATE", "The last.")] = None


@dataclass(frozen=True)
class Lives:
    """A scheme's records, and when they were observed."""

    path: Path
    start: str | None
    end: str | None

    def beside(self, series: list[Any], selected: dict[str, Any], model: str | None) -> list[Any]:
        """The scheme's series and its nation's, which is narrowed if no model is named, and gives both their ages."""
        from jaxmort.data.lives import OLDEST, read_lives
        from jaxmort.data.population import warned
        from jaxmort.models.defaults import narrowed
        from jaxmort.valuation.members import SCHEME

        if len(series) > 1:
            raise InputError(
                f"A scheme is fitted with one series, but the data hold {len(series)}. Choose it with --sex female, "
                "male or total, and with --population."
            )
        whole = series[0].data
        if isinstance(whole, str):
            raise InputError(whole)
        nation = whole if model else narrowed({"": whole})[""]
        ages = nation.ages[0], int(min(nation.ages[-1] + nation.age_widths[-1] - 1, OLDEST))
        years = nation.years[0], nation.years[-1] if "years" in selected else None
        with collecting() as raised:
            lives = read_lives(self.path, start=self.start, end=self.end, sex=nation.sex, ages=ages, years=years)
        lives = replace(warned(lives, raised).group_ages(nation.ages.tolist()), last_age_width=nation.age_widths[-1])
        both = {SCHEME: lives.excluding(selected.get("exclude", ())), "nation": nation}
        return [series[0]._replace(data=replace(data, by={"population": name})) for name, data in both.items()]


class Valuation:
    """What was asked of all populations together. What can be refused without a fit is refused at once."""

    def __init__(self, scheme: Scheme, contracts: Contracts, seed: int, levels: Sequence[float]) -> None:
        from jaxmort.report.publishing import Valued
        from jaxmort.valuation.members import read_members
        from jaxmort.valuation.portfolio import check_terms

        contracts.check(has_members=bool(scheme.members))
        if not scheme.lives and (scheme.lives_start or scheme.lives_end):
            raise InputError("--lives-start and --lives-end need the records of a scheme. Give them with --lives.")
        if not scheme.members and (scheme.idiosyncratic or scheme.one_year_risk or scheme.frequency != 1):
            raise InputError("--frequency, --idiosyncratic and --one-year-risk need a scheme. Give it with --members.")
        if scheme.one_year_risk and contracts.year is not None:
            raise InputError("One-year risk is that of the first year after the data. Leave --year out.")
        self.scheme = scheme
        self.seed = seed
        self.levels = levels
        self.year = contracts.year
        self.terms: dict[str, Any] = {
            "interest": contracts.curve,
            "timing": contracts.timing,
            "frequency": scheme.frequency,
        }
        self.lives = Lives(scheme.lives, scheme.lives_start, scheme.lives_end) if scheme.lives else None
        self.found = Valued()
        self.basis: dict[str, Any] = {}
        if scheme.members:
            check_terms(*self.terms.values())
            with collecting() as self.found.warnings:
                self.members = read_members(scheme.members)

    @property
    def files(self) -> list[str]:
        valued = ["value.csv", "cash_flows.csv", *["one_year_risk.csv"] * self.scheme.one_year_risk, RECORD]
        return [*["actual_over_expected.csv"] * bool(self.lives), *valued * bool(self.scheme.members)]

    def value(self, fit: Any, future: Any) -> "Valued":
        """A fit and its forecast, or dicts of separate ones by label."""
        from jaxmort.forecasting.joint import keyed
        from jaxmort.report.experience import experiences

        with collecting() as raised:
            schemes = {scheme: table for scheme, _, table in experiences(fit)} if self.lives else {}
            if schemes:
                self.found.tables["actual_over_expected.csv"] = keyed(
                    schemes, {name: fit.data[name] for name in schemes}
                )
            if self.scheme.members:
                self._value_members(fit, future)
        self.found.warnings += raised
        return self.found

    def _value_members(self, fit: Any, future: Any) -> None:
        from jaxmort.fitting.joint_result import parts_of
        from jaxmort.report.workbook import valuation_tables
        from jaxmort.valuation.one_year import SCENARIOS, one_year_risk
        from jaxmort.valuation.portfolio import Portfolio

        separate = isinstance(fit, dict)
        futures = future if separate else parts_of(future)
        first = next(iter(futures.values()))
        portfolio = Portfolio(futures, self.members, year=self.year, **self.terms)
        self.basis = {name: getattr(first, name) for name in ("uncertainty", "jump_off", "source")} | first.assumptions
        risk = None
        if self.scheme.one_year_risk:
            # Of separate fits, those without members have no bearing on the value.
            fit = {label: fit[label] for label in portfolio.labels} if separate else fit
            draws = max(SCENARIOS, first.rates.sizes["draw"])
            risk = one_year_risk(fit, self.members, **self.terms, draws=draws, seed=self.seed, **self.basis)
        self.found.tables |= valuation_tables(
            portfolio, self.levels, idiosyncratic=self.scheme.idiosyncratic, risk=risk
        )
        self.found.terms = portfolio.terms

    def write(self, out: Path, of_forecast: list[str], *, overwrite: bool) -> None:
        """Write what `value` found, with its warnings after those of the forecast, and say it."""
        from jaxmort.report.tables import write_json, write_table

        if not self.files:
            return
        warned = list(dict.fromkeys([*of_forecast, *self.found.warnings]))
        tables = self.found.tables
        record = self.found.terms
        with staged(out, overwrite=overwrite, last=RECORD) as staging:
            for name, table in tables.items():
                write_table(table, staging / name)
            if record:
                basis = self.basis | {"seed": self.seed}
                write_json({"format": 1, **record, "forecast": basis, "warnings": warned}, staging / RECORD)
        if record:
            expected, *realised = (row for _, row in tables["value.csv"].iterrows())
            print(
                f"The value at the start of {record['year']} is {_money(expected['mean'])} (95% interval "
                f"{_interval(expected)}). Members: {record['members']:,}."
            )
            for row in realised:
                print(f"With the chance of who dies when, the interval is {_interval(row)}.")
        if self.scheme.one_year_risk:
            print("The capital is for death rates alone, and comes from a larger simulation than the value.")
            for row in tables["one_year_risk.csv"].itertuples():
                print(f"99.5% capital, {row.view}: {_money(row.capital)} (Monte Carlo error {_money(row.capital_se)})")
        written = [name for name in self.files if not name.endswith(".csv") or name in tables]
        print(f"Wrote {', '.join(written)} in {out}" if written else "No population is large enough to be the nation.")


def describe_contracts(tables: Mapping[str, Any]) -> list[str]:
    """A line for each annuity and endowment, if there are few."""
    return [
        "".join(f"{level}: " for level in row.iloc[: row.index.get_loc("year")])
        + f"The {kind} at age {row['age']:.0f} in {row['year']:.0f} is worth {_money(row['mean'])} (95% interval "
        f"{_interval(row)})."
        for kind, name in (("annuity", "annuities.csv"), ("endowment", "endowments.csv"))
        if name in tables and len(tables[name]) <= MOST_PRINTED
        for _, row in tables[name].iterrows()
    ]


def _interval(row: Any) -> str:
    return f"{_money(row['q2.5'])} to {_money(row['q97.5'])}"


def _money(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 1000 else f"{amount:.4g}"
