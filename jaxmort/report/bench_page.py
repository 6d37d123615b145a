"""The files of a comparison of samplers."""

import platform

import numpy as np
import pandas as pd
from loky import cpu_count

from jaxmort import __version__
from jaxmort.benchmarking.efficiency import CASE, HEADLINE, WITH_WARMUP, Efficiency
from jaxmort.report.drawing.charts import Chart, ChartAxis, Panel, Points
from jaxmort.report.page import Notice, PageTable, Section, render
from jaxmort.report.results import write_json, write_table
from jaxmort.runtime.files import PathLike, staged
from jaxmort.runtime.hardware import current_device, current_precision

FILES = ("bench.csv", "blocks.csv", "bench.json", "report.html")
FORMAT = 1
PHASES = ("prepare", "compile", "warmup", "sample")
SUMMARIES = {"min": "smallest", "median": "median", "sum": "summed"}


def write_bench(result: Efficiency, folder: PathLike, *, overwrite: bool) -> None:
    """The tables, all runs as JSON, and a page."""
    machine = {"device": current_device().device_kind, "precision": current_precision(), "cores": cpu_count()}
    record = {"format": FORMAT, "jaxmort": __version__, "machine": machine | {"processor": platform.machine()}}
    for name in ("table", "runs", "blocks"):
        table = getattr(result, name)
        record[name] = table.astype(object).where(table.notna(), None).to_dict("records")
    with staged(folder, overwrite=overwrite, last="bench.json") as staging:
        write_table(result.table, staging / "bench.csv")
        write_table(result.blocks, staging / "blocks.csv")
        write_json(record, staging / "bench.json")
        subtitle = (
            f"Device: {machine['device']}. Cores: {machine['cores']}. Repeats: {result.runs['repeat'].nunique()}."
        )
        (staging / "report.html").write_text(render("Samplers compared", subtitle, _sections(result)), encoding="utf-8")


def speed_chart(result: Efficiency) -> Chart:
    """The smallest bulk ESS an hour, without the warm-up and with it, and its range over the repeats."""
    table = result.table
    ranked = table["rank"].notna()
    groups = {"" if ranked.all() else "ranked": ranked, "not ranked": ~ranked}
    panels = []
    for title, column in (("While sampling", HEADLINE), ("With the warm-up", WITH_WARMUP)):
        marks = []
        for colour, (label, rows) in enumerate(groups.items()):
            middle, low, high = (table.loc[rows, column + end] for end in ("", "_low", "_high"))
            if rows.any():
                marks.append(Points(middle, np.flatnonzero(rows), low, high, label=label, colour=colour))
        panels.append(
            Panel(title, marks, ChartAxis("smallest bulk ESS an hour", log=True), ChartAxis(categories=result.labels))
        )
    return Chart("Speed", panels, "Medians, and the range over the repeats.", columns=2)


def _time_chart(result: Efficiency) -> Chart:
    table = result.table
    places = np.arange(len(table))
    seconds = {phase: table[f"seconds_{phase}"].where(lambda values: values > 0) for phase in PHASES}
    marks = [Points(seconds[phase], places, label=phase, colour=colour) for colour, phase in enumerate(PHASES)]
    panel = Panel("", marks, ChartAxis("seconds", log=True), ChartAxis(categories=result.labels))
    return Chart(
        "Where the time goes", [panel], "Compiling is paid once, and shared code only by the first.", columns=1
    )


def _block_chart(blocks: pd.DataFrame) -> Chart:
    panels = []
    samplers = list(blocks["sampler"].unique())
    for case, rows in blocks.groupby(CASE, sort=False):
        names = list(rows["parameter"].unique())
        marks = [
            Points(own[HEADLINE], own["parameter"].map(names.index), label=str(name), colour=samplers.index(name))
            for name, own in rows.groupby("sampler", sort=False)
        ]
        panels.append(
            Panel(", ".join(case), marks, ChartAxis("smallest bulk ESS an hour", log=True), ChartAxis(categories=names))
        )
    return Chart("By parameter", panels, columns=2)


def _sections(result: Efficiency) -> list[Section]:
    table = result.table
    names = result.labels
    fine = "Every sampler converged" + (", and their posteriors agree." if table["agrees"].notna().all() else ".")
    notice = Notice("good", fine) if result.sound else Notice("bad", "Some samplers get no rank.", result.faults)

    def columns(title: str, headings: dict[str, str]) -> PageTable:
        rows = table[list(headings)].astype(object).rename(columns=headings)
        return PageTable(title, rows.assign(sampler=names)[["sampler", *headings.values()]])

    rates = [
        columns(f"{kind.title()} ESS an hour", {f"{key}_ess_{kind}_per_hour": name for key, name in SUMMARIES.items()})
        for kind in ("bulk", "tail")
    ]
    ranks = {"rank": "rank", HEADLINE: "an hour", WITH_WARMUP: "an hour, with the warm-up"}
    ranking = columns("Ranks, and the smallest bulk ESS", ranks | {"min_ess_bulk_per_gradient": "a gradient"})
    phases = {f"seconds_{phase}": phase for phase in (*PHASES, "diagnose", "total")}
    seconds = columns("Seconds of a fit", phases | {"fits": "fits in a run", "seconds_timed": "sampling in a run"})
    checks = {"max_rhat": "largest R-hat", "converged": "converged", "iterations": "iterations"}
    checks |= {"largest_difference": "largest difference", "differs_in": "in the", "agrees": "agrees"}
    unit = (
        "Differences are in standard errors, from reference fits by the sampler auto, or where those did not converge "
        "from the other samplers."
    )
    return [
        Section("Speed", [notice, speed_chart(result), ranking, *rates, _block_chart(result.blocks)]),
        Section("Time", [_time_chart(result), seconds]),
        Section("Checks", [columns("Convergence and agreement", checks), unit]),
    ]
