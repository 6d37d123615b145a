"""The part of a batch's page that compares the models for each series."""

import pandas as pd

from jaxmort.data.groups import label
from jaxmort.data.many import gathered
from jaxmort.report.page import Block, Lead, PageTable, Section, warnings_notice

EXTREME = 0.01
"""A predictive p-value this near to 0 or 1 counts as a failed check."""
SERIES = ["population", "sex"]


def comparison_section(table: pd.DataFrame) -> Section:
    """From the table of `comparison.csv`."""
    blocks: list[Block] = []
    if table["probability"].notna().any():
        blocks += [Lead(comparison_sentence(table)), _by_model(table)]
    blocks += warnings_notice(comparison_remarks(table), grave=False)
    return Section("Comparison of models", [*blocks, _by_series(table)])


def comparison_sentence(table: pd.DataFrame) -> str:
    """Which models are the most probable, and how often. Empty if none were compared."""
    wins = _winners(table).value_counts()
    if wins.empty:
        return ""
    if wins.sum() == 1:
        return f"The most probable model is {wins.index[0]}."
    counts = ", ".join(f"{model} for {count}" for model, count in wins.items())
    return f"The most probable model is {counts} of the {wins.sum()} series."


def comparison_remarks(table: pd.DataFrame) -> list[str]:
    """What qualifies the figures: each remark once, after the series that it concerns."""
    remarks: dict[str, list[str]] = {}
    for (population, sex), own in table.groupby(SERIES):
        messages = own.loc[own["log_evidence"].notna(), "message"]
        remarks[label(str(population), str(sex))] = list(filter(None, messages))
    return gathered(remarks)


def _winners(table: pd.DataFrame) -> pd.Series:
    """A series' best model is in its first row."""
    return table.dropna(subset="probability").groupby(SERIES)["model"].first()


def _by_model(table: pd.DataFrame) -> PageTable:
    is_extreme = (table["p_value"] < EXTREME) | (table["p_value"] > 1 - EXTREME)
    by_model = table.assign(is_extreme=is_extreme).groupby("model")
    columns = {
        "series compared": by_model["probability"].count(),
        "most probable for": _winners(table).value_counts().reindex(list(by_model.groups), fill_value=0),
        "median log Bayes factor": _shown(by_model["log_bayes_factor"].median(), ".1f"),
        "check failed for": by_model["is_extreme"].sum(),
    }
    rows = pd.DataFrame(columns).sort_values("most probable for", ascending=False, kind="stable")
    caption = (
        "Evidence rewards a model that describes the past years, and falls as its priors widen. To choose a model for "
        f"forecasts, use a backtest. A check fails if its p-value is within {EXTREME} of 0 or 1."
    )
    return PageTable("Each model", rows.reset_index(), caption)


def _by_series(table: pd.DataFrame) -> PageTable:
    rows = table[[*SERIES, "model"]].assign(
        **{
            "log evidence": _shown(table["log_evidence"], ",.2f"),
            "standard error": _shown(table["log_evidence_se"], ".3f"),
            "log Bayes factor": table["log_bayes_factor"].round(1),
            "probability": table["probability"].round(3),
            "p-value": table["p_value"].round(3),
        }
    )
    caption = (
        "Bayes factors are against the series' best model, and the models are equally probable beforehand. The p-value "
        "is the share of replicated data whose chi-squared discrepancy is at least the data's; it tests the amount of "
        "noise, and each fit's report looks for patterns. comparison.csv has these figures, and why any is missing."
    )
    return PageTable("Each series", rows, caption, searchable=True)


def _shown(values: pd.Series, form: str) -> pd.Series:
    return values.map(lambda value: format(value, f"z{form}").replace("-", "\u2212"), na_action="ignore")
