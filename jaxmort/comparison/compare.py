"""Several fits of the same data, side by side."""

import html
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmort.checking.eligibility import require_converged
from jaxmort.comparison.candidates import Fits, Shares, named, require_same_observations, shares
from jaxmort.comparison.criteria import Criteria, criteria, total_and_error
from jaxmort.comparison.evidence import estimate as evidences
from jaxmort.comparison.evidence.estimate import Evidence
from jaxmort.comparison.future import HeldOut, leave_future_out
from jaxmort.comparison.vagueness import VAGUE, vague_priors
from jaxmort.comparison.weights import probabilities, stacking
from jaxmort.errors import ComparisonWarning, InputError
from jaxmort.fitting.fit import fit as fit_model
from jaxmort.fitting.joint_result import parts_of
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.arguments import choice, whole_number
from jaxmort.models.propriety import require_proper
from jaxmort.runtime.progress import Progress, showing

WITHOUT_EVIDENCE = " with --evidence none (in Python, evidence=None)"
_CRITERIA = ("p_loo", "high_k", "elpd_waic", "p_waic", "dic", "p_dic", "bic")
_BRIEF = {
    "log_evidence": "{:.2f}",
    "log_evidence_se": "{:.3f}",
    "log_bayes_factor": "{:.2f}",
    "probability": "{:.3f}",
    "elpd_loo": "{:.1f}",
    "elpd_difference": "{:.1f}",
    "elpd_difference_se": "{:.1f}",
    "stacking_weight": "{:.3f}",
    "elpd_future": "{:.1f}",
    "future_weight": "{:.3f}",
    "elpd_waic": "{:.1f}",
    "dic": "{:.1f}",
    "bic": "{:.1f}",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `jaxmort.compare`. The dictionaries are by name, in the order given.

    Attributes:
        table: A row for each model, the best first.
        fits: The fits that were compared.
        evidence: The evidence of each; empty if the comparison did without.
        criteria: The information criteria of each.
        cautions: Reasons to doubt the ranking or its figures.
        future: With a horizon, the `log_densities` of each held-out year under each model, and their `errors`.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> fits = [jm.fit(data, model, progress=False) for model in ("lee-carter", "log-linear")]
        >>> comparison = jm.compare(fits, progress=False)
        >>> best = comparison.fits[comparison.best]
    """

    table: pd.DataFrame
    fits: dict[str, Fit]
    evidence: dict[str, Evidence]
    criteria: dict[str, Criteria]
    cautions: tuple[str, ...]
    future: HeldOut | None = None

    @property
    def best(self) -> str:
        """The name of the most probable model or, without evidence, of the best by LOO."""
        return str(self.table.index[0])

    def brief(self) -> pd.DataFrame:
        """The main columns that have any value, as text."""
        filled = self.table.dropna(axis=1, how="all")
        shown = {name: form for name, form in _BRIEF.items() if name in filled}
        return pd.DataFrame({n: self.table[n].map(f.format, "ignore") for n, f in shown.items()}).fillna("-")

    def __repr__(self) -> str:
        return "\n".join([self.brief().to_string(index_names=False), *self.cautions])

    def _repr_html_(self) -> str:
        return self.brief().to_html() + "".join(f"<p>{html.escape(text)}</p>" for text in self.cautions)


def compare(
    fits: Fits,
    *,
    evidence: str | None = "bridge",
    prior: Shares | None = None,
    horizon: int | None = None,
    seed: int = 0,
    progress: bool | Progress = True,
) -> Comparison:
    """Compare fits by their evidence and their information criteria.

    Args:
        fits: Two or more converged fits of the same population or group, as a list or by name.
        evidence: A method of `jaxmort.evidence`, or None to do without. A reliable estimate by that method that was
            saved with a fit is reused.
        prior: The models' prior probabilities, as a list or by name. By default they are equal.
        horizon: Also refit each model without the last so many years, and score how it predicts each of them. That adds
            the columns `elpd_future` and `future_weight`.
        seed: The seed of the estimates of evidence, and of any refits.
        progress: Whether to show progress, or a function `(stage, done, total)` that is told of it.

    Returns:
        The models, ranked. A ranking that vague priors decide comes with a `ComparisonWarning`.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> fits = [jm.fit(data, model, progress=False) for model in ("lee-carter", "log-linear")]
        >>> sorted(jm.compare(fits, progress=False).table.index)
        ['lee-carter', 'log-linear']
    """
    members = named(fits, "A comparison")
    seed = whole_number(seed, "The seed", 0)
    chances = shares(prior, list(members), "The prior probabilities")
    if evidence is None and prior is not None:
        raise InputError("Prior probabilities have no use without evidence. Leave them out.")
    require_comparable(members, evidence, WITHOUT_EVIDENCE)
    future = None if horizon is None else leave_future_out(members, horizon, seed, progress)
    found = {}
    scores = {}
    losses = {}
    with showing(progress) as show:
        for done, (name, fit) in enumerate(members.items()):
            show("Comparing models", done, len(members))
            if evidence is not None:
                found[name] = evidence_of(fit, evidence, seed)
                losses[name] = {} if fit.model.shared else vague_priors(fit)
            scores[name] = criteria(fit)
    table = _table(found, scores, chances)
    serious = [*mismatches(members, found), *(decided_by_priors(table, losses) if found else ())]
    for text in serious:
        warnings.warn(text, ComparisonWarning, stacklevel=2)
    minor = [f"{name}: {text}" for name in found for text in found[name].problems]
    minor += [f"{name}: {text}" for name in scores for text in scores[name].cautions]
    if future is not None:
        table["elpd_future"] = future.log_densities.sum()
        table["future_weight"] = pd.Series(future.weights, list(members))
        minor += future.cautions
    return Comparison(table, members, found, scores, (*serious, *minor), future)


def require_comparable(fits: Mapping[str, Fit], evidence: str | None, remedy: str) -> None:
    """Refuse, before any work is done, fits whose densities cannot be compared."""
    if evidence is not None:
        choice(evidence, "method of evidence", evidences.METHODS)
    require_same_observations(fits)
    for name, fit in fits.items():
        if evidence is None:
            require_converged(fit, name)
        elif _is_foreign_approximation(fit):
            require_proper(fit.model, remedy)
            require_converged(fit, name)
        else:
            evidences.require_evidence(fit, name, remedy)


def evidence_of(fit: Fit, method: str, seed: int) -> Evidence:
    """The evidence saved with a fit, if it is reliable and by this method; or else a new estimate.

    It belongs to the model, so where a user's own draws are approximate it comes from a new fit.
    """
    if _is_foreign_approximation(fit):
        fit = fit_model(fit.data, fit.model, seed=seed, progress=False)
    saved = evidences.recorded(fit)
    return saved if saved and saved.reliable and saved.method == method else evidences.evidence(fit, method, seed=seed)


def _is_foreign_approximation(fit: Fit) -> bool:
    return bool(fit.run.get("from_draws") and fit.run.get("approximate"))


def loo_terms(scores: Mapping[str, Criteria]) -> np.ndarray:
    """The LOO log density of each observed cell, a row for each model."""
    terms = np.array([each.pointwise["elpd_loo"].values.ravel() for each in scores.values()])
    return terms[:, ~np.isnan(terms).all(axis=0)]


def mismatches(fits: Mapping[str, Fit], found: Mapping[str, Evidence]) -> Iterator[str]:
    """What makes the comparison uneven."""
    parts = parts_of(next(iter(fits.values()))).values()
    yield from unevenness(
        [fit.model.likelihood.describes for fit in fits.values()],
        [name for name in found if found[name].empirical],
        with_covariates=bool(found) and any(part.data.covariates for part in parts),
    )
    approximate = [name for name, fit in fits.items() if fit.run.get("approximate")]
    if approximate:
        yield f"The draws of {', '.join(approximate)} come from an approximation, and so do their criteria."


def unevenness(described: Sequence[str], empirical: Sequence[str], *, with_covariates: bool) -> Iterator[str]:
    """Cautions, from what each likelihood describes and the names of the models with empirical priors."""
    kinds = dict.fromkeys(described)
    if len(kinds) > 1:
        yield f"Some models describe {' and some '.join(kinds)}. That alone moves their densities."
    if empirical:
        yield f"The priors of {', '.join(empirical)} took constants from the data, which flatters their evidence."
    if with_covariates:
        yield "The evidence of a model of the covariates includes their density. Compare it only with others that do."


def decided_by_priors(table: pd.DataFrame, losses: Mapping[str, Mapping[str, float]]) -> Iterator[str]:
    """The rivals that lose to the best evidence by no more than vague priors cost them, or although they fit better."""
    ranked = table.dropna(subset="log_evidence").sort_values("log_evidence", ascending=False, kind="stable")
    for rival in ranked.index[1:]:
        best = ranked.index[0]
        margin = -table.loc[rival, "log_bayes_factor"]
        gaps = table.loc[rival] - table.loc[best]
        extra = {name: loss - losses[best].get(name, 0) for name, loss in losses[rival].items()}
        handicap = sum(losses[rival].values()) - sum(losses[best].values())
        culprits = ", ".join(sorted((name for name in extra if extra[name] > 1), key=lambda name: -extra[name]))
        start = f"Vague priors may decide that {best} beats {rival}, by {margin:.1f} in log evidence"
        if handicap > max(margin, VAGUE):
            cause = f"the priors on {culprits} put little weight near the values found, which costs {rival} about"
            yield f"{start}: {cause} {handicap:.0f} more. Give both equally informative priors, or go by LOO."
        elif margin > VAGUE and gaps["bic"] < -2 * VAGUE and gaps["elpd_loo"] > VAGUE:
            cause = f"BIC and LOO, which hardly depend on priors, both prefer {rival}"
            yield f"{start}: {cause}. Give both equally informative priors, or go by LOO."


def _table(found: Mapping[str, Evidence], scores: Mapping[str, Criteria], prior: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(index=pd.Index(list(scores), name="model"))
    table["log_evidence"] = [each.log_evidence for each in found.values()] or np.nan
    table["log_evidence_se"] = [each.standard_error for each in found.values()] or np.nan
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    table["bayes_factor"] = np.exp(table["log_bayes_factor"])
    table["probability"] = probabilities(table["log_evidence"].to_numpy(), prior)
    terms = loo_terms(scores)
    table[["elpd_loo", "elpd_loo_se"]] = [total_and_error(row) for row in terms]
    best = terms[terms.sum(axis=1).argmax()]
    table[["elpd_difference", "elpd_difference_se"]] = [total_and_error(row - best) for row in terms]
    table["stacking_weight"] = stacking(terms)
    for column in _CRITERIA:
        table[column] = [getattr(each, column) for each in scores.values()]
    return table.sort_values(["probability", "log_evidence", "elpd_loo"], ascending=False)
