"""Interest, as a curve of annual effective spot rates."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmort.data.limits import MAX_HORIZON
from jaxmort.errors import InputError

Interest: TypeAlias = float | Sequence[float] | np.ndarray | Mapping[int, float] | Mapping[float, float] | pd.Series
"""One rate, the spot rates for 1, 2, ... years, or a mapping from maturities to spot rates."""


class YieldCurve(NamedTuple):
    """Spot rates at increasing maturities. They are linear between those, and flat beyond."""

    maturities: Float[np.ndarray, " point"]
    rates: Float[np.ndarray, " point"]

    @classmethod
    def of(cls, interest: Interest) -> Self:
        """From what a user gave, checked."""
        try:
            if isinstance(interest, Mapping | pd.Series):
                by_maturity = dict(interest.items())
                maturities = np.array(list(by_maturity), float)
                rates = np.array(list(by_maturity.values()), float)
            else:
                rates = np.array(interest, float, ndmin=1)
                maturities = np.arange(1.0, len(rates) + 1)
            is_curve = rates.ndim == 1 and len(rates) > 0 and np.all((maturities > 0) & (maturities <= MAX_HORIZON))
        except (TypeError, ValueError):
            is_curve = False
        if not is_curve:
            raise InputError(
                "Give the interest as one annual rate, as a list of spot rates for 1, 2, ... years, or as a mapping "
                f"from maturities (above 0, at most {MAX_HORIZON} years) to spot rates."
            )
        bad = rates[~(np.abs(rates) < 1)]
        if len(bad):
            raise InputError(f"An interest rate of {bad[0]:g} is not between -1 and 1. Write 0.03 for 3%.")
        order = np.argsort(maturities)
        return cls(maturities[order], rates[order])

    @property
    def flat_from(self) -> int:
        """The first whole year from which the rate no longer changes."""
        return int(np.ceil(self.maturities[-1]))

    def force(self, years: Float[np.ndarray, "*time"]) -> Float[np.ndarray, "*time"]:
        """The force of interest `log(1 + i)`, for the spot rate i at these maturities."""
        return np.log1p(np.interp(years, self.maturities, self.rates))

    def discount(self, years: Float[np.ndarray, "*time"]) -> Float[np.ndarray, "*time"]:
        """The present value of 1 that is paid after so many years."""
        return np.exp(-years * self.force(years))
