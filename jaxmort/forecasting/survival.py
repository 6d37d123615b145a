"""Life table kernels. Age is the first axis of the rates; any others are carried along, in the rates' precision."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmort.data import probabilities
from jaxmort.data.probabilities import along
from jaxmort.forecasting.ages import AgeGroups
from jaxmort.forecasting.closure import UNPROJECTED, Batch, ByAge, Projection, close, graduate, regroup
from jaxmort.forecasting.expectancy import waits
from jaxmort.runtime.hardware import current_device

RADIX = 100_000
MALE_SHARE = probabilities.MALE_SHARE
INFANT_RULES = probabilities.INFANT_RULES


def draws_at_once() -> int:
    """On a CPU a few stay in the cache. An accelerator would launch the loops over the ages for every few."""
    return 25 if current_device().platform == "cpu" else 250


def years_lived_by_the_dying(rates: ByAge, groups: AgeGroups, male_share: Batch, infant_rule: str) -> ByAge:
    """The column a. It is at most 1/m, where everybody dies, so that q never exceeds 1."""
    edges = np.array([*groups.firsts, groups.end], float)
    return probabilities.years_lived_by_the_dying(jnp.asarray(rates), edges, male_share, infant_rule)


def _one_group(rates: ByAge, lived: ByAge, groups: AgeGroups) -> tuple[ByAge, ByAge]:
    """q, and the years lived in each group by one who enters it."""
    is_open = along(np.isinf(groups.widths), rates, bool)
    width = along(np.where(np.isinf(groups.widths), 1, groups.widths), rates)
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
    projection: Projection = UNPROJECTED,
) -> Float[Array, "draw kind row start"]:
    """Period life expectancy in the groups `rows` and the first `count` years.

    With the `period` between the years, cohort life expectancy too. A cohort that outlives the rates gives NaN.
    The `projection` is by year.
    """
    full = groups.closed

    def remaining(table: ByAge, wanted: tuple[int, ...]) -> list[Batch]:
        years = _one_group(table, years_lived_by_the_dying(table, full, male_share, infant_rule), full)[1]
        found = [years[-1] if full.open else jnp.full_like(years[-1], jnp.nan)]
        top = len(table) - 1

        def step(back: Array, later: Batch) -> Batch:
            return years[-back] + jnp.maximum(1 - years[-back] * table[-back], 0) * later

        for row in sorted(wanted, reverse=True):
            found.append(jax.lax.fori_loop(len(table) - top + 1, len(table) - row + 1, step, found[-1]))
            top = row
        return found[:0:-1]

    def diagonal(closed: ByAge, firsts: Int[np.ndarray, " graduated_age"]) -> ByAge:
        """Cohorts of consecutive years pass an age in consecutive years. Only wide groups look at younger ages."""
        before = max(-firsts.min(), 0) * bool(np.any(full.widths[:-1] > 1))
        after = max(firsts.max() + count - closed.shape[2], 0)
        closed = jnp.pad(closed, ((0, 0), (0, 0), (before, after)), constant_values=jnp.nan)
        cut = partial(jax.lax.dynamic_slice_in_dim, slice_size=count, axis=1)
        return jax.vmap(cut)(closed, np.maximum(firsts + before, 0))

    def of(some: Float[Array, "some age year"]) -> Float[Array, "some kind row start"]:
        by_age = some.swapaxes(0, 1)
        kinds = [remaining(close(by_age, groups, projection)[..., :count], rows)]
        if period is not None:
            single = graduate(by_age, groups, projection)
            met = (diagonal(single, waits(groups.graduated, row, period)) for row in rows)
            kinds.append([remaining(regroup(own, groups), (row,))[0] for own, row in zip(met, rows, strict=True)])
        return jnp.array(kinds).transpose(2, 0, 1, 3)

    found = jax.lax.map(of, rates.reshape(-1, math.gcd(len(rates), draws_at_once()), *rates.shape[1:]))
    return found.reshape(len(rates), *found.shape[2:])
