"""Life tables from labelled rates."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmort.data.population import Population
from jaxmort.data.probabilities import INFANT_RULES, MALE_SHARE
from jaxmort.data.ranges import runs
from jaxmort.errors import DataWarning
from jaxmort.fitting.joint_result import JointFit, by_population
from jaxmort.fitting.result import Mixture
from jaxmort.forecasting import closure, survival
from jaxmort.forecasting.ages import LAST_OBSERVED, AgeGroups, read_groups
from jaxmort.forecasting.arguments import calendar, check_rates, choice
from jaxmort.forecasting.expectancy import KINDS, years_to_reach
from jaxmort.forecasting.fitted import fitted_rates
from jaxmort.runtime.compilation import Program

COLUMNS = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")
_TABLES_AT_ONCE = 512
"""A fixed number, so that one compiled program serves any number of tables. Fewer are padded to it."""

_close = Program(closure.close)
_graduate = Program(closure.graduate)
_regroup = Program(closure.regroup)
_columns = Program(survival.columns)


class AnyForecast(Protocol):
    """A `Forecast` or a `JointForecast`. To import them here would make a circle."""

    @property
    def rates(self) -> xr.DataArray: ...


def life_table(
    rates: xr.DataArray | Population | AnyForecast | Mixture | JointFit,
    sex: str | None = None,
    *,
    kind: str = "period",
    infant_rule: str = "andreev-kingkade",
    last_open: bool | None = None,
    all_ages: bool = False,
) -> xr.Dataset:
    """Life tables by the HMD's conventions, from the first age of the rates.

    A Kannisto curve carries the rates on to 110+, past their last age or within an open group: see `attrs["closure"]`.

    Args:
        rates: A DataArray with an `age` dimension, whose other dimensions are kept, or a forecast, a Population (its
            observed rates) or a fit (the draws of its fitted rates).
        sex: The sex for the infant rule. By default that of the rates, or else "total".
        kind: "period" or "cohort". With "cohort", `year` gives way to `cohort`, the year less the age, and a value
            that needs a year outside the rates is NaN.
        infant_rule: The rule for ax at age 0: "andreev-kingkade" or "coale-demeny".
        last_open: Whether the last age group is open. It overrides what the labels of the rates say.
        all_ages: Show every single age of that curve, too.

    Returns:
        The columns mx, qx, ax, lx, dx, Lx, Tx and ex, with lx = 100,000 at the first age.

    Example:
        >>> table = jm.life_table(jm.synthetic())
        >>> at_65 = float(table["ex"].sel(age=65, year=2019))
    """
    if hasattr(rates, "parts"):
        of_part = partial(
            life_table, sex=sex, kind=kind, infant_rule=infant_rule, last_open=last_open, all_ages=all_ages
        )
        return by_population(rates, of_part)
    rates = check_rates(fitted_rates(rates) if hasattr(rates, "members") else rates)  # type: ignore[arg-type]
    groups = read_groups(rates, last_open)
    choice(kind, "kind", KINDS)
    choice(infant_rule, "infant rule", INFANT_RULES)
    share = _male_share(rates, sex)
    groups.warn_if_short()

    closed = close_rates(rates, groups)
    _warn_of_changes(rates, closed, groups)
    order = list(rates.dims)
    shown = groups.graduated if all_ages else groups.closed
    if all_ages or kind == "cohort":
        closed = close_rates(rates, groups, graduated=True)
    if kind == "cohort":
        closed = _by_cohort(closed, groups)
        order = ["cohort" if name == "year" else name for name in order]
        if not all_ages:
            regrouped = _in_batches(lambda batch: _regroup(batch, groups), closed.values)
            closed = _on_groups(regrouped, closed, shown)

    shares = share.set_dims(dict(closed[0].sizes)).values.astype(closed.dtype)
    n_shown = len(closed) if all_ages else len(groups.firsts)

    def tabulate(values: np.ndarray, males: np.ndarray) -> dict[str, np.ndarray]:
        columns = _columns(values, shown, males[0], infant_rule)
        return {name: np.asarray(column)[:n_shown] for name, column in columns.items()}

    found = _in_batches(tabulate, closed.values, shares[None])
    table = xr.Dataset({name: (closed.dims, found[name]) for name in COLUMNS}, closed[:n_shown].coords)
    if not all_ages:
        table = table.assign_coords({name: labels for name, labels in rates.coords.items() if labels.dims == ("age",)})
        table = table.assign_coords(age_width=("age", groups.widths))
    if kind == "cohort" and groups.closed.open and table["ex"].isnull().all():
        message = "No cohort reaches the oldest age within these years, so every ex is NaN. Use a longer horizon, or "
        warnings.warn(f"{message}Forecast.life_expectancy, which extends the simulation.", DataWarning, stacklevel=2)
    return table.transpose(*order).assign_attrs(kind=kind, infant_rule=infant_rule, closure=groups.closure)


def table_columns(rates: Float[np.ndarray, "age *batch"], groups: AgeGroups, sex: str | None) -> dict[str, np.ndarray]:
    """The `COLUMNS` for plain rates that need no more closing, under the default infant rule."""
    share = np.array(MALE_SHARE[sex or "total"])
    return _in_batches(lambda batch: _columns(batch, groups, share, survival.DEFAULT_INFANT_RULE), rates)


def close_rates(
    rates: xr.DataArray, groups: AgeGroups, *, graduated: bool = False, projection: closure.Projection | None = None
) -> xr.DataArray:
    """The rates on `groups.closed` or on `groups.graduated`, with age as the first dimension.

    The `projection` is by year. By default it is the one that the rates' labels give.
    """
    program = _graduate if graduated else _close
    rates = rates.transpose("age", ...)
    values = rates.values if rates.dtype == np.float32 else np.asarray(rates.values, float)
    year_dims = rates["year"].dims if "year" in rates.coords or "year" in rates.dims else ()
    table_sizes = {name: size for name, size in rates.sizes.items() if name != "age"}
    # The lead and the scale of the projection, each with a value for every table.
    by_table = []
    for part in projection or projection_of(rates):
        dims = year_dims if np.ndim(part) else ()
        by_table.append(xr.Variable(dims, part).set_dims(table_sizes).values)

    def closed(batch: np.ndarray, projected: np.ndarray) -> jax.Array:
        return program(batch, groups, closure.Projection(*projected))

    found = _in_batches(closed, values, np.array(by_table, values.dtype))
    return _on_groups(found, rates, groups.graduated if graduated else groups.closed)


def projection_of(rates: xr.DataArray) -> closure.Projection:
    """The projection, by year, that the labels of some rates state."""
    scale = rates.attrs.get("stress_factor", 1.0)
    if LAST_OBSERVED in rates.coords and "year" in rates.coords:
        return closure.projected(rates["year"].values - rates[LAST_OBSERVED].values.max(), scale)
    return closure.Projection(scale=scale)


def _on_groups(values: np.ndarray, like: xr.DataArray, groups: AgeGroups) -> xr.DataArray:
    """Values with the labels of some rates, but on other age groups."""
    coordinates = {name: labels for name, labels in like.coords.items() if "age" not in labels.dims}
    return xr.DataArray(values, coordinates | {"age": groups.starts, "age_width": ("age", groups.widths)}, like.dims)


def _in_batches(program: Callable[..., Any], *arrays: Float[np.ndarray, "_ *batch"]) -> Any:
    """Apply a function of (row, table) arrays to arrays with any dimensions after the first."""
    shape = arrays[0].shape[1:]
    flat = [array.reshape(len(array), -1) for array in arrays]
    count = flat[0].shape[1]
    results: list[np.ndarray] = []
    for start in range(0, max(count, 1), _TABLES_AT_ONCE):
        size = min(_TABLES_AT_ONCE, count - start)
        batch = [np.pad(array[:, start : start + size], ((0, 0), (0, _TABLES_AT_ONCE - size))) for array in flat]
        pieces, structure = jax.tree.flatten(program(*batch))
        results = results or [np.empty((len(piece), count), piece.dtype) for piece in pieces]
        for result, piece in zip(results, pieces, strict=True):
            result[:, start : start + size] = np.asarray(piece)[:, :size]
    return jax.tree.unflatten(structure, [result.reshape(len(result), *shape) for result in results])


def _male_share(rates: xr.DataArray, sex: str | None) -> xr.Variable:
    """The weight of the male infant rule. A coordinate `sex` gives each of its tables its own."""
    if sex is None and "sex" in rates.coords:
        labels = rates["sex"].variable
    else:
        labels = xr.Variable((), rates.attrs.get("sex", "total") if sex is None else sex)
    shares = [MALE_SHARE[choice(str(label).lower(), "sex", MALE_SHARE)] for label in labels.values.flat]
    return xr.Variable(labels.dims, np.reshape(shares, labels.shape))


def _by_cohort(closed: xr.DataArray, groups: AgeGroups) -> xr.DataArray:
    """The rates that each cohort meets, NaN outside the years."""
    years, period = calendar(closed, "A cohort life table")
    oldest = (groups.firsts[-1] - groups.firsts[0]) // period
    cohorts = years[0] - groups.firsts[0] + period * np.arange(-oldest, len(years))
    columns = (cohorts + years_to_reach(groups.graduated)[:, None] - years[0]) // period
    index = xr.DataArray(columns, {"age": closed["age"].values, "cohort": cohorts}, ("age", "cohort"))
    is_covered = (index >= 0) & (index < len(years))
    met = closed.isel(year=index.clip(0, len(years) - 1)).where(is_covered)
    return met.drop_vars([name for name in closed.coords if "year" in closed[name].dims]).transpose("age", ...)


def _warn_of_changes(rates: xr.DataArray, closed: xr.DataArray, groups: AgeGroups) -> None:
    """Say which of the given rates the table does not use as they are."""
    values = rates.transpose("age", ...).values
    unusable = np.asarray(closure.unusable(values, groups))
    if groups.open and not groups.modelled:
        limited = ~unusable[-1] & (values[-1] != closed.values[-1])
        if limited.any():
            warnings.warn(
                f"{limited.sum()} rates of the open group {groups.firsts[-1]}+ give it under half or over twice the "
                "life expectancy that the younger ages suggest. They are held to that limit.",
                DataWarning,
                stacklevel=3,
            )
    if not unusable.any():
        return
    unfilled = np.asarray(closure.unusable(closed.values[: len(unusable)], groups))
    consequences = {
        "They are taken from a Kannisto curve.": unusable & ~unfilled,
        "Values that depend on them are not finite. Fitted rates have no such gaps.": unfilled,
    }
    for consequence, cells in consequences.items():
        if cells.any():
            ages = runs(groups.starts[cells.reshape(len(cells), -1).any(axis=1)])
            message = f"{cells.sum()} rates at ages {ages} are missing, or zero in the open group. {consequence}"
            warnings.warn(message, DataWarning, stacklevel=3)
