"""Life table kernels. Age is the first axis of the rates; any others are carried along, in the rates' precision.

In the HMD's notation, for a group of n years with the rate m, in which those who die live a years:

    L / l = n / (1 + (n - a) m)        the years lived in it by one who enters it; 1 / m in an open group
    q     = m L / l
    e(x)  = L / l + (1 - q) e(x + n)

Unlike T / l, that recursion for e needs no younger age, and holds where nobody survives.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmort.data.probabilities import along, years_lived_by_the_dying
from jaxmort.forecasting.ages import AgeGroups
from jaxmort.forecasting.closure import UNPROJECTED, Batch, ByAge, Projection, close, graduate, regroup
from jaxmort.forecasting.expectancy import periods_until
from jaxmort.runtime.hardware import current_device

RADIX = 100_000
DEFAULT_INFANT_RULE = "andreev-kingkade"


def draws_at_once() -> int:
    """How many draws' tables are made together.

    On a CPU, few enough to stay in the cache. On an accelerator many, since each lot launches every loop over the ages.
    """
    return 25 if current_device().platform == "cpu" else 250


def columns(rates: ByAge, groups: AgeGroups, male_share: Batch, infant_rule: str) -> dict[str, ByAge]:
    """The life table of rates that need no more closing, under the HMD's column names."""
    ax, years_per_entrant = _years_lived(rates, groups, male_share, infant_rule)
    is_open = along(np.isinf(groups.widths), rates, bool)
    qx = jnp.where(is_open, 1, jnp.minimum(years_per_entrant * rates, 1))

    def survive(entrants: Batch, q: Batch) -> tuple[Batch, Batch]:
        return entrants * (1 - q), entrants

    def step_down(later: Batch, group: tuple[Batch, Batch]) -> tuple[Batch, Batch]:
        q, years = group
        e = years + (1 - q) * later
        return e, e

    _, lx = jax.lax.scan(survive, jnp.full_like(rates[0], RADIX), qx)
    after_last = jnp.full_like(years_per_entrant[0], 0 if groups.open else jnp.nan)
    _, ex = jax.lax.scan(step_down, after_last, (qx, years_per_entrant), reverse=True)
    return {
        "mx": rates,
        "qx": qx,
        "ax": ax,
        "lx": lx,
        "dx": lx * qx,
        "Lx": lx * years_per_entrant,
        "Tx": lx * ex,
        "ex": ex,
    }


def life_expectancies(
    rates: Float[Array, "draw age year"],
    groups: AgeGroups,
    male_share: Batch,
    infant_rule: str,
    rows: tuple[int, ...],
    period: int | None,
    count: int,
    projection: Projection = UNPROJECTED,
) -> Float[Array, "draw kind row start"]:
    """Period life expectancy in the groups `rows`, which are in increasing order, and in the first `count` years.

    With the `period` between the years, cohort life expectancy too. A cohort that outlives the rates gives NaN.
    The `projection` is by year.
    """
    expectancies = partial(_expectancies_at, groups=groups.closed, male_share=male_share, infant_rule=infant_rule)

    def of_lot(lot: Float[Array, "lot age year"]) -> Float[Array, "lot kind row start"]:
        by_age = lot.swapaxes(0, 1)
        by_kind = [expectancies(close(by_age, groups, projection)[..., :count], rows)]
        if period is not None:
            graduated = graduate(by_age, groups, projection)
            of_cohorts = []
            for row in rows:
                diagonals = _diagonals(graduated, periods_until(groups.graduated, row, period), count, groups)
                of_cohorts += expectancies(regroup(diagonals, groups), (row,))
            by_kind.append(of_cohorts)
        return jnp.array(by_kind).transpose(2, 0, 1, 3)

    lot_size = math.gcd(len(rates), draws_at_once())
    by_lot = jax.lax.map(of_lot, rates.reshape(-1, lot_size, *rates.shape[1:]))
    return by_lot.reshape(len(rates), *by_lot.shape[2:])


def _years_lived(rates: ByAge, groups: AgeGroups, male_share: Batch, infant_rule: str) -> tuple[ByAge, ByAge]:
    """The columns a and L / l."""
    edges = np.array([*groups.firsts, groups.end], float)
    a = years_lived_by_the_dying(jnp.asarray(rates), edges, male_share, infant_rule)
    is_open = np.isinf(groups.widths)
    n = along(np.where(is_open, 1, groups.widths), rates)
    return a, jnp.where(along(is_open, rates, bool), a, n / (1 + (n - a) * rates))


def _expectancies_at(
    rates: ByAge, rows: tuple[int, ...], groups: AgeGroups, male_share: Batch, infant_rule: str
) -> list[Batch]:
    """The column e in some rows alone, so that the other ages' values are never stored."""
    _, years = _years_lived(rates, groups, male_share, infant_rule)
    n_ages = len(rates)

    def step_down(from_end: Array, later: Batch) -> Batch:
        survival = jnp.maximum(1 - years[-from_end] * rates[-from_end], 0)
        return years[-from_end] + survival * later

    e = years[-1] if groups.open else jnp.full_like(years[-1], jnp.nan)
    reached = n_ages - 1
    oldest_first = []
    for row in sorted(rows, reverse=True):
        e = jax.lax.fori_loop(n_ages - reached + 1, n_ages - row + 1, step_down, e)
        oldest_first.append(e)
        reached = row
    return oldest_first[::-1]


def _diagonals(
    rates: Float[Array, "age draw year"], delays: Int[np.ndarray, " age"], count: int, groups: AgeGroups
) -> Float[Array, "age draw cohort"]:
    """The rates that `count` consecutive cohorts meet, of which the first meets each age in the column `delays`.

    Years outside the rates give NaN. Ages that a cohort has passed already, whose delay is negative, matter only for
    the a of a wide group.
    """
    has_wide_groups = np.any(groups.closed.widths[:-1] > 1)
    before = max(-delays.min(), 0) if has_wide_groups else 0
    after = max(delays.max() + count - rates.shape[2], 0)
    padded = jnp.pad(rates, ((0, 0), (0, 0), (before, after)), constant_values=jnp.nan)
    window = partial(jax.lax.dynamic_slice_in_dim, slice_size=count, axis=1)
    return jax.vmap(window)(padded, np.maximum(delays + before, 0))
