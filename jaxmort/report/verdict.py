"""Whether the draws of a fit can be trusted, in a notice."""

from collections.abc import Sequence
from typing import Any

from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.result import Fit
from jaxmort.fitting.verdicts import problems
from jaxmort.report.page import Notice
from jaxmort.samplers.diagnostics import MAX_RHAT, MIN_ESS


def verdict(fit: Any, warnings: Sequence[str] = ()) -> Notice:
    """Whether the draws of a fit, or of every member of an average, can be trusted. With warnings it is never green."""
    members: list[Any] = [fit] if isinstance(fit, JointFit) else [each for weight, each in fit.members if weight > 0]
    runs = [fit.run, *(member.run for member in members)]
    details = []
    for member in members:
        name = f"{member.model.name}: " if member is not fit and len(fit.members) > 1 else ""
        details += [name + sentence for sentence in _findings(member)]
    if all(member is not fit for member in members):
        details += [*_sentences(fit.run.get("problems")), *_sentences(fit.run.get("notes"))]
    if not fit.converged:
        if not all(member.verdict.converged for member in members):
            details.append("Leave the number of draws unset or raise it, or try firmer priors or a simpler model.")
            return Notice("bad", "Not converged: do not rely on these numbers", details)
        return Notice("bad", "The fit has a problem: do not rely on these numbers", details)
    if any(run.get("approximate") for run in runs):
        return Notice("caution", "An approximate posterior: check it by sampling before you rely on it", details)
    if any(run.get("divergences") for run in runs):
        return Notice("caution", "Converged, but with divergences", details)
    if warnings:
        return Notice("caution", "The fit has converged, but there are warnings", details)
    worked = "The computation worked. Whether the model suits the data is for the residuals to show."
    return Notice("good", "The fit has converged", [worked, *details] if details[1:] else [f"{worked} {details[0]}"])


def _findings(fit: Fit) -> list[str]:
    run = fit.run
    bulk, tail, rhat = fit.verdict
    statistic = "nested R-hat" if "superchains" in run else "R-hat"
    found = [
        f"The largest {statistic} is {rhat:.3f} (it must be below {MAX_RHAT}), and the "
        f"smallest effective sample size is {min(bulk, tail):,.0f} (it must reach {MIN_ESS})."
    ]
    if run.get("approximate"):
        found.append("The draws come from an approximation, whose error these two figures do not measure.")
    count = run.get("divergences")
    if count and fit.converged:
        found.append(f"Divergent transitions: {count:,}. The sampler may have missed part of the posterior.")
    return [*found, *problems(run), *_sentences(run.get("notes"))]


def _sentences(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else [str(sentence) for sentence in given or ()]
