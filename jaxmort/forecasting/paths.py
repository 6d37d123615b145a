"""The draws of one fit on their way into the future, a piece at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmort.data.keys import MEMBER
from jaxmort.data.population import Population
from jaxmort.engine.simulation import TILE_DRAWS, TILE_YEARS, Span, continue_indexes, indexes_of, surface, terms_in
from jaxmort.fitting.labels import dimension_of
from jaxmort.fitting.result import Fit
from jaxmort.forecasting import streams
from jaxmort.forecasting.jump_off import Observed, observed_start
from jaxmort.forecasting.sources import from_last_census, seen_by
from jaxmort.models.cohorts import Offsets
from jaxmort.models.density import known_factors, model_axes, model_offsets
from jaxmort.models.model import Model
from jaxmort.models.user_code import behaviour
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.prior import PLACE, Prior
from jaxmort.priors.space import Space
from jaxmort.runtime.compilation import Program

Draws = dict[str, np.ndarray]
Rates = Float[np.ndarray, "draw age year"]
Source = tuple[streams.Stream, int]
"""A group's stream, and a level of an index."""

FAR_AHEAD = 160
FEW_COLUMNS = 8
"""Indexes of so few columns are continued for that many years, which costs less than compiling again for a cohort."""
MOST_KEPT = 1_000_000
"""The future of one population's indexes is kept for the next request if it has no more values."""

_continue_indexes = Program(continue_indexes)


@Program
def _by_year(*arguments: Any) -> Float[Array, "draw year age"]:
    """A loop over a tile's few years would be too short for a CPU's vector instructions."""
    return surface(*arguments).mT


@dataclass(frozen=True, eq=False)
class Paths:
    """Parameter draws and the random stream that continues them. No rates are kept: they can be made again.

    Attributes:
        positions: The draws' places in the whole forecast.
        shocks: Whether the future is random given the parameters, or else at its mean.
        anchor: The observed rates, if the future is to start from them.
        restart: Draws that stand in for some `parameters` when the indexes are continued.
        common: In a joint fit, the stream and the level of the shocks of each index that other members have too.
        adjustments: Each gives what an assumption adds to the log rates of so many future periods.
        contrasts: For an index that sums to zero over a key, this member's weights on the shocks of all levels.
        memory: What the members of one forecast of a group need only once, such as the future of a shared index.
    """

    model: Model
    data: Population
    parameters: Draws
    positions: Int[np.ndarray, " draw"]
    stream: tuple[int, ...]
    shocks: bool
    anchor: Observed | None = None
    restart: Draws = field(default_factory=dict)
    common: dict[str, Source] = field(default_factory=dict)
    adjustments: tuple[Callable[[int], Float[np.ndarray, "age step"]], ...] = ()
    contrasts: dict[str, Float[np.ndarray, " level"]] = field(default_factory=dict)
    memory: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def spaces(self) -> dict[str, Space]:
        """The space of each index."""
        key = ("spaces", id(self.model))
        if key not in self.memory:
            on = model_axes(self.model, self.data)
            spaces = {prior.name: prior.space(on[axis]) for axis, prior in indexes_of(self.model)}
            # The model is kept too, so that its id is not given to another.
            self.memory[key] = (self.model, spaces)
        return self.memory[key][1]

    @cached_property
    def factors(self) -> list[dict[str, str]]:
        """The name of each term's factors, by axis. Asking the model for every tile would cost more than the tile."""
        return [{axis: factor.name for axis, factor in term.factors.items()} for term in self.model.terms]

    @cached_property
    def offsets(self) -> Offsets:
        return model_offsets(self.model, self.data)

    @cached_property
    def of_cells(self) -> list[str]:
        """The likelihood's parameters that have draws."""
        labels = map(self.model.likelihood.label, self.model.likelihood.hyperparameters())
        return [label for label in labels if label in self.parameters]

    @cached_property
    def dtype(self) -> np.dtype:
        """The coarsest precision of any effect's draws."""
        return min((self.parameters[prior.name].dtype for _, prior in self.model.effects), key=lambda d: d.itemsize)

    def bundles(self, steps: int) -> Iterator["Bundle"]:
        """The draws in bundles, with their indexes continued for `steps` periods."""
        known = known_factors(self.model, self.data, steps)
        futures = self._futures(steps) if steps else []
        for number, start in enumerate(range(0, len(self.positions), TILE_DRAWS)):
            draws = self._rows(self.parameters, number)
            for future in futures:
                for name, ahead in next(future).items():
                    past = draws[name]
                    draws[name] = np.concatenate([past, ahead[:, :steps]], axis=1, dtype=past.dtype)
            yield Bundle(self, number, self.positions[start : start + TILE_DRAWS], draws, known, steps)

    def _rows(self, draws: Draws, number: int) -> Draws:
        """Those of one bundle. The last draw is repeated to fill it."""
        start = TILE_DRAWS * number
        rows: Any = slice(start, start + TILE_DRAWS)
        if rows.stop > len(self.positions):
            rows = np.minimum(np.arange(start, rows.stop), len(self.positions) - 1)
        return {name: values[rows] for name, values in draws.items()}

    def _futures(self, steps: int) -> list[Iterator[Draws]]:
        """The futures of all indexes, in lots that each run through the bundles.

        A wide index that other members have too is a lot of its own, so that they can share its future. So is a
        contrast. The others are continued together.
        """
        columns = {name: self.parameters[name][0, 0].size for name in self.spaces}
        if sum(columns.values()) <= FEW_COLUMNS:
            steps = max(steps, FAR_AHEAD // self.data.period)
        keys = self.model.pooled
        futures = []
        together = []
        for name in self.spaces:
            is_shared = name in self.common and columns[name] > 1 and keys.get(name) != MEMBER
            if is_shared or name in self.contrasts:
                futures.append(self._future_of((name,), steps, self.common[name] if is_shared else None))
            else:
                together.append(name)
        if together:
            futures.append(self._future_of(tuple(together), steps, None))
        return futures

    @cached_property
    def _remembered(self) -> dict[Any, Any]:
        return {}

    def _future_of(self, names: tuple[str, ...], length: int, stream: Source | None) -> Iterator[Draws]:
        """Some indexes' futures, bundle by bundle. Small ones are kept, and those from a group's common `stream`."""
        size = length * len(self.positions) * sum(self.parameters[name][0, 0].size for name in names)
        if not stream and (size > MOST_KEPT or self.model.shared):
            return self._continued(names, length)
        memory = self.memory if stream else self._remembered
        key = (names, stream, length, self.shocks)
        if key not in memory:
            memory[key] = list(self._continued(names, length))
        return iter(memory[key])

    def _continued(self, names: tuple[str, ...], length: int) -> Iterator[Draws]:
        """Some indexes' futures, bundle by bundle."""
        draws, spaces = self._needed_for(names)
        first = names[0]
        if first in self.contrasts:
            _, level = self.common[first]
            draws[PLACE] = np.full(len(self.positions), level)
        numbers = range(math.ceil(len(self.positions) / TILE_DRAWS))

        def run(shocks: bool, level: int | None = None) -> Iterator[Draws]:
            pieces = ((self._rows(draws, n), self._seeds(names, n, level), length, shocks) for n in numbers)
            return _continue_indexes.each((self.model, spaces), pieces)

        def contrast(expected: Draws, *of_levels: Draws) -> Draws:
            """The weights sum to zero, so only the shocks of these paths are added to the expected one."""
            total = expected[first]
            for weight, path in zip(self.contrasts[first], of_levels, strict=True):
                total = total + float(weight) * path[first]
            return {first: total}

        if self.shocks and first in self.contrasts:
            return map(contrast, run(False), *(run(True, level) for level in range(len(self.contrasts[first]))))
        return run(self.shocks)

    def _needed_for(self, names: tuple[str, ...]) -> tuple[Draws, dict[str, Space]]:
        """No more of the draws and the spaces than these indexes need, so that one program serves data of any size."""
        draws = self.parameters | self.restart
        spaces = {name: self.spaces[name] for name in names}
        read = {name for _, prior in self.model.effects if prior.name in names for name in prior.reads}
        for _, prior in self.model.effects:
            if prior.name in names and vars(type(prior)).get("markov"):
                space = spaces[prior.name]
                draws[prior.name] = draws[prior.name][:, -2:]
                spaces[prior.name] = Space(space.offset[-2:], np.eye(0), space.points[-2:], space.step)
            elif prior.name not in (*names, *read) and not self.model.generative:
                del draws[prior.name]
        return draws, spaces

    def _seeds(self, names: tuple[str, ...], number: int, level: int | None) -> Draws:
        """Those of each index's own level, or of another."""
        material = {}
        for name in names:
            stream, own = self.common.get(name, (self.stream, 0))
            material[name] = streams.index_seeds(stream, name, own if level is None else level, number)
        return material


@dataclass(frozen=True, eq=False)
class Bundle:
    """`TILE_DRAWS` draws whose indexes run `steps` past the data. Those beyond `positions` only fill the bundle."""

    paths: Paths
    number: int
    positions: Int[np.ndarray, " draw"]
    draws: Draws
    known: tuple[dict[str, Any], ...]
    steps: int

    def rates(self, start: int, stop: int, *, overdispersed: bool, out: Rates | None = None) -> Rates:
        """The rates in a range of columns, counted from the first year of the data.

        The range lies either within the data, or reaches past them and then follows the jump-off.
        """
        data = self.paths.data
        count = len(self.positions)
        out = np.empty((count, len(data.ages), stop - start), self.paths.dtype) if out is None else out
        shift = self.shift() if stop > len(data.years) else None
        for first in range(0, stop - start, TILE_YEARS):
            dtype = self.paths.dtype if overdispersed else out.dtype
            tile = self._tile(self.span(start + first, TILE_YEARS, dtype, shift, overdispersed=overdispersed))
            out[:count, :, first : first + TILE_YEARS] = tile[:count, :, : stop - start - first]
        if self.paths.adjustments and stop > len(data.years):
            out[:count] *= self.assumed()[:, start:stop]
        return out

    def assumed(self) -> Float[np.ndarray, "age year"]:
        """The factor that the assumptions put on each rate, from the first year of the data."""
        data = self.paths.data
        added = sum((rule(self.steps) for rule in self.paths.adjustments), np.zeros((len(data.ages), self.steps)))
        return np.exp(np.pad(added, ((0, 0), (len(data.years), 0))))

    def fitted(self) -> Rates:
        """The rates in the years of the data, without overdispersion."""
        return self.rates(0, len(self.paths.data.years), overdispersed=False)

    def future(self) -> Rates:
        """The rates in the years after the data."""
        known = len(self.paths.data.years)
        return self.rates(known, known + self.steps, overdispersed=True)

    def continues(self, shorter: "Bundle") -> bool:
        """Whether the indexes begin with those of a shorter run. They do if a prior draws its shocks year by year."""
        return all(np.allclose(self.draws[name][:, : v.shape[1]], v) for name, v in shorter.indexes.items())

    @property
    def indexes(self) -> Draws:
        """The period and cohort indexes."""
        return {name: self.draws[name] for name in self.paths.spaces}

    def shift(self) -> Float[np.ndarray, "draw age"] | None:
        """What moves each draw's predictor onto the observed one."""
        anchor = self.paths.anchor
        if anchor is None:
            return None
        rates = np.stack([self._tile(self.span(at, TILE_YEARS, self.paths.dtype))[..., 0] for at in anchor.columns], -1)
        with np.errstate(invalid="ignore"):
            fitted = self.paths.model.likelihood.link(anchor.mean(rates))
        return np.where(np.isfinite(anchor.predictor), anchor.predictor - fitted, 0.0)

    def span(
        self, start: int, count: int, dtype: Any, shift: np.ndarray | None = None, *, overdispersed: bool = False
    ) -> Span:
        """`count` columns from `start`, with the `shift` as a last term. Any outside the bundle are filler."""
        paths = self.paths
        terms = terms_in(
            paths.factors, self.known, self.draws, start, count, len(paths.data.ages), paths.offsets, dtype
        )
        material = None
        if shift is not None:
            terms.append({"age": shift.astype(dtype)})
        if overdispersed and paths.shocks:
            columns = range(start, start + count, TILE_YEARS)
            material = np.stack([streams.cell_seeds(paths.stream, column, self.number) for column in columns], axis=1)
        return Span(terms, {name: self.draws[name].astype(dtype, copy=False) for name in paths.of_cells}, material)

    def _tile(self, span: Span) -> Rates:
        shape = (len(self.paths.data.ages), TILE_YEARS)
        material = None if span.seeds is None else span.seeds[:, 0]
        return np.asarray(_by_year(self.paths.model.likelihood, *span[:2], material, shape, self.paths.offsets)).mT


def mix(
    fit: Any,
    count: int,
    seed: int,
    uncertainty: str,
    jump_off: str,
    source: str | None = None,
    memory: dict | None = None,
) -> tuple[Paths, ...]:
    """The paths of each member of a fit or an average, `count` in all.

    Members get draws in proportion to their weights, interleaved so that any run of draws is a fair mixture.
    """
    weights = np.array([weight for weight, _ in fit.members], dtype=float)
    counts = np.diff(np.round(np.cumsum(weights) / weights.sum() * count), prepend=0).astype(int)
    spread = np.concatenate([(np.arange(n) + 0.5) / n for n in counts])
    places = np.argsort(np.argsort(spread, kind="stable"))
    shares = np.split(places, counts.cumsum()[:-1])
    paths = []
    for number, ((_, member), positions) in enumerate(zip(fit.members, shares, strict=True)):
        if not len(positions):
            continue
        draws = _central(member) if uncertainty == "shocks" else member.draws(len(positions))
        draws = {name: _recycled(values, len(positions)) for name, values in draws.items()}
        anchor = observed_start(jump_off, member.model.likelihood, member.data)
        model = seen_by(member.model, source)
        restart = from_last_census(member, draws) if jump_off == "census" else {}
        behaviour(member.model, member.data)
        own = Paths(
            model,
            member.data,
            draws,
            positions,
            stream=streams.own_stream(seed, member.data, model, number),
            shocks=uncertainty != "parameters",
            anchor=anchor,
            restart=restart,
            common=_common(member, seed, number),
            contrasts=_contrasts(member),
            memory={} if memory is None else memory,
        )
        paths.append(own)
    return tuple(paths)


def _recycled(values: np.ndarray, count: int) -> np.ndarray:
    return values if len(values) == count else values[np.arange(count) % len(values)]


def _common(part: Fit, seed: int, number: int) -> dict[str, Source]:
    """Where the effects that a part of a joint fit shares, or that have a key, take their shocks."""
    joint = part.run.get("joint")
    if joint is None:
        return {}
    # Parts that were stored without their group's hash know each other by the acceptance rate of their common run.
    stream = streams.joint_stream(seed, joint.get("group_hash") or str(part.run["acceptance_rate"]), part.model, number)
    levels = {name: joint["levels"][dimension_of(key)][0] for name, key in part.model.pooled.items()}
    return {name: (stream, level) for name, level in (dict.fromkeys(joint["shared"], 0) | levels).items()}


def _contrasts(part: Fit) -> dict[str, Float[np.ndarray, " level"]]:
    """An index that sums to zero over a key is its own level's, less the mean of all levels'."""
    weights = {}
    for term in part.model.terms:
        index = term.period or term.cohort
        if term.contrast and term.by and isinstance(index, Prior):
            place, count = part.run["joint"]["levels"][dimension_of(term.by)]
            weights[index.name] = (np.arange(count) == place) - 1 / count
    return weights


def _central(fit: Fit) -> Draws:
    """One draw in the middle of the posterior: the means of the effects, and the medians of the hyperparameters.

    Means keep the linear constraints. Medians are taken on the free scale, so that a correlation matrix stays one.
    """
    draws = fit.draws()
    centre = {name: values.mean(axis=0) for name, values in draws.items()}
    with jax.enable_x64(True):
        for owner in fit.model.parts:
            for name, prior in owner.hyperparameters().items():
                if isinstance(prior, Hyperprior):
                    values = draws[owner.label(name)]
                    if prior.free_shape == prior.shape:
                        centre[owner.label(name)] = np.median(values, axis=0)
                    else:
                        middle = prior.constrain(jnp.median(jax.vmap(prior.unconstrain)(jnp.asarray(values)), axis=0))
                        centre[owner.label(name)] = np.asarray(middle, values.dtype)
    return {name: np.asarray(value)[None] for name, value in centre.items()}
