"""What autoregressions with several lags and several columns share."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxmort.errors import InputError
from jaxmort.priors.prior import Prior
from jaxmort.priors.space import Axis

PointsByColumn = Float[Array, "point column"]


def constants(values: ArrayLike) -> Float[np.ndarray, "..."]:
    """Numbers as an array, which a compiled program takes as an input."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{values!r} cannot be used here. Give a number, or one for each column.") from None


class LaggedPrior(Prior):
    """An autoregression whose coefficients are drawn towards a random walk by dummy observations.

    The dummy observation for lag j of a column has the size `tightness * j * spread` (Sims and Zha 1998). `columns`
    names the columns; without several, the effect and its hyperparameters have no axis for them.
    """

    lags: int = eqx.field(default=1, kw_only=True)
    columns: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=tuple)
    tightness: float = eqx.field(default=0.0, kw_only=True)
    spread: Float[np.ndarray, "..."] = eqx.field(default=1.0, kw_only=True, converter=constants)

    def __check_init__(self) -> None:
        if type(self.lags) is not int or self.lags < 1:
            raise InputError(f"{self.name} cannot have {self.lags!r} lags. Give a whole number of at least 1.")
        if not isinstance(self.tightness, int | float) or not 0 <= self.tightness < np.inf:
            raise InputError(f"The tightness of {self.name} cannot be {self.tightness!r}. Give 0 or a positive number.")
        if len(set(self.columns)) < len(self.columns):
            raise InputError(f"The columns of {self.name} are {', '.join(self.columns)}. Give each its own name.")
        self.require_sizes("spread")

    def require_sizes(self, name: str) -> None:
        """Refuse a field that is not one positive number, or one for each column."""
        value = getattr(self, name)
        if value.shape not in ((), (self.width,)) or not np.all((value > 0) & (value < np.inf)):
            raise InputError(f"{self.name}.{name} cannot be {value}. Give one positive number, or {self.width}.")

    def require_length(self, axis: Axis, least: int) -> None:
        """Refuse an axis with fewer than `least` points."""
        if len(axis.labels) < least:
            raise InputError(
                f"There are too few {axis.name}s for the lags: {self.name} has {self.lags} and needs {least} "
                f"{axis.name}s, but the data have {len(axis.labels)}. Select more {axis.name}s, or set fewer lags."
            )

    @property
    def empirical(self) -> bool:
        """Whether the prior uses `spread`, which is taken from the data."""
        return self.tightness > 0

    @property
    def width(self) -> int:
        """The number of columns."""
        return max(len(self.columns), 1)

    @property
    def column_shape(self) -> tuple[int, ...]:
        return (self.width,) if self.width > 1 else ()

    @property
    def column_dimensions(self) -> tuple[str, ...]:
        return ("factor",)

    def coordinates(self) -> dict[str, Sequence[object]]:
        labels: dict[str, Sequence[object]] = {f"{self.name}_lag": list(range(1, self.lags + 1))}
        if self.width > 1:
            labels["factor"] = list(self.columns)
            labels["lagged_factor"] = list(self.columns)
        return labels

    def dummy_observations(self) -> Float[Array, "lag column"]:
        """The regressor of each dummy observation. Its outcome is what a random walk would give."""
        return self.tightness * jnp.arange(1, self.lags + 1)[:, None] * jnp.broadcast_to(self.spread, (self.width,))

    def lagged(self, table: PointsByColumn) -> Float[Array, "equation lag column"]:
        """The values before each point that has all its lags, the latest first."""
        return jnp.stack([table[self.lags - lag : len(table) - lag] for lag in range(1, self.lags + 1)], axis=1)


def continue_recursion(
    coefficients: Float[Array, "lag column column"], past: PointsByColumn, inputs: PointsByColumn
) -> PointsByColumn:
    """Continue `past` by `value = input + sum over lags of coefficients[lag] @ earlier value`."""

    def step(latest_first: PointsByColumn, added: Array) -> tuple[PointsByColumn, Array]:
        value = added + jnp.sum(coefficients * latest_first[:, None], axis=(0, 2))
        return jnp.concatenate([value[None], latest_first[:-1]]), value

    dtype = jnp.result_type(coefficients, past, inputs)
    latest_first = past[::-1][: len(coefficients)].astype(dtype)
    _, future = jax.lax.scan(step, latest_first, inputs)
    return future
