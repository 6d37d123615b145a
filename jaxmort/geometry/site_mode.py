"""The middle of the posterior of NumPyro sites, with their linear block integrated out by Laplace's method.

A gradient here holds a Cholesky factor, so a Hessian for each step would cost too much. The search is L-BFGS, in
coordinates that the last Hessian has whitened.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import linalg, optimize

from jaxmort.errors import InputError
from jaxmort.geometry.centring.site_blocks import PseudoObservations
from jaxmort.geometry.centring.site_structure import find_structure
from jaxmort.geometry.centring.sites import FEW, Coordinates, SiteCentring, SiteDensity
from jaxmort.geometry.newton import Matrix, Vector
from jaxmort.models.generative_density import GenerativeDensity
from jaxmort.priors.sites.running import Site, spans
from jaxmort.runtime.compilation import Program

ROUNDS = 8
ITERATIONS = 150
TOLERANCE = 0.05
"""The most Hessians, the most gradients after each, and the gain in log density that ends the search. The pilots
re-centre the chains, so a closer search would cost time and buy nothing."""
POWERS = (1e-4, 1e-2)
"""The likelihood is first tempered by these, so that a curve with several humps is not thrown far from its prior."""
DIFFERENCE = 1e-6
"""The step by which the Hessian is taken from gradients."""
RIDGE = 0.05
"""This share of a standard normal prior is added to the curvature, so that no site starts far wider than its prior."""
NUDGE = 0.1
"""The move away from a start at which there is no gradient."""
RAISED = 2.0
"""A second search starts with local scales this high. From their medians, a jump that the data show may stay off."""
TIED = 10.0
"""A site whose variance falls by this factor given the others lies on a ridge, which a skew would bend."""


@Program
def _objective(
    density: SiteDensity,
    centring: SiteCentring,
    observations: PseudoObservations | None,
    standard: Coordinates,
    power: Float[Array, ""],
) -> tuple[tuple[Array, Array], Coordinates]:
    """The log density, the effects and the gradient. Without `observations`, the data are the cells themselves."""

    def log_density(standard: Coordinates) -> tuple[Array, Array]:
        coordinates, factors = centring(density, standard)
        named, parts = density.generate(coordinates)
        # A normal in place of a kink or a heavy tail: the curvature at the mode of those says little of their width.
        parts |= {s.name: -jnp.sum(coordinates[span] ** 2) / 2 for s, span in spans(density.sites) if s.standard}
        effects = jnp.atleast_2d(density.generated(named))
        if observations is None:
            assert isinstance(density, GenerativeDensity)
            data = jnp.where(power > 0, power * density.log_likelihood(named, jnp.zeros(0)), 0)
        else:
            data = observations.log_density(effects)
        return sum(parts.values()) + data + jnp.log(factors).sum(), effects

    return jax.value_and_grad(log_density, has_aux=True)(standard)


@Program
def _typical(density: SiteDensity, zeros: Coordinates) -> Coordinates:
    """The coordinates at which every site is in the middle of its prior."""
    return density.coordinates_of(density.in_form(written=False).generate(zeros)[0])


class SiteSearch:
    """A search in progress. `point` has the standardised coordinates; those of an exact block stay 0.

    Where the sites are as written, the density may grow without limit as a scale falls to 0 together with what it
    scales. The mode is then in the neck of a funnel, so bounded sites are held where their priors put them.
    """

    def __init__(self, density: SiteDensity, observations: PseudoObservations | None) -> None:
        self.point = np.zeros(sum(site.size for site in density.sites))
        if density.written:
            self.point = np.array(_typical(density, self.point))
        self._sites = density.sites
        self._held = self._where(lambda site: site.bounded and density.written)
        self._program = _objective.given(density)
        self._power = 1.0
        self._observations = observations
        has_shared = observations is not None and len(observations.shared_values) > 0
        block, scaled = find_structure(density, can_block=observations is not None, has_shared=has_shared)
        self.centring = SiteCentring(block, scaled)
        self._block = np.zeros(0, int) if block is None else block.places.ravel()
        self.moving = np.setdiff1d(np.arange(len(self.point)), self._block if block and block.exact else [])
        self.root: Matrix | None = None
        """A root of the covariance of the coordinates that are `moving`."""
        local = self._where(lambda site: site.standard and site.size > FEW and block is not None)
        self._local = np.setdiff1d(np.flatnonzero(local), self._block)

    @property
    def effects(self) -> Float[np.ndarray, "population value"]:
        """The generative effects at the point, with always the same draw for the block.

        At the block's mean they would overfit, and the scale of an effect that overlaps them would shrink to 0.
        """
        noise = np.random.default_rng(0).normal(size=len(self.point)) * np.isin(np.arange(len(self.point)), self._block)
        return np.asarray(self._program(self.centring, self._observations, self.point + noise, np.array(1.0))[0][1])

    def spread(self, few: int) -> tuple[Bool[np.ndarray, " moving"], Matrix]:
        """The `moving` coordinates that may be far from normal, which pilots adapt; and the covariance of all."""
        assert self.root is not None
        covariance = self.root @ self.root.T
        is_joint = self._where(lambda site: site.size <= few or (site.bounded and not site.standard))
        is_joint[self._block] = False
        return is_joint[self.moving] & (np.diag(covariance) * np.diag(np.linalg.inv(covariance)) < TIED), covariance

    def run(self, observations: PseudoObservations | None) -> None:
        """Find the mode given these pseudo-observations, and centre the scaled sites there."""
        first = self.root is None
        for power in (0, *POWERS, 1) if first else (1,):
            self._power = power
            self._observations = observations and observations.tempered(power)
            if self._observations and self.centring.block:
                self.centring = replace(self.centring, block=self.centring.block.given(self._observations))
            if power == 0 and not np.isfinite(self._at(self.point)[0]):
                # A root or a norm has no gradient at 0.
                self.point[self.moving] += NUDGE * np.sin(1 + self.moving**2)
            self._maximise(self.point)
        if not np.isfinite(self._at(self.point)[0]):
            raise InputError("The log density is not finite where the priors put the sites. Check their functions.")
        if first and len(self._local):
            self._maximise(self.point + RAISED * np.isin(np.arange(len(self.point)), self._local))
        for _ in range(ROUNDS):
            curvature = self._whiten()
            scaled = self.centring.scaled
            stale = any(np.abs(s.powers @ self.point - s.origin).max() > 0.1 or not s.score.any() for s in scaled)
            if stale:
                blocks = (np.ix_(*[np.searchsorted(self.moving, site.places)] * 2) for site in scaled)
                scaled = tuple(
                    site.refitted(self.point, curvature[at]) for site, at in zip(scaled, blocks, strict=True)
                )
                self.centring = replace(self.centring, scaled=scaled)
                self.point[np.concatenate([site.places for site in scaled])] = 0
                self._whiten()
            if self._maximise(self.point) < TOLERANCE and not stale:
                break

    def _where(self, test: Callable[[Site], bool]) -> Bool[np.ndarray, " coordinate"]:
        return np.concatenate([np.full(site.size, test(site)) for site, _ in spans(self._sites)])

    def _at(self, point: Vector) -> tuple[float, Vector]:
        (value, _), gradient = jax.device_get(
            self._program(self.centring, self._observations, point, np.array(float(self._power)))
        )
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient[self.moving]) if finite else (-np.inf, np.zeros(len(self.moving)))

    def _maximise(self, start: Vector) -> float:
        """Move to the mode that is reached from `start`, if that is higher. Returns the gain."""
        root = np.eye(len(self.moving)) if self.root is None else self.root
        before = self._at(self.point)[0]
        if self._held.any():
            root = root @ linalg.null_space(root[self._held[self.moving]])

        def moved(white: Vector) -> Vector:
            return start + np.bincount(self.moving, root @ white, len(start))

        def loss(white: Vector) -> tuple[float, Vector]:
            value, gradient = self._at(moved(white))
            return min(before - value, 1e30), -gradient @ root

        if not (root.size and np.isfinite(before)):
            return 0.0
        options = {"maxfun": ITERATIONS, "gtol": 0.01, "ftol": 1e-5, "maxcor": 30}
        found = optimize.minimize(loss, np.zeros(root.shape[1]), jac=True, method="L-BFGS-B", options=options)
        self.point = moved(found.x) if found.fun < 0 else self.point
        return max(-found.fun, 0.0)

    def _whiten(self) -> Matrix:
        """Set `root` from minus the Hessian, which is returned."""
        here = self._at(self.point)[1]
        steps = DIFFERENCE * np.eye(len(self.point))[self.moving]
        rows = np.reshape([(here - self._at(self.point + step)[1]) / DIFFERENCE for step in steps], (len(here),) * 2)
        curvature = (rows + rows.T) / 2
        if self._held.any():
            # Off their mode, the held sites' curvature is no guide. They start narrow, and pilots widen them.
            held = self._held[self.moving]
            curvature = np.where(held[:, None] | held, np.diag(np.abs(np.diag(curvature)) + 1), curvature)
        values, vectors = np.linalg.eigh(curvature)
        prior = np.eye(len(self.moving))
        for site in self.centring.scaled:
            root = site.root(self.point)
            prior[np.ix_(*[np.searchsorted(self.moving, site.places)] * 2)] = root.T @ root
        values, vectors = np.linalg.eigh((vectors * np.abs(values)) @ vectors.T + RIDGE * prior)
        self.root = vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))
        return curvature
