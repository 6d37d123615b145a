"""Ages and periods as people write them."""

import html
import re
from functools import lru_cache
from math import inf
from typing import NamedTuple

from jaxmort.data.tables.vocabulary import ERAS, expression, key

_OLDEST = 150


class Interval(NamedTuple):
    """Whole years from `start`. `width` is 0 for a bare number, which may be one year or the first of a group.

    `side` is -1 or 1 for the population before and after a change of border (`1925-` and `1925+`).
    """

    start: int
    width: float = 0
    side: int = 0


OPEN_ENDED = Interval(_OLDEST + 1, inf)
"""An open group that does not say where it begins, as `Y_OPEN`: after the last age with a value."""

EXTENTS = ("open", "width", "end")
"""The roles of the columns that say how far an age group reaches."""

_TOTALS = re.compile(expression("labels", "total"))
_UNSTATED = re.compile(expression("labels", "unstated"))
_DASHES = re.compile("[\u2010-\u2015\u2212~]")
_UNITS = re.compile(rf"(?<![a-z])(?:{expression('ages', 'unit')})(?![a-z])")
_N = r"(\d{1,3})(?:[.,]0+)?"
_AND = f"(?:{expression('ages', 'and')})"
_MORE = f"(?:{expression('ages', 'more')})"
_SINGLE = re.compile(rf"x?{_N}")
_UNDER = re.compile(rf"(?:{expression('ages', 'under')}) ?{_N}|{_N} ?(?:{expression('ages', 'under_after')})")
_THROUGH = re.compile(rf"\[?{_N} ?(?:{expression('ages', 'through')}| ) ?{_N}\]?|x(\d+)\.(\d+)|\[(\d+), ?(\d+)\]")
_UNTIL = re.compile(rf"{_N} ?(?:-|to|bis) ?(?:<|under|unter|less than) ?{_N}|\[(\d+) ?[,;-] ?(\d+)[)\[]")
_OPEN = re.compile(rf"{_N} ?(?:{_AND} ?)?{_MORE}|(?:>=|\u2265|ge|ab) ?{_N}|x(\d+)\.|\[(\d+), ?inf[)\]]|(\d+) ?-")
_FIRST_YEAR = re.compile(expression("ages", "first_year"))
_PART_OF_YEAR = re.compile(rf"\d+(?: ?\S ?\d+)? ?(?:{expression('ages', 'part_of_year')})")
_OPEN_ENDED = re.compile(r"open([ -]ended)?( class| group| interval)?")
_YEAR = r"([1-9]\d{3})"
_PERIOD = re.compile(rf"(?:x|y|yr|year|mid)?[ _-]?{_YEAR}(?:[.,]0+)?(?: ?(?:-|to|/|_|\.) ?(\d{{4}}|\d\d)|([+-]))?")
_FOOTNOTE = re.compile(r"\s*(\*+|\((provisional|prov|revised|final|[pre])\.?\)|\[(note )?\w{1,2}\]|(?<=\d) ?[pr])$")
_YEAR_DATE = re.compile(
    rf"{_YEAR}-(?:01-01|07-01|06-30|12-31)(?:[ t]00:00:00)?|(?:0?1[./]0?1|31[./]12|12/31)[./]{_YEAR}|"
    rf"(?:1(?:er|st)?\.? (?:de )?(?:jan|enero|jul|juil)|31(?:st)?\.? (?:de )?d[e\u00e9i][cz])\w* (?:de )?{_YEAR}"
)
_OF_ERA = re.compile(rf"({'|'.join(ERAS)}) ?(\d+|\u5143)")
_YEAR_SIGN = re.compile(r"(?<=\d{4}) ?[\u5e74\ub144][\u5ea6\ub3c4]?")
# Not part of a longer number, or of a table's number such as 12621-0001.
_MENTIONED = re.compile(
    r"(?<!\d)(?<!\d[.,])(?<!\d-)(?:1[789]|2[01])\d\d"
    r"(?:(?: ?(?:[-/_]|to|a|\u00e0|bis) ?\d\d|[-/])\d\d(?![-/]\d))?(?![.,]?\d)"
)
_EDITED = re.compile(rf"(?:{expression('phrases', 'edited')}|\u00a9)\W+(?:\w+\W+){{0,6}}?\d{{4}}", re.I)
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\d{1,2}[-/. ]+[a-z]{3}\.?([-/. ]\d+)?|"
    r"[a-z]{3}[-/. ]+\d{1,4}|[34]\d{4}|\d\d?/\d\d?"
)


def is_total(text: str) -> bool:
    """Whether a label marks a sum of other rows."""
    return bool(_TOTALS.fullmatch(key(text)))


def is_unstated(text: str) -> bool:
    """Whether a label says that the age or sex is not known."""
    return bool(_UNSTATED.fullmatch(key(text)))


def is_part_of_year(text: str) -> bool:
    """Whether a label is an age in days, weeks or months."""
    return bool(_PART_OF_YEAR.fullmatch(text.lower()))


def is_date(text: str) -> bool:
    """Whether a label looks like what a spreadsheet makes of `1-4` or `10-14`."""
    return bool(_DATE.fullmatch(text.lower()))


def _numbers(match: re.Match[str]) -> list[int]:
    return [int(group) for group in match.groups() if group]


@lru_cache(maxsize=4096)
def parse_age(text: str) -> Interval | None:
    """`65`, `<1`, `1-4`, `85+`, `90 and over`, Eurostat's `Y_GE85`, and the like."""
    if len(text) > 60:
        return None
    plain = _DASHES.sub("-", html.unescape(text).lower().replace("_", " ")).lstrip("'=").strip('"')
    plain = re.sub(
        r"-(?= ?j\S\S?hrige)|^(de|from) (?=\d)|^0*(\d+)\+? (?=\2 [^\W\d])", "", re.sub(r"^\[([^,]*)\]$", r"\1", plain)
    )
    plain = " ".join(_UNITS.sub(" ", plain).split())
    if _OPEN_ENDED.fullmatch(plain):
        return OPEN_ENDED
    if _FIRST_YEAR.fullmatch(plain):
        return Interval(0, 1)
    found = _numbered_age(plain)
    return found if found and found.start <= _OLDEST else None


def _numbered_age(plain: str) -> Interval | None:
    """An age or a group, from a label without its units. None also for an empty group, such as `<0` or `9-5`."""
    single = _SINGLE.fullmatch(plain)
    if single:
        return Interval(int(single[1]))
    under = _UNDER.fullmatch(plain)
    if under:
        end = _numbers(under)[0]
        return Interval(0, end) if end else None
    open_group = _OPEN.fullmatch(plain)
    if open_group:
        return Interval(_numbers(open_group)[0], inf)
    closed = _UNTIL.fullmatch(plain) or _THROUGH.fullmatch(plain)
    if not closed:
        return None
    first, last = _numbers(closed)
    if last >= _OLDEST:
        return Interval(first, inf)
    end = last + 1 if closed.re is _THROUGH else last
    return Interval(first, end - first) if end > first else None


def with_extent(age: Interval, role: str, text: str) -> Interval:
    """An age with the width that its cell in a column of `EXTENTS` gives it. No usable number marks the open group."""
    if role == "open":
        return age._replace(width=inf) if text.lower() in ("true", "t", "1") else age
    if age.width:
        return age
    number = re.fullmatch(_N, text)
    width = int(number[1]) - (age.start - 1 if role == "end" else 0) if number else 0
    return age._replace(width=width if 0 < width < min(_OLDEST - age.start, 99) else inf)


def _in_common_era(text: str) -> str:
    return _OF_ERA.sub(lambda match: str(ERAS[match[1]] + (int(match[2]) if match[2].isdecimal() else 1)), text)


@lru_cache(maxsize=4096)
def parse_period(text: str) -> Interval | None:
    """`1961`, `1950-1954`, `1950-54`, HMD's `1925+`, or a date that stands for its year."""
    plain = _FOOTNOTE.sub("", _DASHES.sub("-", text[:60].lower())).lstrip("'=").strip('"')
    plain = _YEAR_SIGN.sub("", _in_common_era(plain))
    plain = re.sub(r"^([12])[,. \u00a0](\d{3})$", r"\1\2", plain)  # A year formatted as a number.
    match = _YEAR_DATE.fullmatch(plain)
    if match:
        return Interval(_numbers(match)[0])
    match = _PERIOD.fullmatch(plain)
    if not match:
        return None
    first = int(match[1])
    last = match[2]
    side = match[3]
    if last is None:
        return Interval(first, 0, {"-": -1, "+": 1, None: 0}[side])
    width = int(last) - first + 1 if len(last) == 4 else (int(last) - first) % 100 + 1
    return Interval(first, width) if 0 < width <= 25 else None


def periods_in(text: str) -> set[Interval]:
    """The years and periods that a title mentions, apart from the date of its making."""
    plain = _EDITED.sub("", _DASHES.sub("-", _in_common_era(text[:5000])))
    plain = re.sub(r"\b\d\d?[./]\d\d?[./](\d{4})|(\d{4})-\d\d-\d\d", r"\1\2", plain)
    found = set()
    for mention in _MENTIONED.findall(plain):
        ends = re.findall(r"\d+", mention)
        period = parse_period("-".join(ends))
        found |= {period} if period else {Interval(int(end)) for end in ends}
    return found
