"""What a heading, or a label in a column of measures, says of its numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from jaxmort.data.tables.vocabulary import (
    EXPOSURES,
    FILLERS,
    KEYS,
    MEASURES,
    PLAIN_VALUES,
    QUALIFIERS,
    SEX_WORDS,
    THOUSANDS,
    date_of,
    key,
    population_phrase,
    sexes_in,
    split_base,
    words,
)

LEVEL = " \u00b7 "
"""Joins the rows of a stacked header in the name of a column."""

# A letter indexed by age: qx, nqx, 5q_x, q(x), Q (X, N).
_SYMBOL = re.compile(r"(?<![^\W\d_])[nN]?([A-Za-z])[o\u00b0]?(?: ?\( ?[xX] ?(?:,[^)]{0,8})?\)|_?[xX](?![^\W\d_]))")
_SYMBOLS = {"q": "qx", "m": "rate", "l": "lx", "d": "deaths", "e": "exposure"} | dict.fromkeys("Lta", "derived")
# Actuaries write x for a man's age where they write y for a woman's.
_OF_MEN = re.compile(r"\b([qlLdTem])(?:_?x\b|\(x\))")
_OF_WOMEN = re.compile(r"\b([qlLdTem])(?:_?y\b|\(y\))")
_TIMES = re.compile(r"(10{2,5}) ?[*\u00d7]? ?(?=[qm]_?\(?x)")
_PIECES = re.compile(r"[()\[\]\n/,:;\u00b7]| - ")
_OF_LIFE_TABLES = ("qx", "lx", "ex", "derived")
_LONGEST_PHRASE = 5


@dataclass(frozen=True)
class Heading:
    """`symbol` is the letter of a heading such as q(x). One that is not `sure` also has words that are not known."""

    measure: str | None = None
    sex: str | None = None
    per: float | None = None
    symbol: str = ""
    sure: bool = True


def pieces(text: str) -> list[str]:
    """The rows of a stacked heading, and its parts in brackets or in another language."""
    return [piece.strip() for piece in _PIECES.split(text) if words(piece)]


def names_role(text: str, role: str) -> bool:
    """Whether a heading is, or has a piece that is, a name for a role. For the age and the sex one word is enough."""
    said = words(text[:200])
    if key(text[:200]) in KEYS[role]:
        return True
    named = [key(piece) for piece in pieces(text[:200])]
    named += [word for word in said if role in ("age", "sex") and word != "x"]
    return not QUALIFIERS.intersection(said) and any(name in KEYS[role] for name in named)


@lru_cache(maxsize=4096)
def read_heading(text: str) -> Heading | None:
    """Read `Deaths`, `male_pop`, `mxF` or `Probability of dying (qx), per 1,000`. None if it names no values."""
    levels = [split_base(level) for level in text[:500].split(LEVEL)]
    per = next((base for _, base in levels if base), None)
    name = THOUSANDS.sub("", LEVEL.join(bare for bare, _ in levels)).strip()
    times = _TIMES.search(name)
    if times:
        per = float(times[1])
        name = name.replace(times[0], "")
    found = None if "%" in name else _exactly(name)
    if found is None and ("%" in name or QUALIFIERS.intersection(words(name))):
        return None
    found = found or _by_pieces(name)
    symbol = next(reversed(_SYMBOL.findall(name)), "")
    meant = _SYMBOLS.get(symbol) or _SYMBOLS.get(symbol.lower())
    if meant and found is None:
        found = Heading(meant, _one(sexes_in(words(name))), sure=False)
    elif meant and found and (found.measure is None or (symbol in "lLqQmM" and found.measure != "qx")):
        found = replace(found, measure=meant)  # A "death rate" may be qx, and Lx is not lx.
    if found is None:
        return None
    measure = "rate" if per and found.measure == "deaths" else found.measure
    return replace(found, measure=measure, per=per, symbol=symbol)


def measure_of(text: str) -> str | None:
    """The measure that a label names."""
    heading = read_heading(text)
    return heading.measure if heading else None


def read_together(texts: Sequence[str]) -> list[Heading | None]:
    """Headings in the light of each other.

    A life table's dx and ex are not observed deaths and exposures, as Dx and Ex are elsewhere. Counts beside its lx
    are its own, unless there are both deaths and exposures.
    """
    if {"q", "l"}.intersection(_OF_WOMEN.findall(" ".join(texts))):
        texts = [_OF_WOMEN.sub(r"\1x female", _OF_MEN.sub(r"\1x male", text)) for text in texts]
    headings = [read_heading(text) for text in texts]
    symbols = {heading.symbol for heading in headings if heading}
    measures = {heading.measure for heading in headings if heading}
    has_expectancy = "e" in symbols or any(re.search(r"E ?\([xX]\)", text) for text in texts)
    has_own_deaths = "d" in symbols and not measures & set(EXPOSURES)
    if not ({"lx", "derived"} & measures or ("qx" in measures and (has_expectancy or has_own_deaths))):
        return headings
    is_observed = {"D", "E"} if symbols & set("lqae") else set()

    def in_life_table(heading: Heading) -> Heading:
        if heading.symbol == "L" and "lx" not in measures and not any(map(str.islower, symbols)):
            return replace(heading, measure="lx")  # In capitals, lx and Lx are one.
        if heading.symbol in {"d", "D"} - is_observed:
            return replace(heading, measure="derived")
        return replace(heading, measure="ex") if heading.symbol in {"e", "E"} - is_observed else heading

    return [heading and in_life_table(heading) for heading in headings]


def without_lone_counts(measures: set[str | None]) -> set[str | None]:
    """The measures of a life table that may be read."""
    counts = {"deaths", *EXPOSURES}
    is_pair = "deaths" in measures and bool(measures & set(EXPOSURES))
    return measures - {"derived"} - (counts if "lx" in measures and not is_pair else set())


def _one(sexes: set[str]) -> str | None:
    sexes = sexes - {"total"} or sexes
    return min(sexes) if len(sexes) == 1 else None


def _exactly(name: str) -> Heading | None:
    """A measure, a sex or both, with no other words."""
    said = [word for word in words(name) if word not in FILLERS]
    measure = MEASURES.get("".join(said))
    if measure:
        return Heading(measure)
    sexes = {SEX_WORDS[word] for word in said if word in SEX_WORDS}
    rest = "".join(word for word in said if word not in SEX_WORDS)
    if key(name) in SEX_WORDS:
        return Heading(sex=SEX_WORDS[key(name)])
    if rest not in MEASURES and len(rest) > 2 and rest[:-1] in MEASURES and rest[-1] in "fmb":
        return Heading(MEASURES[rest[:-1]], SEX_WORDS[rest[-1]])
    measure = MEASURES.get(rest) or _dated_population(name)
    if not words(name) or (measure is None and rest not in PLAIN_VALUES) or (sexes and not _one(sexes)):
        return None
    return Heading(measure, _one(sexes))


def _dated_population(name: str) -> str | None:
    said = [word for word in words(name) if word not in SEX_WORDS]
    if said and population_phrase(said) == said:
        return date_of(name) or (None if all(map(str.isdecimal, said[1:])) else "population")
    return date_of(name) if said and MEASURES.get(said[0]) == "population" else None


def _by_pieces(name: str) -> Heading | None:
    """The lowest row that names a measure decides it. A piece that only names a variable, as `Sex` does, is idle."""
    measure = None
    sexes = set()
    is_known = []
    for level in name.split(LEVEL):
        whole = _exactly(level)
        own = [piece for piece in pieces(level) if not any(key(piece) in names for names in KEYS.values())]
        found = [whole] if whole else [_exactly(piece) or _by_opening(piece) for piece in own]
        measures = {heading.measure for heading in found if heading} - {None}
        if len(measures) > 1 and not _SYMBOL.search(level):
            return None
        measure = min(measures, key=str, default=measure)
        sexes |= {heading.sex for heading in found if heading and heading.sex}
        is_known += [bool(heading and heading.sure) for heading in found]
    if not (measure or sexes) or (sexes and not _one(sexes)):
        return Heading() if all(is_known) and words(name) and LEVEL in name else None
    return Heading(measure, _one(sexes), sure=all(is_known))


def _by_opening(piece: str) -> Heading | None:
    """The columns of life tables are often headed by sentences: `Probability of dying between ages x and x + 1`."""
    said = [word for word in words(piece) if word not in SEX_WORDS]
    for opening in (said, [word for word in said if word not in FILLERS]):
        for length in range(_LONGEST_PHRASE, 0, -1):
            measure = MEASURES.get("".join(opening[:length]))
            if measure in _OF_LIFE_TABLES:
                return Heading(measure, _one(sexes_in(words(piece))), sure=False)
    return None
