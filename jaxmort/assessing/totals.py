"""Two models across many populations: their figures in each, and in all together.

A model is fitted to each population alone, or is a joint one. The evidence of separate fits is the sum of theirs, so
the two kinds can be set against each other.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmort.comparison.candidates import named, require_same_observations
from jaxmort.comparison.compare import mismatches
from jaxmort.comparison.criteria import criteria, total_and_error
from jaxmort.comparison.evidence.estimate import Evidence, evidence
from jaxmort.errors import InputError
from jaxmort.fitting.joint_result import JointFit, parts_of
from jaxmort.fitting.result import Fit
from jaxmort.runtime.progress import Progress, showing

Fitted = Fit | JointFit | dict[str, Fit]
"""One model's fit of a population or of a group, or its separate fits by label."""


class Totals(NamedTuple):
    """`table` has a row for each model, and `by_population` one for each population and model.

    Both hold the populations in which both models converged. A joint model has evidence only as a whole.
    """

    table: pd.DataFrame
    by_population: pd.DataFrame
    cautions: tuple[str, ...]
    problems: tuple[str, ...]


def runs_of(fitted: Fitted) -> Mapping[str, Fit | JointFit]:
    """What was sampled, by its population's label. That of one population or of a whole group has none."""
    return fitted if isinstance(fitted, dict) else {"": fitted}


def members_of(fitted: Fitted) -> Mapping[str, Fit]:
    """The fit of each population."""
    return fitted if isinstance(fitted, dict) else parts_of(fitted)


def add_up(fits: Mapping[str, Fitted], seed: int, progress: bool | Progress, *, with_evidence: bool) -> Totals:
    """LOO and the evidence of each model."""
    members = {name: members_of(fitted) for name, fitted in fits.items()}
    everyone = list(next(iter(members.values())))
    labels = [label for label in everyone if all(own[label].converged for own in members.values())]
    if not labels:
        raise InputError("There is no population in which both models converged.")
    pairs = [named({name: own[label] for name, own in members.items()}, "A comparison") for label in labels]
    for pair in pairs:
        require_same_observations(pair)

    tables = {}
    loo = {}
    evidences: dict[str, dict[str, Evidence]] = {}
    with showing(progress) as show:
        for done, (name, fitted) in enumerate(fits.items()):
            show("Comparing models", done, len(fits))
            runs = {label: run for label, run in runs_of(fitted).items() if label in labels or labels == everyone}
            evidences[name] = {label: evidence(run, seed=seed) for label, run in runs.items() if with_evidence}
            cells = _loo_terms(fitted, labels)
            loo[name] = np.concatenate(cells)
            own = [evidences[name].get(label, Evidence(math.nan, math.nan, "bridge")) for label in labels]
            columns = {
                "log_evidence": [e.log_evidence for e in own],
                "log_evidence_se": [e.standard_error for e in own],
            }
            tables[name] = pd.DataFrame(columns | {"elpd_loo": [each.sum() for each in cells]}, labels)

    best = max(loo.values(), key=np.sum)
    rows = {
        name: {
            "populations": len(labels),
            "log_evidence": sum(each.log_evidence for each in found.values()) if found else math.nan,
            "log_evidence_se": math.hypot(*(each.standard_error for each in found.values())) if found else math.nan,
            "elpd_loo": loo[name].sum(),
            "elpd_difference_se": total_and_error(loo[name] - best)[1],
        }
        for name, found in evidences.items()
    }
    by_population = pd.concat(tables, names=["model", "population"]).swaplevel().loc[labels]
    cautions = mismatches(pairs[0], {name: next(iter(found.values())) for name, found in evidences.items() if found})
    problems = [
        f"The evidence of {name}{f' in {label}' if label else ''} cannot be trusted. {' '.join(each.problems)}"
        for name, found in evidences.items()
        for label, each in found.items()
        if not each.reliable
    ]
    return Totals(pd.DataFrame.from_dict(rows, orient="index"), by_population, tuple(cautions), tuple(problems))


def _loo_terms(fitted: Fitted, labels: list[str]) -> list[np.ndarray]:
    """For each population, the LOO log density of each observed cell."""
    if isinstance(fitted, dict):
        maps = [criteria(fitted[label], bic=False).pointwise["elpd_loo"].values for label in labels]
    else:
        maps = list(criteria(fitted).pointwise["elpd_loo"].sel(population=labels).values)
    return [each[~np.isnan(each)] for each in maps]
