"""Closing a life table: death rates up to age 110 from rates that stop earlier, or that end in an open group.

The closure is a Kannisto curve, logit m(x) = a + b x, which rises to a plateau. Its prior comes from complete
tables, whose curves meet near one rate at age 110. `benchmarks/closure.py` measures that prior and the errors.

Age is the first axis of the rates. Any others are carried along, in the rates' precision.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import logit

from jaxmort.data.probabilities import along
from jaxmort.forecasting.ages import FILLED_FROM, AgeGroups

ByAge = Float[Array, "age *batch"]
Batch = Float[Array, "*#batch"]

ANCHOR_AGE = 110
OLDEST_RATE = 0.76
"""The rate at that age near which the curves of complete tables meet. A table ends at `OPEN_AGE`."""
OLDEST_RATE_RANGE = (0.4, 0.95)
"""The lowest and the highest of their rates at that age."""
PRIOR_WEIGHT = ((80, 90), (0.6, 0.0))
"""The ages at which data end, and the prior's share of the slope there. It is linear between them and flat beyond."""
USUAL_SLOPE = 0.115
"""That of a curve which no rate informs."""
LEAST_SLOPE = 0.02
"""So that the curve rises even from rates that are above the plateau already."""
MODELLED_EXCESS = 0.1
"""The most by which a model's open group may outlive the curve, in log life expectancy: three of the curve's errors."""
WILDEST_EXCESS = math.log(2)
"""The most by which any open group may depart from the curve, either way."""
FADING_YEARS = 15
"""The years of forecast in which the open group's departure from the curve shrinks by a factor of e."""

_LOWEST_RATE = 1e-30
_NEWTON_STEPS = 4
"""A fixed number, so that the loop has one length for all paths. The mismatch is nearly linear in the shift."""
_PHASED_SHIFT = 0.25
_PHASING_YEARS = 5
"""So much of a shift in the log rates is phased in, over so many years of age, to leave no step where a group opens."""
_LEAST_AGE_VARIANCE = 0.01
"""With less weighted variance of age, one group holds nearly all the weight, and gives no slope."""


class Projection(NamedTuple):
    """What the closure must know of forecast rates.

    Attributes:
        lead: Their years past the last observed one.
        scale: The factor that a stress has put on them.
    """

    lead: Float[ArrayLike, "*#batch"] = 0.0
    scale: Float[ArrayLike, "*#batch"] = 1.0


UNPROJECTED = Projection()


def projected(lead: Float[np.ndarray, " year"], scale: float = 1.0) -> Projection:
    """The projection of years that lie `lead` past the last observed one, or before it. A stress is of the future."""
    return Projection(np.maximum(lead, 0.0), np.where(lead > 0, scale, 1.0))


def close(rates: ByAge, groups: AgeGroups, projection: Projection = UNPROJECTED) -> Float[Array, "closed_age *batch"]:
    """The rates on `groups.closed`. The rate of an open group is one over its life expectancy."""
    closed, _ = _closed(rates, groups, projection)
    return closed


def graduate(
    rates: ByAge, groups: AgeGroups, projection: Projection = UNPROJECTED
) -> Float[Array, "graduated_age *batch"]:
    """The rates on `groups.graduated`: those of `close`, with the open group split into single ages.

    These follow the curve, shifted to leave the group its life expectancy. Newton's method finds the shift.
    """
    closed, curve = _closed(rates, groups, projection)
    if groups.graduated == groups.closed:
        return closed
    phased_out = along(np.exp(-np.arange(len(curve)) / _PHASING_YEARS), curve)

    def shifted(shift: Batch) -> ByAge:
        return curve * jnp.exp(shift - phased_out * _PHASED_SHIFT * jnp.tanh(shift / _PHASED_SHIFT))

    def log_mismatch(shift: Batch) -> Batch:
        return jnp.log(open_rate(shifted(shift)) / closed[-1])

    def newton(shift: Batch, _: None) -> tuple[Batch, None]:
        mismatch, slope = jax.jvp(log_mismatch, (shift,), (jnp.ones_like(shift),))
        return shift - jnp.clip(mismatch / slope, -3, 3), None

    shift, _ = jax.lax.scan(newton, jnp.log(closed[-1] / open_rate(curve)), length=_NEWTON_STEPS)
    return jnp.concatenate([closed[:-1], shifted(shift)])


def regroup(graduated: ByAge, groups: AgeGroups) -> Float[Array, "closed_age *batch"]:
    """Rates on `groups.graduated`, such as those that a cohort meets, on `groups.closed`."""
    if groups.graduated == groups.closed:
        return graduated
    last = len(groups.firsts) - 1
    return jnp.concatenate([graduated[:last], open_rate(graduated[last:])[None]])


def open_rate(forces: ByAge) -> Batch:
    """One over the life expectancy under a constant force at each single age, the last of which holds for ever."""
    n = len(forces)
    survivors = jnp.exp(-_sum_over_age(np.tri(n, k=-1), forces))
    for_ever = along(np.append(np.zeros(n - 1), np.inf), forces)
    # q = 1 - exp(-force), and 1 at the last age. On a CPU, `expm1` makes a life table a third slower.
    tanh = jnp.tanh(forces / 2 + for_ever)
    q = 2 * tanh / (1 + tanh)
    # Under a constant force, the years lived at an age are its deaths over that force.
    return 1 / _sum_over_age(np.ones(n), survivors * q / forces)


def unusable(rates: ByAge | np.ndarray, groups: AgeGroups) -> Array | np.ndarray:
    """Missing rates, and zeros in an open group, where they would mean a life without end."""
    is_nan = rates != rates  # This serves both NumPy and JAX.
    return is_nan | ((rates == 0) & along(np.isinf(groups.widths), rates, bool))


def _closed(rates: ByAge, groups: AgeGroups, projection: Projection) -> tuple[ByAge, ByAge]:
    """The rates on `groups.closed`, and the curve at each single age of the last of those groups."""
    if groups.unseen:
        rates = _interpolate_unseen(rates, groups)
    ages = groups.graduated.middles
    last = len(groups.closed.firsts) - 1
    scale = jnp.asarray(projection.scale, rates.dtype)
    if not groups.curve_ages.any():
        usual = jax.nn.sigmoid(along(_usual_logit(ages[last:]), rates))
        return rates, usual * jnp.ones_like(rates[0])

    # The curve is needed from the row `first` on. A stress is taken off and put back, or the prior would undo it.
    first = min(int(np.sum(groups.starts < min(FILLED_FROM, groups.reach))), last)
    curve = scale * _kannisto(rates / scale, groups, ages[first:])
    tail = curve[last - first :]
    expected = jnp.concatenate([curve[: last - first], open_rate(tail)[None]])

    # It fills the gaps in the given rates, and goes on after them.
    n_given = len(rates) - first
    filled = jnp.where(unusable(rates, groups)[first:], expected[:n_given], rates[first:])
    closed = jnp.concatenate([rates[:first], filled, expected[n_given:]])
    if groups.graduated != groups.closed and not groups.one_cause:
        closed = closed.at[-1].set(_shrunk_to_curve(closed[-1], expected[-1], groups, projection))
    return closed, tail


def _shrunk_to_curve(rate: Batch, expected: Batch, groups: AgeGroups, projection: Projection) -> Batch:
    """An open group's rate, shrunk towards the `expected` one that the curve gives.

    1 / rate is a life expectancy only in a stationary population. The group is younger than that wherever it grows, and
    a forecast of its rate knows nothing of the plateau, so it can fall without end. With the excess of its log life
    expectancy d = log(expected / rate), the table keeps

        clip(d) exp(-(years since the first of the forecast) / FADING_YEARS).
    """
    excess = jnp.log(expected) - jnp.log(rate)
    most = MODELLED_EXCESS if groups.modelled else WILDEST_EXCESS
    years = jnp.maximum(jnp.asarray(projection.lead, rate.dtype) - 1, 0)
    kept = jnp.clip(excess, -WILDEST_EXCESS, most) * jnp.exp(-years / FADING_YEARS)
    return jnp.where((kept == excess) | jnp.isnan(expected), rate, expected * jnp.exp(-kept))


def _kannisto(rates: ByAge, groups: AgeGroups, ages: Float[np.ndarray, " wanted"]) -> Float[Array, "wanted *batch"]:
    """The curve of `groups.curve_ages`, at `ages`.

    It passes through the weighted mean of their logits. Its slope is a blend of their least-squares slope and the prior
    one, which leads from that mean to `OLDEST_RATE`. Each rate is weighted by the precision that its logit has in a
    stationary population, d (1 - m)^2. So zeros and rates of 1 or more, which have no logit, drop out smoothly.
    """
    chosen = np.flatnonzero(groups.curve_ages)
    rows = slice(chosen[0], chosen[-1] + 1)
    centre = groups.middles[rows].mean()
    x = groups.middles[rows] - centre
    usable = (rates[rows] > _LOWEST_RATE) & (rates[rows] < 1)
    m = jnp.where(usable, rates[rows], 0.5)

    hazards = jnp.where(usable, m * along(groups.widths[rows], rates), 0)
    alive = jnp.exp(-_sum_over_age(np.tri(len(x)) - np.eye(len(x)) / 2, hazards))
    deaths = hazards * alive
    weights = deaths * (1 - m) ** 2
    total = _sum_over_age(np.ones(len(x)), weights)
    informed = total > 0
    weights = weights / jnp.where(informed, total, 1)

    # Weighted least squares, from the means of x, x^2, the logit, and x times the logit.
    mean_x, mean_square = _sum_over_age(np.array([x, x**2]), weights)
    mean_logit, mean_product = _sum_over_age(np.array([x**0, x]), weights * jnp.log(m / (1 - m)))
    mean_logit = jnp.where(informed, mean_logit, float(_usual_logit(centre)))

    def slope_to(oldest_rate: float) -> Batch:
        return (float(logit(oldest_rate)) - mean_logit) / jnp.maximum(float(ANCHOR_AGE + 0.5 - centre) - mean_x, 1)

    variance = mean_square - mean_x**2
    has_slope = variance > _LEAST_AGE_VARIANCE
    fitted_slope = (mean_product - mean_x * mean_logit) / jnp.where(has_slope, variance, 1)
    if groups.one_cause:
        slope = jnp.where(has_slope, jnp.maximum(fitted_slope, 0), 0)
    else:
        usual_weight = float(np.interp(groups.closed_reach, *PRIOR_WEIGHT))
        prior_weight = jnp.where(has_slope, usual_weight, 1).astype(rates.dtype)
        slope = prior_weight * slope_to(OLDEST_RATE) + (1 - prior_weight) * fitted_slope
        lowest_rate, highest_rate = OLDEST_RATE_RANGE
        slope = jnp.clip(slope, slope_to(lowest_rate), slope_to(highest_rate))
        slope = jnp.maximum(slope, LEAST_SLOPE)

    curve = jax.nn.sigmoid(mean_logit + slope * (along(ages - centre, rates) - mean_x))
    n_present = _sum_over_age(np.ones(len(x)), (~jnp.isnan(rates[rows])).astype(rates.dtype))
    return jnp.where(n_present == 0, jnp.nan, jnp.maximum(curve, _LOWEST_RATE))


def _usual_logit(ages: Float[np.ndarray, "*age"]) -> Float[np.ndarray, "*age"]:
    return logit(OLDEST_RATE) + USUAL_SLOPE * (ages - ANCHOR_AGE - 0.5)


def _interpolate_unseen(rates: ByAge, groups: AgeGroups) -> ByAge:
    """Where a model had no data: log-linear between the neighbours that had, and NaN past the first and the last."""
    rows = np.arange(len(rates))
    seen = np.flatnonzero(groups.seen)
    below = seen[np.maximum(np.searchsorted(seen, rows, "right") - 1, 0)]
    above = seen[np.searchsorted(seen[:-1], rows)]
    share = (groups.middles - groups.middles[below]) / np.maximum(groups.middles[above] - groups.middles[below], 1e-9)
    between = rates[below] * (rates[above] / rates[below]) ** along(np.where(above > below, share, 0), rates)
    inside = (rows > seen[0]) & (rows < seen[-1])
    interpolated = jnp.where(along(inside, rates, bool), between, jnp.nan)
    return jnp.where(along(groups.seen, rates, bool), rates, interpolated)


def _sum_over_age(factors: np.ndarray, values: Array) -> Array:
    """A matrix product, because on a CPU a reduction over the first axis is several times slower."""
    return jnp.tensordot(factors.astype(values.dtype), values, 1, precision="highest")
