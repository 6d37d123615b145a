"""Models compared by their evidence for each of many populations, from a few figures of each fit.

probability[m] = evidence[m] / sum of the evidences of the models that were fitted to the same data
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmort.comparison.compare import unevenness
from jaxmort.comparison.evidence.estimate import recorded
from jaxmort.comparison.weights import probabilities
from jaxmort.fitting.joint_result import JointFit, parts_of
from jaxmort.fitting.result import Fit
from jaxmort.models.density import silent_density

KEYS = ("population", "sex", "model")
FIGURES = ("log_evidence", "log_evidence_se", "log_bayes_factor", "probability", "p_value")


class Candidate(NamedTuple):
    """What a comparison needs of a fit. Every field is plain, so that JSON holds it."""

    log_evidence: float
    log_evidence_se: float
    p_value: float | None
    """Of the chi-squared discrepancy."""
    cells: str
    """A hash of the data, and of which of their cells the likelihood counts."""
    describes: str
    empirical: bool
    has_covariates: bool


def candidate_of(fit: Fit | JointFit) -> Candidate | str:
    """From the evidence in a fit's record; or why it cannot enter a comparison."""
    found = recorded(fit)
    if found is None:
        return "It has no evidence; summary.csv says why." if fit.converged else "The fit has not converged."
    if not found.reliable:
        return " ".join(["Its evidence is not reliable.", *found.problems])
    parts = parts_of(fit).values()
    cells = hashlib.sha256()
    for part in parts:
        cells.update(part.data.fingerprint().encode())
        cells.update(np.asarray(silent_density(part.model, part.data).cells.observed, bool).tobytes())
    return Candidate(
        log_evidence=found.log_evidence,
        log_evidence_se=found.standard_error,
        p_value=fit.run.get("chi_squared_p_value"),
        cells=cells.hexdigest(),
        describes=fit.model.likelihood.describes,
        empirical=found.empirical,
        has_covariates=any(part.data.covariates for part in parts),
    )


def comparison_table(candidates: Mapping[tuple[str, str, str], Candidate | str]) -> pd.DataFrame:
    """A row for each (population, sex, model), with each series' best model first. A text says why one is left out."""
    by_series: dict[tuple[str, str], dict[str, Candidate | str]] = defaultdict(dict)
    for (population, sex, model), candidate in sorted(candidates.items()):
        by_series[population, sex][model] = candidate
    tables = {series: _of_series(own) for series, own in by_series.items()}
    return pd.concat(tables, names=KEYS).reset_index()


def _of_series(candidates: Mapping[str, Candidate | str]) -> pd.DataFrame:
    usable = {model: each for model, each in candidates.items() if not isinstance(each, str)}
    table = pd.DataFrame(math.nan, index=list(candidates), columns=FIGURES)
    for column in ("log_evidence", "log_evidence_se", "p_value"):
        table[column] = pd.Series({model: getattr(each, column) for model, each in usable.items()}, dtype=float)

    remarks = []
    if len({each.cells for each in usable.values()}) > 1:
        remarks.append("The models were fitted to different data or cells, so they are not compared.")
    elif len(usable) > 1:
        log_evidence = table.loc[list(usable), "log_evidence"]
        table["log_bayes_factor"] = log_evidence - log_evidence.max()
        table.loc[list(usable), "probability"] = probabilities(log_evidence.to_numpy(), np.ones(len(usable)))
        remarks += unevenness(
            [each.describes for each in usable.values()],
            [model for model, each in usable.items() if each.empirical],
            with_covariates=any(each.has_covariates for each in usable.values()),
        )
    left_out = [model for model in candidates if model not in usable]
    if left_out:
        remarks.append(f"The comparison is without {', '.join(left_out)}.")
    table["message"] = [each if isinstance(each, str) else " ".join(remarks) for each in candidates.values()]
    return table.sort_values("log_bayes_factor", ascending=False, kind="stable")
