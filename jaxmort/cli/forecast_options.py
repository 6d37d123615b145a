"""The options that say what to write of a forecast, what it assumes, and how it is simulated."""

from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.cli import options
from jaxmort.errors import InputError

_table = partial(options.option, panel="Further tables")
_assumed = partial(options.option, panel="Assumptions: a number, or by age as in 60=0.02,100=0")
_simulated = partial(options.option, panel="Forecast")

LifeTable = Annotated[bool, _table("--life-table", None, "Life tables, at single ages.")]
Excel = Annotated[bool, _table("--excel", None, "The tables as a workbook too.")]


@dataclass(frozen=True, kw_only=True)
class Tables:
    variants: Annotated[bool, _table("--variants", None, "High and low life tables, at the 80% limits.")] = False
    cohort: Annotated[
        str | None, _table("--cohort", "YEARS", "The rates, and any life tables, of those born in these years.")
    ] = None
    survival_ratios: Annotated[
        int | None, _table("--survival-ratios", "STEP", "For a projection in steps of 1 or 5 years.")
    ] = None
    trajectories: Annotated[int | None, _table("--trajectories", "N", "Paths of life expectancy, for bayesPop.")] = None
    single: Annotated[bool, _table("--single", None, "Split age groups and periods in forecast.csv.")] = False
    q_table: Annotated[bool, _table("--q-table", None, "Mean death probabilities, for valuation.")] = False
    improvement: Annotated[bool, _table("--improvement", None, "Annual improvement rates.")] = False
    save_paths: Annotated[str | None, _table("--save-paths", "FORMAT", "Every path: nc, csv or csv.gz.")] = None


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    target_e0: Annotated[
        list[str] | None,
        _assumed("--target-e0", "YEAR=VALUE", "Life expectancy at birth: 2070=88, or male:2070=86. Repeatable."),
    ] = None
    long_term_rate: Annotated[
        str | None, _assumed("--long-term-rate", "RATE", "Yearly, as in 0.015; fades past 85.")
    ] = None
    convergence: Annotated[str | None, _assumed("--convergence", "YEARS", "Until that rate holds. By default 20.")] = (
        None
    )
    excess_half_life: Annotated[
        str | None, _assumed("--excess-half-life", "YEARS", "In which a pandemic's excess halves.")
    ] = None
    excess: Annotated[
        str | None, _assumed("--excess", "SHARE", "That excess in the last year. By default the fit's.")
    ] = None
    scale: Annotated[str | None, _assumed("--scale", "FACTOR", "Multiply every future rate, as by 0.8.")] = None

    @property
    def keywords(self) -> dict[str, Any]:
        """Those of `forecast`, for the options that were given."""
        from jaxmort.forecasting.assumptions import state

        given = {name: text for name, text in asdict(self).items() if name != "target_e0" and text is not None}
        by_age: dict[str, Any] = {
            name: parse_points(text, f"--{name.replace('_', '-')}", "age, as in 60=0.02,100=0")
            for name, text in given.items()
        }
        return state(None, target_e0=_parse_targets(self.target_e0) if self.target_e0 else None, **by_age)


@dataclass(frozen=True, kw_only=True)
class Simulation:
    horizon: options.Horizon = None
    paths: Annotated[int, _simulated("--paths", "N", "The number of simulated paths.")] = 2000
    seed: Annotated[int, _simulated("--seed", "N", "One seed gives one result.")] = 0
    quantiles: options.Quantiles = None
    uncertainty: options.Uncertainty = "both"
    jump_off: options.JumpOff = "fitted"
    seen_by: Annotated[str | None, _simulated("--source", "NAME", "Whose noise the future has, for li-zhou.")] = None
    future_covariates: Annotated[
        Path | None, _simulated("--future-covariates", "FILE", "Forecast given these values of covariates, by year.")
    ] = None

    def keywords(self, context: typer.Context) -> dict[str, Any]:
        """Those of `forecast`. Unless they are given, a large group chooses its paths, and a saved batch its seeds."""
        given = {
            "horizon": self.horizon,
            "uncertainty": self.uncertainty,
            "jump_off": self.jump_off,
            "source": self.seen_by,
            "future_covariates": self.future_covariates and str(self.future_covariates),
            "draws": None if options.is_default(context, "paths") else self.paths,
            "seed": None if options.is_default(context, "seed") else self.seed,
        }
        return {name: value for name, value in given.items() if value is not None}


def parse_points(text: str, name: str, by: str) -> float | dict[float, float]:
    """One number, or numbers by age or by maturity."""
    try:
        if "=" not in text:
            return float(text)
        return {float(point): float(number) for point, number in (pair.split("=") for pair in text.split(","))}
    except ValueError:
        raise InputError(f"Cannot read {name} {text!r}. Give one number, as in 0.03, or several by {by}.") from None


def _parse_targets(texts: list[str]) -> dict[Any, Any]:
    """Values by year, or by member and year."""
    found: dict[str, dict[int, float]] = {}
    for text in ",".join(texts).split(","):
        member, _, pair = text.rpartition(":")
        try:
            year, value = pair.split("=")
            is_repeated = found.setdefault(member.strip(), {}).setdefault(int(year), float(value)) != float(value)
        except ValueError:
            raise InputError(f"Cannot read --target-e0 {text!r}. Write 2070=88, or female:2070=90.") from None
        if is_repeated:
            raise InputError(f"--target-e0 gives {year} twice. Keep one, or name the sexes, as in female:{pair}.")
    if "" in found and len(found) > 1:
        raise InputError("--target-e0 names a sex or a member for some targets only. Name one for all, or for none.")
    return found.get("", found)
