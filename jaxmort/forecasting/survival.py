"""Life table kernels. Age is the first axis of the rates; any others are carried along, in the rates' precision."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmort.data import probabilities
from jaxmort.data.probabilities import along as _along
from jaxmort.forecasting.ages import FILLED_FROM, AgeGroups
from jaxmort.forecasting.expectancy import waits

ByAge = Float[Array, "age *batch"]
Batch = Float[Array, "*#batch"]

RADIX = 100_000
MALE_SHARE = probabilities.MALE_SHARE
INFANT_RULES = probabilities.INFANT_RULES
_LOWEST_RATE = 1e-30
DRAWS_AT_ONCE = 25
_NEWTON_STEPS = 8


def close(rates: ByAge, groups: AgeGroups) -> Float[Array, "closed_age *batch"]:
    """The rates on `groups.closed`. The Kannisto curve also stands in where `unusable` says so."""
    rates = _without_unseen(rates, groups) if groups.unseen else rates
    if not groups.curve_ages.any():
        return rates
    old, added = int(np.sum(groups.starts < min(FILLED_FROM, groups.reach))), len(groups.closed.firsts) - len(rates)
    curve = _kannisto(rates, groups, groups.curve_ages, groups.closed.middles[old:])
    given, kept = rates[old:], len(curve) - added
    return jnp.concatenate([rates[:old], jnp.where(unusable(rates, groups)[old:], curve[:kept], given), curve[kept:]])


def _without_unseen(rates: ByAge, groups: AgeGroups) -> ByAge:
    """Where a model had no data: log-linear between the neighbours that had, and NaN past the first and the last."""
    rows, seen = np.arange(len(rates)), np.flatnonzero(groups.seen)
    below, above = seen[np.maximum(np.searchsorted(seen, rows, "right") - 1, 0)], seen[np.searchsorted(seen[:-1], rows)]
    share = (groups.middles - groups.middles[below]) / np.maximum(groups.middles[above] - groups.middles[below], 1e-9)
    between = rates[below] * (rates[above] / rates[below]) ** _along(np.where(above > below, share, 0), rates)
    inside = (rows > seen[0]) & (rows < seen[-1])
    return jnp.where(_along(groups.seen, rates, bool), rates, jnp.where(_along(inside, rates, bool), between, jnp.nan))


def graduate(rates: ByAge, groups: AgeGroups) -> Float[Array, "graduated_age *batch"]:
    """The rates on `groups.graduated`: those of `close`, with the open group split into single ages.

    These follow a Kannisto curve, times the factor that leaves the group its life expectancy, 1 / its rate.
    """
    rates, single = close(rates, groups), groups.graduated
    if single == groups.closed:
        return rates
    rows = groups.curve_ages if groups.curve_ages.any() else groups.last_adult_groups
    ages = single.middles[len(rates) - 1 :]
    curve = (
        _kannisto(rates, groups, rows, ages)
        if rows.sum() > 1
        else jnp.ones_like(rates, shape=(len(ages), *rates.shape[1:]))
    )
    curve = jnp.where(jnp.isfinite(curve), curve, 1)

    def log_excess(log_factor: Batch) -> Batch:
        force = jnp.exp(log_factor) * curve
        lived = jnp.concatenate([-jnp.expm1(-force[:-1]), jnp.ones_like(force[-1:])]) / force
        return jnp.log(rates[-1] * jnp.sum(jnp.exp(force - jnp.cumsum(force, axis=0)) * lived, axis=0))

    def newton(_: int, log_factor: Batch) -> Batch:
        value, slope = jax.jvp(log_excess, (log_factor,), (jnp.ones_like(log_factor),))
        return log_factor - jnp.clip(value / slope, -2, 2)

    log_factor = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.log(rates[-1] / curve[0]))
    return jnp.concatenate([rates[:-1], jnp.exp(log_factor) * curve])


def unusable(rates: ByAge | np.ndarray, groups: AgeGroups) -> Array | np.ndarray:
    """Missing rates, and zeros in an open group, where they would mean a life without end."""
    return (rates != rates) | ((rates == 0) & _along(np.isinf(groups.widths), rates, bool))


def _kannisto(
    rates: ByAge, groups: AgeGroups, chosen: Bool[np.ndarray, " age"], ages: Float[np.ndarray, " wanted"]
) -> Float[Array, "wanted *batch"]:
    """The line in logit m through the `chosen` rates, at `ages`. It never falls with age.

    Each rate is weighted by the precision that its logit has in a stationary population, d (1 - m)^2. So zeros and
    rates of 1 or more, which have no logit, drop out smoothly.
    """
    rows = np.arange(chosen.argmax(), np.flatnonzero(chosen)[-1] + 1)
    old, centre = rates[rows[0] : rows[-1] + 1], groups.middles[rows].mean()

    x, widths = groups.middles[rows] - centre, _along(groups.widths[rows], rates)
    usable = (old > 0) & (old < 1)
    m = jnp.where(usable, old, 0.5)

    # Sums over age are matrix products: on a CPU, a reduction over the first axis is several times slower.
    def total(factors: np.ndarray, values: ByAge) -> Array:
        return jnp.tensordot(factors.astype(rates.dtype), values.astype(rates.dtype), 1, precision="highest")

    force = jnp.where(usable, m * widths, 0)
    weights = force * jnp.exp(-total(np.tri(len(x)) - np.eye(len(x)) / 2, force)) * (1 - m) ** 2
    powers = x ** np.arange(3)[:, None]
    weight, *sums = *total(powers, weights), *total(powers[:2], weights * jnp.log(m / (1 - m)))
    mean_x, mean_square, mean_logit, mean_product = (value / weight for value in sums)
    slope = jnp.maximum((mean_product - mean_x * mean_logit) / (mean_square - mean_x**2), 0)
    curve = jax.nn.sigmoid(mean_logit + slope * (_along(ages - centre, rates) - mean_x))
    curve = jnp.maximum(curve, _LOWEST_RATE)
    # Without two points of some weight there is no curve: the last rate is held, unless it is zero.
    fitted = (total(powers[0], usable) >= 2) & ~jnp.isnan(curve)
    return jnp.where(fitted, curve, jnp.where(old[-1] > 0, old[-1], jnp.nan))


def years_lived_by_the_dying(rates: ByAge, groups: AgeGroups, male_share: Batch, infant_rule: str) -> ByAge:
    """The column a. It is at most 1/m, where everybody dies, so that q never exceeds 1."""
    edges = np.array([*groups.firsts, groups.end], float)
    return probabilities.years_lived_by_the_dying(jnp.asarray(rates), edges, male_share, infant_rule)


def _one_group(rates: ByAge, lived: ByAge, groups: AgeGroups) -> tuple[ByAge, ByAge]:
    """q, and the years lived in each group by one who enters it."""
    is_open = _along(np.isinf(groups.widths), rates, bool)
    width = _along(np.where(np.isinf(groups.widths), 1, groups.widths), rates)
    years = jnp.where(is_open, lived, width / (1 + (width - lived) * rates))
    return jnp.where(is_open, 1, jnp.minimum(years * rates, 1)), years


def _remaining(dying: ByAge, years: ByAge, groups: AgeGroups) -> ByAge:
    """e, from the oldest age down. Unlike T/l this needs no younger age, and holds where nobody survives."""

    def step(later: Batch, group: tuple[Batch, Batch]) -> tuple[Batch, Batch]:
        return (group[1] + (1 - group[0]) * later,) * 2

    beyond = jnp.full_like(years[0], 0 if groups.open else jnp.nan)
    return jax.lax.scan(step, beyond, (dying, years), reverse=True)[1]


def columns(rates: ByAge, groups: AgeGroups, male_share: Batch, infant_rule: str) -> dict[str, ByAge]:
    """The life table of rates that need no more closing, under the HMD's column names."""
    lived = years_lived_by_the_dying(rates, groups, male_share, infant_rule)
    dying, years = _one_group(rates, lived, groups)
    alive = jax.lax.scan(lambda left, q: (left * (1 - q), left), jnp.full_like(rates[0], RADIX), dying)[1]
    remaining = _remaining(dying, years, groups)
    table = {"mx": rates, "qx": dying, "ax": lived, "lx": alive, "dx": alive * dying, "Lx": alive * years}
    return table | {"Tx": alive * remaining, "ex": remaining}


def life_expectancies(
    rates: Float[Array, "draw age year"],
    groups: AgeGroups,
    male_share: Batch,
    infant_rule: str,
    rows: tuple[int, ...],
    period: int | None,
    count: int,
) -> Float[Array, "draw kind row start"]:
    """Period life expectancy in the groups `rows` and the first `count` years.

    With the `period` between the years, cohort life expectancy too. A cohort that outlives the rates gives NaN.
    """
    full = groups.closed

    def remaining(table: ByAge, wanted: tuple[int, ...]) -> list[Batch]:
        years = _one_group(table, years_lived_by_the_dying(table, full, male_share, infant_rule), full)[1]
        found, top = [years[-1] if full.open else jnp.full_like(years[-1], jnp.nan)], len(table) - 1

        def step(back: Array, later: Batch) -> Batch:
            return years[-back] + jnp.maximum(1 - years[-back] * table[-back], 0) * later

        for row in sorted(wanted, reverse=True):
            found.append(jax.lax.fori_loop(len(table) - top + 1, len(table) - row + 1, step, found[-1]))
            top = row
        return found[:0:-1]

    def diagonal(closed: ByAge, firsts: Int[np.ndarray, " closed_age"]) -> ByAge:
        """Cohorts of consecutive years pass an age in consecutive years. Only wide groups look at younger ages."""
        before = max(-firsts.min(), 0) * bool(np.any(full.widths[:-1] > 1))
        after = max(firsts.max() + count - closed.shape[2], 0)
        closed = jnp.pad(closed, ((0, 0), (0, 0), (before, after)), constant_values=jnp.nan)
        cut = partial(jax.lax.dynamic_slice_in_dim, slice_size=count, axis=1)
        return jax.vmap(cut)(closed, np.maximum(firsts + before, 0))

    def of(some: Float[Array, "some age year"]) -> Float[Array, "some kind row start"]:
        closed = close(some.swapaxes(0, 1), groups)
        kinds = [remaining(closed[..., :count], rows)]
        if period is not None:
            kinds.append([remaining(diagonal(closed, waits(full, row, period)), (row,))[0] for row in rows])
        return jnp.array(kinds).transpose(2, 0, 1, 3)

    # A few draws at a time stay in the cache.
    found = jax.lax.map(of, rates.reshape(-1, math.gcd(len(rates), DRAWS_AT_ONCE), *rates.shape[1:]))
    return found.reshape(len(rates), *found.shape[2:])
