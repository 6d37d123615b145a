"""The options of `jaxmort forecast` that value contracts and schemes. Their defaults are the library's."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated

from jaxmort.cli.forecast_options import parse_points
from jaxmort.cli.options import option
from jaxmort.workflows import requests

_contract = partial(option, panel="Annuities and endowments")
_scheme = partial(option, panel="A scheme")

Interest = Annotated[str, _contract("--interest", "RATE", "A rate, or spot rates as in 1=0.02,10=0.03.")]


@dataclass(frozen=True, kw_only=True)
class ContractOptions(requests.Contracts):
    annuity: Annotated[str | None, _contract("--annuity", "AGES", "Value annuities at ages such as 60,65-70.")]
    endowment: Annotated[str | None, _contract("--endowment", "AGES", "Value pure endowments. Needs --term.")]
    year: Annotated[int | None, _contract("--year", "YEAR", "By default the first of the forecast.")]
    interest: Interest = str(requests.Contracts.interest)  # type: ignore[assignment]
    timing: Annotated[str, _contract("--timing", "KIND", "immediate or due.")]
    deferred: Annotated[int, _contract("--deferred", "YEARS", "Years before an annuity begins.")]
    term: Annotated[int | None, _contract("--term", "YEARS", "By default an annuity is for life.")]

    def parsed(self) -> requests.Contracts:
        """With numbers for the text of --interest."""
        interest = parse_points(self.interest, "--interest", "maturity, as in 1=0.02,10=0.03")
        return replace(requests.Contracts(**asdict(self)), interest=interest)


@dataclass(frozen=True, kw_only=True)
class SchemeOptions(requests.Scheme):
    members: Annotated[Path | None, _scheme("--members", "FILE", "Value these, under --interest, --timing and --year.")]
    frequency: Annotated[int, _scheme("--frequency", "N", "The members' payments in a year: 12 for monthly.")]
    idiosyncratic: Annotated[bool, _scheme("--idiosyncratic", None, "With the chance of who dies when, too.")]
    one_year_risk: Annotated[bool, _scheme("--one-year-risk", None, "99.5% capital for next year's deaths.")]
    lives: Annotated[Path | None, _scheme("--lives", "FILE", "A record for each life, to fit with DATA.")]
    lives_start: Annotated[str | None, _scheme("--lives-start", "DATE", "The first day or year observed.")]
    lives_end: Annotated[str | None, _scheme("--lives-end", "DATE", "The last.")]
