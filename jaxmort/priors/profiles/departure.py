"""How one population's age profile departs from its group's."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.priors.components import Components
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.profiles.life_course import middles, stretched
from jaxmort.priors.space import Axis, Space, complement

LENGTH = 18.0
"""Of the curve's kernel, in stretched years."""
FAINTEST = 1e-4
"""A basis function with less than this share of the level's variance is left out."""


class DepartureSpace(Space):
    """The coordinates are independent. Each scale's square adds its row of `spectra` to their variances."""

    spectra: Float[Array | np.ndarray, "scale free"]


class Departure(Prior):
    """A level, plus a smooth curve at right angles to it, plus independent noise of size `roughness`.

    The curve has at most `functions` basis functions, or with `roughness` all of them. If `tapered`, the level and
    the curve shrink from age 40 on, because populations converge in old age. Their scales are then those at age 60. The
    basis functions are projected on the columns of `within`, if there are any.
    """

    level: Hyperprior | float = eqx.field(kw_only=True)
    curve: Hyperprior | float | None = eqx.field(default=None, kw_only=True)
    roughness: Hyperprior | float | None = eqx.field(default=None, kw_only=True)
    functions: int = eqx.field(default=6, kw_only=True)
    tapered: bool = eqx.field(default=True, kw_only=True)
    within: Float[np.ndarray, "age column"] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        for name in self.component_scales():
            self.require_positive(name)
        if type(self.functions) is not int or self.functions < 0:
            raise InputError(f"{self.name}.functions cannot be {self.functions!r}. Give a whole number, 0 or more.")
        if self.sums_to is not None or self.starts_at is not None or self.detrended:
            raise InputError(f"{self.name} is centred on 0 by its prior, and takes no constraint.")

    def component_scales(self) -> tuple[str, ...]:
        return tuple(name for name in ("level", "curve", "roughness") if getattr(self, name) is not None)

    def space(self, axis: Axis) -> DepartureSpace:
        places = stretched(axis.labels)
        ages = middles(axis.labels)
        taper = np.exp((60 - np.maximum(ages, 40)) / 50) if self.tapered else np.ones(len(ages))
        apart = np.abs(places[:, None] - places) / LENGTH
        # Large populations show sharp humps. A squared exponential would leave those either to a huge curve or to the
        # roughness, in two modes, so with `roughness` the kernel is Matérn's of order 3/2.
        shape = np.exp(-(apart**2) / 2) if self.roughness is None else (1 + 3**0.5 * apart) * np.exp(-(3**0.5) * apart)
        kernel = np.outer(taper, taper) * shape
        others = complement(taper[:, None])
        spectrum, vectors = (each[..., ::-1] for each in np.linalg.eigh(others.T @ kernel @ others))
        smooth = min(self.functions, int(np.sum(spectrum > FAINTEST * taper @ taper))) * (self.curve is not None)
        size = len(ages) if self.roughness is not None else 1 + smooth
        basis = np.column_stack([taper / np.linalg.norm(taper), others @ vectors])[:, :size]
        if self.within is not None:
            span = np.linalg.qr(self.within)[0]
            size = min(size, self.within.shape[1])
            basis = span @ np.linalg.qr(span.T @ basis[:, :size])[0]
        spectra = {
            "level": np.eye(1, size)[0] * (taper @ taper),
            "curve": np.append(0, np.maximum(spectrum, 0))[:size],
            "roughness": np.ones(size),
        }
        rows = np.stack([spectra[name] for name in self.component_scales()])
        return DepartureSpace(np.zeros(len(ages)), basis, axis.centred, np.asarray(axis.step, float), rows)

    def components(self, space: Space) -> Components:
        assert isinstance(space, DepartureSpace)
        return Components.of_series(space.basis, space.offset, [np.zeros(space.size), *space.spectra])

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        variances = self._variances(hyper, space)
        return -((values @ space.basis) ** 2 @ (1 / variances) + jnp.sum(jnp.log(variances) + LOG_TWO_PI)) / 2

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        return space.basis @ (jnp.sqrt(self._variances(hyper, space)) * jax.random.normal(key, (space.size,)))

    def _variances(self, hyper: Hyper, space: Space) -> Float[Array, " free"]:
        assert isinstance(space, DepartureSpace)
        return jnp.array([hyper[name] for name in self.component_scales()], space.basis.dtype) ** 2 @ space.spectra
