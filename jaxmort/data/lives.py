"""From a record for each life to deaths and exact central exposures."""

import warnings
from collections.abc import Sequence
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxmort.data.population import SEXES, Population, warned
from jaxmort.data.ranges import Range, as_range
from jaxmort.data.register import PERSONAL, Dates, Register, birthdays, in_years, normal_form, read_register
from jaxmort.data.tables.vocabulary import SEX_WORDS, key
from jaxmort.errors import DataWarning, InputError, unknown

Times = Float[np.ndarray, " person"]
"""Years with their fractions, NaN where unknown."""

OLDEST = 125
_EVENTS = {
    "entry": "entry start entered joined joining enrolment commencement inception issue entree eintritt",
    "exit": "exit end left leaving withdrawal termination censoring sortie austritt",
    "death": "death deces tod",
}
_HEADINGS = PERSONAL | {
    "entry": "",
    "exit": "",
    "death": "dod",
    "duration": "duration observed yearsobserved timeobserved followup exposure time",
    "died": "died dead deceased status event isdead deathflag deathindicator exitreason reasonexit",
}
for _event, _names in _EVENTS.items():
    _HEADINGS[_event] += "".join(f" {name} {name}date date{name}" for name in _names.split())
    _HEADINGS[f"{_event}_age"] = " ".join(f"{name}age age{name}" for name in _names.split())
_NEEDS = "the entry and the exit of each life, as dates with a date of birth or as ages, and who died"
_DIED = dict.fromkeys(("1", "true", "t", "yes", "y", "d", "dead", "died", "death", "deceased"), "yes")
_DIED |= dict.fromkeys(("0", "false", "f", "no", "n", "a", "alive", "active", "inforce", "censored"), "no")
_DIED |= dict.fromkeys(("left", "lapse", "lapsed", "withdrawn", "withdrawal", "surrendered", "transferred"), "no")
# A time this close to a birthday or a new year is on it. It is three seconds.
_ROUNDING = 1e-7


def read_lives(
    source: Any,
    *,
    start: str | date | float | None = None,
    end: str | date | float | None = None,
    sex: str | None = None,
    ages: Range | str | Sequence[int] | None = None,
    years: Range | str | Sequence[int] | None = None,
) -> Population:
    """Deaths and exact central exposures, by age last birthday and calendar year, from a record for each life.

    Args:
        source: A file or a DataFrame. Its columns give the `entry` and the `exit` as dates with a `birth`, or as
            `entry_age` and `exit_age`, or the exit as `years_observed`; and `died`, or the date or age of `death`.
        start: When observation began: a date, or a year such as 1989 or 1988.75. Lives without a date of entry or of
            birth enter then, and any time before it is left out.
        end: Its last day or year. Lives without an exit leave then, and any time or death after it is left out.
        sex: "female", "male" or "total". Needed if the records hold more than one.
        ages: The first and last age of the table. By default those that were lived.
        years: Its first and last year. By default those that were lived.

    Returns:
        The population. Its `notes` say what was left out.

    Example:
        >>> lives = {"entry_age": [64.5, 65.0], "years_observed": [2.0, 1.25], "died": [0, 1]}
        >>> jm.read_lives(lives, start=2018).exposures
        array([[0.5 , 0.  ], [1.5 , 0.5 ], [0.  , 0.75]])
    """
    register = read_register(source, "lives", _HEADINGS, ("birth", *_EVENTS), _NEEDS)
    first = _moment(start, "start")
    last = _moment(end, "end")
    if first >= last:
        raise InputError(f"The observation cannot end ({end}) before it starts ({start}). Swap them.")
    births = register.dates("birth")
    born, entered, leaving, died = _histories(register, in_years(births), first, last)
    chosen, sex = _of_sex(register, sex)
    entry = np.fmax(entered, first)
    cut = np.fmin(leaving, last)
    counted = died & (leaving <= cut + _ROUNDING) & (cut > entry + _ROUNDING)
    lived = chosen & (cut > entry + _ROUNDING)
    if not lived.any():
        raise InputError(f"No life of {register.table.origin} was observed for any time. Check sex, start and end.")

    calendar = np.arange(np.floor(entry[lived].min() + _ROUNDING), np.ceil(cut[lived].max() - _ROUNDING), dtype=int)
    deaths, exposures = _lexis_grid(born[lived], births[lived], entry[lived], cut[lived], counted[lived], calendar)

    rows = _axis(ages, np.flatnonzero(exposures.any(axis=1)), "ages")
    columns = _axis(years, calendar, "years")
    inside = np.ix_(rows <= OLDEST, np.isin(columns, calendar))
    kept = np.zeros((2, len(rows), len(columns)))
    for table, whole in zip(kept, (deaths, exposures), strict=True):
        table[inside] = whole[np.ix_(rows[rows <= OLDEST], np.isin(calendar, columns))]
    if not kept[1].any():
        raise InputError(f"No life of {register.table.origin} was observed at these ages in these years. Widen them.")
    notes = [
        *register.table.notes,
        f"{lived.sum():,} lives gave {kept[0].sum():,.0f} deaths in {kept[1].sum():,.1f} years.",
    ]
    sudden = int(np.sum(chosen & died & (leaving <= entered + _ROUNDING)))
    lost = int((died & chosen).sum() - kept[0].sum()) - sudden
    if lost:
        notes.append(f"Deaths outside the chosen ages, years or time of observation are left out: {lost:,}.")
    if sudden:
        notes.append(f"Deaths at the very moment of entry have no exposure, and are left out: {sudden:,}.")
        warnings.warn(notes[-1], DataWarning, stacklevel=2)
    name = Path(register.table.file_name).stem
    data = Population(
        kept[0], kept[1], rows, columns, sex=sex, name=name, last_age_width=1, notes=tuple(notes), scope="select"
    )
    return warned(data, notes[-1:] if sudden else ())


def _lexis_grid(
    born: Times, births: Dates, entry: Times, leaving: Times, died: Bool[np.ndarray, " person"], calendar: np.ndarray
) -> Float[np.ndarray, "2 age year"]:
    """Deaths and exposures. In each year a life line crosses two cells: one up to the birthday, and one after it."""
    deaths, exposures = np.zeros((2, OLDEST + 2, len(calendar)))
    for column, year in enumerate(calendar):
        birthday = np.where(np.isnat(births), year + born % 1, birthdays(births, year))
        reached = np.clip(year - np.floor(born).astype(int), -1, OLDEST + 1)
        for age, opens, closes in ((reached - 1, year, birthday), (reached, birthday, year + 1)):
            time = np.minimum(leaving, closes) - np.maximum(entry, opens)
            inside = time > _ROUNDING / 2
            dies_inside = inside & died & (leaving < closes + _ROUNDING / 2)
            exposures[:, column] += np.bincount(age[inside], time[inside], minlength=OLDEST + 2)
            deaths[:, column] += np.bincount(age[dies_inside], minlength=OLDEST + 2)
    return np.stack([deaths, exposures])


def _histories(
    lives: Register, born: Times, start: float, end: float
) -> tuple[Times, Times, Times, Bool[np.ndarray, " person"]]:
    """The times of birth, entry and exit, and who left by death. The day of a death counts as lived."""
    flag = _death_flag(lives)
    columns = {event: event for event in _EVENTS if event != flag}
    if not flag and "died" in lives.columns:
        columns["death"] = "died"
    if not {"died", "death", "death_age"} & lives.columns.keys():
        raise lives.table.refusal(f"{lives.table.origin} does not say who died. Add a column died, or death_date.")
    times = {}
    ages = {}
    days = {}
    for event in _EVENTS:
        role = columns.get(event, "")
        ages[event] = lives.numbers(f"{event}_age")
        if lives.holds_dates(role):
            days[event] = lives.dates(role)
            times[event] = in_years(days[event])
        else:
            given = lives.numbers(role)
            lives.refuse((given > OLDEST) & ((given < 1700) | (given > 2300)), role, "that is no age, year or date.")
            times[event] = np.where(given > OLDEST, given, np.nan)
            ages[event] = np.where(given <= OLDEST, given, ages[event])

    def when(event: str) -> Times:
        return np.where(np.isnan(times[event]), born + ages[event], times[event])

    entry = np.where(np.isnan(when("entry")), start, when("entry"))
    lives.refuse(np.isnan(entry), None, "the date of entry is unknown. Give it, or when observation began as start.")
    born = np.where(np.isnan(born), entry - ages["entry"], born)
    lives.refuse(np.isnan(born), None, "the age is unknown. Give the date of birth, or the age at entry.")
    death = when("death")
    leaving = np.where(np.isnan(when("exit")), entry + lives.numbers("duration"), when("exit"))
    died = ~np.isnan(death) & ~(death > leaving + _ROUNDING)
    if flag:
        # A column that only marks the deaths is empty for the others.
        meanings = _DIED | (
            {} if "no" in {_DIED.get(normal_form(text)) for text in set(lives.texts(flag))} else {"": "no"}
        )
        said = lives.words(flag, meanings, "Write 1 for a death, and 0 for any other exit.") == "yes"
        lives.refuse(died & ~said, flag, "there is a time of death, but the life did not die. Correct one of them.")
        lives.refuse(said & np.isnan(np.fmin(death, leaving)), flag, "the time of death is missing. Give it.")
        died |= said & np.isnan(death)
    leaving = np.fmin(death, leaving)
    lives.refuse(leaving < entry - _ROUNDING, None, "the exit or death comes before the entry. Correct it.")
    for event in ("exit", "death"):
        if event in days:
            leaving = np.where(died & (leaving == times[event]), in_years(days[event] + 1), leaving)
    leaving = np.where(np.isnan(leaving), end, leaving)
    lives.refuse(np.isnan(leaving), None, "there is no exit. Give it, or when observation ended as end.")
    unborn = (entry < born - _ROUNDING) & (entry != start)
    ancient = np.fmin(leaving, end) - born > OLDEST
    lives.refuse(unborn | (ages["entry"] < 0) | ancient, None, f"the ages are not within 0-{OLDEST}. Correct them.")
    return born, np.maximum(entry, born), leaving, died


def _death_flag(lives: Register) -> str | None:
    """The role of the column that says who died, and not when. Either heading is used for either."""
    if "died" in lives.columns:
        return None if lives.holds_dates("died") else "died"
    return "death" if any(normal_form(text) in _DIED for text in set(lives.texts("death"))) else None


def _of_sex(lives: Register, sex: str | None) -> tuple[Bool[np.ndarray, " person"], str | None]:
    sexes = lives.sexes
    if sex is None and len(set(sexes)) > 1:
        raise InputError(f"{lives.table.origin} holds more than one sex. Choose female, male or total as sex.")
    if sex is not None and key(str(sex)) not in SEX_WORDS:
        raise unknown("sex", sex, SEXES)
    sex = SEX_WORDS[key(sex)] if sex else sexes[0] or None
    return (sexes == sex) | (sexes == "") | (sex == "total"), sex


def _moment(given: str | date | float | None, what: str) -> float:
    """A date or a year as a time, or NaN. An end includes its day, or its year if that has no fraction."""
    if given is None:
        return np.nan
    try:
        if isinstance(given, Real) or (isinstance(given, str) and "-" not in given):
            time = float(given)
            if what == "end" and time % 1 == 0:
                time += 1
        else:
            day = np.array([date.fromisoformat(str(given)[:10])], "datetime64[D]")
            time = in_years(day + 1 if what == "end" else day).item()
    except ValueError:
        time = 0
    if time < 1700 or time > 2300:
        raise InputError(f"Cannot read the {what} {given!r}. Give a date such as 1989-01-01, or a year such as 1989.")
    return time


def _axis(given: Any, lived: np.ndarray, what: str) -> np.ndarray:
    low, high = as_range((None, None) if given is None else given, what)
    return np.arange(lived[0] if low is None else low, (lived[-1] if high is None else high) + 1)
