"""What fits must be for their evidence, or their comparison, to mean something."""

from typing import Any

from jaxmort.errors import InputError
from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.result import Fit
from jaxmort.fitting.verdicts import problems
from jaxmort.samplers.diagnostics import MAX_RHAT, MIN_ESS


def require_fit(fit: Any, purpose: str) -> Fit:
    """Refuse anything but one fit. `purpose` starts the message, as in "Evidence"."""
    if not isinstance(fit, Fit):
        remedy = "Give one of its `members`." if hasattr(fit, "members") else "Make one with jaxmort.fit or load."
        raise InputError(f"{purpose} needs one fit, not this {type(fit).__name__}. {remedy}")
    return fit


def weighted_fits(fit: Any, purpose: str) -> list[tuple[float, Fit]]:
    """One fit, or those members of an average that have any weight."""
    return [(weight, require_fit(each, purpose)) for weight, each in getattr(fit, "members", [(1.0, fit)]) if weight]


def require_posterior(fit: Any, purpose: str) -> Fit | JointFit:
    """Refuse anything but the fit of a population or of a group."""
    return fit if isinstance(fit, JointFit) else require_fit(fit, purpose)


def require_whole(fit: Fit | JointFit, name: str) -> None:
    """Refuse one population's part of a joint fit."""
    joint = fit.run.get("joint")
    if joint:
        raise InputError(
            f"This fit of {name} is {joint['population']}'s part of a joint fit. Its draws depend on the other "
            "populations' data too, so it cannot be weighed as a fit of its own data. Give the joint fit itself."
        )


def require_converged(fit: Fit | JointFit, name: str) -> None:
    """Refuse draws that are too few, that have not converged, or that are only a part of a posterior."""
    require_whole(fit, name)
    total = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    if total < MIN_ESS:
        raise InputError(
            f"The fit of {name} has too few draws to have converged: {total}, where at least {MIN_ESS} are needed. "
            "Fit it again, and leave the number of draws unset."
        )
    if not fit.converged:
        bulk, tail, rhat = fit.verdict
        figures = (
            f"The largest R-hat is {rhat:.3f} (it must be below {MAX_RHAT}) and the smallest ESS is "
            f"{min(bulk, tail):.0f} (it must reach {MIN_ESS}). Fit it again, with draws unset or raised."
        )
        cause = " ".join(problems(fit.run)) if fit.verdict.converged else figures
        raise InputError(f"The fit of {name} has not converged. {cause}")
