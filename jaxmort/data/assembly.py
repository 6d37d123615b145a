"""Deaths and central exposures from any two of deaths, exposure and rate."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmort.data.checks import Findings, check_counts, check_rates
from jaxmort.data.effective import implied_exposures
from jaxmort.data.population import Population
from jaxmort.data.ranges import Range, listing
from jaxmort.data.tables.grid import Grid, align, to_grid
from jaxmort.data.tables.life_table import life_table_rates
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.panel import ValueGrid, read_panel
from jaxmort.data.tables.records import Records
from jaxmort.data.tables.sizes import unstated_thousands
from jaxmort.data.tables.tally import lost_zeros, with_zeros
from jaxmort.data.tables.vocabulary import EXPOSURES, NOT_COUNTS, RATES
from jaxmort.errors import InputError

_FAMILIES = {"deaths": ("deaths",), "exposure": EXPOSURES, "rate": RATES}


def families(records: Records) -> dict[str, str]:
    """Which of deaths, exposure and rate a table holds, each with the best form in which it does."""
    found = {family: [m for m in measures if m in records.measures] for family, measures in _FAMILIES.items()}
    return {family: measures[0] for family, measures in found.items() if measures}


def plan(parts: list[Records], findings: Findings) -> dict[str, tuple[Records, str]]:
    """Which measure to take from which table: two of deaths, exposure and rate, or rates alone."""
    first = parts[0]
    table = parts[0].table
    for part in parts:
        if part.measures <= {"ex", "derived"}:
            held = listing(map(repr, part.labels("measure"))) or "columns of a life table"
            raise part.table.refusal(
                f"{part.table.origin} holds {held}, but no observed deaths, "
                "exposures, rates or probabilities of death. Give the rows that hold one of those."
            )
    taken = {family: (first, measure) for family, measure in families(first).items()}
    for second in parts[1:]:
        offered = families(second)
        family = "exposure" if "exposure" in offered else next((f for f in offered if f not in taken), None)
        if family is None or set(taken) == {family}:
            raise InputError(
                f"{table.origin} and {second.table.origin} both hold {listing(offered)}, so they are "
                "identical in kind. Give two of deaths, exposures and rates. "
                "If the first is mislabelled, say what it holds with --holds."
            )
        if family in taken:
            findings.notes.append(f"The exposures of {second.table.origin} replace those of {table.origin}.")
        taken[family] = second, offered[family]
    if len(taken) == 3:
        del taken["rate"]
    if len(taken) == 2 or "rate" in taken:
        return taken
    if not taken:
        raise table.refusal(
            f"Nothing says whether {table.origin} holds deaths or rates. Give --exposures FILE beside deaths, or "
            "--holds rate for central rates, or --holds qx for probabilities."
        )
    lacking = "exposure" if "deaths" in taken else "deaths"
    remedy = "Give the deaths first, and this as --exposures"
    if "deaths" in taken:
        remedy = "Give exposures or rates with --exposures FILE"
    if any(value.measure for value in first.layout.values):
        remedy += f", or name a column with --column {lacking}=NAME (it has {listing(map(repr, table.names))})"
    elif table.sheet:
        remedy += ", or name the sheets with --sheet and --exposures-sheet"
    held = "deaths" if "deaths" in taken else "exposures or populations"
    raise table.refusal(f"{table.origin} holds {held} only, and no partner was found by its name. {remedy}.")


def assemble(
    parts: list[Records], sex: str | None, selection: tuple[Range, Range], options: Options, findings: Findings
) -> Population:
    """The population of one sex in one or two tables, on all the ages and years that they share."""
    notes = findings.notes
    taken = plan(parts, findings)
    if options.exposure_type and "exposure" not in taken:
        raise InputError(
            "--exposure-type was given, but the data hold no exposures. Give --exposures, or leave it out."
        )
    if options.rates_per and "rate" not in taken:
        raise InputError("--rates-per was given, but no rates are read. Leave it out, or give --holds rate.")
    panels = {family: _panel(*taken[family], sex, options, notes) for family in taken}
    shared = _shared_years(list(panels.values()), selection[1])

    def grid_of(family: str, panel: ValueGrid) -> Grid:
        with taken[family][0].table.shown():
            return to_grid(panel, selection[0], shared, notes)

    by_family = {family: grid_of(family, panel) for family, panel in panels.items() if family != "deaths"}
    if "deaths" in panels:
        _check_zeros(panels, findings)
        counted = panels["deaths"]
        if "exposure" in panels:
            counted = with_zeros(counted, by_family["exposure"], notes)
        by_family["deaths"] = grid_of("deaths", counted)
    if "rate" in taken:
        beside = _beside(*taken["rate"], sex, (selection[0], shared), options)
        is_initial = "exposure" in by_family and by_family["exposure"].measure == "initial"
        with np.errstate(all="ignore"), taken["rate"][0].table.shown():
            if not (is_initial and by_family["rate"].measure == "qx"):
                by_family["rate"] = life_table_rates(by_family["rate"], beside, sex, notes)
    grids = align([by_family[family] for family in taken], notes)
    findings.period = grids[0].period
    found = {grid.measure: grid.values for grid in grids}
    edges = grids[0].edges
    years = grids[0].years
    details: dict[str, Any] = {
        "sex": sex,
        "name": parts[0].name,
        "last_age_width": float(edges[-1] - edges[-2]),
        "sources": next((grid.sources for grid in grids if grid.sources is not None), None),
    }
    with np.errstate(all="ignore"):
        deaths, exposures, rates = _convert(found, edges, findings)
    if deaths is None or exposures is None:
        assert rates is not None
        without_counts = Population.from_rates(rates, edges[:-1], years, **details)
        if deaths is None:
            return without_counts
        exposures = implied_exposures(deaths, without_counts)
    population = Population(deaths, exposures, edges[:-1].astype(int), years, **details)
    if rates is None:
        check_counts(population, findings)
    counts = {family: found[by_family[family].measure] for family in taken if family != "rate"}
    unit = unstated_thousands(population, counts)
    if unit:
        findings.problem(
            f"The deaths come to {np.nansum(population.deaths) / len(years):,.1f} a year, in fractions. The counts "
            f"look like thousands, though nothing says so. If they are, give --thousands {unit}."
        )
    return population


def _panel(records: Records, measure: str, sex: str | None, options: Options, notes: list[str]) -> ValueGrid:
    """The values of a measure. Exposures are of the kind that the user or their years say."""
    with records.table.shown():
        panel = read_panel(records, measure, sex, options, notes)
    if measure in EXPOSURES and options.exposure_type:
        return replace(panel, measure="exposure" if options.exposure_type == "central" else options.exposure_type)
    if measure in EXPOSURES and any(year.side for year in panel.years):
        return replace(panel, measure="january")
    return panel


def _beside(
    records: Records, measure: str, sex: str | None, selection: tuple[Range, Range], options: Options
) -> dict[str, Grid]:
    """The other columns of a life table, as far as they can be read."""
    grids = {}
    for other in sorted(set(NOT_COUNTS) & records.measures - {measure}):
        with suppress(InputError):
            grids[other] = to_grid(read_panel(records, other, sex, options, []), *selection, [])
    return grids


def _check_zeros(panels: dict[str, ValueGrid], findings: Findings) -> None:
    """Without the cells in which nobody died, the rates of the others are far too high."""
    deaths = panels["deaths"]
    partner = panels.get("exposure") or panels["rate"]
    if lost_zeros(deaths, partner):
        findings.problem(
            f"In {deaths.origin} no cell has 0 deaths, many have 1, and many are absent, as in a tally of death "
            "records. Its rates would be far too high without the exposures of the cells in which nobody died. Add "
            "those rows with 0 deaths, or give the exposures of all cells with --exposures."
        )


def _shared_years(panels: list[ValueGrid], years: Range) -> Range:
    """The selected years that every table reaches. The age groups of other years do not matter."""
    spans = [(panel.years[0].start, panel.years[-1].start + int(panel.years[-1].width or 1) - 1) for panel in panels]
    firsts, lasts = zip(*spans, years, strict=True)
    return max(filter(None, firsts)), min(filter(None, lasts))


def _convert(
    found: dict[str, np.ndarray], edges: np.ndarray, findings: Findings
) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray | None]:
    """Deaths, central exposures and rates from the measures `found`; None for each that they do not give."""
    notes = findings.notes
    deaths = found.get("deaths")
    rates = found.get("rate")
    exposures = found.get("exposure", found.get("population"))
    if "population" in found:
        notes.append("Populations were taken as mid-year, and so as exposures. If they are not, give --exposure-type.")
    if rates is not None:
        check_rates(rates, edges[:-1], findings)
    if "qx" in found:  # Beside initial exposures.
        check_rates(found["qx"], edges[:-1], findings)
        deaths = found["qx"] * found["initial"]
    initial = found.get("initial")
    if initial is not None:
        exposures = initial - deaths / 2 if deaths is not None else initial / (1 + np.asarray(rates) / 2)
        if np.any(exposures < 0):
            raise InputError(
                "Some deaths are over twice their initial exposure. Check --exposure-type and the files' order."
            )
        notes.append("Initial exposures were converted to central ones, by taking away half of the deaths.")
    if rates is not None and deaths is None and exposures is not None:
        deaths = rates * exposures
        notes.append("Deaths were worked out as rate x exposure, so they carry the rounding of the rates.")
    elif rates is not None and deaths is not None and exposures is None:
        notes.append("Exposures were worked out as deaths / rate, so they carry the rounding of the rates.")
        zeros = int(np.sum(deaths * rates == 0))
        if zeros:
            notes.append(
                f"Cells with no deaths or a rate of zero ({zeros:,} in the whole table) are kept, with an exposure "
                "interpolated from the cells around them."
            )
    return deaths, exposures, rates


def add_sexes(female: Population, male: Population, findings: Findings) -> Population:
    """Both sexes together."""
    if not (female.has_counts and male.has_counts):
        raise InputError(
            "The rates of females and males cannot be summed to a total without exposures. Give --exposures."
        )
    if not all(np.array_equal(getattr(female, axis), getattr(male, axis)) for axis in ("ages", "age_widths", "years")):
        raise InputError("Females and males cover different ages or years, so they cannot be summed. Read one --sex.")
    if female.sources is not None and not np.array_equal(female.sources, np.asarray(male.sources)):
        raise InputError("Females and males come from different sources, so they cannot be summed. Read one --sex.")
    findings.notes.append("The total is the sum of females and males.")
    deaths = sum(np.where(np.isnan(sex.deaths) & (sex.exposures == 0), 0.0, sex.deaths) for sex in (female, male))
    return replace(female, deaths=np.asarray(deaths), exposures=female.exposures + male.exposures, sex="total")
