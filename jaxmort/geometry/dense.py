"""The dense structure: one triangular factor of the covariance that the curvature at the mode gives (Laplace)."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy import linalg

from jaxmort.data.population import Population
from jaxmort.geometry.expansion import Flat
from jaxmort.geometry.linear_algebra import cholesky, invert, solve_lower
from jaxmort.geometry.mode import centred_density, search
from jaxmort.geometry.skew import no_skew
from jaxmort.geometry.start import crude_effects
from jaxmort.geometry.target import (
    MIN_CURVATURE,
    Alone,
    Draws,
    Point,
    Position,
    Start,
    Target,
    White,
    positive_inverse,
    shrunk_root,
)
from jaxmort.models.density import Density, Free
from jaxmort.models.identification import require_identified
from jaxmort.runtime.compilation import seldom

CLEAR = 4.5
"""Standard errors, reckoned as if a pilot's draws were independent."""


class DenseTarget(Target):
    """`root` is lower triangular, so the hyperparameters can be widened without disturbing the rest given them.

    It may cover only the first coordinates. The centring has then whitened the others, and they are never adapted.
    """

    root: Float[Array | np.ndarray, "first first"]

    @property
    def n_adapted(self) -> int:
        return len(self.root)

    def conditional(self, point: Point, alone: Alone) -> Float[Array, ""]:
        return self.density.log_prior(self.density.split(point.flat), self._free(point.joint, alone))

    def parameters(self, key: PRNGKeyArray, point: Point, alone: Alone) -> dict[str, Array]:
        effects = self.density.split(point.flat)
        return self.density.name_parameters(key, effects, self._free(point.joint, alone))

    def reshaped(self, pilot: Position, current: Position) -> tuple[Self, Position, float]:
        if len(self.root) < len(self.centre):
            return self, current, 1.0
        white = np.reshape(pilot.white, (-1, len(self.centre)))
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(white.T)))
        # Noise alone spreads the variances over (1 +- noise)^2 (Marchenko and Pastur), if one draw in four counts.
        noise = np.sqrt(4 * len(variances) / len(white))
        clear = (variances > (1 + noise) ** 2) | ((variances < (1 - noise) ** 2) & (noise < 1))
        sds = np.sqrt(np.where(clear, np.maximum(variances, 1e-4), 1))
        shift = white.mean(axis=0)
        upper = np.asarray(np.linalg.qr((self.root @ (directions * sds)).T, mode="r"))
        root = upper.T * np.sign(np.diag(upper))
        moved = linalg.solve_triangular(root, self.root @ (np.asarray(current.white) - shift).T, lower=True).T
        target = dataclasses.replace(self, centre=self.centre + self.root @ shift, root=root)
        return target, current._replace(white=moved), float(np.maximum(sds, 1 / sds).max())

    def log_volume(self) -> float:
        own = np.log(np.abs(np.diag(self.root))).sum() + np.log(self.alone_sd).sum()
        return float(own + sum(self.centring.log_volumes()))

    def _colour(self, white: White) -> Any:
        first = (self.root @ white[..., : len(self.root)].T).T
        return jnp.concatenate([first, white[..., len(self.root) :]], axis=-1)

    def _whiten(self, deviations: Draws) -> Draws:
        first, rest = jnp.split(deviations, [len(self.root)], axis=1)
        return jnp.hstack([solve_lower(jnp.asarray(self.root), first.T).T, rest])

    def _at(self, standard: Array, joint: Array, alone: Alone) -> tuple[Float[Array, ""], Flat, Float[Array, " free"]]:
        return centred_density(self.density, self.centring, standard, self._free(joint, alone))

    def _fitted_to(self, straight: Draws) -> Self:
        n = self.n_joint
        size = len(self.root)
        centre = jnp.append(straight.mean(axis=0), self.centre[size:])
        hyper, rest = jnp.split(self._whiten(straight - centre[:size]), [n], axis=1)
        stretch = shrunk_root(hyper)
        columns = self.root[:, :n] @ stretch
        if 0 < n < size:
            columns += self.root[:, n:] @ _clear_slopes(solve_lower(stretch, hyper.T).T, rest).T
        return dataclasses.replace(self, centre=centre, root=jnp.hstack([columns, self.root[:, n:]]))

    def _free(self, joint: Float[Array, " joint"], alone: Alone) -> Free:
        if not len(self.alone_centre):
            return joint
        both = jnp.concatenate([joint, self.alone_centre + self.alone_sd * alone])
        return jnp.stack([both[index] for index in np.argsort(_joint_first(self.density))])


class DenseStart(Start):
    """The effects by least squares on the crude predictor."""

    flat: Float[Array | np.ndarray, " value"]

    @classmethod
    def of(cls, density: Density, data: Population) -> Self:
        require_identified(density)
        return cls(crude_effects(density, data))

    @seldom
    def locate(self, density: Density) -> tuple[DenseTarget, Bool[Array, ""]]:
        """The target whose standard normal is the Laplace approximation at the mode."""
        mode = search(density, jnp.asarray(self.flat), jnp.zeros(density.n_free))
        order = np.append(_joint_first(density), np.arange(density.n_free, density.size)).astype(int)
        n_alone = sum(slot.alone for slot in density.slots)
        alone = order[density.n_free - n_alone : density.n_free]
        joint = order[~np.isin(order, alone)]
        root = cholesky(positive_inverse(mode.curvature[joint][:, joint] if n_alone else mode.curvature))
        alone_sd = 1 / jnp.sqrt(jnp.maximum(jnp.diag(mode.curvature)[alone], MIN_CURVATURE))
        skew = no_skew(density.n_free - n_alone)
        target = DenseTarget(density, mode.centring, mode.point[joint], skew, mode.point[alone], alone_sd, root)
        return target, jnp.isfinite(mode.value) & jnp.isfinite(root).all()


dense_target = DenseStart.target


def _joint_first(density: Density) -> list[int]:
    """The places of the free hyperparameters, those updated alone last."""
    slots = sorted(density.slots, key=lambda slot: slot.alone)
    return [index for slot in slots for index in range(slot.place.start, slot.place.stop)]


def _clear_slopes(hyper: Float[Array, "draw n"], rest: Float[Array, "draw m"]) -> Float[Array, "n m"]:
    """The regression of the other coordinates on the hyperparameters, where it stands clear of the pilot's noise.

    The curvature at the mode gives it well nearby, but not across a posterior with two humps.
    """
    inverse = invert(hyper.T @ hyper + jnp.eye(hyper.shape[1]))[0]
    slopes = inverse @ hyper.T @ rest
    errors = jnp.sqrt(jnp.diag(inverse))[:, None] * (rest - hyper @ slopes).std(axis=0)
    return jnp.where(jnp.abs(slopes) > CLEAR * errors, slopes, 0)
