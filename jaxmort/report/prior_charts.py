"""The charts of what priors imply for log rates."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage

from jaxmort.checking.prior_predictive import PriorDraws, features
from jaxmort.data.ranges import label
from jaxmort.errors import InputError
from jaxmort.report.drawing.charts import Band, Chart, ChartAxis, Line, Mark, Panel, Points, Rule
from jaxmort.report.forecast_charts import AGE, age_rows

WINDOW = (-20.0, 10.0)
"""Densities are drawn within this range of log rates, however far a vague prior reaches."""
_BINS = 150
_FEATURES = {
    "level": ("Level", "mean log rate"),
    "trend": ("Trend", "change in log rate a year"),
    "shock": ("Shock", "one period's step off the trend"),
}


def implied_priors(sources: Sequence[PriorDraws], ages: int | Iterable[int] | None = None) -> Chart:
    """The density of some log rates in the last year, and each age's level, trend and shock."""
    data = sources[0].data
    if not all(np.array_equal(s.data.ages, data.ages) and np.array_equal(s.data.years, data.years) for s in sources):
        raise InputError("The priors were drawn on different ages or years. Draw them all on the same data.")
    names = [source.model.name for source in sources]
    names = [f"{name} ({n + 1})" if names.count(name) > 1 else name for n, name in enumerate(names)]
    observed = np.log(np.where(data.rates > 0, data.rates, np.nan))
    rows = sorted({0, len(data.ages) // 2, len(data.ages) - 1}) if ages is None else age_rows(data, ages)
    panels = []
    for row in rows:
        title = f"Age {label(data.ages[row], data.age_widths[row])} in {label(data.years[-1], data.period)}"
        marks = _densities([source.log_rates.values[:, row, -1] for source in sources], names)
        marks += [Rule(x=observed[row, -1], label="Observed")] if np.isfinite(observed[row, -1]) else []
        panels.append(Panel(title, marks, ChartAxis("log rate"), ChartAxis("density")))
    drawn = [features(source.log_rates.values, data.period) for source in sources]
    for key, seen in features(observed, data.period).items():
        marks = []
        for colour, (name, found) in enumerate(zip(names, drawn, strict=True)):
            low, median, high = np.quantile(found[key], [0.05, 0.5, 0.95], axis=0)
            marks += [Band(data.ages, low, high, colour=colour), Line(data.ages, median, label=name, colour=colour)]
        marks.append(Points(data.ages, seen, label="Observed, by age", colour=None))
        panels.append(Panel(_FEATURES[key][0], marks, AGE, ChartAxis(_FEATURES[key][1])))
    caption = (
        "Draws from the priors alone. Real log rates lie between about -10 and 0. By age: medians with 90% intervals. "
        "The observed values include the noise of counting deaths, and are left out for an age with a gap."
    )
    return Chart("Implied priors on log rates", panels, caption)


def _densities(samples: list[np.ndarray], names: list[str]) -> list[Mark]:
    """Smoothed histograms. Draws outside the window count in the total, so a vague prior shows as a low line."""
    ends = np.clip([np.quantile(sample, [0.002, 0.998]) for sample in samples], *WINDOW)
    edges = np.linspace(ends.min() - 0.5, ends.max() + 0.5, _BINS + 1)
    width = edges[1] - edges[0]
    marks: list[Mark] = []
    for colour, (name, sample) in enumerate(zip(names, samples, strict=True)):
        bandwidth = 0.8 * np.ptp(np.quantile(sample, [0.25, 0.75])) * len(sample) ** -0.2 / width
        heights = np.histogram(sample, edges)[0] / (len(sample) * width)
        smooth = ndimage.gaussian_filter1d(heights, np.clip(np.nan_to_num(bandwidth), 0.5, _BINS))
        marks.append(Line(edges[1:] - width / 2, smooth, label=name, colour=colour))
    return marks
