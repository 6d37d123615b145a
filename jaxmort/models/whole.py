"""A whole NumPyro model as a `Model`.

Its sites are the prior of one effect, the surface of log rates. Its observed site is recognised as one of the
package's likelihoods, which then stands in for it: so missing cells, checks, LOO and forecasts need nothing new.
"""

import contextlib
import dataclasses
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.density import axes
from jaxmort.models.known import AgeBasis
from jaxmort.models.likelihoods.counts import NegativeBinomial, Poisson, require_counts
from jaxmort.models.model import Model
from jaxmort.models.terms import Term
from jaxmort.priors.hyperpriors.hyperprior import Hyper
from jaxmort.priors.hyperpriors.improper import Derived
from jaxmort.priors.sites import running
from jaxmort.priors.sites.functions import name_of, remember
from jaxmort.priors.sites.running import Message, Site, Trace
from jaxmort.priors.sites.site_prior import Frame, SitePrior, SiteSpace
from jaxmort.priors.space import Axis, Space
from jaxmort.runtime.compilation import Program, on_host

SURFACE = "log_rates"
"""The deterministic site in which a model marks its log rates, and the name of the effect that they make."""
TAKEN = ("chain", "draw", "statistic", "age", "year")
"""The names of the results' dimensions, which no site can have."""


class LogRateSurface(SitePrior):
    """The log rates of a NumPyro model, with a row for each year. `soft` if it has factors, or other observed sites."""

    function: Callable[[Population], object]
    soft: bool = eqx.field(default=False, kw_only=True)

    column_dimensions: ClassVar[tuple[str, ...]] = ("age",)
    whole: ClassVar[bool] = True

    @property
    def proper(self) -> bool:
        return not self.soft

    def label(self, name: str) -> str:
        return name.replace("/", "_")

    def frame(self, axis: Axis) -> Frame:
        assert axis.data is not None
        return dataclasses.replace(super().frame(axis), fingerprint=axis.data.fingerprint(), data=axis.data)

    def space(self, axis: Axis) -> SiteSpace:
        frame = self.frame(axis)
        sites, shape = self.survey(frame)
        for site in sites:
            if site.name in TAKEN:
                raise InputError(f"A site cannot be called {site.name!r}. Give it another name.")
        others = tuple(site for site in sites if site.name != SURFACE)
        basis = np.zeros((np.prod(shape), 0))
        return SiteSpace(np.zeros(shape), basis, axis.centred, np.array(axis.step, float), basis.T, frame, others)

    def program(self, frame: Frame) -> Any:
        data = frame.data
        assert data is not None
        more = frame.size - len(data.years)
        if more:
            deaths, exposures = np.pad(
                [data.deaths, data.exposures], ((0, 0), (0, 0), (0, more)), constant_values=np.nan
            )
            years = data.years[0] + data.period * np.arange(frame.size)
            data = Population(deaths, exposures, data.ages, years, sex=data.sex, last_age_width=data.last_age_width)
        return self.function(data)

    def outputs(self, result: Any, trace: Trace, frame: Frame) -> dict[str, Array]:
        assert frame.data is not None
        shape = len(frame.data.ages), frame.size
        if SURFACE not in trace or jnp.shape(trace[SURFACE]["value"]) != shape:
            raise InputError(
                f"{name_of(self.function)} must mark its log rates, of shape (ages, years) = {shape}, as in "
                f'numpyro.deterministic("{SURFACE}", values).'
            )
        law = _unwrapped(_site_of_deaths(trace)["fn"])
        outputs = {self.name: jnp.asarray(trace[SURFACE]["value"], float).T}
        if hasattr(law, "concentration"):
            outputs["phi"] = jnp.ravel(jnp.asarray(law.concentration, float))[0]
        return outputs

    def penalty(self, trace: Trace) -> Float[Array, ""] | float:
        return sum(jnp.sum(site["fn"].log_prob(site["value"])) for site in _observed(trace) if not _is_count_site(site))

    def as_numpyro(self, space: SiteSpace) -> Hyper:
        """Without its site of deaths, for which the likelihood stands in."""
        from numpyro import handlers

        with (
            handlers.block(hide_fn=lambda site: site.get("is_observed") and _is_count_site(site)),
            handlers.trace() as trace,
        ):
            result = self.program(space.frame)
        return self.outputs(result, trace, space.frame)

    def simulate_named(self, keys: tuple[PRNGKeyArray, PRNGKeyArray], hyper: Hyper, space: Space) -> Hyper:
        if self.soft:
            raise InputError(f"{name_of(self.function)} has a factor, so its prior cannot be simulated. Take that out.")
        return super().simulate_named(keys, hyper, space)


def as_model(function: Callable[[Population], object], data: Population) -> Model:
    """What a function of the data builds, or else the function as a NumPyro model."""
    with running.handler_lock, contextlib.suppress(_SamplesError), _stopping_at_a_site():
        built = function(data)
        if not isinstance(built, Model):
            raise InputError(f"{name_of(function)} neither returns a jaxmort.Model nor calls numpyro.sample. Do one.")
        return built
    require_counts(data)
    remember(function)
    prior = LogRateSurface(SURFACE, function)
    space = prior.space(axes(data, cohorts=False)["year"])
    with on_host():
        found = jax.device_get(_trial(prior, space.frame, space.sites))
    _require_standard_deaths(found, data, name_of(function))
    likelihood = NegativeBinomial(phi=Derived()) if "concentration" in found else Poisson()
    term = Term(age=AgeBasis(name="age"), period=prior.replace(soft=bool(found["soft"])))
    return Model(likelihood, (term,), name=name_of(function).strip("<>"))


class _SamplesError(Exception):
    """The function is a NumPyro model."""


def _stopping_at_a_site() -> Any:
    def stop(site: Message) -> None:
        raise _SamplesError

    numpyro = sys.modules.get("numpyro")
    return numpyro.handlers.substitute(substitute_fn=stop) if numpyro else contextlib.nullcontext()


def _observed(trace: Trace) -> list[Message]:
    return [site for site in trace.values() if site.get("is_observed")]


def _unwrapped(law: Any) -> Any:
    from numpyro import distributions as dist

    wrappers = dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution
    return _unwrapped(law.base_dist) if isinstance(law, wrappers) else law


def _is_count_site(site: Message) -> bool:
    from numpyro import distributions as dist

    return type(_unwrapped(site["fn"])) in (
        dist.Poisson,
        dist.GammaPoisson,
        dist.NegativeBinomial2,
        dist.NegativeBinomialProbs,
        dist.NegativeBinomialLogits,
    )


def _site_of_deaths(trace: Trace) -> Message:
    found = list(filter(_is_count_site, _observed(trace)))
    if len(found) != 1:
        raise InputError(
            "A NumPyro model must observe the deaths at one site, as Poisson or NegativeBinomial2, with "
            "obs=data.deaths. For any other likelihood use jaxmort.sample_numpyro, or a Model with a Generative prior."
        )
    return found[0]


@Program
def _trial(prior: LogRateSurface, frame: Frame, sites: tuple[Site, ...]) -> dict[str, Any]:
    """What the model says of the deaths at some coordinates."""
    _, trace, _ = running.at_coordinates(partial(prior.program, frame), sites, running.arbitrary(sites))
    site = _site_of_deaths(trace)
    law = _unwrapped(site["fn"])
    shape = jnp.shape(site["value"])
    found = {"deaths": site["value"], "mean": law.mean, "mask": getattr(site["fn"], "_mask", True)}
    found |= {"concentration": law.concentration} if hasattr(law, "concentration") else {}
    found = {name: jnp.broadcast_to(values, shape).ravel() for name, values in found.items()}
    named = {name: trace[name]["value"] for name in (SURFACE, "phi") if name in trace}
    return found | named | {"soft": len(_observed(trace)) > 1}


def _require_standard_deaths(found: dict[str, np.ndarray], data: Population, name: str) -> None:
    """Refuse a model that the package's likelihood would change."""
    seen = data.observed.ravel() if found["deaths"].size == data.observed.size else slice(None)
    deaths = data.deaths[data.observed]
    expected = (data.exposures * np.exp(found[SURFACE]))[data.observed]
    if found["deaths"][seen].shape != deaths.shape or not np.all(np.abs(found["deaths"][seen] - deaths) < 1):
        raise InputError(f"{name} does not observe the deaths of the data. Give obs=data.deaths.")
    if not found["mask"][seen].all():
        raise InputError(f"{name} masks cells that have data. Make them missing in the data instead.")
    if not np.allclose(found["mean"][seen], expected, rtol=1e-4, atol=0):
        raise InputError(f"In {name} the mean of the deaths is not data.exposures * exp({SURFACE}). Make it so.")
    if "concentration" not in found:
        return
    phi = found["concentration"][seen]
    if np.ptp(phi) > 0:
        raise InputError(f"In {name} the concentration differs between cells. Give one, or use jaxmort.sample_numpyro.")
    if np.any(found.get("phi", phi[0]) != phi[0]):
        raise InputError(f"In results phi is the deaths' concentration. Give the site phi of {name} another name.")
