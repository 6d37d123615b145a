"""Wong (2017), section 3.8.1: his five sampling schemes by effective draws an hour, beside split HMC."""

from pathlib import Path

import pandas as pd

from jaxmort.report.page import Block
from replications.pieces import table

TITLE = "Wong (2017): the race of samplers"
CONFIGS = ("wong-samplers",)
THESIS = {
    ("wong-plnlc", "wong-single"): 171_204,
    ("wong-plnlc", "wong-blocked"): 240_029,
    ("wong-nblc", "wong-single"): 372_868,
    ("wong-nblc", "wong-blocked"): 154_757,
    ("wong-nblc", "wong-poisson-gamma"): 107_456,
}
"""The effective draws an hour, summed over the parameters, on its author's machine."""
YARDSTICK = "wong-single"
EFFECTS = ("alpha", "beta", "kappa")
NO_RANK = "no rank"


def blocks(out: Path, data: Path) -> list[Block]:
    race = pd.read_csv(out / CONFIGS[0] / "bench.csv", index_col=["model", "sampler"])
    by_parameter = pd.read_csv(out / CONFIGS[0] / "blocks.csv", index_col=["model", "sampler", "parameter"])
    return [
        "The machines differ, so only the ratios between schemes compare. A scheme that has not converged, or that "
        "differs from the reference, has no rank, and its figures are left out.",
        _totals(race),
        _by_parameter(race, by_parameter.sort_index()),
    ]


def _totals(race: pd.DataFrame) -> Block:
    sums = race["sum_ess_bulk_per_hour"].where(race["rank"].notna())
    rows = []
    for (model, sampler), ours in sums.items():
        theirs = THESIS.get((model, sampler))
        ratio = ours / sums[model, YARDSTICK]
        rows.append(
            (
                model,
                sampler,
                theirs and f"{theirs:,}",
                NO_RANK if pd.isna(ours) else f"{ours:,.0f}",
                theirs and f"{theirs / THESIS[model, YARDSTICK]:.2f}",
                None if pd.isna(ratio) else f"{ratio:,.2f}",
            )
        )
    return table(
        "Section 3.8.1: effective draws an hour, summed over the parameters",
        ("model", "sampler", "thesis", "ours", f"thesis, over {YARDSTICK}", f"ours, over {YARDSTICK}"),
        rows,
        "The thesis finds that blocks pay for the log-normal model, and single updates for the negative binomial.",
    )


def _by_parameter(race: pd.DataFrame, by_parameter: pd.DataFrame) -> Block:
    rows = []
    for model, sampler in race.index[race["rank"].notna()]:
        own = by_parameter.loc[model, sampler]
        rates = [*own.loc[list(EFFECTS), "median_ess_bulk_per_hour"], own["min_ess_bulk_per_hour"].min()]
        rows.append((model, sampler, *(f"{rate:,.0f}" for rate in rates), own["min_ess_bulk_per_hour"].idxmin()))
    return table(
        "Figures 3.9 to 3.12: effective draws an hour, by parameter",
        ("model", "sampler", *(f"median of {name}" for name in EFFECTS), "smallest", "which is in"),
        rows,
        "In the thesis, beta gains most from blocks in the log-normal model. In the negative binomial model single "
        "updates lead for alpha, beta and kappa, and blocks for the rest.",
    )
