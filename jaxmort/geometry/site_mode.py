"""The middle of the posterior of NumPyro sites, with their linear block integrated out by Laplace's method.

A gradient here holds a Cholesky factor, so a Hessian for each step would cost too much. The search is L-BFGS, in
coordinates that the last Hessian has whitened.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from jaxmort.errors import InputError
from jaxmort.geometry.centring.sites import FEW, Coordinates, SiteCentring, find_structure
from jaxmort.geometry.newton import Matrix, Vector
from jaxmort.models.generative_density import GenerativeDensity
from jaxmort.priors.sites.running import spans
from jaxmort.runtime.compilation import Program

ROUNDS, ITERATIONS, TOLERANCE = 8, 150, 0.05
WEIGHTS = (1e-4, 1e-2)
"""The data come in by these steps, so that a curve with several humps is not thrown far from its prior at once."""
DIFFERENCE, RIDGE = 1e-6, 0.05
"""This share of a standard normal prior is added to the curvature, so that no site starts far wider than its prior."""
RAISED = 2.0
"""A second search starts with local scales this high. From their medians, a jump that the data show may stay off."""


@Program
def _height(
    density: GenerativeDensity, centring: SiteCentring, standard: Coordinates, weight: Float[Array, ""]
) -> tuple[tuple[Array, Array], Coordinates]:
    """The log density, the effects and the gradient. Without `readings`, the data are the cells themselves."""

    def height(standard: Coordinates) -> tuple[Array, Array]:
        coordinates, factors = centring(density, standard)
        named, parts = density.generate(coordinates)
        # A normal in place of a kink or a heavy tail: the curvature at the top of those says little of their width.
        parts |= {s.name: -jnp.sum(coordinates[span] ** 2) / 2 for s, span in spans(density.sites) if s.standard}
        effects = density.generated(named)
        if len(centring.readings):
            data = -jnp.sum((centring.readings - centring.root @ effects) ** 2) / 2
        else:
            data = jnp.where(weight > 0, weight * density.log_likelihood(named, jnp.zeros(0)), 0)
        return sum(parts.values()) + data + jnp.log(factors).sum(), effects

    return jax.value_and_grad(height, has_aux=True)(standard)


class SiteSearch:
    """A search in progress. `point` has the standardised coordinates; those of the block stay 0."""

    def __init__(self, density: GenerativeDensity, n_readings: int) -> None:
        self.point, self._program, self._weight = (
            np.zeros(sum(s.size for s in density.sites)),
            _height.given(density),
            1.0,
        )
        block, scaled = find_structure(density, self.point, can_block=n_readings > 0)
        self.centring = SiteCentring(block, scaled, np.zeros((n_readings, n_readings)), np.zeros(n_readings))
        self.moving = np.setdiff1d(np.arange(len(self.point)), block)
        self.root: Matrix | None = None
        """A root of the covariance of the coordinates that are `moving`."""
        local = [np.arange(s.start, s.stop) for site, s in spans(density.sites) if site.standard and site.size > FEW]
        self._local = np.intersect1d(np.concatenate([block[:0], *local]), self.moving) if len(block) else block

    @property
    def effects(self) -> Vector:
        """The generative effects at the point, end to end, with always the same draw for the block.

        At the block's mean they would overfit, and the scale of an effect that overlaps them would shrink to 0.
        """
        noise = np.random.default_rng(0).normal(size=len(self.point))
        noise[self.moving] = 0
        return np.asarray(self._program(self.centring, self.point + noise, np.array(1.0))[0][1])

    def run(self, root: Matrix, readings: Vector) -> None:
        """Find the top for these readings, and centre the scaled sites there."""
        for weight in (0, *WEIGHTS, 1) if (first := self.root is None) else (1,):
            self.centring = replace(self.centring, root=weight**0.5 * root, readings=weight**0.5 * readings)
            self._weight = weight
            self._climb(self.point)
        if not np.isfinite(self._at(self.point)[0]):
            raise InputError("The log density is not finite where the priors put the sites. Check their functions.")
        if first and len(self._local):
            self._climb(self.point + RAISED * np.isin(np.arange(len(self.point)), self._local))
        for _ in range(ROUNDS):
            curvature = self._whiten()
            scaled = self.centring.scaled
            if stale := any(abs(s.powers @ self.point - s.origin) > 0.1 or not s.pull.any() for s in scaled):
                blocks = (np.ix_(*[np.searchsorted(self.moving, site.places)] * 2) for site in scaled)
                scaled = tuple(
                    site.refitted(self.point, curvature[at]) for site, at in zip(scaled, blocks, strict=True)
                )
                self.centring = replace(self.centring, scaled=scaled)
                self.point[np.concatenate([site.places for site in scaled])] = 0
                self._whiten()
            if self._climb(self.point) < TOLERANCE and not stale:
                break

    def _at(self, point: Vector) -> tuple[float, Vector]:
        (value, _), gradient = jax.device_get(self._program(self.centring, point, np.array(float(self._weight))))
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient[self.moving]) if finite else (-np.inf, np.zeros(len(self.moving)))

    def _climb(self, start: Vector) -> float:
        """Move to the top that is reached from `start`, if that is higher. Returns the gain."""
        root, before = np.eye(len(self.moving)) if self.root is None else self.root, self._at(self.point)[0]

        def moved(white: Vector) -> Vector:
            return start + np.bincount(self.moving, root @ white, len(start))

        def depth(white: Vector) -> tuple[float, Vector]:
            value, gradient = self._at(moved(white))
            return min(before - value, 1e30), -gradient @ root

        if not (len(root) and np.isfinite(before)):
            return 0.0
        options = {"maxfun": ITERATIONS, "gtol": 0.01, "ftol": 1e-5, "maxcor": 30}
        found = optimize.minimize(depth, np.zeros(len(root)), jac=True, method="L-BFGS-B", options=options)
        self.point = moved(found.x) if found.fun < 0 else self.point
        return max(-found.fun, 0.0)

    def _whiten(self) -> Matrix:
        """Set `root` from minus the Hessian, which is returned."""
        here, steps = self._at(self.point)[1], DIFFERENCE * np.eye(len(self.point))[self.moving]
        rows = np.reshape([(here - self._at(self.point + step)[1]) / DIFFERENCE for step in steps], (len(here),) * 2)
        values, vectors = np.linalg.eigh(curvature := (rows + rows.T) / 2)
        units = np.ones(len(self.point))
        for site in self.centring.scaled:
            units[site.places] = site(self.point)[1]
        values, vectors = np.linalg.eigh(
            (vectors * np.abs(values)) @ vectors.T + RIDGE * np.diag(units[self.moving] ** 2)
        )
        self.root = vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))
        return curvature
