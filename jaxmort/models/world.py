"""What is usual in the world's mortality: the constants of the default models' long run.

`benchmarks/world_priors.py` estimates them, and `world.json` holds its estimates from all countries and years.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxmort.errors import InputError

SHIPPED = Path(__file__).with_name("world.json")
ByAge = Float[np.ndarray, " age"]


class World(NamedTuple):
    """Rates are in logs, and changes and persistences by year. Curves are linear between `ages`, and flat beyond.

    `priors/series/long_run.py` has the recursion in which these stand.

    Attributes:
        ages: Where the curves over age are given.
        standard: The usual log rates of the two sexes' mean are `standard + response * level`, at a level of mortality.
        response: See `standard`.
        gap: Males less females, where mortality is low.
        levels: The levels of mortality at which `pace`, `volatility` and `crisis_hazard` are given.
        pace: The usual yearly change at each age.
        volatility: A factor on all the usual scales.
        height: The size of lasting departures from the pace, over that at age 50.
        shares: Of their variance, the parts that are common to all ages, broad and narrow.
        level_sd: The standard deviation of the level's innovation, at age 50.
        slope_sd: That of the slope about the pace.
        slope_persistence: The share of a slope that is left after a year.
        volatility_spread: The standard deviation between countries of the logarithm of their volatility.
        pace_doubt: How far the pace of a whole era has been from the usual one, as a share of it.
        wiggle_pull: The share of a departure from the usual age profile that is undone in a year.
        gap_pull: The same for a departure from the usual `gap`.
        gap_volatility: The volatility of each sex's departure from their mean, over that of the mean.
        crisis_hazard: The yearly hazard that a crisis begins.
        crisis_median: The median of a crisis's size, which is log-normal.
        crisis_log_sd: The standard deviation of the logarithm of that size.
        crisis_greatest: Its upper limit.
        crisis_persistence: The share of a crisis's excess that is left after a year.
        crisis_lasting: The chance that a crisis proves to be a new level.
        crisis_profile: The mean age profile of a crisis.
        crisis_spread: The standard deviation of a single crisis's profile about that.
    """

    ages: ByAge
    standard: ByAge
    response: ByAge
    gap: ByAge
    levels: Float[np.ndarray, " knot"]
    pace: Float[np.ndarray, "knot age"]
    volatility: Float[np.ndarray, " knot"]
    height: ByAge
    shares: Float[np.ndarray, " 3"]
    level_sd: float
    slope_sd: float
    slope_persistence: float
    volatility_spread: float
    pace_doubt: float
    wiggle_pull: float
    gap_pull: float
    gap_volatility: float
    crisis_hazard: Float[np.ndarray, " knot"]
    crisis_median: float
    crisis_log_sd: float
    crisis_greatest: float
    crisis_persistence: float
    crisis_lasting: float
    crisis_profile: ByAge
    crisis_spread: float

    def at(self, curve: ByAge, ages: Float[np.ndarray, " other"]) -> Float[np.ndarray, " other"]:
        """One of the curves at other ages."""
        return np.interp(ages, self.ages, curve)

    def to_json(self) -> str:
        """A line for each constant."""
        lines = (
            f"{json.dumps(name)}: {json.dumps(np.round(value, 4).tolist())}" for name, value in self._asdict().items()
        )
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def read(cls, path: str | Path) -> Self:
        """From a file of `to_json`."""
        try:
            given: dict[str, Any] = json.loads(Path(path).read_bytes())
            values: dict[str, Any] = {
                name: np.array(value, float) if isinstance(value, list) else float(value)
                for name, value in given.items()
            }
            return cls(**values)
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise InputError(
                f"long_run cannot be {str(path)!r} ({error}). Give true, false, or a file of the world's constants."
            ) from None


@cache
def shipped() -> World:
    """The default."""
    return World.read(SHIPPED)
