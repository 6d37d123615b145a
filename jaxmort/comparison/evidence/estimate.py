"""The evidence of a fitted model: the density of the data, with every parameter integrated out."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from jaxmort.checking.eligibility import require_converged, require_posterior, require_whole
from jaxmort.comparison.evidence.laplace import laplace
from jaxmort.comparison.evidence.site_coordinates import match_sites
from jaxmort.comparison.evidence.stepping_stones import stepping_stones
from jaxmort.engine.bridge_sampling.bridge import Bridge
from jaxmort.engine.bridge_sampling.stages import (
    ALLOCATION,
    SPLIT,
    bridge_sample,
    check_options,
    match_mode,
    match_moments,
    sample_sizes,
)
from jaxmort.engine.lanes import OneLane
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.arguments import choice, whole_number
from jaxmort.geometry.mode import find_mode
from jaxmort.models.density import silent_density
from jaxmort.models.model import Model
from jaxmort.models.propriety import is_empirical, require_proper
from jaxmort.runtime.compilation import in_float64, seeds

METHODS = ("bridge", "warp", "laplace")
PROPOSALS = ("moments", "mode")
LARGEST_ERROR = 0.1
"""For a prior in NumPyro, a bridge with a larger standard error gives way to several, which take far longer."""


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
        labels = ["Laplace approximation" if self.method == "laplace" else f"standard error {self.standard_error:.3f}"]
        if self.empirical:
            labels.append("empirical Bayes")
        if not self.reliable:
            labels.append("NOT RELIABLE")
        return f"{self.log_evidence:.2f} ({', '.join(labels)})"

    def __repr__(self) -> str:
        return f"Evidence(log evidence {self})"


def evidence(
    fit: Fit | JointFit,
    method: str = "bridge",
    *,
    proposal: str = "moments",
    split: float = SPLIT,
    allocation: float = ALLOCATION,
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
    check_options(split, allocation)
    seed = whole_number(seed, "The seed", 0)
    require_evidence(fit, fit.model.name)
    with threadpool_limits(1):
        if isinstance(fit, JointFit):
            found = _of_group(fit, method, seed)
        elif method == "laplace":
            found = _by_laplace(fit)
        else:
            found = _by_bridge(fit, method, proposal, split, allocation, seed)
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


def bridged(model: Model, bridge: Bridge, method: str = "bridge", problems: tuple[str, ...] = ()) -> Evidence:
    """The evidence of a model from its bridge, with any further `problems`."""
    return Evidence(
        log_evidence=float(bridge.log_constant),
        standard_error=float(bridge.standard_error),
        method=method,
        overlap=float(bridge.overlap),
        empirical=is_empirical(model),
        problems=(*problems, *bridge.problems),
    )


def as_record(found: Evidence) -> dict[str, Any]:
    """The entries of `run.json`."""
    details = {"method": found.method, "overlap": found.overlap, "empirical": found.empirical}
    if found.problems:
        details["problems"] = list(found.problems)
    return {"log_evidence": found.log_evidence, "log_evidence_se": found.standard_error, "evidence": details}


def evidence_entries(fit: Fit | JointFit, seed: int, bridge: Bridge | None = None) -> dict[str, Any]:
    """What a new fit's record gains from its evidence: from a chunk's `bridge` if that is reliable, and else anew.

    A refusal must not cost the fit, so it joins the fit's warnings, as does a doubt about the estimate.
    """
    warned = list(fit.run.get("fit_warnings", ()))
    try:
        require_evidence(fit, fit.model.name)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = bridged(fit.model, bridge) if bridge and bridge.reliable else evidence(fit, seed=seed)
    except InputError as error:
        warned.append(f"There is no evidence. {error}")
        return {"log_evidence": None, "log_evidence_se": None, "fit_warnings": warned}
    if found.problems:
        warned.append(" ".join(["Do not rely on the evidence.", *found.problems]))
    return as_record(found) | {"fit_warnings": warned}


def recorded(fit: Fit | JointFit) -> Evidence | None:
    """The inverse of `as_record`, if the fit holds such entries."""
    if fit.run.get("log_evidence") is None or "evidence" not in fit.run:
        return None
    details = fit.run["evidence"] | {"problems": tuple(fit.run["evidence"].get("problems", ()))}
    return Evidence(fit.run["log_evidence"], fit.run["log_evidence_se"], **details)


def _of_group(fit: JointFit, method: str, seed: int) -> Evidence:
    if method != "bridge":
        raise InputError(f"The evidence of a group cannot be had by {method!r}. Use the method bridge.")
    return _by_stepping_stones(fit, method, seed)


def _by_stepping_stones(fit: Fit | JointFit, method: str, seed: int) -> Evidence:
    bridge, has_mixed = stepping_stones(fit, seed)
    problems = () if has_mixed else ("The chains between the posterior and the normal did not mix.",)
    return bridged(fit.model, bridge, method, problems)


def _by_laplace(fit: Fit) -> Evidence:
    if fit.model.generative:
        raise InputError(
            "The evidence of a prior written in NumPyro cannot be had by 'laplace'. Use the method bridge."
        )
    with in_float64():
        log_evidence, problems = laplace(fit, silent_density(fit.model, fit.data))
    return Evidence(log_evidence, math.nan, "laplace", math.nan, is_empirical(fit.model), problems)


def _by_bridge(fit: Fit, method: str, proposal: str, split: float, allocation: float, seed: int) -> Evidence:
    """The engine's stages, for a batch of one."""
    density = silent_density(fit.model, fit.data)
    draws = {str(name): values.values for name, values in fit.posterior.items()}
    is_at_mode = proposal == "mode" and not fit.model.generative
    chains = fit.posterior.sizes["chain"]
    sizes = sample_sizes(chains, fit.posterior.sizes["draw"], density.size, 0 if is_at_mode else split, allocation)
    call = OneLane([]).call
    with in_float64():
        if fit.model.generative:
            matched = match_sites(fit, density, sizes)
        elif is_at_mode:
            matched = call(match_mode, density, draws, find_mode(density, fit.data), common=(sizes,))
        else:
            matched = call(match_moments, density, draws, common=(sizes,))
        bridge = bridge_sample(call, matched, seeds(np.random.default_rng(seed)), sizes.proposals, method == "warp")

    is_finite = np.isfinite(matched.draws).all() and np.isfinite(matched.proposal.centre).all()
    if fit.model.generative and not (is_finite and bridge.reliable and bridge.standard_error < LARGEST_ERROR):
        return _by_stepping_stones(fit, method, seed)
    if not is_finite:
        raise InputError(
            f"Some draws of {fit.model.name} lie on the very edge of a prior's range, such as a scale of 0, where "
            "no density can be evaluated. Use a prior that keeps away from that edge."
        )
    return bridged(fit.model, bridge, method)
