"""Deaths and exposures of one population on a regular grid."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.errors import InputError, unknown

SEXES = ("female", "male", "total")


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """Deaths and central exposures, ages x years, NaN where missing.

    `ages` and `years` hold the first age of each group and the first year of each period. Years are evenly spaced:
    a year without data is a column of NaN. `last_age_width` is the width of the last age group, infinite if it is
    open; by default it is that of the group before.
    """

    deaths: Float[np.ndarray, "age year"]
    exposures: Float[np.ndarray, "age year"]
    ages: Int[np.ndarray, " age"]
    years: Int[np.ndarray, " year"]
    sex: str | None = field(default=None, kw_only=True)
    name: str = field(default="", kw_only=True)
    last_age_width: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("ages", "years"):
            self._freeze(name, _labels(name, getattr(self, name)))
        if len(set(np.diff(self.years))) > 1:
            raise InputError("The years are unevenly spaced. Give each year without data a column of NaN.")
        for name in ("deaths", "exposures"):
            self._freeze(name, np.array(getattr(self, name), dtype=float, order="C"))
            self._check_counts(name)
        if self.sex is not None and self.sex not in SEXES:
            raise unknown("sex", self.sex, SEXES)

    def _freeze(self, name: str, values: np.ndarray) -> None:
        values.flags.writeable = False
        object.__setattr__(self, name, values)

    def _check_counts(self, name: str) -> None:
        values = getattr(self, name)
        if values.shape != self.shape:
            raise InputError(f"The {name} have shape {values.shape}, but ages x years is {self.shape}.")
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
    def observed(self) -> Bool[np.ndarray, "age year"]:
        """The cells that hold information: deaths are known and the exposure is positive."""
        return np.isfinite(self.deaths) & (self.exposures > 0)

    @property
    def rates(self) -> Float[np.ndarray, "age year"]:
        """Crude death rates, NaN where a cell is not observed."""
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

    def fingerprint(self) -> str:
        """A SHA-256 hash of the grid and its values, whatever file they came from."""
        digest = hashlib.sha256()
        for values in (self.ages, self.age_widths, self.years, self.deaths, self.exposures):
            digest.update(np.where(np.isnan(values), -1, values).astype("<f8").tobytes())
        return digest.hexdigest()

    def __repr__(self) -> str:
        last = f"{self.ages[-1]}{'+' if np.isinf(self.age_widths[-1]) else ''}"
        parts = (self.name, self.sex, f"ages {self.ages[0]}-{last}", f"years {self.years[0]}-{self.years[-1]}")
        return f"Population({', '.join(part for part in parts if part)})"


def _labels(name: str, given: np.ndarray) -> Int[np.ndarray, " point"]:
    values = np.asarray(given, dtype=float)
    if values.ndim != 1 or not len(values) or np.any(values != np.round(values)) or np.any(np.diff(values) <= 0):
        raise InputError(f"The {name} must be one or more whole numbers in increasing order.")
    return values.astype(np.int64)
