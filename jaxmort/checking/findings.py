"""What the quantile residuals show, in plain words.

A pattern is reported only if it is both beyond chance and large enough to matter. Fitting shrinks residuals, so the
tests err towards silence.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy import special

from jaxmort.data.ranges import listing, runs

Grid = Float[np.ndarray, "age year"]

LEVEL = 0.001
"""The chance of each finding where the model is right."""
MIN_CELLS = 20
# What is large enough to matter. Among thousands of cells, far smaller patterns are beyond chance.
MIN_EXCESS = 1.2
"""The residuals' mean square."""
MIN_SHARE = 0.05
"""Of their variance, that cohorts, years or ages explain."""
MIN_CORRELATION = 0.2
"""From one year to the next."""
MIN_AGE_RATIO = 2.5
"""Of an age's mean square to the whole's."""
_MIN_YEARS = 5
"""An age with fewer has no spread of its own."""


class Finding(NamedTuple):
    """`kind` is overdispersion, cohort, year, age, drift, spread or outliers."""

    kind: str
    text: str


class Groups(NamedTuple):
    """The residuals summed over the cells that share a label."""

    labels: Int[np.ndarray, " group"]
    counts: Int[np.ndarray, " group"]
    sums: Float[np.ndarray, " group"]

    @property
    def scores(self) -> Float[np.ndarray, " group"]:
        return self.sums / np.sqrt(self.counts)


def group(values: Grid, labels: np.ndarray) -> Groups:
    """Cells that are NaN belong to no group."""
    seen = np.isfinite(values)
    names, places, counts = np.unique(
        np.broadcast_to(labels, seen.shape)[seen], return_inverse=True, return_counts=True
    )
    return Groups(names, counts, np.bincount(places, values[seen], len(names)))


def findings(residuals: xr.Dataset) -> tuple[Finding, ...]:
    """The ways in which a model fails its data, from what `residuals` returns. Empty if none is clear."""
    values = residuals["quantile"].values
    ages = residuals["age"].values[:, None]
    years = residuals["year"].values
    if np.isfinite(values).sum() < MIN_CELLS or not np.nanmean(values**2) > 0:
        return ()
    square = float(np.nanmean(values**2))
    seen = np.ma.masked_invalid(values)
    # Against each age's own spread, so that too much variance, at one age or at all, sets off no other finding.
    enough = seen.count(axis=1) >= _MIN_YEARS
    spread = np.sqrt(np.where(enough, (seen**2).mean(axis=1).filled(square), square))
    usual = np.where(enough, np.ma.median(np.abs(seen), axis=1).filled(0) / special.ndtri(0.75), 0)
    scaled = values / np.maximum(spread, 1e-9)[:, None]
    return (
        *_overdispersion(values, square),
        *_patterns(scaled, values, ages, years, residuals["cohort"].values),
        *_drift(scaled),
        *_spread(values / np.sqrt(square), ages),
        *_outliers(values / np.maximum(usual, np.sqrt(max(square, 1)))[:, None], ages, years),
    )


def _overdispersion(values: Grid, square: float) -> Iterator[Finding]:
    count = np.isfinite(values).sum()
    if square > MIN_EXCESS and special.chdtrc(count, count * square) < LEVEL:
        yield Finding(
            "overdispersion",
            f"Overdispersion: the residuals vary {square:.1f} times as much as the model allows, so its intervals are "
            "too narrow. Use a likelihood with more variance, such as the negative binomial.",
        )


def _explained(scaled: Grid, labels: np.ndarray) -> tuple[float, bool, str]:
    """The share of the variance that group means explain beyond chance, whether it is clear, and the worst groups."""
    groups = group(scaled / np.sqrt(np.nanmean(scaled**2)), labels)
    count = groups.counts.sum()
    size = len(groups.labels)
    if size < 2 or count < 2 * size:
        return 0.0, False, ""
    share = min(float(np.sum(groups.scores**2)) / count, 1.0)
    # With n cells in k groups, chance explains k / n, so the excess is (n share - k) / (n - k).
    excess = (share * count - size) / (count - size)
    worst = np.argsort(-np.abs(groups.scores))[:3]
    named = listing(f"{groups.labels[i]} ({'more' if groups.sums[i] > 0 else 'fewer'})" for i in worst)
    # By chance alone, the share has a beta distribution, as R^2 has in an analysis of variance.
    p_value = special.betainc((count - size) / 2, size / 2, 1 - share)
    return excess, excess > MIN_SHARE and p_value < LEVEL, named


def _patterns(scaled: Grid, values: Grid, ages: np.ndarray, years: np.ndarray, births: np.ndarray) -> Iterator[Finding]:
    # A broad patch shows along both diagonals, and a cohort along one alone.
    patches = _explained(scaled, years + ages)[0]
    for kind, labels, floor, title, members, remedy in (
        ("cohort", births, 1.5 * patches, "A cohort effect", "those born in", "a cohort term, such as apci"),
        ("year", years, 0, "A period effect", "the years", "a period index that is common to all ages, such as apc"),
        ("age", ages, 0, "An age effect", "the ages", "a level for each age, such as lee-carter"),
    ):
        share, clear, named = _explained(values if kind == "age" else scaled, labels)
        if clear and share > floor:
            yield Finding(
                kind,
                f"{title} that the model lacks explains {share:.0%} of the residuals' variance. Deaths differ most "
                f"from the fit for {members} {named}. Try a model with {remedy}.",
            )


def _drift(scaled: Grid) -> Iterator[Finding]:
    pairs = np.stack([scaled[:, 1:].ravel(), scaled[:, :-1].ravel()])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    later, earlier = pairs
    if len(later) >= MIN_CELLS:
        correlation = later @ earlier / max(np.sum(pairs**2) / 2, 1e-12)
        if correlation > max(MIN_CORRELATION, -special.ndtri(LEVEL) / np.sqrt(len(later))):
            yield Finding(
                "drift",
                f"Ages stay above or below the fit for years on end: a residual's correlation with the one before it "
                f"is {correlation:.2f}. Forecasts may start from the wrong level. Try more factors or a shorter "
                "run of years, or start from the observed rates.",
            )


def _spread(scaled: Grid, ages: np.ndarray) -> Iterator[Finding]:
    labels, counts, sums = group(scaled**2, ages)
    level = LEVEL / (2 * len(labels))
    wide = (sums > MIN_AGE_RATIO * counts) & (special.chdtrc(counts, sums) < level)
    # An age's own level and slope take up to two of its degrees of freedom.
    narrow = (MIN_AGE_RATIO * sums < counts) & (counts > 2) & (special.chdtr(np.maximum(counts - 2, 1), sums) < level)
    sides = {"more": labels[wide], "less": labels[narrow]}
    step = int(np.diff(ages[:, 0]).max(initial=1))
    parts = [f"much {side} at age {runs(at, step)}" for side, at in sides.items() if len(at)]
    if parts:
        yield Finding(
            "spread",
            f"Against what the model assumes, the residuals vary {', and '.join(parts)}. Intervals are "
            "too narrow where they vary more, and too wide where they vary less.",
        )


def _outliers(scaled: Grid, ages: np.ndarray, years: np.ndarray) -> Iterator[Finding]:
    sizes = np.nan_to_num(np.abs(scaled))
    far = np.argwhere(sizes > -special.ndtri(LEVEL / (2 * np.isfinite(scaled).sum())))
    if len(far):
        named = (f"age {ages[a, 0]} in {years[t]}" for a, t in sorted(far, key=lambda cell: -sizes[tuple(cell)]))
        yield Finding(
            "outliers",
            f"Cells far from the fit: {listing(named, 5)}. Check the data there, or exclude exceptional years.",
        )
