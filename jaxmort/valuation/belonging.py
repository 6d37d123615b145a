"""The population whose mortality each member has, and each spouse."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from jaxmort.data.ranges import listing
from jaxmort.data.register import Register
from jaxmort.data.tables.vocabulary import key
from jaxmort.errors import DataWarning
from jaxmort.valuation.headings import SPOUSE_SEXES, UNSTATED
from jaxmort.valuation.members import SCHEME, Mask

Labels = Shaped[np.ndarray, " member"]
"""The label of a forecast, or None."""

_OTHER_SEX = {"female": "male", "male": "female"}


class ForecastIdentity(NamedTuple):
    """Whose forecast one is: its label in a group or a mapping, and the name and the sex that its data state."""

    label: str
    name: str
    sex: str | None

    @property
    def single_sex(self) -> str:
        """The sex of its data, or else the one that its label names. It is empty for both sexes together."""
        sex = self.sex or key(self.label)
        return sex if sex in _OTHER_SEX else ""

    @property
    def sexless(self) -> str:
        """The label without the sex, as "JPN" for "JPN/male" or "JPN male"."""
        parts = self.label.removesuffix(f" {self.sex}").split("/")
        return "/".join(part for part in parts if part != self.single_sex)

    @property
    def names(self) -> set[str]:
        """What a table may call it. Without its sex, a label may be that of several."""
        return set(map(key, (self.label, self.sexless, self.name)))


def forecasts_of_members(register: Register, populations: Mapping[str, ForecastIdentity], needed: Mask) -> Labels:
    """The forecast that each member's sex and population pick."""
    pairs = list(zip(register.texts("population"), register.sexes, strict=True))
    # One forecast serves a table of one population, whatever the two are called.
    by_name = len(populations) > 1 or len({name for name, _ in pairs}) > 1
    default_name = SCHEME if any(SCHEME in each.names for each in populations.values()) else ""

    def pick(name: str, sex: str) -> str | None:
        name = name or default_name
        found = [each for each in populations.values() if not sex or each.sex in (sex, "total", None)]
        if name and by_name:
            by_label = [each for each in found if name == each.label]
            found = by_label or [each for each in found if key(name) in each.names]
        if len(found) > 1 and sex:
            found = [each for each in found if (each.sex or key(each.label)) == sex]
        return found[0].label if len(found) == 1 else None

    picked = {pair: pick(*pair) for pair in set(pairs)}
    labels = np.array([picked[pair] for pair in pairs], object)
    register.refuse(
        needed & _unmatched(labels),
        next((role for role in ("population", "sex") if role in register.columns), None),
        f"the member's sex and population do not pick one of the forecasts, which are for: {_offered(populations)}. "
        "Forecast each of the members' sexes and populations, as by fitting without --sex, and name them in a column "
        "sex or population.",
    )
    return np.where(needed, labels, np.array(None))


def forecasts_of_spouses(
    register: Register, populations: Mapping[str, ForecastIdentity], member_labels: Labels, married: Mask
) -> Labels:
    """The forecast of each spouse: the member's population, and the other sex unless the table states one."""
    stated = register.words("spouse sex", SPOUSE_SEXES, "Write female or male.")
    cases = list(zip(member_labels[married], register.sexes[married], stated[married], strict=True))

    def pick(label: str, members_sex: str, sex: str) -> str | None:
        member = populations[label]
        if sex == UNSTATED and not members_sex and member.single_sex and len(populations) == 1:
            message = f"The table states no sex, so spouses are given the members' own {member.single_sex} death rates."
            warnings.warn(f"{message} Forecast both sexes, and add a column sex.", DataWarning, stacklevel=2)
            return label
        if sex == UNSTATED:
            sex = _OTHER_SEX.get(member.single_sex, "")
        if member.single_sex in ("", sex):
            return label
        found = [each for each in populations.values() if each.single_sex == sex]
        if len(populations) > 2:
            found = [each for each in found if each.sexless == member.sexless]
        return found[0].label if len(found) == 1 else None

    picked = {case: pick(*case) for case in set(cases)}
    labels = np.full(len(member_labels), None, object)
    labels[married] = [picked[case] for case in cases]
    register.refuse(
        married & _unmatched(labels),
        "spouse sex",
        f"the spouse's sex has no forecast; they are for: {_offered(populations)}. Forecast both sexes, as by fitting "
        "without --sex. A spouse is of the other sex, unless a column spouse sex says otherwise.",
    )
    return labels


def _unmatched(labels: Labels) -> Mask:
    return np.array([label is None for label in labels])


def _offered(populations: Mapping[str, ForecastIdentity]) -> str:
    return listing(each.label or f"{each.name} {each.sex or ''}".strip() for each in populations.values())
