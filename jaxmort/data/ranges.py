"""Ranges of ages and years: parsing them, and finding them on an axis of groups."""

import re
from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np
from jaxtyping import Float, Int

from jaxmort.errors import InputError

Range = tuple[int | None, int | None]
"""The first and the last value, both included. None leaves an end open."""

_RANGE = re.compile(r"(\d{1,9})\s*(?:(\+)|([-:\u2013]|\.\.)\s*(\d{1,9})?\+?)?")
OPEN_AGE = 110
"""Where the HMD's tables have their open group, and so where the extension of a life table ends."""


def as_range(given: str | int | range | Sequence[int | None], what: str) -> Range:
    """A range from `(0, 99)`, `range(100)`, `65`, or text such as `0-99` and `60+`."""
    ends: Sequence[object] = ()
    if isinstance(given, str):
        match = _RANGE.fullmatch(given.strip())
        if match:
            first, plus, dash, last = match.groups()
            is_open = (plus or dash) and not last
            ends = (int(first), None if is_open else int(last or first))
    elif isinstance(given, range):
        ends = (given.start, given.stop - 1) if given.step == 1 else ()
    else:
        ends = tuple(given) if isinstance(given, Iterable) else (given, given)
    if len(ends) != 2 or not all(end is None or (isinstance(end, Real) and end % 1 == 0) for end in ends):
        example = "0-99" if "age" in what else "1970-2019"
        raise InputError(f"Cannot read {given!r} as {what}. Give the first and the last, as in {example}.")
    low, high = (None if end is None else int(end) for end in ends)  # type: ignore[call-overload]
    if low is not None and high is not None and low > high:
        raise InputError(f"The selection {low}-{high} for {what} is empty. Give the smaller number first.")
    return low, high


def label(start: float, width: float) -> str:
    """A group as people write it: `65`, `1-4` or `85+`."""
    if np.isinf(width):
        return f"{start:.0f}+"
    return f"{start:.0f}-{start + width - 1:.0f}" if width > 1 else f"{start:.0f}"


def span(starts: np.ndarray, widths: np.ndarray) -> str:
    """All that an axis covers, as in `0-99` or `0-110+`."""
    if np.isinf(widths[-1]) and len(starts) > 1:
        return f"{starts[0]:.0f}-{starts[-1]:.0f}+"
    return label(starts[0], starts[-1] + widths[-1] - starts[0])


def runs(values: np.ndarray, step: int = 1) -> str:
    """Increasing whole numbers as a short list, as in `1914-1918, 1940`."""
    groups = np.split(values, np.flatnonzero(np.diff(values) != step) + 1)
    return listing(label(group[0], group[-1] - group[0] + 1) for group in groups)


def printable(text: str) -> str:
    """A user's text without line breaks and control characters."""
    return "".join(character if character.isprintable() else " " for character in text)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short if they are many."""
    shown = [printable(str(name)[:60]) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def locate(starts: Int[np.ndarray, " group"], widths: Float[np.ndarray, " group"], wanted: Range, what: str) -> slice:
    """The groups in `wanted`, which must lie inside the axis and split no group.

    The last group may be named by its first or its last value, and an open group by any value in it.
    """
    low = starts[0] if wanted[0] is None else wanted[0]
    high = max(starts[-1], low) if wanted[1] is None else wanted[1]
    lasts = starts + widths - 1
    asked = label(low, high - low + 1)
    held = span(starts, widths)
    if high < starts[0] or low > lasts[-1]:
        raise InputError(f"The selection is empty: the data hold {what} {held}, not {asked}. Change --{what}.")
    if low < starts[0] or high > lasts[-1]:
        raise InputError(f"The {what} {asked} reach outside the data, which hold {what} {held}. Narrow --{what}.")
    first, last = np.searchsorted(starts, [low, high], side="right") - 1
    for end, index, fits in (
        (low, first, low == starts[first]),
        (high, last, high in (starts[last], lasts[last]) or np.isinf(widths[last])),
    ):
        if not fits:
            raise InputError(
                f"The {what} {asked} split the group {label(starts[index], widths[index])} at {end}. "
                f"Make --{what} begin and end with whole groups."
            )
    return slice(int(first), int(last) + 1)


def whole_numbers(given: str | int | Iterable[int], what: str) -> list[int]:
    """Every number in a list, or in text such as `1918,2020-2021`."""
    listed = given.split(",") if isinstance(given, str) else given
    parts = listed if isinstance(listed, Iterable) else [listed]
    numbers: list[int] = []
    for part in parts:
        low, high = as_range(part, what)
        if low is None or high is None or high - low > 10_000:
            raise InputError(f"Cannot read {part!r} as {what}. Give both ends of a range, as in 2020-2021.")
        numbers.extend(range(low, high + 1))
    return numbers


def into_open_group(start: float) -> float:
    """The years from the start of an open group to the age that its rate stands for: 110.5 in the HMD, 90 for 85+."""
    return max(0.5, (OPEN_AGE - start) / 5)
