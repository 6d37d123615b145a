"""What a batch refuses at once, before any fit: an option that is wrong, or that no population can take."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

from jaxmort.batch.tasks import Identity, Request, Series, Task, model_name
from jaxmort.comparison.candidates import require_same_cells
from jaxmort.data.groups import first_that_suits
from jaxmort.data.population import Population
from jaxmort.errors import InputError, unknown
from jaxmort.fitting import setup
from jaxmort.forecasting import forecast
from jaxmort.models.model import Model
from jaxmort.models.presets import example, find, preset
from jaxmort.models.propriety import require_proper
from jaxmort.samplers import schemes

STRATEGIES = ("auto", "separate", "vectorised")


def named_models(model: Any) -> list[str | Model]:
    """The models that the user named, if any."""
    if model is None:
        return []
    models = [model] if isinstance(model, str | Model) or callable(model) else list(model)
    if not models or not all(isinstance(each, Model) or callable(each) or find(each) for each in models):
        raise InputError("A batch needs a model. Give a name such as 'lee-carter' or a jaxmort.Model, or leave it out.")
    return models


def check_keywords(given: Iterable[str], takers: Sequence[Callable[..., Any]], *further: str) -> None:
    """Refuse a keyword that is no parameter of these functions."""
    known = [name for function in takers for name in inspect.signature(function).parameters] + list(further)
    for keyword in set(given) - set(known):
        raise unknown("keyword", keyword, known)


def check_resources(strategy: str, memory: float | None, processes: int | None) -> None:
    """Refuse a way of running that does not exist."""
    if strategy not in STRATEGIES:
        raise unknown("strategy", strategy, STRATEGIES)
    if (memory is not None and not memory > 0) or (processes is not None and processes < 1):
        raise InputError("The memory and the number of processes must be positive. Leave them unset for the defaults.")


def is_joint(series: list[Series], model: str | Model, request: Request) -> bool:
    """Whether a model fits all series together. An option that it can take for no population is refused here."""

    def check(data: Population) -> bool:
        built = example(model, data, request.settings)
        _check_request(request, built, data)
        return bool(built.shared)

    readable = _readable(series)
    return bool(readable) and first_that_suits(check, readable)


def check_comparable(series: list[Series], models: Sequence[str | Model], request: Request) -> None:
    """Refuse models whose evidence `jaxmort.compare` would compare for no population."""
    readable = _readable(series)

    def check(data: Population) -> None:
        built = {model_name(model): example(model, data, request.settings) for model in models}
        joint = [name for name, model in built.items() if model.shared]
        single = [name for name, model in built.items() if not model.shared]
        if joint and single and len(readable) > 1:
            raise InputError(
                f"{joint[0]} fits all series together and {single[0]} fits each alone, so their evidence is of "
                "different data. Give models of one kind, or leave out --evidence."
            )
        require_same_cells(built, data)

    if readable and len(models) > 1:
        first_that_suits(check, readable)


def check_chosen(series: list[Series], tasks: list[Task], failures: Mapping[Identity, str]) -> None:
    """With no model named, refuse an option that none of the chosen fits can take."""

    def check(task: Task) -> None:
        members = {identity.sex: data for identity, data in task.members.items()}
        first = next(iter(members.values()))
        built = preset(task.model, members if task.joint else first, task.request.settings)
        _check_request(task.request, built, first)

    readable = {each[:2] for each in series if not isinstance(each.data, str)}
    if tasks:
        first_that_suits(check, tasks)
    elif readable:
        raise InputError(next(reason for identity, reason in failures.items() if identity[:2] in readable))


def check_forecast(request: Request, data: Population) -> None:
    """Refuse a forecast or a further table that these data cannot give."""
    options = {key: value for key, value in request.forecast.items() if key not in ("quantiles", "source")}
    *_, paths = forecast.check_request(data, request.horizon, **options)
    request.exports.check({"": data}, paths)


def _check_request(request: Request, model: Model, data: Population) -> None:
    setup.check_request(data, cast(int, request.seed), request.chains, request.draws)
    check_forecast(request, data)
    schemes.choose(request.sampler, model)
    if request.evidence:
        require_proper(model, ", and leave out --evidence")


def _readable(series: list[Series]) -> list[Population]:
    return [each.data for each in series if not isinstance(each.data, str)]
