"""What a batch has to do: its series, and a task for each model of each."""

import contextlib
import hashlib
import json
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxmort import __version__
from jaxmort.data.catalogue import catalogue, entries_named
from jaxmort.data.groups import as_group, by_name_and_sex, label
from jaxmort.data.keys import SEPARATOR
from jaxmort.data.many import read_each
from jaxmort.data.population import Population
from jaxmort.data.reading import sex_named
from jaxmort.errors import DataWarning, InputError
from jaxmort.fitting.setup import Order
from jaxmort.forecasting.arguments import HORIZON, horizon_of
from jaxmort.forecasting.summaries import QUANTILES, as_levels
from jaxmort.models import presets, user_files
from jaxmort.models.defaults import BOTH, FOR_GROUPS, FOR_ONE, choose, default_model, fitted_together
from jaxmort.models.model import Model
from jaxmort.models.specification import describe
from jaxmort.models.user_code import behaviour, foreign
from jaxmort.priors.sites.functions import name_of
from jaxmort.report.exports import Exports
from jaxmort.report.tables import as_json


class Identity(NamedTuple):
    """One row of a batch. `sex` is empty if the data state none."""

    population: str
    sex: str
    model: str

    @property
    def folder(self) -> str:
        """A name that no text can turn into a path. Where it had to change, a hash keeps it apart from others."""
        parts = [
            re.sub(r"[^A-Za-z0-9_]+", "_", self.population)[:60],
            self.sex,
            re.sub(r"[^\w-]+", "_", self.model)[:40],
        ]
        if tuple(parts) != self:
            parts.append(digest(self)[:8])
        return "-".join(filter(None, parts))


class Series(NamedTuple):
    """One sex of one population, or why it cannot be read."""

    population: str
    sex: str
    data: Population | str


@dataclass(frozen=True)
class Request:
    """The options that all fits of a batch share."""

    sampler: str
    seed: int | None
    """None keeps the seeds of stored fits."""
    settings: Mapping[str, Any]
    chains: int
    draws: int | None
    horizon: int | None
    device: str
    precision: str
    forecast: Mapping[str, Any]
    """Further keywords of `jaxmort.forecast`, and the `quantiles` to write."""
    exports: Exports = field(default_factory=Exports)
    version: str = __version__
    evidence: bool = False
    """Whether each fit is to have its evidence. That is added to a fit without changing it, so no key holds it."""

    def as_key(self) -> dict[str, Any]:
        """Fields that are unused are left out, so that the keys in folders from before them still match."""
        key = asdict(replace(self, settings={}, horizon=self.horizon or HORIZON))
        key["settings"] = describe(dict(sorted(self.settings.items())))
        del key["evidence"]
        unused = {"forecast": {}, "exports": asdict(Exports())}
        return {name: value for name, value in key.items() if name not in unused or value != unused[name]}


@dataclass(frozen=True, eq=False)
class Task:
    """One fit. It has several members if its model is a joint one."""

    members: Mapping[Identity, Population]
    model: str | Model
    request: Request
    joint: bool = False
    choice: str = ""
    """What was chosen for the user, if no model was named."""
    sources: tuple[user_files.Source, ...] = field(default_factory=user_files.sources)

    @property
    def joint_file(self) -> str:
        """The file of a joint fit. A named model has one in a batch, and the default one for each population."""
        population, _, model = min(self.members)
        return joint_file_of(population if self.choice else "", model)

    @property
    def series(self) -> tuple[str, str]:
        """The population and the sex of its data as a whole, as in ("all", "female+male") for a joint fit."""
        populations = {identity.population for identity in self.members}
        sexes = sorted({identity.sex for identity in self.members})
        return populations.pop() if len(populations) == 1 else "all", "+".join(filter(None, sexes))

    @property
    def fit_file(self) -> Path:
        """Where in a batch's folder its fit is."""
        return Path(self.joint_file) if self.joint else Path(min(self.members).folder, "fit.nc")

    @property
    def seed(self) -> int:
        """From the batch's seed and the task's own identity, so that neighbours and their order do not matter."""
        return int(digest([self.request.seed, sorted(self.members)])[:12], 16)

    @property
    def order(self) -> Order:
        """Its fit."""
        request = self.request
        members = {label(*identity[:2]): data for identity, data in sorted(self.members.items())}
        group = as_group(members if self.joint else next(iter(members.values())))
        return Order(
            group, self.model, request.sampler, self.seed, request.settings, request.chains, request.draws, padded=True
        )

    @property
    def end(self) -> dict[str, Any]:
        """The keywords of `jaxmort.forecast` that say where it ends."""
        return {"horizon": self.request.horizon, "to": self.request.forecast.get("to")}

    @property
    def horizon(self) -> int:
        """The years that it forecasts, which depend on its data if the batch has a last year."""
        return horizon_of(next(iter(self.members.values())), self.end.get("horizon"), self.end.get("to"))

    @property
    def forecast_options(self) -> dict[str, Any]:
        """The other keywords of `jaxmort.forecast`."""
        return {name: value for name, value in self.request.forecast.items() if name not in ("quantiles", "to")}

    @property
    def levels(self) -> tuple[float, ...]:
        """The quantiles of its tables."""
        return (*QUANTILES, *as_levels(self.request.forecast.get("quantiles", ())))

    @property
    def key(self) -> str:
        """Changes whenever the results would."""
        return self._key_of(self.request)

    @cached_property
    def fit_key(self) -> str:
        """Changes whenever the fit would, and not with what is asked of its forecast."""
        return self._key_of(replace(self.request, horizon=None, forecast={}, exports=Exports()))

    def _key_of(self, request: Request) -> str:
        data = sorted((identity, population.fingerprint()) for identity, population in self.members.items())
        return digest([data, describe(self.model), request.as_key(), self._user_code])

    @cached_property
    def _user_code(self) -> list[str]:
        given = (self.model, *self.request.settings.values())
        is_indirect = self.sources or any(map(callable, given))
        if not (foreign(given) or is_indirect):
            return []
        with contextlib.suppress(InputError):  # The fit reports it.
            data = next(iter(self.members.values()))
            built = presets.preset(self.model, data, self.request.settings)
            traced = behaviour(built, data) or ""
            return [traced, digest(describe(built))] if is_indirect else [traced]
        return []


def joint_file_of(population: str, model: str) -> str:
    """The name of the joint fit of one population's sexes or, with no population, of all the series."""
    return f"{Identity(population, '', model).folder}.nc"


def model_name(model: str | Model) -> str:
    """In the batch's tables."""
    return model if isinstance(model, str) else getattr(model, "name", None) or name_of(model)


def gather(source: Any, sexes: Sequence[str], selection: Mapping[str, Any]) -> list[Series]:
    """The series of a folder, zip or table, or of a list or a mapping of populations."""
    sexes = list(dict.fromkeys(map(sex_named, sexes)))
    if isinstance(source, Population | Mapping | list | tuple):
        found = list(_given(source, sexes, selection))
    elif selection.get("by"):
        found = list(_members(source, sexes, dict(selection)))
    else:
        found = list(_read(source, sexes, {name: value for name, value in selection.items() if name != "by"}))
    if not found:
        raise InputError("The batch has no population to fit. Check the source and the sexes.")
    return found


def plan(
    series: list[Series], models: Sequence[tuple[str | Model, bool]], request: Request
) -> tuple[list[Task], dict[Identity, str]]:
    """The tasks, and the reason for each row that has none. Each model comes with whether it is a joint one."""
    tasks: list[Task] = []
    failures: dict[Identity, str] = {}
    rows = []
    for model, joint in models:
        name = model_name(model)
        members = {}
        for population, sex, data in series:
            identity = Identity(population, sex, name)
            rows.append(identity)
            if isinstance(data, str):
                failures[identity] = data
            else:
                members[identity] = data
        groups = [members] if joint else [{identity: data} for identity, data in members.items()]
        tasks += [Task(group, model, request, joint) for group in groups if group]
    _check_folders(rows)
    return tasks, failures


def plan_by_default(series: list[Series], request: Request) -> tuple[list[Task], dict[Identity, str]]:
    """As `plan`, with no model named: each population gets the fit that it would get alone."""
    _check_folders([Identity(population, sex, "") for population, sex, _ in series])
    held = {(population, sex): data for population, sex, data in series}
    tasks = []
    failures = {}
    for keys in fitted_together(held):
        readable = {}
        for key in keys:
            data = held[key]
            if isinstance(data, str):
                failures[Identity(*key, FOR_GROUPS if len(keys) > 1 else FOR_ONE)] = data
            else:
                readable[key] = data
        try:
            if readable:
                tasks.append(_chosen(readable, request))
        except InputError as error:
            failures |= {Identity(*key, default_model(readable.values())): str(error) for key in readable}
    return tasks, failures


def _chosen(group: Mapping[tuple[str, str], Population], request: Request) -> Task:
    """The task of one series, or of a population's two sexes."""
    joint = len(group) > 1
    by_sex = {sex: replace(data, by={"sex": sex}) if joint else data for (_, sex), data in group.items()}
    choice = choose(by_sex, request.settings)
    members = {Identity(population, sex, choice.model): choice.group[sex] for population, sex in group}
    return Task(members, choice.model, request, joint, choice.sentence)


def _check_folders(rows: Iterable[Identity]) -> None:
    folders = set()
    for identity in rows:
        if identity.folder.lower() in folders:
            raise InputError(
                f"Two fits would both be called {identity.folder}. Give each population, and each Model, a name "
                "of its own."
            )
        folders.add(identity.folder.lower())


def _read(source: Any, sexes: Sequence[str], selection: dict[str, Any]) -> Iterator[Series]:
    wanted = selection.pop("population", None) or ()
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    for entry in entries_named(catalogue(source, **selection), wanted):
        # Data that state no sex can be given one, but not two.
        if sexes and (entry.sexes or len(sexes) == 1):
            to_read = list(sexes)
        else:
            to_read = [sex for sex in entry.sexes if sex != "total"] or list(entry.sexes) or [""]
        for sex in to_read:
            yield _read_series(entry.name, sex, partial(entry.read, sex=sex or None))


def _members(source: Any, sexes: Sequence[str], selection: dict[str, Any]) -> Iterator[Series]:
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # Each is among the notes.
        found = read_each(source, selection.pop("by"), sexes, selection)
    for levels, data in found.values():
        if isinstance(data, str):
            name = SEPARATOR.join(level for key, level in levels.items() if key != "sex")
            yield Series(name, levels.get("sex", ""), data)
        else:
            yield Series(data.name, data.sex or "", data)


def _read_series(population: str, sex: str, read: Callable[[], Population]) -> Series:
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # Each is among the notes.
            return Series(population, sex, read())
    except InputError as error:
        return Series(population, sex, str(error))


def _given(source: Any, sexes: Sequence[str], selection: Mapping[str, Any]) -> Iterator[Series]:
    for keyword in {name for name, value in selection.items() if value is not None} - {"ages", "years", "last"}:
        raise InputError(f"{keyword} applies to files. For populations that are read already, give it to jaxmort.read.")
    given = by_name_and_sex(source, "A batch", lambda data: f"population_{data.fingerprint()[:8]}")
    if not isinstance(source, Mapping) and sorted(sex for (_, sex), data in given.items() if not data.name) == BOTH:
        given = by_name_and_sex(source, "A batch")  # They are one population's two sexes.
    for (name, _), data in given.items():
        if not sexes or data.sex in (*sexes, None):
            try:
                chosen = data.select(**{name: selection.get(name) for name in ("ages", "years", "last")})
                yield Series(name, data.sex or "", replace(chosen, name=name))
            except InputError as error:
                yield Series(name, data.sex or "", str(error))


def digest(value: Any) -> str:
    """A hash of anything that JSON holds. NumPy's numbers and arrays count as Python's."""
    return hashlib.sha256(json.dumps(value, default=as_json).encode()).hexdigest()
