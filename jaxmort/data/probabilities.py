"""The one rule between death rates m and probabilities q, for life tables and for reading them.

In a group n years wide, q = n m / (1 + (n - a) m), where a is the years lived in it by those who die. Age is the first
axis. The rates bring their own array functions, so the rule runs in NumPy and in JAX.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

ByAge = Float[Any, "age *batch"]
Batch = Float[Any, "*#batch"]
Edges = Float[np.ndarray, " edge"]
"""The first age of each group, and the end of the last, infinite if it is open."""

MALE_SHARE = {"female": 0.0, "male": 1.0, "total": 0.5}
# Years lived by infants who die, for females and males: pieces (from this m0 on, intercept, slope in m0).
INFANT_RULES = {
    # Andreev and Kingkade (2015), as in version 6 of the HMD's methods protocol.
    "andreev-kingkade": (
        ((0.0, 0.14903, -2.05527), (0.01724, 0.04667, 3.88089), (0.06891, 0.31411, 0.0)),
        ((0.0, 0.14929, -1.99545), (0.02300, 0.02832, 3.26021), (0.08307, 0.29915, 0.0)),
    ),
    # Coale and Demeny's West model, as in Preston, Heuveline and Guillot (2001), table 3.3.
    "coale-demeny": (((0.0, 0.053, 2.800), (0.107, 0.350, 0.0)), ((0.0, 0.045, 2.684), (0.107, 0.330, 0.0))),
}
# The same table's rule for ages 1-4.
_CHILD_RULE = (((0.0, 1.522, -1.518), (0.107, 1.361, 0.0)), ((0.0, 1.651, -2.816), (0.107, 1.352, 0.0)))
_STEEPEST = 0.2
"""The largest slope of log rates within a group, twice the usual one of ageing. Steeper ones are noise."""
_MOST_STEPS = 500


def years_lived_by_the_dying(rates: ByAge, edges: Edges, male_share: Batch, infant_rule: str) -> ByAge:
    """The column a. It is at most 1/m, where everybody dies, so that q never exceeds 1."""
    xp = rates.__array_namespace__()
    widths = np.diff(edges)
    row = along(np.arange(len(rates)), rates)
    lived = xp.full_like(rates, 0.5)
    if np.any(np.isfinite(widths) & (widths > 1)):
        lived = xp.where(along(widths > 1, rates, bool), _within_groups(rates, edges), lived)
    if edges[0] == 0:
        first = widths[0]
        # A group that mixes infants with children has most of its deaths in its first year.
        infant = _by_rule(INFANT_RULES[infant_rule], rates[0], male_share) if first == 1 else 0.15 * float(first)
        lived = xp.where(row == 0, infant, lived)
        if tuple(widths[:2]) == (1, 4):
            lived = xp.where(row == 1, _by_rule(_CHILD_RULE, rates[0], male_share), lived)
    return xp.minimum(xp.where(along(np.isinf(widths), rates, bool), xp.inf, lived), 1 / rates)


def rates_of(qx: Float[np.ndarray, "age year"], edges: Edges, sex: str | None) -> Float[np.ndarray, "age year"]:
    """The rates whose life table has these probabilities. They are NaN in an open group and where everybody dies.

    m = q / (n - (n - a) q). As a depends on m, this is iterated from the rates of a constant force.
    """
    widths = np.diff(edges)[:, None]
    qx = np.where((qx < 1) & np.isfinite(widths), qx, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = -np.log1p(-qx) / widths
        for _ in range(_MOST_STEPS):
            lived = years_lived_by_the_dying(rates, edges, MALE_SHARE[sex or "total"], "andreev-kingkade")
            previous = rates
            rates = qx / (widths - (widths - lived) * qx)
            if np.allclose(rates, previous, rtol=1e-13, atol=0, equal_nan=True):
                break
    return rates


def _by_rule(rule: tuple, m0: Batch, male_share: Batch) -> Batch:
    xp = m0.__array_namespace__()
    by_sex = []
    for pieces in rule:
        lived = xp.zeros_like(m0)
        for start, intercept, slope in pieces:
            lived = xp.where(m0 >= start, intercept + slope * m0, lived)
        by_sex.append(lived)
    return by_sex[0] + male_share * (by_sex[1] - by_sex[0])


def _within_groups(rates: ByAge, edges: Edges) -> ByAge:
    """a under a force that grows exponentially within each group, at the pace between its neighbours.

        a / n = 1/2 - early + n pace early z / (4 sinh^2(z / 2)),    early = coth(z / 2) / 2 - 1 / z,    z = n m

    It is exact for a constant force, and of first order in the pace. At low rates it is Greville's
    n/2 - n^2 (m - pace)/12.
    """
    xp = rates.__array_namespace__()
    widths = np.diff(edges)
    middles = edges[:-1] + widths / 2
    closed = int(np.isfinite(widths).sum())
    rows = np.arange(len(rates))
    above = np.minimum(rows + 1, closed - 1)
    pace = xp.zeros_like(rates)
    # From the group itself, then better from the one below, which a cohort may have passed before the data begin.
    for below in (np.minimum(rows, closed - 1), np.clip(rows - 1, 0, closed - 1)):
        distance = along(np.maximum(middles[above] - middles[below], 1), rates)
        slope = xp.log(rates[above] / rates[below]) / distance
        pace = xp.where(xp.isfinite(slope), xp.clip(slope, -_STEEPEST, _STEEPEST), pace)
    width = along(np.where(np.isinf(widths), 1, widths), rates)
    z = xp.clip(width * rates, 1e-10, None)
    tanh = xp.tanh(z / 2)
    early = xp.where(z < 0.2, z / 12 - z**3 / 720 + z**5 / 30240, 0.5 / tanh - 1 / z)
    return width * (0.5 - early + width * pace * early * z * (1 - tanh**2) / (4 * tanh**2))


def along(values: np.ndarray, rates: ByAge, dtype: type | None = None) -> np.ndarray:
    """Values by age, shaped to broadcast against the rates."""
    return np.asarray(values, dtype or rates.dtype).reshape(-1, *[1] * (rates.ndim - 1))
