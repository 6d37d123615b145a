"""Samplers compared by effective draws an hour."""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort.benchmarking.agreement import Means, Yardstick, difference, gaps, pooled
from jaxmort.benchmarking.entrants import Contender, Entrant, entrants
from jaxmort.data.groups import by_label
from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning, InputError, require_integer
from jaxmort.fitting.fit import fit
from jaxmort.fitting.result import Fit
from jaxmort.fitting.setup import PHASES, check_request
from jaxmort.models.model import Model
from jaxmort.models.presets import DEFAULT
from jaxmort.runtime.progress import Progress, showing

CASE = ["population", "model"]
KEYS = [*CASE, "sampler"]
HEADLINE = "min_ess_bulk_per_hour"
WITH_WARMUP = f"{HEADLINE}_with_warmup"
STATISTICS: dict[str, Callable[..., float]] = {"min": np.min, "median": np.median, "sum": np.sum}
REFERENCE_FITS = 3
"""The fits that are pooled as the reference. More would show a smaller bias, at the cost of a fit each."""
ALLOWANCE = 1.1
"""The limit on a difference is wider by this factor, because its standard error is itself an estimate."""
MOST_FITS = 200
"""A run ends after so many fits, however little time they have taken."""


@dataclass(frozen=True, eq=False, repr=False)
class Efficiency:
    """`table` has a row for each sampler of each model and population, with medians over the repeats in `runs`.

    `blocks` has the same rates for each parameter. An hour is an hour of sampling, without the time before it, except
    in the rate `with_warmup`. The seconds of each phase are those of one fit; `seconds_timed` are those of sampling in
    all `fits` of a run.
    """

    table: pd.DataFrame
    runs: pd.DataFrame
    blocks: pd.DataFrame

    @property
    def sound(self) -> bool:
        """Whether every sampler converged, and none disagrees with the reference."""
        return not self.faults

    @property
    def faults(self) -> list[str]:
        """Why each sampler without a rank has none."""
        found = []
        for name, row in zip(self.labels, self.table.itertuples(), strict=True):
            if not row.converged:
                found.append(f"{name} has not converged.")
            elif row.agrees is not pd.NA and not row.agrees:
                gap = f"{row.largest_difference:.0f} standard errors"
                found.append(f"{name} draws from another distribution: the {row.differs_in} is off by {gap}.")
        return found

    @property
    def labels(self) -> list[str]:
        """Each row's sampler, after its population and its model where there are several."""
        shown = [key for key in KEYS if key == "sampler" or self.table[key].nunique() > 1]
        return [", ".join(row) for row in self.table[shown].itertuples(index=False)]

    @property
    def brief(self) -> pd.DataFrame:
        """The main columns of `table`."""
        rates = [HEADLINE, f"{HEADLINE}_low", f"{HEADLINE}_high", WITH_WARMUP, "sum_ess_bulk_per_hour"]
        return self.table[[*KEYS, "rank", *rates, "seconds_timed", "max_rhat", "converged", "agrees"]]

    def __repr__(self) -> str:
        names = {HEADLINE: "smallest ESS/h", f"{HEADLINE}_low": "worst run", f"{HEADLINE}_high": "best run"}
        names |= {WITH_WARMUP: "with warm-up", "sum_ess_bulk_per_hour": "summed ESS/h", "seconds_timed": "timed, s"}
        shown = self.brief.sort_values([*CASE, "rank"], kind="stable").rename(columns=names)
        table = shown.to_string(index=False, float_format=lambda x: f"{x:,.0f}" if x >= 100 else f"{x:.4g}")
        return "\n".join([table, *self.faults])

    def _repr_html_(self) -> str:
        return self.brief.to_html(index=False, float_format="{:.4g}".format)


class Reference(NamedTuple):
    """What the package's own sampler makes of a posterior. It has no `features` if it did not converge."""

    yardstick: Yardstick
    features: Means | None


class Timed(NamedTuple):
    """What is kept of one fit."""

    diagnostics: xr.Dataset
    costs: dict[str, float]
    converged: bool


def bench(
    data: Population | Sequence[Population] | Mapping[str, Population],
    models: str | Model | Sequence[str | Model] = DEFAULT,
    samplers: Contender | Sequence[Contender] = ("split-hmc", "nuts"),
    seed: int = 0,
    *,
    repeats: int = 3,
    seconds: float = 1.0,
    settings: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int | None = None,
    progress: bool | Progress = True,
) -> Efficiency:
    """Run each sampler on each model and population that it suits, `repeats` times, one fit after another.

    Args:
        data: A population, a list of them, or a mapping from names to them.
        models: One or more, each a name or a `Model`.
        samplers: One or more. Each is a name, such as "numpyro-nuts"; or from `jaxmort.blackjax_sampler`; or a fit from
            `jaxmort.from_draws` that has its `seconds`; or a function of `(data, model, seed)` that returns such a fit.
        seed: The seed from which each fit takes its own.
        repeats: The number of runs of each sampler.
        seconds: The least time that a run spends sampling. It makes new fits until then, and pools them.
        settings: Changes to every model, as in `jaxmort.preset`.
        chains: The number of chains in each fit.
        draws: The draws of each chain. By default, chains run until they converge or reach the sampler's limit.
        progress: Whether to show progress, or a function `(stage, done, total)` that is told of it.

    Returns:
        Effective draws an hour: medians over the repeats in `table`, each run in `runs`, and each parameter in
        `blocks`. A sampler gets no rank if the first fit of any run did not converge, or if the centre, the spread or
        a tail of any parameter differs from that in reference fits by the sampler "auto".

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> jm.bench(data, samplers="split-hmc", repeats=1, seconds=0, progress=False).table["sampler"].tolist()
        ['split-hmc']
    """
    require_integer("repeats", repeats, 1)
    if not (isinstance(seconds, Real) and 0 <= seconds < math.inf):
        raise InputError(f"seconds cannot be {seconds!r}. Give the least time to sample for, such as 1.")
    populations = by_label(data, "A benchmark")
    for population in populations.values():
        check_request(population, seed, chains, draws)
    field = entrants(populations, models, samplers, settings)
    # Repeats take turns, so that a slow spell of the machine does not fall on one sampler.
    turns = [(repeat, each) for repeat in range(repeats) for each in field if not (repeat and each.is_finished)]
    seeds = (int(np.random.SeedSequence([seed, number]).generate_state(1)[0]) for number in itertools.count())
    runs = []
    blocks = []
    references: dict[tuple[str, ...], Reference] = {}
    features: dict[tuple[str, ...], list[Means]] = defaultdict(list)
    with showing(progress) as show, warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for done, (repeat, entrant) in enumerate(turns):
            show(f"{entrant.key[2]} on {entrant.key[1]}", done, len(turns))
            first, timed = _run(entrant, np.random.default_rng(next(seeds)), seconds, chains, draws)
            case = entrant.key[:2]
            if case not in references:
                references[case] = _reference(entrant, seeds)
            features[entrant.key].append(references[case].yardstick.features(first))
            labels = dict(zip(KEYS, entrant.key, strict=True))
            whole, by_parameter = _figures(timed)
            runs.append(labels | {"repeat": repeat} | whole)
            blocks += [labels | {"parameter": name} | rates for name, rates in by_parameter.items()]
    by_block = pd.DataFrame(blocks).groupby([*KEYS, "parameter"], sort=False).median()
    return Efficiency(_tabulate(pd.DataFrame(runs), features, references), pd.DataFrame(runs), by_block.reset_index())


def _reference(entrant: Entrant, seeds: Iterator[int]) -> Reference:
    fits = [fit(entrant.data, entrant.model, seed=next(seeds), progress=False)]
    while fits[-1].converged and len(fits) < REFERENCE_FITS:
        fits.append(fit(entrant.data, entrant.model, seed=next(seeds), progress=False))
    sound = [each for each in fits if each.converged]
    yardstick = Yardstick.of(sound or fits)
    return Reference(yardstick, pooled([yardstick.features(each) for each in sound]) if sound else None)


def _run(
    entrant: Entrant, rng: np.random.Generator, seconds: float, chains: int, draws: int | None
) -> tuple[Fit, list[Timed]]:
    """Fits until they have sampled for so many seconds. Only the first is judged, or the fastest would fail most."""
    first = entrant.run(int(rng.integers(2**32)), chains, draws)
    timed = [_timed(first)]
    while first.converged and not entrant.is_finished and len(timed) < MOST_FITS:
        if sum(each.costs["seconds_sample"] for each in timed) >= seconds:
            break
        timed.append(_timed(entrant.run(int(rng.integers(2**32)), chains, draws)))
    return first, timed


def _timed(result: Fit) -> Timed:
    run = result.run
    costs = {f"seconds_{phase}": run["seconds"][phase] for phase in (*PHASES, "total")}
    costs |= {"iterations": run["iterations"], "gradients": run["gradients"] or np.nan}
    return Timed(result.diagnostics, costs, result.converged)


def _figures(timed: list[Timed]) -> tuple[dict[str, Any], dict[str, dict[str, float]]]:
    """The row of a run, and the rates of each parameter. Each scalar's ESS is the mean over the fits."""
    each = pd.DataFrame([fit.costs for fit in timed])
    costs = each.mean()
    # Only the first fit compiles.
    costs["seconds_total"] += each["seconds_compile"].sum() - costs["seconds_compile"]
    costs["seconds_compile"] = each["seconds_compile"].sum()
    scalars = {}
    for name in map(str, timed[0].diagnostics):
        bulk, tail, rhat = np.stack([fit.diagnostics[name].values.reshape(3, -1) for fit in timed], axis=1)
        scalars[name] = pd.DataFrame({"bulk": bulk.mean(axis=0), "tail": tail.mean(axis=0), "rhat": rhat[0]})
    moving = pd.concat(scalars).dropna()
    row: dict[str, Any] = _rates(moving, costs)
    row["min_ess_bulk_per_gradient"] = moving["bulk"].min() / costs.pop("gradients")
    row |= costs.to_dict() | {"fits": len(timed), "seconds_timed": each["seconds_sample"].sum()}
    row["converged"] = timed[0].converged
    return row, {str(name): _rates(rows, costs) for name, rows in moving.groupby(level=0, sort=False)}


def _rates(scalars: pd.DataFrame, costs: pd.Series) -> dict[str, float]:
    """Effective draws an hour. The search for the mode counts as warm-up, and compiling does not count."""
    rates = {}
    for kind, (name, statistic) in itertools.product(("bulk", "tail"), STATISTICS.items()):
        rates[f"{name}_ess_{kind}_per_hour"] = 3600 * statistic(scalars[kind]) / costs["seconds_sample"]
    working = costs[["seconds_prepare", "seconds_warmup", "seconds_sample"]].sum()
    return rates | {WITH_WARMUP: 3600 * scalars["bulk"].min() / working, "max_rhat": scalars["rhat"].max()}


def _tabulate(
    runs: pd.DataFrame, features: dict[tuple[str, ...], list[Means]], references: dict[tuple[str, ...], Reference]
) -> pd.DataFrame:
    grouped = runs.drop(columns="repeat").groupby(KEYS, sort=False)
    table = grouped.median()
    # Only the first run compiles, and one bad run is one too many.
    table[["max_rhat", "seconds_compile"]] = grouped[["max_rhat", "seconds_compile"]].max()
    rest = runs.assign(rest=runs["seconds_total"] - runs["seconds_compile"]).groupby(KEYS)["rest"].median()
    table["seconds_total"] = table["seconds_compile"] + rest
    table["converged"] = grouped["converged"].all()
    for column in (HEADLINE, WITH_WARMUP, "seconds_prepare", "seconds_warmup", "seconds_sample"):
        table[f"{column}_low"] = grouped[column].min()
        table[f"{column}_high"] = grouped[column].max()
    converged = {key: pooled(each) for key, each in features.items() if table.loc[key, "converged"]}
    verdicts = pd.DataFrame([_agreement(key, converged, references[key[:2]]) for key in table.index], table.index)
    table = table.join(verdicts.astype({"agrees": "boolean"}))
    ranked = table["converged"] & table["agrees"].fillna(True)
    table.insert(
        0, "rank", table[HEADLINE].where(ranked).groupby(CASE).rank(ascending=False, method="min").astype("Int64")
    )
    return table.reset_index()


def _agreement(key: tuple[str, ...], converged: dict[tuple[str, ...], Means], reference: Reference) -> dict[str, Any]:
    """With the reference; or where that did not converge, with every other sampler of the posterior that did."""
    others = [means for other, means in converged.items() if other != key and other[:2] == key[:2]]
    judges = others if reference.features is None else [reference.features]
    if key not in converged or not judges:
        return {"largest_difference": np.nan, "differs_in": None, "agrees": None}
    farthest = max(judges, key=lambda judge: difference(converged[key], judge))
    largest, allowed = difference(converged[key], farthest)
    worst = reference.yardstick.labels[np.nanargmax(gaps(converged[key], farthest))]
    return {"largest_difference": largest, "differs_in": worst, "agrees": largest <= ALLOWANCE * allowed}
