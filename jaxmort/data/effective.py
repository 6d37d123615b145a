"""The exposures behind rates that came without any.

A rate m that was counted on N person-years has the variance mu / N about its expectation mu. So the rates' roughness
shows N, and m * N are the effective deaths: few where rates are ragged or zero, and many where they are smooth.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxmort.data.population import Population

ByCell = Float[np.ndarray, "age year"]
Stencil = tuple[tuple[int, int, int], ...]
"""The cells of a contrast: steps in age, steps in time, and a sign."""

HEXAGON: Stencil = (0, 0, 1), (0, 1, -1), (1, 0, -1), (1, 2, 1), (2, 1, 1), (2, 2, -1)
"""Differences along ages, years and cohorts in turn. They cancel any effect of an age, a year or a cohort."""
NEXT_YEAR: Stencil = (0, 0, 1), (0, 1, -1)
"""For data that are too narrow, or have too many gaps, to hold a hexagon."""
YOUNGEST = 5
"""Younger children's rates follow paths of their own, which a contrast would take for noise."""
AGE_BANDWIDTH = 10.0
YEAR_BANDWIDTH = 10.0
"""The standard deviations of the smoothing kernels, in years."""
OUTLIER = 3.0
"""A contrast counts for at most so many standard deviations, so that a war or a misprint is not taken for noise."""
ROUNDS = 8
"""Of clipping the outliers and estimating again. Each round moves the estimate less, and costs one smoothing."""
BAND = 5
"""The width of the bands of ages in which smoothing over single ages is looked for."""
GRADUATED = 2.0
"""Single ages that suggest this many times the size that bands of `BAND` ages do were smoothed."""
FEW_IN_A_BAND = 300.0
"""With more deaths than this, a band's roughness is real change as much as noise."""
MOST_DEATHS = 40_000.0
"""Rates from a formula have no noise at all. They are taken to be good to 1 / sqrt of this, half a per cent."""
NEVER_ZERO = 15.0
"""Where so many deaths are expected, none happen by chance in one cell of three million."""
USUAL_BIRTHS = 1e5
"""The size of a population whose data hold no contrast."""


def with_counts(data: Population) -> Population:
    """The population itself if it has counts, and otherwise one with its effective deaths and exposures."""
    return data if data.has_counts else on_exposures(data, effective_exposures(data))


def on_exposures(data: Population, exposures: Float[np.ndarray, "age #year"]) -> Population:
    """The population with the same rates on these exposures."""
    exposures = np.where(data.observed, exposures, np.nan)
    return replace(data, deaths=data.rates * exposures, exposures=exposures, given_rates=None)


def effective_exposures(data: Population) -> ByCell:
    """In every cell: N = births * L, with L the stationary population, and the births smooth in age and time."""
    expected = smoothed_rates(data)
    stationary = stationary_population(expected, data.age_widths)
    births = _births(data, expected, stationary)
    if np.all(np.diff(data.ages) == 1) and len(data.ages) >= 4 * BAND:
        births = _allowing_for_graduation(births, data)
    return np.minimum(births * stationary, MOST_DEATHS / expected)


def _allowing_for_graduation(births: ByCell, data: Population) -> ByCell:
    """Rates that were smoothed over single ages hide their noise from neighbours, but keep it in bands of ages."""
    count = len(data.ages) // BAND
    rates = data.rates[: count * BAND].reshape(count, BAND, -1).mean(axis=1)
    bands = Population.from_rates(rates, data.ages[: count * BAND : BAND], data.years)
    expected = smoothed_rates(bands)
    stationary = stationary_population(expected, bands.age_widths)
    of_bands = _births(bands, expected, stationary)
    is_noise = of_bands * stationary * expected < FEW_IN_A_BAND
    rows = np.minimum(np.arange(len(data.ages)) // BAND, count - 1)
    is_graduated = is_noise[rows] & (GRADUATED * of_bands[rows] < births)
    return np.where(is_graduated, of_bands[rows], births)


def false_zeros(data: Population) -> Bool[np.ndarray, "age year"]:
    """The rates of zero that chance cannot explain, as where a table writes 0 for a missing value."""
    return (data.rates == 0) & (smoothed_rates(data) * with_counts(data).exposures > NEVER_ZERO)


def implied_exposures(deaths: ByCell, data: Population) -> ByCell:
    """Deaths / rate. Where either is zero, N / L is interpolated from the nearest years, or else the nearest ages."""
    rates = data.rates
    known = (deaths > 0) & (rates > 0)
    if not known.any():
        return np.full(data.shape, np.nan)
    exposures = np.divide(deaths, rates, out=np.ones(data.shape), where=known)
    stationary = stationary_population(smoothed_rates(data), data.age_widths)
    log_births = np.log(exposures / stationary)
    rows = known.any(axis=1)
    by_age = [
        np.interp(data.years, data.years[seen], logs[seen])
        for logs, seen in zip(log_births[rows], known[rows], strict=True)
    ]
    by_year = [np.interp(data.ages, data.ages[rows], logs) for logs in np.transpose(by_age)]
    interpolated = np.exp(by_year).T * stationary
    return np.where(known, exposures, np.where(np.isfinite(deaths + rates), interpolated, np.nan))


def smoothed_rates(data: Population) -> ByCell:
    """A rough, positive expectation of every cell: its age's mean rate, times a factor that is smooth in age and time.

    An age without a positive rate takes the mean of its neighbours'.
    """
    rates = np.nan_to_num(data.rates)
    means = rates.sum(axis=1) / np.maximum(data.observed.sum(axis=1), 1)
    positive = means > 0
    if not positive.any():
        return np.full(data.shape, 1 / USUAL_BIRTHS)
    level = np.exp(np.interp(data.ages, data.ages[positive], np.log(means[positive])))[:, None]
    by_age = _kernel(data.ages, data.ages, AGE_BANDWIDTH / 2)
    by_year = _kernel(data.years, data.years, YEAR_BANDWIDTH / 2)
    ratios = by_age @ (rates / level) @ by_year.T
    cells = by_age @ data.observed @ by_year.T
    # A hundredth of a cell at the age's mean keeps the factor positive far from any death.
    return level * (ratios + 0.01) / (cells + 0.01)


def stationary_population(rates: ByCell, widths: Float[np.ndarray, " age"]) -> ByCell:
    """The life table's L: the years that one person of the first age lives in each group, at these positive rates."""
    hazards = rates * widths[:, None]
    before = np.cumsum(hazards[:-1], axis=0)
    # Survivors are kept above 0, which absurd rates would reach.
    alive = np.exp(-np.minimum(np.pad(before, ((1, 0), (0, 0))), 30))
    return alive * -np.expm1(-hazards) / rates


def _births(data: Population, expected: ByCell, stationary: ByCell) -> ByCell:
    """By the method of moments, in a moving window.

    For a contrast c = sum of +-m / mu, and v = sum of m / (mu^2 L) over the same cells, E[c^2] = E[v] / births.
    That holds for any Poisson mean, and so for zeros too.
    """
    rows = data.observed.any(axis=1)
    if np.sum(rows & (data.ages >= YOUNGEST)) >= 3:
        rows &= data.ages >= YOUNGEST
    columns = data.observed.any(axis=0)
    kept = np.ix_(rows, columns)
    stencils = [each for each in (HEXAGON, NEXT_YEAR) if _complete(data.observed[kept], each).any()]
    if not stencils or not np.any(data.rates > 0):
        return np.full(data.shape, USUAL_BIRTHS)
    stencil = stencils[0]
    signs = np.array([sign for *_, sign in stencil])
    ratios = np.nan_to_num(data.rates) / expected
    unit_variances = 1 / (expected * stationary)
    complete = _complete(data.observed[kept], stencil)
    weights = complete / _cells(unit_variances[kept], stencil).sum(axis=0)
    squares = weights * np.tensordot(signs, _cells(ratios[kept], stencil), 1) ** 2
    variances = weights * _cells((ratios * unit_variances)[kept], stencil).sum(axis=0)
    if not variances.any():
        return np.full(data.shape, USUAL_BIRTHS)

    ages, years = (
        _cells(each[kept], stencil).mean(axis=0) for each in np.meshgrid(data.ages, data.years, indexing="ij")
    )
    centres = ages[:, 0], years[0]

    def moving_ratio(squares: ByCell, at_ages: np.ndarray, at_years: np.ndarray) -> ByCell:
        by_age = _kernel(at_ages, centres[0], AGE_BANDWIDTH) + 1e-6
        by_year = _kernel(at_years, centres[1], YEAR_BANDWIDTH * np.sqrt(data.period)) + 1e-6
        return (by_age @ squares @ by_year.T) / (by_age @ variances @ by_year.T)

    inverse = moving_ratio(squares, *centres)
    for _ in range(ROUNDS):
        clipped = np.minimum(squares, OUTLIER**2 * inverse * variances)
        inverse = moving_ratio(clipped, *centres)
    return 1 / np.maximum(moving_ratio(clipped, data.ages, data.years), 1e-30)


def _cells(values: np.ndarray, stencil: Stencil) -> np.ndarray:
    """The values in each cell of a stencil (first axis), at every place where it fits on the grid."""
    ages = max(values.shape[0] - stencil[-1][0], 0)
    years = max(values.shape[1] - stencil[-1][1], 0)
    return np.stack([values[row : row + ages, column : column + years] for row, column, _ in stencil])


def _complete(observed: Bool[np.ndarray, "age year"], stencil: Stencil) -> Bool[np.ndarray, "row column"]:
    return np.asarray(_cells(observed, stencil).all(axis=0))


def _kernel(at: np.ndarray, points: np.ndarray, bandwidth: float) -> Float[np.ndarray, "at point"]:
    return np.exp(-(((at[:, None] - points) / bandwidth) ** 2) / 2)
