"""The scores of a backtest, and their summaries."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmort.backtesting.splits import RATE
from jaxmort.forecasting.arguments import choice

FORECAST = ["population", "sex", "origin"]
GROUPINGS = (*FORECAST, "horizon", "age", "year")
COVERAGES = {"coverage_80": 0.8, "coverage_95": 0.95}


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `jaxmort.backtest`.

    Attributes:
        scores: A row for each scored value.
        fits: A row for each fit, with its `status`: "converged", "not-converged" or "failed".
        baseline: The name of the model that ratios are to, or None.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> result = jm.backtest(data, origins=2014, horizon=5, progress=False)
        >>> result.summary(by="horizon")["horizon"].unique().tolist()
        [1, 2, 3, 4, 5]
    """

    scores: pd.DataFrame
    fits: pd.DataFrame
    baseline: str | None

    @property
    def converged(self) -> bool:
        """Whether every fit was made, and converged."""
        return bool((self.fits["status"] == "converged").all())

    def summary(self, by: str | Iterable[str] = ()) -> pd.DataFrame:
        """A row for each quantity and model, and for each population, sex, origin, horizon, age or year in `by`.

        Scores are averaged within a forecast and then over forecasts. `crps_ratio` is the geometric mean of the ratios
        of those forecasts that the baseline made too. Life expectancy is that at the first age, unless `by` has "age".

        `crps_ratio_se` is its standard error. The sexes and origins of one country depend on each other, so it comes
        from the differences between countries, and needs two or more.
        """
        keys = list(dict.fromkeys(choice(key, "grouping", GROUPINGS) for key in ([by] if isinstance(by, str) else by)))
        table = self.scores if "age" in keys else self.headline()
        table = table.assign(
            **{name: (table["pit"] - 0.5).abs() <= level / 2 for name, level in COVERAGES.items()},
            bias=table["error"],
            mae=table["error"].abs(),
            rmse=table["error"] ** 2,
        )
        columns = ["crps", "log_score", "interval_score", *COVERAGES, "bias", "mae", "rmse"]
        unit = ["quantity", *dict.fromkeys(keys + FORECAST)]
        each = table.groupby(["model", *unit], sort=False)[columns].mean().reset_index()
        reference = each[each["model"] == self.baseline].set_index(unit)["crps"].rename("reference")
        ratios = each["crps"] / each.join(reference, on=unit)["reference"]
        each.insert(len(unit) + 2, "crps_ratio", np.log(ratios.where((ratios > 0) & np.isfinite(ratios))))
        groups = each.groupby(["quantity", "model", *keys], sort=False)
        result = groups[["crps", "crps_ratio", *columns[1:]]].mean()
        result = result.assign(crps_ratio=np.exp(result["crps_ratio"]), rmse=np.sqrt(result["rmse"]))
        errors = _jackknife(each.assign(country=self._countries(each["population"])), ["quantity", "model", *keys])
        result.insert(2, "crps_ratio_se", result["crps_ratio"] * errors.reindex(result.index))
        result.insert(0, "forecasts", groups.size())
        order = {name: place for place, name in enumerate([RATE, *self.fits["model"].unique()])}

        def rank(column: pd.Series) -> pd.Series:
            return column.map(order) if column.name in ("quantity", "model") else column

        return result.reset_index().sort_values(["quantity", "model", *keys], key=rank, ignore_index=True)

    def headline(self) -> pd.DataFrame:
        """The scores of the rates, and of life expectancy at each population's first age."""
        table = self.scores
        first = table.groupby(["quantity", "population", "sex"])["age"].transform("min")
        return table[(table["quantity"] == RATE) | (table["age"] == first)]

    def _countries(self, populations: pd.Series) -> pd.Series:
        known = dict(zip(self.fits["population"], self.fits.get("country", self.fits["population"]), strict=True))
        return populations.map(known).fillna(populations)

    def __repr__(self) -> str:
        columns = ["quantity", "model", "forecasts", "crps", "crps_ratio", "crps_ratio_se", "coverage_95", "bias"]
        shown = self.summary()[columns]
        shown = shown.drop(columns=[] if shown["crps_ratio_se"].notna().any() else "crps_ratio_se")
        statuses = ", ".join(f"{count} {status}" for status, count in self.fits["status"].value_counts().items())
        return f"{shown.to_string(index=False, float_format='{:.3f}'.format, na_rep='-')}\nFits: {statuses}"


def _jackknife(forecasts: pd.DataFrame, keys: list[str]) -> pd.Series:
    """The standard error of the mean log ratio in each group of forecasts, by leaving out one country at a time.

    With G countries, and m[g] the mean without country g, it is the root of (G - 1) / G * sum((m[g] - mean(m))^2).
    """
    own = forecasts.dropna(subset="crps_ratio").groupby([*keys, "country"])["crps_ratio"].agg(["sum", "count"])
    others = own.groupby(keys).transform("sum") - own
    means = (others["sum"] / others["count"].where(others["count"] > 0)).groupby(keys)
    return np.sqrt((means.count() - 1) * means.var(ddof=0))
