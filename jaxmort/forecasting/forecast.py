"""Simulating the future from a fit."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from inspect import signature
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning, collecting, unknown
from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.result import Mixture
from jaxmort.forecasting.arguments import choice, horizon_of, whole_number
from jaxmort.forecasting.assumptions import ByAge, Stated, is_by_member, state
from jaxmort.forecasting.covariate_paths import FutureCovariates, conditioned
from jaxmort.forecasting.fitted import DRAWS, check_draws, check_fit, check_size, future_rates
from jaxmort.forecasting.joint import HELD, JointForecast, OnDemand
from jaxmort.forecasting.jump_off import JumpOff, check_jump_off
from jaxmort.forecasting.paths import mix
from jaxmort.forecasting.result import Forecast
from jaxmort.forecasting.targets import check_targets, meeting_targets, members_targets, targets_of

UNCERTAINTIES = ("both", "parameters", "shocks")


class _Options(TypedDict, total=False):
    to: int | None
    draws: int
    uncertainty: str
    jump_off: JumpOff
    source: str | None
    long_term_rate: ByAge | None
    convergence: ByAge | None
    excess_half_life: ByAge | None
    excess: ByAge | None
    scale: ByAge | None
    future_covariates: FutureCovariates | None
    target_e0: Mapping[Any, Any] | None


@overload
def forecast(fit: JointFit, horizon: int | None = ..., seed: int = ..., **_: Unpack[_Options]) -> JointForecast: ...  # type: ignore[overload-overlap]
@overload
def forecast(fit: Mixture, horizon: int | None = ..., seed: int = ..., **_: Unpack[_Options]) -> Forecast: ...
def forecast(
    fit: Mixture | JointFit,
    horizon: int | None = None,
    seed: int = 0,
    *,
    to: int | None = None,
    draws: int = DRAWS,
    uncertainty: str = "both",
    jump_off: JumpOff = "fitted",
    source: str | None = None,
    long_term_rate: ByAge | None = None,
    convergence: ByAge | None = None,
    excess_half_life: ByAge | None = None,
    excess: ByAge | None = None,
    scale: ByAge | None = None,
    future_covariates: FutureCovariates | None = None,
    target_e0: Mapping[Any, Any] | None = None,
) -> Forecast | JointForecast:
    """Simulate paths of death rates for the years after the data.

    Args:
        fit: A fit, an average of fits or a joint fit. One that has not converged gives a `ConvergenceWarning`.
        horizon: Years after the data, rounded up to whole periods. By default 30.
        seed: One seed gives one forecast of a fit. Fits of other data or models get other shocks.
        to: The last year to forecast, in place of a horizon. With periods, the last is the one that holds this year.
        draws: The number of paths. The posterior is thinned evenly, or its draws are used again with new shocks.
        uncertainty: "both", "parameters" (each posterior draw follows its expected path) or "shocks" (all paths share
            the middle of the posterior).
        jump_off: "fitted" starts from the fitted rates, "observed" from the crude rates of the last year with data,
            years such as 2019 or "2017-2019" from the mean of theirs, and "census" from the index of the last census.
        source: Where the noise differs by source, the one whose noise the future has. By default the model's choice.
        long_term_rate: The yearly improvement, such as 0.015, to which the mean of the paths moves. A number holds to
            age 85 and tapers to 0 at 110. This and the next four may also be given by age, as in `{60: 0.02, 100: 0}`.
        convergence: The years until that rate is reached. By default 20.
        excess_half_life: The years in which the excess of a crisis in the last year, such as a pandemic, halves.
        excess: That excess, such as 0.1 for rates 10% above their path. By default the fit's own.
        scale: A factor on every future rate, as in `Forecast.scaled`.
        future_covariates: Values that the paths of the covariates must take: a file or a DataFrame with a year column,
            or a mapping such as `{"unemployment_rate": {2030: 9.5}}`. What is not given is forecast given the rest.
        target_e0: The median life expectancy at birth in some years, as in `{2070: 88}`. That of a joint fit is its
            total's, unless it is given by sex or by label, as in `{"female": {2070: 90}, "male": {2070: 86}}`.

    Returns:
        A `Forecast`, or for a joint fit of several populations a `JointForecast`.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)))
        >>> jm.forecast(fit, horizon=10).rates.shape
        (2000, 30, 10)
    """
    assumed = {
        "long_term_rate": long_term_rate,
        "convergence": convergence,
        "scale": scale,
        "excess_half_life": excess_half_life,
        "excess": excess,
        "future_covariates": future_covariates,
    }
    data = next(iter(fit.data.values())) if isinstance(fit, JointFit) else check_fit(fit).data
    steps, seed, draws = check_request(data, horizon, seed, draws, uncertainty, jump_off, to, target_e0=target_e0)
    simulation = _Simulation(
        steps=steps,
        seed=seed,
        draws=draws,
        uncertainty=uncertainty,
        jump_off=jump_off,
        source=source,
        to=None if to is None else int(to),
        assumed=assumed,
        targets=state(None, target_e0=target_e0).get("target_e0"),
    )
    future: Forecast | JointForecast
    if isinstance(fit, JointFit):
        future = simulation.of_group(fit)
        converged = fit.converged
    else:
        future = simulation.of_population(fit)
        converged = all(member.converged for weight, member in fit.members if weight > 0)
    if not converged:
        message = "The fit has not converged, so this forecast cannot be trusted. Fit again with more draws."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return future


DEFAULTS = {name: signature(forecast).parameters[name].default for name in ("seed", "uncertainty", "jump_off", "draws")}
"""The options that every forecast's record holds, as they are unless given."""


@dataclass(frozen=True)
class _Simulation:
    """The options of one call of `forecast`. All the populations of a group share its `memory`."""

    steps: int
    seed: int
    draws: int
    uncertainty: str
    jump_off: JumpOff
    source: str | None
    to: int | None
    assumed: dict[str, Any]
    targets: Stated | None
    memory: dict[Any, Any] = field(default_factory=dict)

    def of_population(self, fit: Mixture) -> Forecast:
        """A target is met under the other assumptions, and a stress comes on top of it."""
        data = fit.data
        jump_off = check_jump_off(self.jump_off, data)
        stated = state(data, **self.assumed)
        stress = {"scale": stated.pop("scale")} if self.targets and "scale" in stated else {}
        years = data.years[-1] + data.period * np.arange(1, self.steps + 1)
        with collecting() as raised:
            paths = mix(fit, self.draws, self.seed, self.uncertainty, jump_off, self.source, self.memory)
            if "future_covariates" in stated:
                paths = tuple(conditioned(each, stated["future_covariates"]) for each in paths)
            future = Forecast(
                rates=future_rates(paths, years),
                data=data,
                seed=self.seed,
                uncertainty=self.uncertainty,
                jump_off=jump_off,
                source=self.source,
                to=self.to,
                _paths=paths,
                _fit=fit,
                _raised=raised,
            )
            future = future._assuming(stated)
            if not self.targets:
                return future
            label = getattr(fit, "run", {}).get("joint", {}).get("population")
            targets = targets_of(self.targets, data, label)
            if targets:
                future = meeting_targets(future, targets)
            return future._assuming({"target_e0": self.targets} | stress)

    def of_group(self, fit: JointFit) -> JointForecast:
        """The parts of a large group are not kept, but simulated whenever they are asked for."""
        parts = replace(self, targets=self._members_targets(fit))._on_demand(fit)
        n_ages = len(next(iter(fit.data.values())).ages)
        is_large = len(parts) > 2 and len(parts) * self.draws * n_ages * self.steps > HELD
        return JointForecast(parts if is_large else dict(parts))

    def _on_demand(self, fit: JointFit) -> OnDemand:
        return OnDemand(fit.data, lambda label: self.of_population(fit.parts[label]))

    def _members_targets(self, fit: JointFit) -> Stated | None:
        """The targets by sex or label: as they were given, or else those with which the group meets its own."""
        if not self.targets:
            return None
        if not is_by_member(self.targets):
            unstressed = replace(self, assumed=self.assumed | {"scale": None}, targets=None)
            return members_targets(unstressed._on_demand(fit), fit.data, self.targets)
        known = {*fit.data, *(data.sex for data in fit.data.values())}
        for name in self.targets:
            if name not in known:
                raise unknown("sex or member", name, fit.data)
        return self.targets


def check_request(
    data: Population,
    horizon: int | None = None,
    seed: int = 0,
    draws: int = DRAWS,
    uncertainty: str = "both",
    jump_off: JumpOff = "fitted",
    to: int | None = None,
    **assumed: Any,
) -> tuple[int, int, int]:
    """Refuse what `forecast` would, before a fit is made. Returns the periods, the seed and the draws as integers."""
    horizon = horizon_of(data, horizon, to)
    seed = whole_number(seed, "The seed", 0)
    draws = check_draws(draws)
    choice(uncertainty, "uncertainty", UNCERTAINTIES)
    check_jump_off(jump_off, data)
    stated = state(data, **assumed)
    if "target_e0" in stated:
        check_targets(stated["target_e0"], data)
    steps = math.ceil(horizon / data.period)
    check_size(draws, data, steps)
    return steps, seed, draws
