"""A forecast that lies beside its fit already. Life tables follow from its tables, without simulating it again."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmort import __version__
from jaxmort.data.groups import as_group
from jaxmort.data.keys import keys_of
from jaxmort.fitting.joint_result import parts_of
from jaxmort.fitting.result import Mixture
from jaxmort.forecasting.ages import groups_of
from jaxmort.forecasting.arguments import horizon_of
from jaxmort.forecasting.assumptions import KEYWORDS, oldest_scale
from jaxmort.forecasting.digests import Digest
from jaxmort.forecasting.expectancy import LONGEST_LIFE
from jaxmort.forecasting.forecast import DEFAULTS, forecast
from jaxmort.forecasting.joint import JointForecast
from jaxmort.forecasting.lifetimes import period_lifetimes
from jaxmort.forecasting.result import Forecast
from jaxmort.forecasting.summaries import QUANTILES
from jaxmort.report.checksums import checksums_of, read_unchanged
from jaxmort.report.outlook import saved_options
from jaxmort.runtime.files import from_text

_LABELS = ("first", "second")


@dataclass(frozen=True, eq=False)
class Earlier:
    """A loaded fit, and the `files` of its forecast. It stands in for an outlook when further tables are written."""

    fit: Any
    files: Mapping[str, bytes]
    levels: tuple[float, ...]

    @property
    def record(self) -> dict[str, Any]:
        return self.fit.run

    @property
    def warnings(self) -> list[str]:
        return self.record["warnings"]

    @property
    def headline(self) -> str:
        return self.record["written"]["headline"]

    @property
    def page(self) -> str:
        return self.files["report.html"].decode()

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """By the names of their files."""
        converters = dict.fromkeys([*self.record.get("keys", ()), *_LABELS], from_text)
        names = [name for name in self.files if name.endswith(".csv")]
        return {name: pd.read_csv(BytesIO(self.files[name]), converters=converters) for name in names}

    @cached_property
    def future(self) -> Forecast | JointForecast:
        group = as_group(self.fit.data)
        keys = keys_of(group) if "keys" in self.record else {}
        simulated = cache(partial(forecast, self.fit, **saved_options(self.fit)))
        parts: dict[str, Forecast] = {}
        for place, (label, fit) in enumerate(parts_of(self.fit).items()):
            own = {key: levels[place] for key, levels in keys.items()}
            rates, expectancies = (_rows(self.tables[name], own) for name in ("forecast.csv", "life_expectancy.csv"))
            simulate = partial(lambda member: parts_of(simulated())[member], label)
            parts[label] = _Tabulated(fit, self.record, rates, expectancies, simulate)
        return parts.get("") or JointForecast(parts)


class _Tabulated(Forecast):
    """A forecast that knows its tables, and is simulated when it is asked for anything else."""

    _draws: int
    _simulate: Callable[[], Forecast]

    def __init__(
        self,
        fit: Mixture,
        run: Mapping[str, Any],
        rates: pd.DataFrame,
        expectancies: pd.DataFrame,
        simulate: Callable[[], Forecast],
    ) -> None:
        options = run["forecast"]
        stated = {name: value for name, value in options.items() if name in KEYWORDS}
        # A field that has a default would not reach `__getattr__`.
        vars(self).update(data=fit.data, to=run.get("to"), source=options.get("source"), assumptions=stated, _fit=fit)
        vars(self).update(_draws=options["draws"], _simulate=cache(simulate))
        self._kept["digest", QUANTILES] = Digest(rates, np.empty(0))
        if (expectancies["kind"] == "cohort").any():  # A large group's table has none.
            self._kept["expectancies"] = expectancies

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self._simulate(), name)

    @property
    def _count(self) -> int:
        return self._draws

    def _first_expectancies(self, paths: np.ndarray) -> np.ndarray:
        """Of these paths alone, since no table needs the others'."""
        columns = len(self.data.years) + np.arange(len(self.years))
        found = period_lifetimes(
            self.rates.values[paths], self.data, columns, oldest_scale(self.assumptions, self.data)
        )
        return np.minimum(found[:, 0, 0], LONGEST_LIFE - self.data.ages[groups_of(self.data).seen][0], dtype=float)


def earlier_results(fit: Any, folder: Path, request: Mapping[str, Any], levels: Sequence[float]) -> Earlier | None:
    """The results in a fit's folder, if they are whole and are what the keywords `request` of `forecast` would give."""
    written = fit.run.get("written", {})
    if written.get("version") != __version__ or written["levels"] != list(levels) or not _was_asked_for(fit, request):
        return None
    files = {}
    for name, checksum in written["checksums"].items():
        content = read_unchanged(folder / Path(name).name, checksum)
        if content is None:
            return None
        files[name] = content
    return Earlier(fit, files, tuple(levels))


def _was_asked_for(fit: Any, request: Mapping[str, Any]) -> bool:
    """Whether the forecast in a fit's record has this end and these options. A file of covariates may have changed."""
    if "future_covariates" in request:
        return False
    data = next(iter(as_group(fit.data).values()))
    periods = math.ceil(horizon_of(data, request.get("horizon"), request.get("to")) / data.period)
    has_same_end = periods * data.period == fit.run["horizon"] and request.get("to") == fit.run.get("to")
    options = {name: value for name, value in request.items() if name not in ("horizon", "to") and value is not None}
    return has_same_end and DEFAULTS | options == fit.run["forecast"]


def written_record(paths: Sequence[Path], headline: str, levels: Sequence[float]) -> dict[str, Any]:
    """The entry `written` of a fit's record, for the tables and the page of its forecast."""
    checksums = checksums_of({path.name: path.read_bytes() for path in paths})
    return {"version": __version__, "levels": list(levels), "headline": headline, "checksums": checksums}


def _rows(table: pd.DataFrame, levels: Mapping[str, str]) -> pd.DataFrame:
    """One member's, without the key columns."""
    is_own = (table[list(levels)] == pd.Series(levels, dtype=object)).all(axis=1)
    return table[is_own].drop(columns=list(levels)).reset_index(drop=True)
