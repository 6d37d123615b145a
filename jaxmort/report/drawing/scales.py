"""The range and the ticks of an axis. Both renderers take them from here, whatever values a chart holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxmort.report.drawing.charts import Band, Bars, ChartAxis, HeatMap, Line, Panel, Points

_FARTHEST = 1e100
"""The draws of an unconverged fit can be of any size. Clipped to this, their differences cannot overflow."""
_MARGIN = 0.04
MOST_TICKS = 6


@dataclass(frozen=True)
class Scale:
    """An axis with the values at its two ends."""

    axis: ChartAxis
    low: float
    high: float

    def clip(self, values: ArrayLike) -> np.ndarray:
        """The values, with those outside the range at its ends."""
        return np.clip(np.asarray(values, float), min(self.low, self.high), max(self.low, self.high))

    def place(self, values: ArrayLike) -> np.ndarray:
        """How far along the axis each value lies, from 0 to 1."""
        scaled = np.log if self.axis.log else np.asarray
        return (scaled(self.clip(values)) - scaled(self.low)) / (scaled(self.high) - scaled(self.low))

    def ticks(self, most: int = MOST_TICKS) -> list[tuple[float, str]]:
        """Round values in the range, with their labels."""
        if self.axis.categories:
            return list(enumerate(self.axis.categories))
        values = _log_ticks(self.low, self.high, most) if self.axis.log else []
        values = values or _even_ticks(self.low, self.high, self.axis.whole, most)
        return [(value, self.text(value)) for value in values]

    def text(self, value: float) -> str:
        """The label of a tick."""
        shown = float(f"{100 * value if self.axis.percent else value:.10g}") + 0.0
        if self.axis.log and 1e4 <= shown < 1e12:
            thousands = int(math.log10(shown) / 3 + 1e-9)
            digits = f"{shown / 1000**thousands:.10g}{'kMG'[thousands - 1]}"
        elif shown and not 1e-6 <= abs(shown) < 1e7:
            digits = np.format_float_scientific(shown, trim="-", exp_digits=1).replace("+", "")
        else:
            digits = f"{shown:,.10g}" if abs(shown) >= 1e4 else np.format_float_positional(shown, trim="-")
        digits = digits.replace("-", "\u2212")
        return f"{digits}%" if self.axis.percent else digits


def panel_scales(panel: Panel) -> tuple[Scale, Scale]:
    """The horizontal and the vertical scale that hold every mark."""
    xs: list[ArrayLike] = []
    ys: list[ArrayLike] = []
    along, across = (xs, ys) if panel.horizontal else (ys, xs)
    for mark in panel.marks:
        if mark.x is not None:
            xs.append(mark.x)
        if isinstance(mark, Band):
            ys += [mark.low, mark.high]
        elif mark.y is not None:
            ys.append(mark.y)
        if isinstance(mark, Points):
            along += [end for end in (mark.low, mark.high) if end is not None]
        if isinstance(mark, Bars):
            middles = np.asarray(mark.y if panel.horizontal else mark.x, float)
            along.append(0)
            across += [middles - mark.width / 2, middles + mark.width / 2]
    filled = any(isinstance(mark, HeatMap) for mark in panel.marks)
    continuous = any(isinstance(mark, Line | Band) for mark in panel.marks)
    x = _holding(panel.x, xs, 0 if filled or continuous else _MARGIN)
    y = _holding(panel.y, ys, 0 if filled else _MARGIN)
    return x, Scale(y.axis, y.high, y.low) if panel.horizontal else y


def colour_scale(mark: HeatMap) -> Scale:
    """The range of a heat map's colours. A diverging one ignores the largest 2%, which would pale all others."""
    if not mark.diverging:
        return saying_if_clipped(_holding(mark.scale, [mark.values], 0), mark.values)
    sizes = np.abs(_usable([mark.values], log=False))
    reach = np.quantile(sizes, 0.98) if len(sizes) else 1.0
    return saying_if_clipped(_holding(mark.scale, [-reach, reach], 0), mark.values)


def saying_if_clipped(scale: Scale, values: ArrayLike) -> Scale:
    """A colour scale whose label says how far the values reach, if that is past its ends."""
    usable = _usable([values], log=scale.axis.log)
    if np.allclose(scale.clip(usable), usable, rtol=1e-9, atol=0):
        return scale
    low, high = (scale.text(float(f"{end:.3g}")) for end in (usable.min(), usable.max()))
    label = f"{scale.axis.label}\nColours are clipped: values run from {low} to {high}"
    return replace(scale, axis=replace(scale.axis, label=label.strip()))


def _usable(arrays: Sequence[ArrayLike], *, log: bool) -> np.ndarray:
    values = np.concatenate([np.empty(0), *(np.ravel(np.asarray(array, float)) for array in arrays)])
    values = values[np.isfinite(values) & ((values > 0) | (not log))]
    return np.clip(values, 1 / _FARTHEST if log else -_FARTHEST, _FARTHEST)


def _holding(axis: ChartAxis, arrays: Sequence[ArrayLike], margin: float) -> Scale:
    if axis.categories:
        return Scale(axis, -0.5, len(axis.categories) - 0.5)
    if axis.limits:
        return Scale(axis, *axis.limits)
    values = _usable(arrays, log=axis.log)
    values = np.log(values) if axis.log else values
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    extra = margin * (high - low)
    if high - low <= max(1e-7 * abs(high), 1e-12 if axis.log else 1 / _FARTHEST):
        # A single value gets a range around it.
        extra = 1 if axis.whole or axis.log or not high else max(0.1 * abs(high), 1 / _FARTHEST)
    if axis.log:
        return Scale(axis, math.exp(low - extra), math.exp(high + extra))
    return Scale(axis, 0 if low == 0 < high else low - extra, high + extra)


def _even_ticks(low: float, high: float, whole: bool, most: int) -> list[float]:
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    for factor in (1, 2, 5, 10, 20):
        step = max(factor * power, 1) if whole else factor * power
        counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        if len(counts) <= most:
            break
    return [count * step for count in counts]


def _log_ticks(low: float, high: float, most: int) -> list[float]:
    """Nothing, if the range is so short that evenly spaced values serve better."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for factors in ((1, 1.5, 2, 3, 5, 7), (1, 2, 3, 5), (1, 2, 5), (1, 3), (1,)):
        candidates = [factor * 10.0**power for power in powers for factor in factors]
        values = [value for value in candidates if low <= value <= high]
        if len(values) <= most:
            return values if len(values) >= 3 or high > 3 * low else []
    return values[:: math.ceil(len(values) / most)]
