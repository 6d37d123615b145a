"""The outlines of countries, and which country a label names.

They are Natural Earth's, which are in the public domain. `docs/outlines.py` makes `countries.json` from them.
"""

import json
import re
import unicodedata
from collections.abc import Collection
from functools import cache
from importlib import resources
from typing import NamedTuple

SHARE_OF_NAMES = 0.7
"""Labels are taken for countries if this share of them name one. Georgia alone does not make a map of US states."""
SHARE_OF_CODES = 0.9
FEWEST_CODES = 10
"""Two letters or a number name a country by chance more often: half of the US states' codes do."""
_CODE = re.compile(r"[A-Za-z]{2}|\d+")
_SPELLINGS = {"st": "saint", "the": "", "and": ""}


class Country(NamedTuple):
    """In the Equal Earth projection, 2,000 wide, with y downwards.

    `outline` is an SVG path, and `box` the left, top, right and bottom of the largest part. A small one has a `dot`.
    """

    names: list[str]
    outline: str
    box: list[int]
    dot: list[int] | None


@cache
def countries() -> list[Country]:
    """In order of name."""
    text = resources.files(__package__).joinpath("countries.json").read_text(encoding="utf-8")
    return [Country(**each) for each in json.loads(text)]


def located(labels: Collection[str]) -> dict[str, Country]:
    """The country of each label that names one; or nothing, if the labels as a whole are not countries.

    Of two labels for one country, the first gets it.
    """
    known = {label: _by_name()[_key(label)] for label in labels if _key(label) in _by_name()}
    names = [label for label in known if not _CODE.fullmatch(label)]
    are_names = len(names) >= max(SHARE_OF_NAMES * len(labels), 2)
    are_codes = len(known) >= max(SHARE_OF_CODES * len(labels), FEWEST_CODES)
    if not (are_names or are_codes):
        return {}
    first = {country.names[0]: label for label, country in reversed(known.items())}
    return {label: country for label, country in known.items() if first[country.names[0]] == label}


def un_code(label: str) -> int | None:
    """The UN's number for the country that a label names. Two letters may as well stand for a state."""
    country = None if _CODE.fullmatch(label) else _by_name().get(_key(label))
    return next((int(name) for name in country.names if name.isdigit()), None) if country else None


@cache
def _by_name() -> dict[str, Country]:
    """A name that two countries share names neither, unless it is the main name of one."""
    found: dict[str, list[Country]] = {}
    for country in countries():
        for key in set(map(_key, country.names)):
            found.setdefault(key, []).append(country)
    unique = {key: named[0] for key, named in found.items() if len(named) == 1}
    return unique | {_key(country.names[0]): country for country in countries()}


def _key(name: str) -> str:
    """A name without case, accents, punctuation or leading zeros."""
    letters = "".join(each for each in unicodedata.normalize("NFKD", name) if not unicodedata.combining(each))
    words = re.findall(r"[^\W_]+", letters.casefold())
    return "".join(_SPELLINGS.get(word, word) if len(words) > 1 else word for word in words).lstrip("0")
