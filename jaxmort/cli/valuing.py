"""The options of `jaxmort forecast` that state assumptions and value a scheme, and the files that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from jaxmort.cli.options import option
from jaxmort.errors import InputError, collecting
from jaxmort.runtime.files import staged

RECORD, WORKBOOK = "valuation.json", "results.xlsx"
MOST_PRINTED = 10

_assumed = partial(option, panel="Assumptions: a number, or by age as in 60=0.02,100=0")
_scheme = partial(option, panel="A scheme")

LongTermRate = Annotated[str | None, _assumed("--long-term-rate", "RATE", "Yearly, as in 0.015; fades past 85.")]
Convergence = Annotated[str | None, _assumed("--convergence", "YEARS", "Until that rate is reached. By default 20.")]
HalfLife = Annotated[str | None, _assumed("--excess-half-life", "YEARS", "In which a pandemic's excess halves.")]
Excess = Annotated[str | None, _assumed("--excess", "SHARE", "That excess in the last year. By default the fit's.")]
Scale = Annotated[str | None, _assumed("--scale", "FACTOR", "Multiply every future rate, as by 0.8.")]
FutureCovariates = Annotated[
    Path | None,
    option("--future-covariates", "FILE", "Forecast given these values of covariates, by year.", "Forecast"),
]
Members = Annotated[Path | None, _scheme("--members", "FILE", "Value these, under --interest, --timing and --year.")]
Frequency = Annotated[int, _scheme("--frequency", "N", "The members' payments in a year: 12 for monthly.")]
Idiosyncratic = Annotated[bool, _scheme("--idiosyncratic", None, "Value with the chance of who dies when, too.")]
OneYearRisk = Annotated[bool, _scheme("--one-year-risk", None, "The 99.5% capital against next year's deaths.")]
LivesFile = Annotated[
    Path | None, _scheme("--lives", "FILE", "A record for each life: fit these with DATA as a group.")
]
LivesStart = Annotated[str | None, _scheme("--lives-start", "DATE", "The first day or year of their observation.")]
LivesEnd = Annotated[str | None, _scheme("--lives-end", "DATE", "Its last day or year.")]
Excel = Annotated[bool, option("--excel", None, f"Write the tables as {WORKBOOK} too.", "Further results")]


def parse_points(text: str, name: str, by: str) -> float | dict[float, float]:
    """One number, or numbers by age or by maturity."""
    try:
        if "=" not in text:
            return float(text)
        return {float(point): float(number) for point, number in (pair.split("=") for pair in text.split(","))}
    except ValueError:
        raise InputError(f"Cannot read {name} {text!r}. Give one number, as in 0.03, or several by {by}.") from None


def parse_assumptions(**given: str | None) -> dict[str, Any]:
    """The keywords of `forecast` for the options that were given."""
    from jaxmort.forecasting.assumptions import state

    by = "age, as in 60=0.02,100=0"
    return state(
        None, **{k: parse_points(v, f"--{k.replace('_', '-')}", by) for k, v in given.items() if v is not None}
    )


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
        if isinstance(whole := series[0].data, str):
            raise InputError(whole)
        nation = whole if model else narrowed({"": whole})[""]
        ages = nation.ages[0], int(min(nation.ages[-1] + nation.age_widths[-1] - 1, OLDEST))
        years = nation.years[0], nation.years[-1] if "years" in selected else None
        with collecting() as raised:
            lives = read_lives(self.path, start=self.start, end=self.end, sex=nation.sex, ages=ages, years=years)
        lives = replace(warned(lives, raised).group_ages(nation.ages.tolist()), last_age_width=nation.age_widths[-1])
        both = {SCHEME: lives.excluding(selected.get("exclude", ())), "nation": nation}
        return [series[0]._replace(data=replace(data, by={"population": name})) for name, data in both.items()]


@dataclass
class Valuation:
    """What was asked of all populations together. What can be refused without a fit is refused at once."""

    members: Any
    terms: dict[str, Any]
    idiosyncratic: bool
    risk: bool
    excel: bool
    lives: Lives | None
    seed: int
    levels: Sequence[float]
    further: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each population's own tables, some of which go into the workbook too."""
    futures: Mapping[str, Any] = field(default_factory=dict)
    tables: dict[str, Any] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)
    warned: list[str] = field(default_factory=list)
    """What reading and valuing the members warned of."""

    def __post_init__(self) -> None:
        from jaxmort.valuation.members import read_members
        from jaxmort.valuation.portfolio import check_terms

        if self.members is None and (self.idiosyncratic or self.risk or self.terms["frequency"] != 1):
            raise InputError("--frequency, --idiosyncratic and --one-year-risk need a scheme. Give it with --members.")
        if self.risk and self.terms["year"] is not None:
            raise InputError("One-year risk is that of the first year after the data. Leave --year out.")
        if self.members is not None:
            check_terms(*(self.terms[name] for name in ("interest", "timing", "frequency")))
            with collecting() as self.warned:
                self.members = read_members(self.members)

    @property
    def files(self) -> list[str]:
        valued = ["value.csv", "cash_flows.csv", *["one_year_risk.csv"] * self.risk, RECORD]
        return [
            *["actual_over_expected.csv"] * bool(self.lives),
            *valued * bool(self.members),
            *[WORKBOOK] * self.excel,
        ]

    def value(self, fit: Any, future: Any) -> None:
        """A fit and its forecast, or dicts of separate ones by label."""
        with collecting() as raised:
            self._value(fit, future)
        self.warned += raised

    def _value(self, fit: Any, future: Any) -> None:
        from jaxmort.fitting.joint_result import parts_of
        from jaxmort.report.experience import experiences
        from jaxmort.report.workbook import stacked, valuation_tables
        from jaxmort.valuation.one_year import SCENARIOS, one_year_risk
        from jaxmort.valuation.portfolio import Portfolio

        if not self.files:
            return
        separate = isinstance(fit, dict)
        self.futures = future if separate else parts_of(future)
        first, risk = next(iter(self.futures.values())), None
        if self.lives and (schemes := {scheme: table for scheme, _, table in experiences(fit)}):
            self.tables["actual_over_expected"] = stacked(schemes)
        if self.members is None:
            return
        portfolio = Portfolio(self.futures, self.members, **self.terms)
        basis = {name: getattr(first, name) for name in ("uncertainty", "jump_off", "source")} | first.assumptions
        if self.risk:
            terms = {name: value for name, value in self.terms.items() if name != "year"}
            # Of separate fits, those without members have no bearing on the value.
            fit = {label: fit[label] for label in portfolio.labels} if separate else fit
            draws = max(SCENARIOS, first.rates.sizes["draw"])
            risk = one_year_risk(fit, self.members, **terms, draws=draws, seed=self.seed, **basis)
        self.tables |= valuation_tables(portfolio, self.levels, idiosyncratic=self.idiosyncratic, risk=risk)
        self.record = portfolio.terms | {"forecast": basis | {"seed": self.seed}}

    def write(self, out: Path, of_forecast: list[str], *, overwrite: bool) -> None:
        """Write what `value` found, with its warnings after those of the forecast, and say it."""
        from jaxmort.report.results import write_json, write_table
        from jaxmort.report.workbook import stacked, workbook

        if not self.files:
            return
        warned = list(dict.fromkeys([*of_forecast, *self.warned]))
        tables, record, further = self.tables, self.record, {}
        for name in {"annuities.csv", "endowments.csv"} & set(next(iter(self.further.values()), ())):
            further[Path(name).stem] = stacked({label: own[name] for label, own in self.further.items()})
        with staged(out, overwrite=overwrite, last=RECORD) as staging:
            for name, table in tables.items():
                write_table(table, staging / f"{name}.csv")
            if record:
                write_json({"format": 1, **record, "warnings": warned}, staging / RECORD)
            if self.excel:
                terms = {name: value for name, value in record.items() if name != "forecast"}
                sheets = tables | dict(sorted(further.items()))
                (staging / WORKBOOK).write_bytes(workbook(self.futures, sheets, terms, self.levels, warned))
        if record:
            expected, *realised = (row for _, row in tables["value"].iterrows())
            print(
                f"The value at the start of {record['year']} is {_money(expected['mean'])} (95% interval "
                f"{_interval(expected)}). Members: {record['members']:,}."
            )
            for row in realised:
                print(f"With the chance of who dies when, the interval is {_interval(row)}.")
        if self.risk:
            print("The capital is for death rates alone, and comes from a larger simulation than the value.")
            for row in tables["one_year_risk"].itertuples():
                print(f"99.5% capital, {row.view}: {_money(row.capital)} (Monte Carlo error {_money(row.capital_se)})")
        written = [name for name in self.files if not name.endswith(".csv") or Path(name).stem in tables]
        print(f"Wrote {', '.join(written)} in {out}" if written else "No population is large enough to be the nation.")


def describe_contracts(tables: Mapping[str, Any]) -> list[str]:
    """A line for each annuity and endowment, if there are few."""
    return [
        (f"{row['population']}: " if "population" in row else "")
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
