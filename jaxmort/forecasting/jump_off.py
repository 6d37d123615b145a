"""Where a forecast starts: from the fitted rates, or from those observed in some years."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmort.data.population import Population
from jaxmort.data.ranges import label, runs, whole_numbers
from jaxmort.errors import DataWarning, InputError
from jaxmort.forecasting.sources import census_columns
from jaxmort.models.likelihoods.likelihood import Likelihood

JumpOff = str | int | Iterable[int]
NAMED = ("fitted", "observed", "census")


class Observed(NamedTuple):
    """The observed rates from which a forecast starts, as in Lee and Miller (2001).

    Attributes:
        columns: The places of their years among those of the data.
        used: The cells of those years that were observed.
        predictor: The link function of each age's mean rate over those cells. It is not finite if that is 0 or missing.
    """

    columns: Int[np.ndarray, " column"]
    used: Bool[np.ndarray, "age column"]
    predictor: Float[np.ndarray, " age"]

    def mean(self, rates: Float[np.ndarray, "*draw age column"]) -> Float[np.ndarray, "*draw age"]:
        """The mean of other rates over the same cells."""
        return np.where(self.used, rates, 0).sum(axis=-1) / self.used.sum(axis=-1)


def check_jump_off(given: JumpOff, data: Population) -> str:
    """The jump-off as text: one of `NAMED`, or years such as `2017-2019`. A pair is a range, as for `years`."""
    if isinstance(given, str) and given in NAMED:
        if given == "census":
            census_columns(data)
        return given
    try:
        listed: Any = [given] if isinstance(given, tuple) and len(given) == 2 else given
        years = sorted(set(whole_numbers(listed, "years")))
    except InputError:
        years = []
    if not years:
        raise InputError(
            f"Unknown jump-off {given!r}. Choose from: {', '.join(NAMED)}, or give years, as in 2017-2019."
        )
    consecutive = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    text = ",".join(label(run[0], len(run)) for run in consecutive)
    _columns(text, data)  # It refuses years without data.
    return text


def observed_start(jump_off: str, likelihood: Likelihood, data: Population) -> Observed | None:
    """The observed rates that a checked jump-off starts from, if it does."""
    if jump_off in ("fitted", "census"):
        return None
    columns = _columns(jump_off, data)
    start = Observed(columns, data.observed[:, columns], np.zeros(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        predictor = likelihood.link(start.mean(data.rates[:, columns]))
    lacking = data.ages[~np.isfinite(predictor)]
    if len(lacking):
        warnings.warn(
            f"The observed rate in {runs(data.years[columns], data.period)} is zero or missing at {len(lacking)} of "
            f"the ages ({runs(lacking)}). There the forecast starts from the fitted rate.",
            DataWarning,
            stacklevel=5,
        )
    return start._replace(predictor=predictor)


def _columns(jump_off: str, data: Population) -> Int[np.ndarray, " column"]:
    seen = np.flatnonzero(data.observed.any(axis=0))
    if not len(seen):
        raise InputError("The data hold no observed year to start from. Use jump_off='fitted'.")
    if jump_off == "observed":
        return seen[-1:]
    years = np.array(whole_numbers(jump_off, "years"))
    columns = (years - data.years[0]) // data.period
    lacking = years[~np.isin(columns, seen)]
    if len(lacking):
        raise InputError(
            f"The forecast cannot jump off from {runs(lacking)}: the fit has data for "
            f"{runs(data.years[seen], data.period)}. Choose among those years."
        )
    return np.unique(columns)
