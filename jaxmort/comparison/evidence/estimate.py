"""The evidence of a fitted model: the density of the data, with every parameter integrated out."""

import math
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from jaxmort.checking.eligibility import (
    is_empirical,
    require_converged,
    require_posterior,
    require_proper,
    require_whole,
)
from jaxmort.comparison.evidence.bridge import Bridge, bridge_sample
from jaxmort.comparison.evidence.coordinates import Coordinates, positions_of
from jaxmort.comparison.evidence.laplace import laplace
from jaxmort.comparison.evidence.proposals import Points, Proposal, by_best_moments, by_curvature
from jaxmort.comparison.evidence.site_coordinates import SiteCoordinates
from jaxmort.comparison.evidence.stepping_stones import stepping_stones
from jaxmort.data.limits import MAX_DRAWS, within
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.arguments import choice, whole
from jaxmort.geometry.expansion import joint_space
from jaxmort.geometry.mode import centring_at, expand_standardised, find_mode
from jaxmort.geometry.structures import structure_of
from jaxmort.models.density import Density, silent_density
from jaxmort.runtime.compilation import in_float64

METHODS = ("bridge", "warp", "laplace")
PROPOSALS = ("moments", "mode")
MIN_SHARE = 100
"""The fewest draws that can fit a proposal, or enter an estimate."""
MOST_USED = 20_000
"""Longer chains are thinned to about this many draws in all. They ran long because neighbouring draws are alike."""
MOST_ERROR = 0.1
"""For a prior in NumPyro, a bridge with a larger standard error gives way to several."""
_WILD = 5.0
"""A standardised coefficient that varies this much has not been standardised."""


@dataclass(frozen=True, repr=False)
class Evidence:
    """The result of `jaxmort.evidence`.

    Attributes:
        log_evidence: The log density of the data, with every parameter integrated out.
        standard_error: Its Monte Carlo standard error. NaN for Laplace's method.
        method: "bridge", "warp" or "laplace".
        overlap: How far the proposal and the posterior overlap, from 0 to 1. NaN for Laplace's method.
        empirical: Whether the priors took constants from the data, which flatters the model.
        problems: Why the estimate cannot be trusted; empty if it can.

    Example:
        >>> print(jm.Evidence(-2500.0, 0.01, "bridge"))
        -2500.00 (standard error 0.010)
    """

    log_evidence: float
    standard_error: float
    method: str
    overlap: float = math.nan
    empirical: bool = False
    problems: tuple[str, ...] = ()

    @property
    def reliable(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        error = "Laplace approximation" if self.method == "laplace" else f"standard error {self.standard_error:.3f}"
        labels = [error, *["empirical Bayes"] * self.empirical, *["NOT RELIABLE"] * (not self.reliable)]
        return f"{self.log_evidence:.2f} ({', '.join(labels)})"

    def __repr__(self) -> str:
        return f"Evidence(log evidence {self})"


def evidence(
    fit: Fit | JointFit,
    method: str = "bridge",
    *,
    proposal: str = "moments",
    split: float = 0.5,
    allocation: float = 2.0,
    seed: int = 0,
) -> Evidence:
    """Estimate the log density of a fit's data, with every parameter integrated out.

    Args:
        fit: A converged fit, with proper priors and from an exact sampler. That of a group is bridged in several
            steps by new chains, and takes only `seed`. So is a prior written in NumPyro, if one bridge proves poor.
        method: "bridge" sampling, its "warp"-III form, or "laplace", which uses none of the options below.
        proposal: How the normal proposal is fitted: by "moments", or by "mode" and curvature. The latter needs no
            draws, so all of them enter the estimate.
        split: The share at the start of each chain that fits the proposal by moments. The rest enters the estimate.
        allocation: The draws taken from the proposal for each draw that enters.
        seed: The seed of the draws from the proposal.

    Returns:
        The estimate. One that cannot be trusted comes with a `ConvergenceWarning`.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> jm.evidence(fit).reliable
        True
    """
    require_posterior(fit, "Evidence")
    choice(method, "method of evidence", METHODS)
    choice(proposal, "proposal", PROPOSALS)
    if not (isinstance(split, Real) and 0 < split < 1):
        raise InputError(f"split cannot be {split!r}. Give the share of the draws that fits the proposal, such as 0.5.")
    if not (isinstance(allocation, Real) and 0 < allocation < math.inf):
        raise InputError(f"allocation cannot be {allocation!r}. Give the proposals for each draw, such as 2.")
    rng = np.random.default_rng(whole(seed, "The seed", 0))
    require_evidence(fit, fit.model.name)
    with threadpool_limits(1):
        if isinstance(fit, JointFit):
            if method != "bridge":
                raise InputError(f"The evidence of a group cannot be had by {method!r}. Use the method bridge.")
            run = stepping_stones(fit, seed)
            found = Evidence(*run[:2], method, run.overlap, is_empirical(fit.model), run.problems)
        elif fit.model.generative:
            if method == "laplace":
                raise InputError(
                    "The evidence of a prior written in NumPyro cannot be had by 'laplace'. Use the method bridge."
                )
            run = _bridge(fit, silent_density(fit.model, fit.data), split, allocation, rng, method == "warp")
            if run.problems or not run.standard_error < MOST_ERROR:
                run = stepping_stones(fit, seed)
            found = Evidence(*run[:2], method, run.overlap, is_empirical(fit.model), run.problems)
        elif method == "laplace":
            with in_float64():
                value, problems = laplace(fit, silent_density(fit.model, fit.data))
            found = Evidence(value, math.nan, method, math.nan, is_empirical(fit.model), problems)
        else:
            density = silent_density(fit.model, fit.data)
            run = _bridge(fit, density, split if proposal == "moments" else 0, allocation, rng, method == "warp")
            found = Evidence(*run[:2], method, run.overlap, is_empirical(fit.model), run.problems)
    if found.problems:
        remedy = (
            "Use bridge sampling" if method == "laplace" else "Try more draws, a larger allocation or method='warp'"
        )
        message = f"Do not rely on the evidence of {fit.model.name}. {' '.join(found.problems)} {remedy}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return found


def require_evidence(fit: Fit | JointFit, name: str, remedy: str = "") -> None:
    """Refuse a fit whose evidence does not exist, or cannot be had from its draws."""
    require_whole(fit, name)
    require_proper(fit.model, remedy)
    if fit.run.get("approximate"):
        raise InputError(
            f"The draws of {name} come from an approximation ({fit.run.get('sampler')}), and evidence needs the "
            "posterior itself. Fit it again with the sampler auto."
        )
    require_converged(fit, name)


def as_record(found: Evidence) -> dict[str, Any]:
    """The entries of `run.json`."""
    details = {"method": found.method, "overlap": found.overlap, "empirical": found.empirical}
    details |= {"problems": list(found.problems)} if found.problems else {}
    return {"log_evidence": found.log_evidence, "log_evidence_se": found.standard_error, "evidence": details}


def recorded(fit: Fit) -> Evidence | None:
    """The inverse of `as_record`, if the fit holds such entries."""
    if fit.run.get("log_evidence") is None or "evidence" not in fit.run:
        return None
    details = fit.run["evidence"] | {"problems": tuple(fit.run["evidence"].get("problems", ()))}
    return Evidence(fit.run["log_evidence"], fit.run["log_evidence_se"], **details)


def _bridge(
    fit: Fit, density: Density, split: float, allocation: float, rng: np.random.Generator, warp: bool
) -> Bridge:
    chains = fit.posterior.sizes["chain"]
    length = fit.posterior.sizes["draw"]
    kept = np.arange(0, length, math.ceil(chains * length / MOST_USED))
    first = round(split * len(kept))
    count = math.ceil(allocation * chains * (len(kept) - first))
    within(count, MAX_DRAWS, "The number of proposals", "Choose a smaller allocation.")
    shares = {"enter the estimate": chains * (len(kept) - first), "come from the proposal": count}
    for purpose, share in (shares | ({"fit the proposal": chains * first} if split else {})).items():
        if share < MIN_SHARE:
            raise InputError(
                f"Too few draws {purpose}: {share}, where {MIN_SHARE} are needed. Change split or allocation, or fit "
                "again with more draws."
            )
    draws = {
        str(name): v.values[:, kept].reshape(chains * len(kept), *v.shape[2:]) for name, v in fit.posterior.items()
    }
    coordinates: Coordinates | SiteCoordinates
    if fit.model.generative:
        with in_float64():
            coordinates = SiteCoordinates(structure_of(fit.model)(density, fit.data))
            points = coordinates.points(draws).reshape(chains, len(kept), -1)
        if not np.isfinite(points).all():
            return Bridge(math.nan, math.nan, 0, 0, converged=False)
        fitting, points = np.split(points, [first], axis=1)
        guess = Proposal(np.zeros(density.size), np.eye(density.size))
        normal = by_best_moments(fitting.reshape(-1, density.size), guess, coordinates.target.n_joint)
    else:
        positions = _finite(positions_of(density, draws), density).reshape(chains, len(kept), -1)
        fitting, entering = (part.reshape(-1, density.size) for part in np.split(positions, [first], axis=1))
        with in_float64():
            coordinates, normal = _match_moments(density, fitting) if split else _match_mode(fit, density)
            points = _finite(coordinates.points(entering), density).reshape(chains, -1, density.size)
    run = bridge_sample(coordinates.log_density, points, normal, count, rng, warp=warp)
    return run._replace(log_constant=run.log_constant + coordinates.log_jacobian)


def _finite(points: Points, density: Density) -> Points:
    if not np.isfinite(points).all():
        raise InputError(
            f"Some draws of {density.model.name} lie on the very edge of a prior's range, such as a scale of 0, where "
            "no density can be evaluated. Use a prior that keeps away from that edge."
        )
    return points


def _match_mode(fit: Fit, density: Density) -> tuple[Coordinates, Proposal]:
    mode = find_mode(density, fit.data)
    return Coordinates(density, mode.centring), by_curvature(mode.point, mode.curvature)


def _match_moments(density: Density, positions: Points) -> tuple[Coordinates, Proposal]:
    """The curvature at the mean of the draws says how the effects vary given the hyperparameters."""
    offset, basis = joint_space(density)
    n = density.n_free
    effects, free = np.split(positions.mean(axis=0), [density.size - n])
    coordinates = Coordinates(density, centring_at(density, offset + basis @ effects, free))
    points = coordinates.points(positions)
    # The centring extrapolates each prior's precision, and that can run away where the precision is near 0.
    wild = ~(points[:, n:].std(axis=0) < _WILD)
    if wild.any():
        coordinates = coordinates.steadied(wild)
        points = _finite(coordinates.points(positions), density)
    centre = points.mean(axis=0)
    curvature = expand_standardised(density, coordinates.centring, centre)[1]()[1]
    given = by_curvature(centre[n:], curvature[n:, n:]).root
    slopes = -given @ (given.T @ np.nan_to_num(curvature[n:, :n]))
    guess = Proposal(centre, np.block([[np.eye(n), np.zeros_like(slopes.T)], [slopes, given]]))
    return coordinates, by_best_moments(points, guess, n)
