"""Deaths and exposures of one population on a regular grid."""

import hashlib
import html
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import ArrayLike

from jaxmort.data.limits import MAX_CELLS, within
from jaxmort.data.ranges import Range, as_range, label, listing, locate, printable, runs, span, whole_numbers
from jaxmort.errors import InputError, unknown

if TYPE_CHECKING:
    import xarray as xr

SEXES = ("female", "male", "total")
SCOPES = ("cause", "select", "unchecked")
_GRIDS = ("deaths", "exposures", "given_rates", "sources")


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """Deaths and central exposures, ages x years, NaN where missing.

    Args:
        deaths: The deaths in each cell. They may be fractional.
        exposures: The person-years lived in each cell.
        ages: The first age of each group, in increasing order.
        years: The first year of each period, evenly spaced: a year without data is a column of NaN.
        sex: "female", "male" or "total"; None if it is not stated.
        name: What tables and reports call the population.
        last_age_width: The width of the last age group, infinite if it is open; by default that of the group before.
        given_rates: The rates of a population that has no counts: see `from_rates`.
        sources: Where each cell came from ("" for none).
        covariates: Series by name, each with a value for every year.
        notes: What reading and checking found.
        warnings: Those of the notes that are grounds for doubt. Every result of these data repeats them.
        by: In a group, its level of each key, as in `{"region": "09161"}`.
        selected: Which of "ages" and "years" were chosen on purpose, so that a fit with no model named keeps them all.
        excluded: The periods that `excluding` left out, by their first years. Such a fit keeps them on its calendar.
        scope: Why its mortality need not be like a country's: "cause" for one cause of death, "select" for a select
            group, or "unchecked". Without one, a fit refuses mortality that is impossible.

    Example:
        >>> jm.Population([[12, 9], [15, 14]], np.full((2, 2), 1000), ages=[65, 66], years=[2018, 2019], sex="male")
        Population(male, ages 65-66, years 2018-2019)
    """

    deaths: Float[np.ndarray, "age year"]
    exposures: Float[np.ndarray, "age year"]
    ages: Int[np.ndarray, " age"]
    years: Int[np.ndarray, " year"]
    sex: str | None = field(default=None, kw_only=True)
    name: str = field(default="", kw_only=True)
    last_age_width: float | None = field(default=None, kw_only=True)
    given_rates: Float[np.ndarray, "age year"] | None = field(default=None, kw_only=True)
    sources: Shaped[np.ndarray, "age year"] | None = field(default=None, kw_only=True)
    covariates: Mapping[str, Float[np.ndarray, " year"]] = field(default_factory=dict, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    by: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    selected: tuple[str, ...] = field(default=(), kw_only=True)
    excluded: tuple[int, ...] = field(default=(), kw_only=True)
    scope: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("ages", "years"):
            self._freeze(name, _labels(name, getattr(self, name)))
        if len(set(np.diff(self.years))) > 1:
            raise InputError("The years are unevenly spaced. Give each year without data a column of NaN.")
        within(len(self.ages) * len(self.years), MAX_CELLS, "The number of ages x years", "Select fewer of them.")
        numeric = ("deaths", "exposures") if self.has_counts else ("deaths", "exposures", "given_rates")
        for name in numeric:
            self._freeze(name, _numbers(name, getattr(self, name)))
            self._check_counts(name)
        if self.sources is not None:
            self._freeze("sources", np.array(self.sources, dtype=str))
            self._check_shape("sources")
        if self.sex is not None and self.sex not in SEXES:
            raise unknown("sex", self.sex, SEXES)
        if self.scope is not None and self.scope not in SCOPES:
            raise unknown("scope", self.scope, SCOPES)
        if self.last_age_width is not None and not self.last_age_width >= 1:
            raise InputError(f"The last age group cannot be {self.last_age_width} years wide. Give 1 or more.")
        covariates = {str(name): self._covariate(name, values) for name, values in self.covariates.items()}
        object.__setattr__(self, "covariates", covariates)
        object.__setattr__(self, "notes", tuple(map(printable, self.notes)))
        doubted = set(map(printable, self.warnings))
        object.__setattr__(self, "warnings", tuple(note for note in self.notes if note in doubted))
        object.__setattr__(self, "selected", tuple(sorted(set(self.selected))))
        object.__setattr__(self, "excluded", tuple(np.intersect1d(self.years, self.excluded).astype(int).tolist()))
        object.__setattr__(self, "name", printable(str(self.name)))

    @classmethod
    def from_rates(
        cls, rates: Float[np.ndarray, "age year"], ages: ArrayLike, years: ArrayLike, **details: Any
    ) -> "Population":
        """A population known by its central death rates alone. Its deaths and exposures are NaN.

        Args:
            rates: The rates, ages x years, NaN where missing.
            ages: The first age of each group.
            years: The first year of each period.
            **details: Keywords of `Population`, such as `sex` and `name`.
        """
        unknown_counts = np.full((np.size(ages), np.size(years)), np.nan)
        return cls(unknown_counts, unknown_counts, ages, years, given_rates=rates, **details)  # type: ignore[arg-type]

    def _freeze(self, name: str, values: np.ndarray) -> None:
        values.flags.writeable = False
        object.__setattr__(self, name, values)

    def _covariate(self, name: str, given: np.ndarray) -> np.ndarray:
        values = _numbers(f"values of the covariate {name!r}", given)
        if values.shape != self.years.shape:
            raise InputError(f"The covariate {name!r} has shape {values.shape}. Give it one value for each year.")
        if not np.isfinite(values).all():
            raise InputError(
                f"The covariate {name!r} does not cover the years {span(self.years, self._year_widths)}: it has no "
                f"value for {runs(self.years[~np.isfinite(values)], self.period)}. Narrow --years, or choose other "
                "covariates with --covariate."
            )
        values.flags.writeable = False
        return values

    def _check_shape(self, name: str) -> None:
        shape = getattr(self, name).shape
        if shape != self.shape:
            raise InputError(f"The {name.removeprefix('given_')} have shape {shape}, but ages x years is {self.shape}.")

    def _check_counts(self, name: str) -> None:
        self._check_shape(name)
        values = getattr(self, name)
        name = name.removeprefix("given_")
        bad = np.argwhere((values < 0) | np.isinf(values))
        if len(bad):
            row, column = bad[0]
            raise InputError(
                f"The {name} at age {self.ages[row]} in {self.years[column]} are {values[row, column]:g}, but cannot "
                "be negative or infinite. Correct the value, or mark it as missing."
            )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of ages and of years."""
        return len(self.ages), len(self.years)

    @property
    def has_counts(self) -> bool:
        """Whether deaths and exposures are known, and not only their ratio."""
        return self.given_rates is None

    @property
    def observed(self) -> Bool[np.ndarray, "age year"]:
        """The cells that hold information: deaths are known and the exposure is positive, or a rate was given."""
        if self.given_rates is not None:
            return np.isfinite(self.given_rates)
        return np.isfinite(self.deaths) & (self.exposures > 0)

    @property
    def rates(self) -> Float[np.ndarray, "age year"]:
        """Crude death rates, NaN where a cell is not observed."""
        if self.given_rates is not None:
            return self.given_rates.copy()
        return np.divide(self.deaths, self.exposures, out=np.full(self.shape, np.nan), where=self.observed)

    @property
    def age_widths(self) -> Float[np.ndarray, " age"]:
        """The width of each age group in years; infinite for an open group."""
        widths = np.diff(self.ages).astype(float)
        return np.append(widths, self.last_age_width or (widths[-1] if len(widths) else 1.0))

    @property
    def period(self) -> int:
        """The years from one column to the next."""
        return int(self.years[1] - self.years[0]) if len(self.years) > 1 else 1

    @property
    def _year_widths(self) -> Float[np.ndarray, " year"]:
        return np.full(len(self.years), float(self.period))

    def _grids(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _GRIDS if getattr(self, name) is not None}

    def select(
        self, *, ages: Range | str | None = None, years: Range | str | None = None, last: int | None = None
    ) -> "Population":
        """The ages and years in inclusive ranges. A range that leaves the data or splits a group is refused.

        Args:
            ages: The first and last age, as in `(0, 99)` or `"60+"`. By default all.
            years: The first and last year. By default all.
            last: Then keep at most this many years, in whole periods, up to the last one that has data.
        """
        if last is not None:
            if isinstance(last, bool) or not isinstance(last, Integral) or last < 1:
                raise InputError(f"--last cannot be {last!r}. Give the number of years to keep, as in 30.")
            chosen = self.select(ages=ages, years=years)
            end = len(chosen.years) - int(chosen.observed.any(axis=0)[::-1].argmax())
            kept = chosen.years[max(end - math.ceil(last / self.period), 0) : end]
            if len(chosen.years) == 1:
                return chosen
            return chosen.select(years=(int(kept[0]), int(kept[-1]) + chosen.period - 1))
        rows = slice(None)
        columns = slice(None)
        if ages is not None:
            ages = as_range(ages, "ages")
            rows = locate(self.ages, self.age_widths, ages, "ages")
        if years is not None:
            years = as_range(years, "years")
            columns = locate(self.years, self._year_widths, years, "years")
        selected = [axis for axis, given in (("ages", ages), ("years", years)) if given not in (None, (None, None))]
        return replace(
            self,
            ages=self.ages[rows],
            years=self.years[columns],
            last_age_width=float(self.age_widths[rows][-1]),
            selected=(*self.selected, *selected),
            covariates={name: values[columns] for name, values in self.covariates.items()},
            **{name: values[rows, columns] for name, values in self._grids().items()},
        )

    def excluding(self, years: str | int | Iterable[int]) -> "Population":
        """The same calendar with some years marked as missing.

        Args:
            years: A year, a list of years, or text such as `"1918,2020-2021"`.
        """
        dropped = np.unique(whole_numbers(years, "years to exclude"))
        if not len(dropped):
            return self
        masked = np.isin(np.arange(len(self.years)), (dropped - self.years[0]) // self.period)
        grids = {
            name: np.where(masked, "" if name == "sources" else np.nan, values)
            for name, values in self._grids().items()
        }
        notes = list(self.notes)
        if masked.any():
            notes.append(f"Excluded, and kept on the calendar as missing: {runs(self.years[masked], self.period)}.")
        outside = dropped[(dropped < self.years[0]) | (dropped >= self.years[-1] + self.period)]
        if len(outside):
            notes.append(f"Nothing to exclude in {runs(outside)}: the years are {span(self.years, self._year_widths)}.")
        excluded = (*self.excluded, *self.years[masked])
        return replace(self, notes=tuple(notes), excluded=excluded, **grids)  # type: ignore[arg-type]

    def group_ages(self, starts: str | Sequence[int]) -> "Population":
        """Deaths and exposures summed into age groups. A group is missing in a year in which any of its ages is.

        Args:
            starts: The first age of each group, or "abridged" for 0, 1-4, 5-9, ... The last runs to the last age.
        """
        if not self.has_counts:
            raise InputError("Rates cannot be grouped by age without exposures to weight them. Give --exposures.")
        if isinstance(starts, str) and starts.strip().lower() == "abridged":
            starts = [age for age in self.ages if age in (self.ages[0], 1) or age % 5 == 0]
        first = _labels("first ages of the groups", whole_numbers(starts, "age groups ('abridged', or 0,1,5,10)"))
        strangers = np.setdiff1d(first, self.ages)
        if len(strangers):
            raise InputError(
                f"No age group of the data begins at {listing(strangers)}: they begin at {runs(self.ages)}. "
                "Change --age-groups."
            )
        if first[0] != self.ages[0]:
            raise InputError(
                f"The first age group begins at {first[0]}, but the data at {self.ages[0]}. Add it to --age-groups, "
                "or leave the younger ages out with --ages."
            )
        rows = np.searchsorted(self.ages, first)
        # Where nobody was alive, deaths worked out from an undefined rate are unknown in name only.
        deaths = np.where(np.isnan(self.deaths) & (self.exposures == 0), 0.0, self.deaths)
        return replace(
            self,
            deaths=np.add.reduceat(deaths, rows),
            exposures=np.add.reduceat(self.exposures, rows),
            ages=first,
            last_age_width=float(self.age_widths[rows[-1] :].sum()),
            selected=(*self.selected, "ages"),
            sources=None if self.sources is None else self._grouped_sources(self.sources, rows),
        )

    def _grouped_sources(self, sources: np.ndarray, rows: np.ndarray) -> np.ndarray:
        grouped = []
        for row, block in zip(rows, np.split(sources, rows[1:]), strict=True):
            named = np.sort(block, axis=0)[-1]
            mixed = np.flatnonzero(((block != named) & (block != "")).any(axis=0))
            if len(mixed):
                raise InputError(
                    f"The age group from {self.ages[row]} would mix sources in {self.years[mixed[0]]}. "
                    "Choose --age-groups that keep them apart."
                )
            grouped.append(named)
        return np.array(grouped)

    def fingerprint(self) -> str:
        """A SHA-256 hash of all that can change a fit or its life tables: everything but its labels and notes."""
        digest = hashlib.sha256()
        sources = None if self.sources is None else self.sources.tolist()
        digest.update(json.dumps([self.shape, self.sex, list(self.covariates), sources]).encode())
        counts = (self.deaths, self.exposures) if self.has_counts else (self.rates,)
        for values in (self.ages, self.age_widths, self.years, *counts, *self.covariates.values()):
            # One bit pattern for every NaN, and one for both zeros.
            digest.update(np.where(np.isnan(values), -1, values + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()

    def to_dataset(self) -> "xr.Dataset":
        """Every field as a dataset that netCDF can hold. `from_dataset` reverses it."""
        import xarray as xr

        variables = {
            name.removeprefix("given_"): (("age", "year"), grid.copy()) for name, grid in self._grids().items()
        }
        coords: dict[str, Any] = {"age": self.ages, "year": self.years}
        if self.covariates:
            variables["covariates"] = (("covariate", "year"), np.array(list(self.covariates.values())))
            coords["covariate"] = list(self.covariates)
        attrs = {"name": self.name, "sex": self.sex, "last_age_width": self.last_age_width}
        attrs |= {"notes": json.dumps(self.notes), "by": json.dumps(dict(self.by)) if self.by else None}
        attrs["warnings"] = json.dumps(self.warnings) if self.warnings else None
        attrs["scope"] = self.scope
        attrs["selected"] = " ".join(self.selected)
        attrs["excluded"] = " ".join(map(str, self.excluded))
        return xr.Dataset(variables, coords, {key: value for key, value in attrs.items() if value})

    @classmethod
    def from_dataset(cls, dataset: "xr.Dataset") -> "Population":
        """The population that `to_dataset` stored.

        Args:
            dataset: What `to_dataset` gave. For any other dataset, use `read`.
        """
        lacking = [name for name in ("deaths", "exposures", "age", "year") if name not in dataset.variables]
        if lacking:
            raise InputError(f"The stored data lack {listing(lacking)}. Use jaxmort.read for a dataset of your own.")
        stored = {name: name.removeprefix("given_") for name in _GRIDS}
        held = [name for name in _GRIDS if stored[name] in dataset]
        grids = {name: dataset[stored[name]].transpose("age", "year").to_numpy() for name in held}
        names = dataset["covariate"].to_numpy() if "covariates" in dataset else ()
        width = dataset.attrs.get("last_age_width")
        return cls(
            ages=dataset["age"].to_numpy(),
            years=dataset["year"].to_numpy(),
            sex=dataset.attrs.get("sex"),
            name=dataset.attrs.get("name", ""),
            last_age_width=None if width is None else float(width),
            covariates={name: dataset["covariates"].sel(covariate=name).to_numpy() for name in names},
            notes=tuple(json.loads(dataset.attrs.get("notes", "[]"))),
            warnings=tuple(json.loads(dataset.attrs.get("warnings", "[]"))),
            by=json.loads(dataset.attrs.get("by", "{}")),
            scope=dataset.attrs.get("scope"),
            selected=tuple(dataset.attrs.get("selected", "").split()),
            excluded=tuple(map(int, dataset.attrs.get("excluded", "").split())),
            **grids,
        )

    def describe(self) -> dict[str, str]:
        """What the population holds, as headings and plain text."""
        observed = self.observed
        widths = self.age_widths
        ages = span(self.ages, widths)
        years = span(self.years, self._year_widths)
        if np.any(widths[np.isfinite(widths)] > 1):
            ages += f" in {len(widths)} groups: {listing(map(label, self.ages, widths), 30)}"
        facts = {
            "Population": self.name,
            "Sex": self.sex or "not stated",
            "Scope": {"cause": "one cause of death", "select": "a select group"}.get(self.scope or "", ""),
            "Ages": ages,
            "Years": years if self.period == 1 else f"{years} in steps of {self.period} years",
            "Cells": f"{observed.sum():,} observed, {(~observed).sum():,} missing or without exposure, "
            f"{(self.rates == 0).sum():,} without deaths",
            "Deaths": f"{self.deaths[observed].sum():,.0f}" if self.has_counts else "not known: rates only",
            "Exposure": f"{self.exposures[observed].sum():,.0f} person-years" if self.has_counts else "",
            "Sources": "" if self.sources is None else listing(np.setdiff1d(self.sources, [""])),
            "Covariates": listing(self.covariates),
        }
        return {heading: text for heading, text in facts.items() if text}

    def _repr_html_(self) -> str:
        rows = [*self.describe().items(), *(("Note", note) for note in self.notes)]
        cells = (f'<tr><th>{key}</th><td style="text-align:left">{html.escape(text)}</td></tr>' for key, text in rows)
        return f"<table>{''.join(cells)}</table>"

    def __repr__(self) -> str:
        parts = (
            self.name,
            self.sex,
            f"ages {span(self.ages, self.age_widths)}",
            f"years {self.years[0]}-{self.years[-1]}",
        )
        return f"Population({', '.join(part for part in parts if part)})"


def warned(data: Population, texts: Iterable[str]) -> Population:
    """The population with these among its warnings."""
    warnings = (*data.warnings, *texts)
    return replace(data, notes=tuple(dict.fromkeys([*data.notes, *warnings])), warnings=warnings)


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        return np.array(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan), order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must be an array of numbers, with NaN where one is missing.") from error


def _labels(name: str, given: Any) -> Int[np.ndarray, " point"]:
    values = _numbers(name, given)
    whole = np.all((values == np.round(values)) & (np.abs(values) < 2**31))
    if values.ndim != 1 or not len(values) or not whole or np.any(np.diff(values) <= 0):
        raise InputError(f"The {name} must be one or more whole numbers in increasing order.")
    return values.astype(np.int64)
