"""The given factors of the standard models: time, and shapes over age."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmort.errors import InputError, unknown
from jaxmort.models.terms import Known
from jaxmort.priors.sites.functions import remember
from jaxmort.priors.space import Axis

SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "1": np.ones_like,
    "x": lambda x: x,
    "-x": lambda x: -x,
    "x^2 - mean x^2": lambda x: x**2 - np.mean(x**2),
    "max(-x, 0)": lambda x: np.maximum(-x, 0),
}


class Time(Known):
    """Years from the middle of the fitted ones.

    Args:
        name: The factor's name in the model's formula.

    Example:
        >>> trend = jm.Term(age=jm.priors.Exchangeable("beta", scale=0.03), period=jm.models.Time())
    """

    name: str = eqx.field(default="t", kw_only=True)

    def values(self, axis: Axis, steps: int = 0) -> Float[np.ndarray, " point"]:
        return np.append(axis.centred, axis.centred[-1] + axis.step * np.arange(1, steps + 1))


class AgeShapes(Known):
    """One column for each of the named functions of x, the age less the mean age.

    Args:
        shapes: Any of "1", "x", "-x", "x^2 - mean x^2" and "max(-x, 0)".
        name: The factor's name in the model's formula.

    Example:
        >>> kappa = jm.priors.MultivariateWalk("kappa", columns=2, scale=0.05, sums_to=0)
        >>> term = jm.Term(age=jm.models.AgeShapes(("1", "x")), period=kappa)
    """

    shapes: tuple[str, ...]
    name: str = eqx.field(default="shapes", kw_only=True)

    def __check_init__(self) -> None:
        for shape in self.shapes:
            if shape not in SHAPES:
                raise unknown("shape", shape, SHAPES)

    def values(self, axis: Axis, steps: int = 0) -> Float[np.ndarray, "age column"]:
        return np.stack([SHAPES[shape](axis.centred) for shape in self.shapes], axis=1)


class AgeBasis(Known):
    """Your own functions of age, one in each column. With an index of as many columns they make a surface.

    Args:
        basis: A function from the ages to an array with a row for each, or that array. By default each age has a
            column of its own.
        name: The factor's name in the model's formula.

    Example:
        >>> basis = jm.models.AgeBasis(lambda ages: np.column_stack([ages**0, np.log1p(ages)]))
        >>> term = jm.Term(age=basis, period=jm.priors.MultivariateWalk("kappa", columns=2, scale=0.05, sums_to=0))
    """

    basis: Callable[[np.ndarray], ArrayLike] | np.ndarray | None = eqx.field(
        default=None, converter=lambda given: given if given is None or callable(given) else np.array(given, float)
    )
    name: str = eqx.field(default="basis", kw_only=True)

    def __check_init__(self) -> None:
        if callable(self.basis):
            remember(self.basis)

    def values(self, axis: Axis, steps: int = 0) -> Float[np.ndarray, "age *column"]:
        if self.basis is None:
            return np.eye(len(axis.labels))
        values = np.array(self.basis(np.array(axis.labels, float)) if callable(self.basis) else self.basis, float)
        if values.shape[:1] != axis.labels.shape or values.ndim > 2 or not np.isfinite(values).all():
            raise InputError(
                f"{self.name} has the shape {values.shape}, or is not finite. Give a row of numbers for each of the "
                f"{len(axis.labels)} ages."
            )
        return values
