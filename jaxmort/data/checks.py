"""Checks that the numbers are what they claim to be."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from jaxmort.data.effective import false_zeros
from jaxmort.data.population import Population
from jaxmort.data.ranges import label, listing, runs
from jaxmort.data.tables.labels import is_unstated
from jaxmort.data.tables.records import HMD_NAME, Records
from jaxmort.data.tables.sizes import advice_on_base
from jaxmort.data.tables.vocabulary import caption, key, text_of
from jaxmort.errors import InputError


@dataclass
class Findings:
    """What reading found. A problem stops it, unless the user has said to trust the data."""

    trust: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    period: int = 1
    """The years that a column spans, which a population of one column cannot tell."""

    def doubt(self, text: str) -> None:
        """Something odd that may yet be right."""
        self.notes.append(text)
        self.doubts.append(text)

    def problem(self, text: str) -> None:
        """Something that is almost surely a mistake."""
        if not self.trust:
            raise InputError(f"{text} To use the data as they are, give --trust.")
        self.doubt(text)


def check_summed(parts: list[Records], name: str, findings: Findings) -> None:
    """Deaths and exposures in two tables must be summed over the same labels of a column that both have."""
    rows = []
    for part in parts:
        column = part.find(name)
        if column is None:
            return
        codes, labels = part.table.distinct(column)
        stated = [labels[code] for code in codes[part._placed]]
        rows.append(Counter(label for label in stated if not is_unstated(label)))
    of_first, of_last = ({key(label): label for label in own} for own in (rows[0], rows[-1]))
    unmatched = [label for word, label in of_first.items() if word not in of_last]
    # A tally has no rows for a label without deaths, and so has uneven numbers of rows for the others.
    if len(set(rows[0].values())) == 1:
        unmatched += [label for word, label in of_last.items() if word not in of_first]
    if unmatched and of_first.keys() & of_last.keys():
        findings.problem(
            f"Only one of {parts[0].table.origin} and {parts[-1].table.origin} has rows for {listing(unmatched)}, so "
            f"their sums over {name} are of different people. Give both the same rows."
        )


def check_pair(parts: list[Records], sex: str | None, findings: Findings) -> None:
    """The tables must be of one population, and of the sex asked for."""
    first = parts[0]
    last = parts[-1]
    both = f"{first.table.origin} and {last.table.origin}"
    if first.caption_sex and last.caption_sex and first.caption_sex != last.caption_sex:
        findings.problem(
            f"{both} are of different sexes: {first.caption_sex} and {last.caption_sex}. Give a matching pair."
        )
    for part in parts:
        if part.caption_sex not in (None, sex):
            findings.problem(f"{part.table.origin} is labelled {part.caption_sex}, but the sex is {sex}. Check --sex.")
        elif not part.all_sexes and any(len(other.sexes) > 1 for other in parts):
            findings.doubt(f"{part.table.origin} does not state its sex. It was taken to be {sex}.")

    for part in parts:
        rows = np.unique(np.geomspace(1, len(part.table.cells), 12).astype(int)) - 1
        said = [*part.captions, *(caption(part.table.names[value.column]) for value in part.layout.values)]
        said += [caption(" ".join(map(text_of, part.table.cells[rows].ravel())))]
        if any(found.by_amounts for found in said):
            findings.problem(
                f"{part.table.origin} holds amounts, such as sums assured, but the models need counts of lives. Give "
                "the experience by lives."
            )
        if any(found.shifts_ages for found in (*part.captions, caption(" ".join(part.table.names[:4])))):
            findings.doubt(
                f"The ages of {part.table.origin} are not ages last birthday, and were kept as they are. An age "
                "reached in the year, or nearest birthday, is half a year less in exact age."
            )

    names = [part.stated_name for part in (first, last)]
    if not all(names) or bool(first.chosen) != bool(last.chosen):
        matches = [HMD_NAME.fullmatch(part.table.file_name) for part in (first, last)]
        names = [
            match["code"] if match and match["grid"] and (match["code"] or "").isupper() else "" for match in matches
        ]
    if all(names) and key(names[0]) != key(names[1]):
        findings.problem(f"{both} are of different populations: {names[0]} and {names[1]}. Give a matching pair.")
    subjects = [part.captions[1].subject for part in (first, last) if part.captions[1].measure]
    if len(subjects) == 2 and all(subjects) and subjects[0] != subjects[1]:
        findings.doubt(f"By their names, {both} may be of different populations.")


def _evidence(rates: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, float]:
    """The rates below age 80, and the most they can be; or, without any, the others. Rates above 1 are real at 105."""
    young = rates[ages < 80]
    young = young[young > 0]
    return (young, 1.0) if len(young) else (rates[rates > 0], 6.0)


def check_counts(data: Population, findings: Findings) -> None:
    """Deaths and exposures must differ, and be the right way round."""
    rates = data.rates
    positive = rates[rates > 0]
    sample, ceiling = _evidence(rates, data.ages)
    if not len(positive):
        return
    if np.mean(positive == 1) > 0.9 and data.ages[0] < 100:
        findings.problem(
            "The deaths and the exposures are identical. Check that --exposures or --column names the exposures."
        )
    elif np.mean(sample > ceiling) > 0.5:
        findings.problem(
            "Deaths exceed exposures in most cells, so the two look swapped, or of different populations, or the "
            "exposures are in thousands. Give the deaths first, and for thousands give --thousands exposure."
        )
    elif np.median(positive) < 1e-4 and np.mean(data.deaths[rates > 0] < 0.5) > 0.6:
        findings.problem(
            "Most deaths are small fractions, so they look like rates or thousands. Give --holds rate for rates, "
            "or --thousands deaths."
        )
    elif len(positive) >= 20 and not np.any(data.deaths[rates > 0] % 100):
        findings.doubt(
            "All deaths are multiples of 100. If they are amounts or rounded, the models need counts of lives."
        )


def check_rates(rates: np.ndarray, ages: np.ndarray, findings: Findings) -> None:
    """Rates must be per person."""
    sample, ceiling = _evidence(rates, ages)
    if len(ages) > 2 and np.all(rates[-1] == 1) and not np.any(rates[:-1] >= 1):
        findings.problem(
            "The rate at the last age is 1 in every year, as probabilities of death are. If that is what they are, "
            "give --holds qx, or --column qx=NAME for a column with a heading."
        )
    if len(sample) and np.mean(sample > ceiling) > (0.1 if ceiling == 1 else 0.5):
        findings.problem(f"The rates are too high to be per person, and {advice_on_base(rates, ages)}")


def without_false_zeros(data: Population, findings: Findings) -> Population:
    """Rates without counts, less the zeros that stand for missing or rounded values."""
    if data.has_counts or findings.trust:
        return data
    false = false_zeros(data)
    if not false.any():
        return data
    row, column = np.argwhere(false)[0]
    findings.doubt(
        f"Rates of zero among rates too smooth to reach zero by chance are taken as missing: {false.sum():,}, the "
        f"first at age {data.ages[row]} in {data.years[column]}. To keep them, give --trust."
    )
    return replace(data, given_rates=np.where(false, np.nan, data.rates))


def check_selection(data: Population, findings: Findings) -> None:
    """Report the gaps and oddities of what will be fitted."""
    observed = data.observed
    rates = data.rates
    notes = findings.notes
    if not observed.any():
        raise InputError(
            "The selection is empty: all its cells are missing or without exposure. Change --ages or --years."
        )

    def ages(rows: np.ndarray | np.bool_) -> str:
        if np.all(data.age_widths[:-1] == 1):
            return runs(data.ages[rows])
        return listing(map(label, data.ages[rows], data.age_widths[rows]))

    gaps = ~observed.any(axis=0)
    if gaps.any():
        notes.append(
            f"A gap in the years: no data for {runs(data.years[gaps], data.period)}, kept on the calendar as missing."
        )
    empty = ~observed.any(axis=1)
    if empty.any():
        notes.append(f"No data in any year at age {ages(empty)}.")
    deathless = ~empty & ~(rates > 0).any(axis=1)
    if deathless.any():
        notes.append(f"No deaths in any year at age {ages(deathless)}.")
    orphans = int(np.sum((data.deaths > 0) & (data.exposures == 0)))
    if orphans:
        notes.append(f"Cells with deaths but zero exposure are left out of fits: {orphans:,} in all.")
    high = (rates > 1).any(axis=1) & (data.ages < 80)
    if high.any():
        findings.doubt(f"Some rates are above 1 at age {ages(high)}. Check the values and their units.")
    young, old = (rates[rows][rates[rows] > 0] for rows in ((data.ages >= 5) & (data.ages < 45), data.ages >= 65))
    if len(young) >= 20 and np.median(young) > 0.1 and not high.any():
        findings.doubt("Rates below age 45 are mostly above 0.1. Are they per 1,000, or the exposures in thousands?")
    if len(old) >= 20 and np.median(old) < 1e-3 and data.scope != "cause":
        findings.doubt("Rates from age 65 are mostly below 0.001. Are deaths and exposures of the same population?")
