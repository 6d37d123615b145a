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
from jaxmort.valuation.members import SCHEME, Chosen

Labels = Shaped[np.ndarray, " member"]
"""The label of a forecast, or None."""

_OTHER_SEX = {"female": "male", "male": "female"}


class Identity(NamedTuple):
    """Whose forecast one is."""

    label: str
    name: str
    sex: str | None

    @property
    def own_sex(self) -> str:
        """That of its data, or else the one that its label names. It is empty for both sexes together."""
        sex = self.sex or key(self.label)
        return sex if sex in _OTHER_SEX else ""

    @property
    def sexless(self) -> str:
        return "/".join(part for part in self.label.removesuffix(f" {self.sex}").split("/") if part != self.own_sex)

    @property
    def names(self) -> set[str]:
        """What a table may call it. Without its sex, a label may be that of several."""
        return set(map(key, (self.label, self.sexless, self.name)))


def members_homes(register: Register, populations: Mapping[str, Identity], needed: Chosen) -> Labels:
    """The forecast that each member's sex and population pick."""
    pairs = list(zip(register.texts("population"), register.sexes, strict=True))
    # One forecast serves a table of one population, whatever the two are called.
    by_name = len(populations) > 1 or len({name for name, _ in pairs}) > 1
    usual = SCHEME if any(SCHEME in each.names for each in populations.values()) else ""

    def home(name: str, sex: str) -> str | None:
        name = name or usual
        found = [each for each in populations.values() if not sex or each.sex in (sex, "total", None)]
        if name and by_name:
            found = [each for each in found if name == each.label] or [e for e in found if key(name) in e.names]
        if len(found) > 1 and sex:
            found = [each for each in found if (each.sex or key(each.label)) == sex]
        return found[0].label if len(found) == 1 else None

    homes = {pair: home(*pair) for pair in set(pairs)}
    labels = np.array([homes[pair] for pair in pairs], object)
    register.refuse(
        needed & _homeless(labels),
        next((role for role in ("population", "sex") if role in register.columns), None),
        f"the member's sex and population do not pick one of the forecasts, which are for: {_offered(populations)}. "
        "Forecast each of the members' sexes and populations, as by fitting without --sex, and name them in a column "
        "sex or population.",
    )
    return np.where(needed, labels, np.array(None))


def spouses_homes(register: Register, populations: Mapping[str, Identity], homes: Labels, married: Chosen) -> Labels:
    """The forecast of each spouse: the member's population, and the other sex unless the table states one."""
    stated = register.words("spouse sex", SPOUSE_SEXES, "Write female or male.")
    cases = list(zip(homes[married], register.sexes[married], stated[married], strict=True))

    def home(label: str, members_sex: str, sex: str) -> str | None:
        own = populations[label]
        if sex == UNSTATED and not members_sex and own.own_sex and len(populations) == 1:
            message = f"The table states no sex, so spouses are given the members' own {own.own_sex} death rates."
            warnings.warn(f"{message} Forecast both sexes, and add a column sex.", DataWarning, stacklevel=2)
            return label
        if sex == UNSTATED:
            sex = _OTHER_SEX.get(own.own_sex, "")
        if own.own_sex in ("", sex):
            return label
        found = [each for each in populations.values() if each.own_sex == sex]
        if len(populations) > 2:
            found = [each for each in found if each.sexless == own.sexless]
        return found[0].label if len(found) == 1 else None

    found = {case: home(*case) for case in set(cases)}
    labels = np.full(len(homes), None, object)
    labels[married] = [found[case] for case in cases]
    register.refuse(
        married & _homeless(labels),
        "spouse sex",
        f"the spouse's sex has no forecast; they are for: {_offered(populations)}. Forecast both sexes, as by fitting "
        "without --sex. A spouse is of the other sex, unless a column spouse sex says otherwise.",
    )
    return labels


def _homeless(labels: Labels) -> Chosen:
    return np.array([label is None for label in labels])


def _offered(populations: Mapping[str, Identity]) -> str:
    return listing(each.label or f"{each.name} {each.sex or ''}".strip() for each in populations.values())
