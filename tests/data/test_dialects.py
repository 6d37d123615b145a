"""A random table in a random dialect reads back the same, and a damaged one gives our own error."""

import csv
import gzip
import io
import warnings
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxmort import DataWarning, InputError, read, synthetic

GROUPS = [(0, 1), (1, 4), (5, 5), (10, 5), (15, 10), (25, 60), (85, np.inf)]
AGE_STYLES = [
    ("0", "{}-{}", "{}+"),
    ("<1", "{} - {}", "{} and over"),
    ("Under 1 year", "{} to {} years", "{} years and older"),
    ("Y_LT1", "Y{}-{}", "Y_GE{}"),
    ("< 1 year", "{}\u2013{}", ">={}"),
]
HEADINGS = {
    "year": ["year", "Year", " YEAR ", "calendar_year", "Period"],
    "age": ["age", "Age Group", "AGE", "age_group"],
    "sex": ["sex", "Gender"],
    "deaths": ["deaths", "Dx", "Number of deaths", "DEATHS"],
    "exposure": ["exposure", "Ex", "pop", "Person-years", "Population"],
}


@st.composite
def dialects(draw):
    """The bytes of a table, and the deaths, exposures and years of its females."""
    pick = lambda *choices: draw(st.sampled_from(choices))  # noqa: E731
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    period, n_years = pick(1, 1, 5), draw(st.integers(2, 5))
    years = draw(st.integers(1751, 2000)) + period * np.arange(n_years)
    exposures = np.round(random.uniform(50, 3e6, (2, len(GROUPS), n_years)), 2)
    deaths = np.round(exposures * random.uniform(0, 0.01, exposures.shape) ** pick(1, 2), 2)
    deaths[:, 1:][random.random(deaths[:, 1:].shape) < pick(0, 0.2)] = np.nan

    delimiter = pick(",", ";", "\t", "|")
    decimal, grouping = pick((".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0"), (".", "'"), (".", " "))
    missing, sexes = (
        pick("", ".", "NA", "..", "Suppressed", "n/a", ":"),
        pick(("female", "male"), ("F", "M"), ("Women", "Men")),
    )
    first, closed, open_ended = pick(*AGE_STYLES)
    ages = [first, *(closed.format(a, a + w - 1) for a, w in GROUPS[1:-1]), open_ended.format(85)]
    periods = [str(year) if period == 1 else f"{year}-{year + 4}" for year in years]

    def number(value):
        return missing if np.isnan(value) else f"{value:,.2f}".translate({ord(","): grouping, ord("."): decimal})

    rows = [
        [periods[t], ages[x], sexes[s], number(deaths[s, x, t]), number(exposures[s, x, t])]
        for s, x, t in np.ndindex(deaths.shape)
    ]
    if draw(st.booleans()):
        rows += [[label, pick("Total", "All ages"), sexes[0], number(9.5), number(99.5)] for label in periods]
    if draw(st.booleans()):
        random.shuffle(rows)
    order = draw(st.permutations(range(5)))
    rows = [[row[column] for column in order] for row in ([pick(*names) for names in HEADINGS.values()], *rows)]
    if draw(st.booleans()):
        rows.insert(draw(st.integers(1, len(rows))), pick([], [""] * 5))
    rows = pick([], [["Mortalit\u00e9, 1900; by age"], []]) + rows + pick([], [[], ["Source: an office, 2020"]])

    text = io.StringIO()
    quoting, ending = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), pick("\n", "\r\n", "\r")
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(rows)
    content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"))
    return pick(bytes, bytes, gzip.compress)(content), deaths[0], exposures[0], years


@settings(max_examples=150)
@given(dialects())
def test_any_dialect_reads_back_the_same(case):
    content, deaths, exposures, years = case
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        data = read(io.BytesIO(content), sex="female")
    assert_array_equal(data.deaths, deaths)
    assert_array_equal(data.exposures, exposures)
    assert_array_equal(data.years, years)
    assert list(zip(data.ages, data.age_widths, strict=True)) == GROUPS


def _samples():
    data = synthetic(ages=(60, 63), years=(2000, 2003))
    frame = data.to_dataset().to_dataframe().reset_index()
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [list(frame), *frame.to_numpy().tolist()]:
        book.active.append(row)
    book.save(saved)
    rates = frame.assign(rate=frame["deaths"] / frame["exposures"]).pivot(index="age", columns="year", values="rate")
    stmomo = {
        "Dxt": data.deaths.copy(),
        "Ext": data.exposures.copy(),
        "ages": data.ages * 1.0,
        "years": data.years * 1.0,
    }
    return [
        frame.to_csv(index=False).encode(),
        frame.assign(sex="F", country="A", source="census").to_csv(sep=";", decimal=",").encode("utf-16"),
        frame.to_string(index=False).encode(),
        b"Death rates\n" + rates.to_csv().encode(),
        b"Death rates\n" + rates.T.to_csv(sep="\t").encode(),
        gzip.compress(frame.to_csv().encode()),
        saved.getvalue(),
        rdata.unparser.unparse_data(rdata.conversion.convert_python_to_r_data(stmomo)),
    ]


SAMPLES = _samples()
INSERTS = [
    b"",
    b"\n",
    b",",
    b";",
    b"\t",
    b" ",
    b'"',
    b"-",
    b"+",
    b".",
    b"9999",
    b"e999",
    b"\x00",
    b"\xff",
    b"age",
    b"#",
]


@pytest.mark.parametrize("content", SAMPLES, ids=range(len(SAMPLES)))
def test_the_samples_are_readable_before_they_are_damaged(content):
    expected = synthetic(ages=(60, 63), years=(2000, 2003))
    assert read(io.BytesIO(content)).rates == pytest.approx(expected.rates)


@settings(max_examples=600)
@given(st.sampled_from(SAMPLES), st.integers(0, 2**32))
def test_damage_gives_our_own_error_or_a_valid_population(content, seed):
    random = np.random.default_rng(seed)
    for _ in range(random.integers(1, 4)):
        at = int(random.random() ** 2 * len(content))
        content = (
            content[:at] + INSERTS[random.integers(len(INSERTS))] + content[at + random.choice([0, 1, 1, 9, 9999]) :]
        )
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=DataWarning):
        data = read(io.BytesIO(content))
        assert data.observed.any()
        assert np.all(data.rates[data.observed] >= 0)
