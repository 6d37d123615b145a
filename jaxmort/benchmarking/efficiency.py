"""Samplers compared by effective draws an hour."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.benchmarking.agreement import Means, difference, means_of
from jaxmort.data.groups import by_label
from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.fitting.fit import fit
from jaxmort.fitting.result import Fit
from jaxmort.fitting.setup import PHASES, check_request
from jaxmort.models.model import Model
from jaxmort.models.presets import DEFAULT, preset
from jaxmort.runtime.progress import Progress, showing
from jaxmort.samplers import schemes
from jaxmort.samplers.sampler import Sampler

CASE = ["population", "model"]
KEYS = [*CASE, "sampler"]
HEADLINE = "min_ess_bulk_per_hour"
STATISTICS: dict[str, Callable[..., float]] = {"min": np.min, "median": np.median, "sum": np.sum}


@dataclass(frozen=True, eq=False, repr=False)
class Efficiency:
    """`table` has a row for each sampler of each model and population, with medians over the repeats in `runs`.

    `blocks` has the same rates for each parameter. An hour is an hour of sampling, without the time before it.
    """

    table: pd.DataFrame
    runs: pd.DataFrame
    blocks: pd.DataFrame

    @property
    def sound(self) -> bool:
        """Whether every sampler converged, and none disagrees with another."""
        return bool(self.table["converged"].all() and not self.table["agrees"].eq(False).any())

    @property
    def brief(self) -> pd.DataFrame:
        """The main columns of `table`."""
        spread = [HEADLINE, f"{HEADLINE}_low", f"{HEADLINE}_high"]
        return self.table[[*KEYS, "rank", *spread, "sum_ess_bulk_per_hour", "max_rhat", "converged", "agrees"]]

    def __repr__(self) -> str:
        names = {HEADLINE: "smallest ESS/h", f"{HEADLINE}_low": "worst run", f"{HEADLINE}_high": "best run"}
        ranked = self.brief.sort_values([*CASE, "rank"], kind="stable")
        shown = ranked.rename(columns=names | {"sum_ess_bulk_per_hour": "summed ESS/h"})
        return shown.to_string(index=False, float_format=lambda x: f"{x:,.0f}" if x >= 100 else f"{x:.4g}")

    def _repr_html_(self) -> str:
        return self.brief.to_html(index=False, float_format="{:.4g}".format)


def bench(
    data: Population | Sequence[Population] | Mapping[str, Population],
    models: str | Model | Sequence[str | Model] = DEFAULT,
    samplers: str | Sampler | Sequence[str | Sampler] = ("split-hmc", "nuts"),
    seed: int = 0,
    *,
    repeats: int = 3,
    settings: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int | None = None,
    progress: bool | Progress = True,
) -> Efficiency:
    """Fit each model to each population with each sampler that can, `repeats` times, one fit after another.

    Args:
        data: A population, a list of them, or a mapping from names to them.
        models: One or more, each a name or a `Model`.
        samplers: One or more, each a name or from `jaxmort.blackjax_sampler`.
        seed: The seed from which each fit takes its own.
        repeats: The number of times that each fit is made.
        settings: Changes to every model, as in `jaxmort.preset`.
        chains: The number of chains in each fit.
        draws: The draws of each chain. By default, chains run until they converge or reach the sampler's limit.
        progress: Whether to show progress, or a function `(stage, done, total)` that is told of it.

    Returns:
        Effective draws an hour of sampling: medians over the repeats in `table`, each fit in `runs`, and each parameter
        in `blocks`. A sampler that did not converge in every repeat, or whose means differ from the others', gets no
        rank.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> jm.bench(data, samplers="split-hmc", repeats=1, progress=False).table["sampler"].tolist()
        ['split-hmc']
    """
    if not isinstance(repeats, int) or repeats < 1:
        raise InputError(f"repeats cannot be {repeats!r}. Give a whole number of at least 1.")
    populations = by_label(data, "A benchmark")
    for population in populations.values():
        check_request(population, seed, chains, draws)
    cases = list(_cases(populations, _listed(models), _listed(samplers), settings))
    runs, blocks, means = [], [], dict[tuple[str, ...], list[Means]]()
    with showing(progress) as show, warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        # Repeats take turns, so that a slow spell of the machine does not fall on one sampler.
        for done, (repeat, (key, model, sampler)) in enumerate(itertools.product(range(repeats), cases)):
            show(f"{key[2]} on {key[1]}", done, repeats * len(cases))
            own_seed = int(np.random.SeedSequence([seed, done]).generate_state(1)[0])
            result = fit(populations[key[0]], model, sampler, own_seed, chains=chains, draws=draws, progress=False)
            summary, labels = result.summary(), dict(zip(KEYS, key, strict=True)) | {"repeat": repeat}
            runs.append(labels | rates_of(summary, result) | _costs(result))
            moving = summary.dropna(subset="ess_bulk").groupby("parameter", sort=False)
            blocks += [labels | {"parameter": name} | rates_of(rows, result) for name, rows in moving]
            means.setdefault(key, []).append(means_of(summary))
    by_block = pd.DataFrame(blocks).drop(columns="repeat").groupby([*KEYS, "parameter"], sort=False).median()
    return Efficiency(_tabulate(pd.DataFrame(runs), means), pd.DataFrame(runs), by_block.reset_index())


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _cases(
    populations: dict[str, Population], models: list, samplers: list, settings: Mapping[str, Any] | None
) -> Iterator[tuple[tuple[str, str, str], Model, Any]]:
    """Each pair that suits. A sampler or a model that is in no pair is an error."""
    names = [[getattr(each, "name", getattr(each, "__name__", each)) for each in given] for given in (models, samplers)]
    if not (models and samplers) or any(len(set(each)) < len(each) for each in names):
        raise InputError("A benchmark needs models and samplers, each under a name of its own.")
    refusals: dict[tuple[str, str], InputError] = {}
    used = set()
    for (name, population), given, sampler in itertools.product(populations.items(), models, samplers):
        model, label = preset(given, population, settings), getattr(sampler, "name", sampler)
        try:
            schemes.choose(sampler, model)
        except InputError as error:
            refusals |= {("model", model.name): error, ("sampler", label): error}
            continue
        used |= {("model", model.name), ("sampler", label)}
        yield (name, model.name, label), model, sampler
    for key in sorted(refusals.keys() - used, reverse=True):
        raise refusals[key]


def rates_of(summary: pd.DataFrame, result: Fit) -> dict[str, float]:
    """The effective draws an hour of sampling, in these rows of a fit's summary."""
    hours, rates = result.run["seconds"]["sample"] / 3600, {}
    for kind, (name, statistic) in itertools.product(("bulk", "tail"), STATISTICS.items()):
        rates[f"{name}_ess_{kind}_per_hour"] = statistic(summary[f"ess_{kind}"].dropna()) / hours
    return rates | {"max_rhat": summary["rhat"].max()}


def _costs(result: Fit) -> dict[str, Any]:
    run = result.run
    per_gradient = run["min_ess_bulk"] / run["gradients"] if run["gradients"] else np.nan
    seconds = {f"seconds_{phase}": run["seconds"][phase] for phase in (*PHASES, "total")}
    return {
        "min_ess_bulk_per_gradient": per_gradient,
        "iterations": run["iterations"],
        **seconds,
        "converged": result.converged,
    }


def _tabulate(runs: pd.DataFrame, means: dict[tuple[str, ...], list[Means]]) -> pd.DataFrame:
    grouped = runs.drop(columns="repeat").groupby(KEYS, sort=False)
    table = grouped.median()
    # Only the first run compiles, and one bad run is one too many.
    table[["max_rhat", "seconds_compile"]] = grouped[["max_rhat", "seconds_compile"]].max()
    rest = runs.assign(rest=runs["seconds_total"] - runs["seconds_compile"]).groupby(KEYS)["rest"].median()
    table["seconds_total"] = table["seconds_compile"] + rest
    table["converged"] = grouped["converged"].all()
    for column in (HEADLINE, "seconds_prepare", "seconds_warmup", "seconds_sample"):
        table[f"{column}_low"], table[f"{column}_high"] = grouped[column].min(), grouped[column].max()
    pooled = {key: _pooled(each) for key, each in means.items() if table.loc[key, "converged"]}
    verdicts = [_agreement(key, pooled) for key in table.index]
    table["largest_difference"] = [largest for largest, _ in verdicts]
    table["agrees"] = pd.array([agrees for _, agrees in verdicts], dtype="boolean")
    ranked = table["converged"] & table["agrees"].fillna(True)
    table.insert(
        0, "rank", table[HEADLINE].where(ranked).groupby(CASE).rank(ascending=False, method="min").astype("Int64")
    )
    return table.reset_index()


def _pooled(repeats: list[Means]) -> Means:
    mean, error = np.array(repeats).swapaxes(0, 1)
    return Means(mean.mean(axis=0), np.sqrt(np.sum(error**2, axis=0)) / len(repeats))


def _agreement(key: tuple[str, ...], pooled: dict[tuple[str, ...], Means]) -> tuple[float, bool | None]:
    """A sampler agrees if it does so with at least half of the other converged samplers of its posterior."""
    others = [means for other, means in pooled.items() if other != key and other[:2] == key[:2]]
    if key not in pooled or not others:
        return np.nan, None
    found = [difference(pooled[key], means) for means in others]
    return max(largest for largest, _ in found), 2 * sum(a <= b for a, b in found) >= len(found)
