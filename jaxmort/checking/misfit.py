"""Signs that a model does not suit its data, grave enough that its forecast should not be taken as it stands."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from jaxmort.checking.findings import LEVEL, MIN_CELLS
from jaxmort.checking.residuals import residuals
from jaxmort.data.effective import with_counts
from jaxmort.data.population import Population
from jaxmort.data.ranges import runs
from jaxmort.errors import InputError
from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.result import Fit
from jaxmort.fitting.verdicts import failure_message
from jaxmort.forecasting.digests import Digest, fitted_digest
from jaxmort.forecasting.expectancy import years_lived
from jaxmort.models.crises import final_crisis
from jaxmort.models.defaults import FOR_GROUPS, FOR_ONE

COUNTING_DRAWS = 200
"""Simulated tables of deaths, which give the counting noise of life expectancy to 5%."""
LARGEST = 4
"""The members of a group that are checked. Each costs a pass over its draws, and small ones rarely show misfit."""
LAST_PERIODS = (3, 5, 1)
"""The spans at the end of the data over which a gap is averaged, in the order that they are tried."""
NOISE_PERIODS = 30
"""The span over which the gap's own noise is measured."""
OLDEST = 100
MAD_TO_SD = 1.4826
GAP = 0.5
"""Years of life expectancy. That is about three years of progress."""
EXCESS = 1.5
"""The residuals' variance, as a multiple of the likelihood's."""
FAR = 4.0
FAR_SHARE = 0.003
"""A quantile residual that one cell in 16,000 should reach, and the share of cells that matters."""
APPROXIMATE = "The draws come from an approximate posterior. Check it by sampling before you rely on it."


def misfits(
    fit: Any, jump_off: str = "fitted", fitted: Digest | None = None, found: xr.Dataset | InputError | None = None
) -> list[str]:
    """A sentence, with its remedy, for each sign in a fit or an average. A sound fit has none.

    A caller that has the `fitted` rates, or has `found` the `main_residuals`, may give them.
    """
    members = [member for weight, member in sorted(fit.members, key=lambda pair: -pair[0]) if weight > 0]
    with np.errstate(all="ignore"):
        start = _wrong_start(fit.data, fitted or fitted_digest(fit, ())) if jump_off in ("fitted", "census") else ()
        likelihood = _wrong_likelihood(main_residuals(fit) if found is None else found)
        signs = [*start, *_crisis_as_trend(members), *likelihood]
    is_default = members[0].model.name in (FOR_ONE, FOR_GROUPS)
    if is_default:
        return signs
    return [f"{sign} Or name no model, and get one that is built for forecasting." for sign in signs]


def main_residuals(fit: Any) -> xr.Dataset | InputError:
    """The residuals of the member with most weight, or why there are none."""
    try:
        return residuals(max(fit.members, key=lambda member: member[0])[1])
    except InputError as error:
        return error


def group_misfits(fit: JointFit, jump_off: str) -> list[str]:
    """The signs in the `LARGEST` members of a group, which are those whose data can show any."""
    largest = sorted(fit.data, key=lambda label: -np.nansum(with_counts(fit.data[label]).deaths))[:LARGEST]
    remedy = "Fit fewer years with --last, leave out crises with --exclude, or fit it alone."
    found = ((label, text) for label in largest for text in misfits(fit.parts[label], jump_off))
    return [f"In {label}: {text.partition('. ')[0]}. {remedy}" for label, text in found]


def not_converged(fit: Any) -> list[str]:
    """Why the draws of a fit, or of members of an average or of a group, cannot be trusted."""
    if isinstance(fit, JointFit):
        return [] if fit.converged else [failure_message(fit)]
    return [failure_message(member) for weight, member in fit.members if weight > 0 and not member.converged]


def fit_warnings(fit: Any) -> list[str]:
    """What is known to be amiss with a fit, an average or a joint fit before its residuals are looked at."""
    members = [] if isinstance(fit, JointFit) else [member for weight, member in fit.members if weight > 0]
    records = [each.run for each in (fit, *members)]
    approximate = [APPROXIMATE] if any(run.get("approximate") for run in records) else []
    return [*not_converged(fit), *approximate, *(text for run in records for text in run.get("fit_warnings", ()))]


def _wrong_start(data: Population, fitted: Digest) -> Iterator[str]:
    """Life expectancy in the last periods, over the ages with data. A missing cell counts as fitted."""
    rows = data.observed.any(axis=1) & (data.ages < max(OLDEST, data.ages[0] + 1))
    columns = np.flatnonzero(data.observed[rows].any(axis=0))[-NOISE_PERIODS:]
    if not len(columns):
        return
    cells: Any = np.ix_(rows, columns)
    seen = data.observed[cells]
    model = fitted.table["mean"].to_numpy().reshape(data.shape[::-1]).T[cells]
    widths = np.minimum(data.age_widths, np.maximum(120 - data.ages, 1))[rows, None]

    def gap(rates: np.ndarray) -> np.ndarray:
        """Fitted life expectancy less that of these rates, in as many of the last periods as they have."""
        known = seen[:, -rates.shape[-1] :]
        expected = model[:, -rates.shape[-1] :]
        return years_lived(expected, widths) - years_lived(np.where(known, rates, expected), widths)

    gaps = gap(data.rates[cells])
    # Chance is the gap's own noise from year to year, and at least that of counting.
    noise = MAD_TO_SD * np.median(np.abs(np.diff(gaps))) / np.sqrt(2) if len(gaps) > 2 else 0.0
    if np.isfinite(model).all():
        last = np.s_[:, -max(LAST_PERIODS) :]
        sizes = np.where(seen, with_counts(data).exposures[cells], 1.0)[last]
        deaths = np.random.default_rng(0).poisson(np.minimum(model[last] * sizes, 1e15), (COUNTING_DRAWS, *sizes.shape))
        noise = max(noise, gap(deaths / sizes).std())
    for count in np.minimum(LAST_PERIODS, len(gaps)):
        off = gaps[-count:].mean()
        chance = -special.ndtri(LEVEL / 2) * noise / np.sqrt(count)
        # The last period must still show half the gap, since the forecast starts there.
        if abs(off) > max(GAP, chance) and gaps[-1] / off > 0.5:
            yield (
                f"In {runs(data.years[columns[-count:]], data.period)} the fitted life expectancy at age "
                f"{data.ages[rows][0]} is {abs(off):.1f} years {'above' if off > 0 else 'below'} the observed, so the "
                "forecast starts from the wrong level. Fit fewer years with --last; --jump-off observed corrects the "
                "level alone."
            )
            return


def _crisis_as_trend(members: list[Fit]) -> Iterator[str]:
    data = members[0].data
    crisis = final_crisis(data)

    def passes(fit: Fit) -> bool:
        shocks = sum((prior.passing_shocks() for axis, prior in fit.model.effects if axis == "year"), 0 * crisis)
        return bool(np.asarray(shocks)[crisis][-1])

    if crisis.any() and not all(map(passes, members)):
        years = runs(data.years[crisis], data.period)
        yield (
            f"The data end in a crisis, {years}, which this model takes for the trend: its excess deaths stay in the "
            f"forecast for good. Leave those years out with --exclude {years.replace(' ', '')}."
        )


def _wrong_likelihood(found: xr.Dataset | InputError) -> Iterator[str]:
    values = np.zeros(0) if isinstance(found, InputError) else found["quantile"].values
    values = values[np.isfinite(values)]
    if len(values) < MIN_CELLS:
        return
    square = float(np.mean(values**2))
    far = int(np.sum(np.abs(values) > FAR))
    if square > EXCESS and special.chdtrc(len(values), len(values) * square) < LEVEL:
        yield (
            f"The residuals contradict the likelihood: they vary {square:.1f} times as much as it allows, so the "
            "intervals are too narrow. Use a likelihood with overdispersion, such as the negative binomial that "
            "lee-carter and local-trend have by default."
        )
    elif far > FAR_SHARE * len(values) and special.gammainc(far, 2 * special.ndtr(-FAR) * len(values)) < LEVEL / 10:
        yield (
            f"The residuals contradict the likelihood: {far:,} of {len(values):,} cells lie more than {FAR:g} standard "
            "deviations from the fit. Check the data, leave out wars and epidemics with --exclude, or fit fewer "
            "years with --last."
        )
