"""What a workflow can be asked for, with the defaults. It imports no JAX, so that `--help` can show them at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxmort.errors import InputError
from jaxmort.runtime.files import check_destination

DEMO_FOLDER = "jaxmort-demo"


@dataclass(frozen=True)
class Destination:
    """The folder for the results, and whether earlier ones may be replaced."""

    folder: Path
    overwrite: bool = False

    def check(self, names: Sequence[str]) -> None:
        """Refuse, before any work, a folder that these files cannot be written to."""
        check_destination(self.folder, names, overwrite=self.overwrite)

    @property
    def directions(self) -> str:
        return f"Results are in {self.folder}; open {self.folder / 'report.html'}"


@dataclass(frozen=True)
class Selection:
    """A file or folder, and what to read from it. `keywords` are those of `jaxmort.read`, and `by`."""

    source: Path
    keywords: Mapping[str, Any] = field(default_factory=dict)
    sexes: Sequence[str] = ()

    @property
    def by(self) -> Sequence[str] | None:
        """The columns that tell the members of a group apart."""
        return self.keywords.get("by")


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """Keywords of `jaxmort.fit`."""

    model: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    sampler: str = "auto"
    chains: int = 4
    draws: int | None = None
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Forecasting:
    """`keywords` of `jaxmort.forecast`, further `quantiles` for the tables, and the fields of `Exports`."""

    keywords: Mapping[str, Any] = field(default_factory=dict)
    quantiles: Sequence[float] = ()
    exports: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Contracts:
    """The ages at which annuities and pure endowments are valued, and their terms. A scheme shares some of those."""

    annuity: str | None = None
    endowment: str | None = None
    year: int | None = None
    interest: float | dict[float, float] = 0.03
    timing: str = "immediate"
    deferred: int = 0
    term: int | None = None

    @property
    def exports(self) -> dict[str, Any]:
        """Its fields of `Exports`."""
        if not (self.annuity or self.endowment):
            return {}
        return {
            "annuity": self.annuity,
            "endowment": self.endowment,
            "contract": {"year": self.year, "interest": self.interest, "term": self.term},
            "payments": {"timing": self.timing, "deferred": self.deferred},
        }


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """A file of `members` to value, and a file of `lives` to fit beside their nation."""

    members: Path | None = None
    frequency: int = 1
    idiosyncratic: bool = False
    one_year_risk: bool = False
    lives: Path | None = None
    lives_start: str | None = None
    lives_end: str | None = None


def refuse_unused(contracts: Contracts, scheme: Scheme) -> None:
    """A term that nothing would use is a mistake."""
    is_timed = contracts.timing != Contracts.timing
    if not contracts.annuity and (contracts.deferred or (is_timed and not scheme.members)):
        raise InputError("--timing and --deferred apply to annuities. Give their ages with --annuity.")
    is_dated = contracts.year is not None or contracts.interest != Contracts.interest
    has_contracts = contracts.annuity or contracts.endowment
    if not has_contracts and (contracts.term is not None or (is_dated and not scheme.members)):
        raise InputError(
            "--year, --interest and --term need something to value. Add --annuity or --endowment, or --members, "
            "whose terms are a column of their file."
        )
    if not scheme.lives and (scheme.lives_start or scheme.lives_end):
        raise InputError("--lives-start and --lives-end need the records of a scheme. Give them with --lives.")
    if not scheme.members and (scheme.idiosyncratic or scheme.one_year_risk or scheme.frequency != Scheme.frequency):
        raise InputError("--frequency, --idiosyncratic and --one-year-risk need a scheme. Give it with --members.")
    if scheme.one_year_risk and contracts.year is not None:
        raise InputError("One-year risk is that of the first year after the data. Leave --year out.")
