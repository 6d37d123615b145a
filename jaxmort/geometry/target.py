"""A posterior in coordinates where it is close to a standard normal (Kleppe 2019).

Three maps lead from them to the parameters: an affine one, whose structure is a subclass's; one that restores the
hyperparameters' skew; and a partial centring of the effects given those. Each brings its Jacobian, so it is exact.

    white  --affine-->  straight  --skew-->  free hyperparameters, standardised coefficients  --centring-->  effects

`white` coordinates are close to N(0, I), and `straight` ones to a normal. Hyperparameters are `joint` if they move with
the effects, and `alone` if they have a Metropolis step of their own given the effects, which needs no likelihood.
"""

import abc
import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.geometry.expansion import Flat
from jaxmort.geometry.linear_algebra import cholesky, eigh
from jaxmort.geometry.skew import SkewTransform, fit_skew
from jaxmort.models.density import Density
from jaxmort.runtime.compilation import Program, program_of, seldom
from jaxmort.runtime.trees import fetched

UNSOUND = (
    "The log density is not finite at its starting values, or has no curvature where the search for its mode ended. "
    "Check that it is proper and smooth, and that the priors allow log rates like those of the data."
)

Draws = Float[Array, "draw white"]
# On the free and standardised scales nothing is wider than this allows; a flatter direction is a shelf or a saddle.
MIN_CURVATURE = 1e-6
White = Float[Array | np.ndarray, "*batch white"]
Alone = Float[Array | np.ndarray, "*batch alone"]


class Position(NamedTuple):
    """Where a chain is. The hyperparameters that are updated alone are standardised like the rest, but kept apart."""

    white: White
    alone: Alone


class Point(NamedTuple):
    """A position in the model's own terms: the effects, and the hyperparameters that move with them."""

    flat: Flat
    joint: Float[Array, " joint"]


class Target(eqx.Module):
    """All that a kernel knows of a posterior. The first `n_joint` white coordinates are hyperparameters."""

    density: Any
    centring: Any
    centre: Float[Array | np.ndarray, " white"]
    skew: SkewTransform
    alone_centre: Float[Array | np.ndarray, " alone"]
    alone_sd: Float[Array | np.ndarray, " alone"]

    @property
    def n_joint(self) -> int:
        return len(self.skew.middle)

    @property
    def n_adapted(self) -> int:
        """The first so many white coordinates are all that `adapted` needs of a pilot, and all that it changes."""
        return len(self.centre)

    def evaluate(self, position: Position) -> tuple[Float[Array, ""], Point]:
        """The log density, less the constant Jacobian of the linear maps, and the point."""
        joint, standard = jnp.split(self.centre + self._colour(position.white), [self.n_joint])
        joint, slope = self.skew(joint)
        total, flat, sd = self._at(standard, joint, position.alone)
        return total + jnp.log(jnp.concatenate([sd, slope])).sum(), Point(flat, joint)

    def conditional(self, point: Point, alone: Alone) -> Float[Array, ""]:
        """The part of the log density that depends on `alone`. It does not touch the cells."""
        return jnp.zeros((), alone.dtype)

    @abc.abstractmethod
    def parameters(self, key: PRNGKeyArray, point: Point, alone: Alone) -> dict[str, Array]:
        """The named parameters."""

    def adapted(self, pilot: Position, current: Position) -> tuple[Self, Position]:
        """Re-centre on a pilot's draws and give the hyperparameters their spread. Also returns `current`, converted."""
        n = self.n_joint
        size = self.n_adapted
        count = math.prod(pilot.white.shape[:-1])
        white = jnp.reshape(pilot.white[..., :size], (count, size))
        straight = self.centre[:size] + self._colour(jnp.vstack([white, current.white[:, :size]]))
        free = self.skew(straight[:, :n])[0]
        skew = fit_skew(free[:count])
        straight = jnp.hstack([skew.inverse(free), straight[:, n:]])
        target = self._fitted_to(straight[:count])
        alone = jnp.reshape(pilot.alone, (count, len(self.alone_centre)))
        shift = alone.mean(axis=0)
        stretch = jnp.maximum(alone.std(axis=0), 0.1)
        converted = target._whiten(straight[count:] - target.centre[:size])
        moved = Position(jnp.hstack([converted, current.white[:, size:]]), (current.alone - shift) / stretch)
        alone_centre = self.alone_centre + self.alone_sd * shift
        return dataclasses.replace(
            target, skew=skew, alone_centre=alone_centre, alone_sd=self.alone_sd * stretch
        ), moved

    def reshaped(self, pilot: Position, current: Position) -> tuple[Self, Position, float]:
        """Give a long pilot's spread to the directions that differ from the curvature's, if the structure allows.

        Also returns `current`, converted, and the largest factor by which a direction changed.
        """
        return self, current, 1.0

    @abc.abstractmethod
    def log_volume(self) -> float:
        """The constant that `evaluate` leaves out."""

    @abc.abstractmethod
    def _colour(self, white: White) -> Any:
        """The linear map to the hyperparameters without their skew and the standardised coefficients, less `centre`."""

    @abc.abstractmethod
    def _whiten(self, deviations: Draws) -> Draws:
        """The inverse of `_colour`."""

    @abc.abstractmethod
    def _at(self, standard: Array, joint: Array, alone: Alone) -> tuple[Float[Array, ""], Flat, Float[Array, " free"]]:
        """The log density of the parameters, the effects, and factors whose product is the centring's Jacobian."""

    @abc.abstractmethod
    def _fitted_to(self, straight: Draws) -> Self:
        """With the mean of these draws as `centre`, and their spread for the hyperparameters."""


class Start(eqx.Module):
    """What the host works out once from the data, so that a program can find the target."""

    @classmethod
    @abc.abstractmethod
    def of(cls, density: Density, data: Any) -> Self:
        """For the data of a population, or of the members of a group."""

    @abc.abstractmethod
    def locate(self, density: Density) -> tuple[Target, Bool[Array, ""]]:
        """The target, and whether the search ended at a finite density with a curvature."""

    @classmethod
    def target(cls, density: Density, data: Any) -> Any:
        """Both, for the host."""
        target, is_sound = fetched(program_of(cls.locate)(cls.of(density, data), density))
        if not is_sound:
            raise InputError(UNSOUND)
        return target


@Program
@seldom
def _adapted(target: Target, pilot: Position, current: Position) -> tuple[Target, Position]:
    return target.adapted(pilot, current)


def adapt(target: Any, pilot: Position, current: Position) -> tuple[Any, Position]:
    """`Target.adapted`, for the host."""
    return fetched(_adapted(target, pilot, current))


def positive_inverse(curvature: Any) -> Any:
    """The inverse, made positive where the search did not end at a true maximum. For the host, or inside a program."""
    xp = curvature.__array_namespace__()
    values, vectors = (eigh if xp is jnp else np.linalg.eigh)(xp.nan_to_num(curvature))
    return (vectors / xp.maximum(xp.abs(values), MIN_CURVATURE)) @ vectors.T


def shrunk_root(draws: Float[Array, "draw n"]) -> Float[Array, "n n"]:
    """A root of the draws' covariance, shrunk towards the identity as if by some imaginary draws."""
    count, size = draws.shape
    deviations = draws - draws.mean(axis=0)
    imaginary = 5 * size
    return cholesky((deviations.T @ deviations + imaginary * jnp.eye(size)) / (count + imaginary))
