"""How words are compared, and what titles, sheets and file names say. The words themselves are in `words.toml`."""

import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from importlib.resources import files
from itertools import takewhile

_TABLE = tomllib.loads(files("jaxmort.data.tables").joinpath("words.toml").read_text(encoding="utf-8"))
# Full-width digits and letters become ASCII, as do other spaces and the wave dash, and characters without width go.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | dict.fromkeys((0x200B, 0xFEFF))
_PLAIN |= {0xA0: 0x20, 0x3000: 0x20, 0x301C: 0x7E}


def _phrases(listed: str) -> list[str]:
    return [phrase.strip() for phrase in listed.split(",")]


def _unspaced_words() -> re.Pattern[str]:
    """Chinese, Japanese and Korean join their words, so the known ones are cut out, the longest first.

    One Korean syllable is too often part of another word.
    """
    lists = [listed for section in ("keys", "measures", "sexes", "words") for listed in _TABLE[section].values()]
    known = [
        phrase
        for listed in lists
        for phrase in _phrases(listed)
        if re.match("[\u3040-\u9fff]|[\uac00-\ud7af]{2}", phrase)
    ]
    return re.compile("|".join(sorted(known, key=len, reverse=True)))


_UNSPACED = _unspaced_words()


def text_of(cell: object) -> str:
    """A cell as trimmed text. A spreadsheet's 1961.0 is `1961`."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = "" if cell is None else str(cell)
    return (text if text.isascii() else unicodedata.normalize("NFC", text).translate(_PLAIN)).strip()


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """The words and numbers of a text, in lower case and without accents. `PopMale` is two words."""
    if not text.isascii():
        letters = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
        letters = re.sub("(?<=[\u4e00-\u9fff]) +(?=[\u4e00-\u9fff])", "", unicodedata.normalize("NFC", letters))
        text = _UNSPACED.sub(r" \g<0> ", letters)
    return tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text).casefold()))


def key(text: str) -> str:
    """A name without its case, spacing and punctuation."""
    return "".join(words(text))


def expression(section: str, name: str) -> str:
    """A regular expression of the table of words."""
    return re.sub(r"\n\s*", "", _TABLE[section][name])


def _keys(listed: str) -> tuple[str, ...]:
    return tuple(map(key, _phrases(listed)))


def _meanings(section: Mapping[str, str]) -> dict[str, str]:
    """What each phrase means. One of several words is also known without its fillers."""
    found = {}
    for meaning, listed in section.items():
        for phrase in _phrases(listed):
            bare = [word for word in words(phrase) if word not in FILLERS]
            found[key(phrase)] = meaning
            if len(bare) > 1:
                found["".join(bare)] = meaning
    return found


FILLERS = frozenset(_keys(_TABLE["words"]["fillers"]))
KEYS = {role: _keys(listed) for role, listed in _TABLE["keys"].items()}
MEASURES = _meanings(_TABLE["measures"])
SEX_WORDS = _meanings(_TABLE["sexes"])
EXPOSURES = ("exposure", "initial", "january", "december", "population")
RATES = ("rate", "qx", "lx")
"""The measures that give death rates, the best first."""
NOT_COUNTS = (*RATES, "ex")
PLAIN_VALUES = ("", *_keys(_TABLE["words"]["values"]))
ERAS: dict[str, int] = _TABLE["eras"]
QUALIFIERS = frozenset(_keys(_TABLE["words"]["qualifiers"]))
FLAT_FILES = _keys(_TABLE["words"]["flat_files"])
CORNER = key(_TABLE["words"]["corner"])
VERSIONS = re.compile(expression("phrases", "versions"))
GROUPS = re.compile(expression("phrases", "groups"))
AMOUNTS = re.compile(expression("phrases", "amounts"))
LIVES = re.compile(expression("phrases", "lives"))

_PROBABILITIES = frozenset(_keys(_TABLE["words"]["probabilities"]))
_SHIFTED_AGES = re.compile(expression("phrases", "shifted_ages"))
THOUSANDS = re.compile(expression("phrases", "thousands"), re.I)
_WHEN = re.compile(expression("phrases", "when"))
_MID_YEAR = re.compile(expression("phrases", "mid_year"))
_EDITED = re.compile(expression("phrases", "edited") + r" (\d+ \w+|\w+ \d+)")
_DATED = {
    "january": re.compile(expression("phrases", "january")),
    "december": re.compile(expression("phrases", "december")),
    "initial": re.compile(r"\binitial\b"),
}
_BASES = [
    *(
        (base, rf"(?:{expression('per', 'word')})[\s_]*(?:{said})(?!\d)")
        for base, said in _TABLE["per"]["numbers"].items()
    ),
    *_TABLE["per"]["phrases"].items(),
]
_PER = re.compile("|".join(f"({said})" for _, said in _BASES))
_IN_MONEY = re.compile(r"(deaths?|d.c.s|exposures?|exposition) ?\([$\u00a3\u20ac]", re.I)
_HMD_TITLE = re.compile(
    r"(.+?)\s*,\s*(deaths|exposures?(?: to risk)?|death rates|life tables?|population size)\s*(\(|,|last mod|$)", re.I
)
_LIFE_TABLES = {"fltper": "female", "mltper": "male", "bltper": "total"}
_COHORT = re.compile(
    r"\(cohort\b|(?<!period and )\bcohort (life table|death rate|mortality rate|[qm]x\b)|"
    r"(?:^|[._ -])(cmx|cexposures|[fmb]ltcoh)[._ -]",
    re.I,
)


def split_base(text: str) -> tuple[str, float | None]:
    """A text without its `per 1,000`, and that number."""
    match = _PER.search(text.lower())
    if not match:
        return text, None
    return text[: match.start()], float(_BASES[(match.lastindex or 1) - 1][0])


def sexes_in(said: Sequence[str]) -> set[str]:
    """The sexes that some words name. Among other words, a letter or `man` is too short to tell."""
    return {SEX_WORDS[word] for word in said if word in SEX_WORDS and word != "man" and len(word.encode()) > 2}


def date_of(text: str) -> str | None:
    """Which end of the year a text names, if it names one only: "january" or "december"."""
    found = [kind for kind in ("january", "december") if _DATED[kind].search(" ".join(words(text)))]
    return found[0] if len(found) == 1 else None


def population_phrase(said: Sequence[str]) -> Sequence[str]:
    """The first word for a population, with the words around it that say when it was counted."""
    first = next((index for index, word in enumerate(said) if MEASURES.get(word) == "population"), None)
    if first is None:
        return ()
    before, after = (len(list(takewhile(_WHEN.fullmatch, side))) for side in (said[:first][::-1], said[first + 1 :]))
    return said[first - before : first + after + 1]


@dataclass(frozen=True)
class Caption:
    """What a title, a sheet's name or a file's name says about the numbers under it."""

    measure: str | None = None
    sex: str | None = None
    subject: str = ""
    per: float | None = None
    in_thousands: bool = False
    by_cohort: bool = False
    is_hmd: bool = False
    by_amounts: bool = False
    shifts_ages: bool = False
    date: str | None = None


def caption(text: str) -> Caption:
    """Read a title or a name. What it says twice in different ways, it does not say."""
    text = re.sub(r"\b([qm])(?:\(x\)|_x\b)", r"\1x", text[:2000])
    hmd = _HMD_TITLE.match(text) if re.search(r"\dx\d|last modified|population size", text, re.I) else None
    said = words(text[hmd.start(2) :] if hmd else text)
    phrase = _EDITED.sub("", " ".join(said))
    sexes = sexes_in(said) - {"total"}
    sexes |= {_LIFE_TABLES[word] for word in said if word in _LIFE_TABLES}
    if "both sexes" in phrase or (hmd and hmd[2].lower().startswith("life") and "total" in said):
        sexes.add("total")

    per = split_base(text)[1]
    measures = {
        MEASURES[word] for word in said if word in MEASURES and word not in ("d", "e", "ex", "exp", "py", "ext")
    }
    measures = measures - {"lx", "ex", "derived"} or measures
    if "qx" in measures or _PROBABILITIES & set(said):
        measures = {"qx"}
    elif "rate" in measures or (per and "lx" not in measures):
        measures = {"rate"}
    elif "pjan" in said or (measures and measures <= set(EXPOSURES)):
        dated = [kind for kind, pattern in _DATED.items() if pattern.search(phrase)]
        if "exposure" in measures or _MID_YEAR.search(phrase):
            measures = {"initial" if "initial" in dated else "exposure"}
        else:
            measures = set(dated[:1] or sorted(measures - {"population"}) or ["january" if hmd else "population"])
    rest = (word for word in said if word not in MEASURES and word not in SEX_WORDS)
    measure = measures.pop() if len(measures) == 1 else None
    return Caption(
        measure=measure,
        date=measure if measure in ("january", "december") else date_of(" ".join(population_phrase(said))),
        sex=sexes.pop() if len(sexes) == 1 else None,
        subject=hmd[1].strip(' ,"#') if hmd else " ".join(rest),
        per=per,
        in_thousands=bool(THOUSANDS.search(text)),
        by_cohort=bool(_COHORT.search(text)),
        is_hmd=bool(hmd),
        by_amounts=bool((AMOUNTS.search(phrase) or _IN_MONEY.search(text)) and not LIVES.search(phrase)),
        shifts_ages=bool(_SHIFTED_AGES.search(phrase)),
    )
