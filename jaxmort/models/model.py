"""A model: a likelihood and the terms of its predictor."""

from collections.abc import Callable, Mapping, Sequence
from typing import overload

import equinox as eqx

from jaxmort.data.groups import Group, as_group
from jaxmort.data.keys import on_one_grid
from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.density import Density, known_factors, model_offsets, model_spaces
from jaxmort.models.generative_density import GenerativeDensity
from jaxmort.models.groups import GroupDensity, check_group, group_density
from jaxmort.models.likelihoods.likelihood import Likelihood
from jaxmort.models.pooling import pooled_density
from jaxmort.models.terms import Term
from jaxmort.priors.hyperpriors.hyperprior import Hierarchical, Hyperprior
from jaxmort.priors.part import Part, parts_within
from jaxmort.priors.prior import Prior

RESERVED = ("chain", "draw", "age", "year", "cohort", "likelihood", "phi", "rho", "deaths")
"""Names that results and settings use for other things, so that no effect can have them."""


class Model(Part):
    """`observations ~ likelihood(sum of terms)`. It holds no data: `density` joins it to a population.

    Args:
        likelihood: How the observations arise from the predictor.
        terms: The summands of the predictor. Each effect needs its own name; one prior may stand in several terms.
        name: What results and messages call the model.
        empirical: Whether constants of its priors were taken from the data that it is for.
        identified_by_priors: Allows effects that no data could tell apart, such as a walk and a shock on the same axis.

    Example:
        >>> alpha = jm.Term(age=jm.priors.Independent("alpha", jm.priors.Normal(-5, 3)))
        >>> kappa = jm.Term(period=jm.priors.RandomWalk("kappa", scale=jm.priors.HalfNormal(0.05), sums_to=0))
        >>> jm.Model(jm.models.Poisson(), [alpha, kappa]).formula
        'alpha[age] + kappa[year]'
    """

    likelihood: Likelihood
    terms: tuple[Term, ...] = eqx.field(converter=tuple)
    name: str = eqx.field(default="custom", kw_only=True)
    empirical: bool = eqx.field(default=False, kw_only=True)
    identified_by_priors: bool = eqx.field(default=False, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.likelihood, Likelihood):
            raise InputError(f"{self.likelihood!r} is not a likelihood. Use one such as Poisson().")
        if not self.terms or not all(isinstance(term, Term) for term in self.terms):
            raise InputError("A model needs one or more terms, each a Term.")
        first_uses = {prior.name: (axis, prior) for axis, prior in self.effects}
        for axis, prior in self._uses:
            name = prior.name
            first_axis, first = first_uses[name]
            is_same = axis == first_axis and (first is prior or eqx.tree_equal(first, prior))
            if not str(name).isidentifier() or name in RESERVED or not is_same:
                raise InputError(f"An effect cannot be called {name!r}. Give each its own name, such as 'kappa2'.")
        obstacle = self._why_not_plain_terms()
        if self.pooled and obstacle:
            raise InputError(
                f"A model whose terms have keys cannot be built if {obstacle}. Take out `by`, or start "
                "from li-lee; to pool the populations, write a Generative prior with joint=True."
            )
        if self.shared and self.whole:
            raise InputError("A whole NumPyro model reads one population. For a group, write a Generative prior.")
        for term in self.terms:
            self._require_one_role(term)

    def _require_one_role(self, term: Term) -> None:
        for prior in _priors_of(term).values():
            if prior.is_joint and prior.name in term.shared_effects:
                raise InputError(
                    f"{prior.name} is shared, so all populations have the same values. Take out joint=True, or shared."
                )
            if not prior.is_joint and (prior.name in self.shared) != (prior.name in term.shared_effects):
                raise InputError(f"{prior.name} is shared in one term and not in another. Make the two agree.")

    @property
    def effects(self) -> list[tuple[str, Prior]]:
        """The axis and the prior of each estimated factor. One that is in several terms is listed once."""
        found: dict[str, tuple[str, Prior]] = {}
        for axis, prior in self._uses:
            found.setdefault(prior.name, (axis, prior))
        return list(found.values())

    @property
    def generative(self) -> bool:
        """Whether any effect is a function of NumPyro sites."""
        return any(prior.generative for _, prior in self._uses)

    @property
    def whole(self) -> bool:
        """Whether it is a whole NumPyro model, whose priors may read the data."""
        return any(prior.whole for _, prior in self._uses)

    @property
    def _uses(self) -> list[tuple[str, Prior]]:
        """The axis and the prior of each estimated factor of each term."""
        return [(axis, prior) for term in self.terms for axis, prior in _priors_of(term).items()]

    @property
    def parts(self) -> list[Hierarchical]:
        """All that has hyperparameters: the priors, then the likelihood."""
        return [*(prior for _, prior in self.effects), self.likelihood]

    @property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        """The prior of each hyperparameter that is not fixed, by its name in the results."""
        return {
            part.label(name): prior
            for part in self.parts
            for name, prior in part.hyperparameters().items()
            if isinstance(prior, Hyperprior)
        }

    @property
    def shared(self) -> tuple[str, ...]:
        """The names of the effects that all populations of a group share, or that have a joint prior.

        A model of one population has none.
        """
        joint = [prior.name for _, prior in self._uses if prior.is_joint]
        in_shared_terms = [name for term in self.terms for name in term.shared_effects]
        return tuple(dict.fromkeys(in_shared_terms + joint))

    @property
    def pooled(self) -> dict[str, str]:
        """The key of each effect that has one, and of what is drawn with it, by their names in the results."""
        keys = {}
        for term in self.terms:
            if not term.by:
                continue
            for prior in _priors_of(term).values():
                keys[prior.name] = term.by
                keys |= {prior.label(name): term.by for name in prior.coefficient_names()}
        return keys

    @property
    def formula(self) -> str:
        """The predictor in words."""
        products = []
        for term in self.terms:
            products.append(" * ".join(f"{factor.name}[{axis}]" for axis, factor in term.factors.items()))
        return " + ".join(products)

    def overridden(self) -> str | None:
        """Why formulas derived for the package's parts may not hold for this model, if that is so."""
        for part in parts_within(self):
            names = part.overrides()
            if names:
                return f"{type(part).__name__} has its own {', '.join(names)}"
        return self._why_not_plain_terms()

    def _why_not_plain_terms(self) -> str | None:
        """Why the effects are not all of the plain kind, in one term and with a density of their own, if that is so."""
        names = [prior.name for _, prior in self._uses]
        for _, prior in self._uses:
            if prior.generative or names.count(prior.name) > 1:
                return f"{prior.name} is {'written in NumPyro' if prior.generative else 'in several terms'}"
        return None

    @overload
    def density(self, data: Population) -> Density: ...
    @overload
    def density(self, data: Group) -> Density | GroupDensity: ...
    def density(self, data: Population | Group) -> Density | GroupDensity:
        """The joint density of the parameters and these data: one population, or the group of a joint model."""
        if not isinstance(data, Population):
            group = on_one_grid(as_group(data)) if self.pooled else as_group(data)
            check_group(self, group)
            members = list(group.values())
            if self.pooled:
                return pooled_density(self, group)[0]
            return group_density(self.for_group(members), members)
        cells = self.likelihood.prepare(data)
        offsets = model_offsets(self, data)
        kind = GenerativeDensity if self.generative else Density
        return kind(self, cells, model_spaces(self, data), known_factors(self, data), offsets)

    def for_group(self, populations: Sequence[Population]) -> list["Model"]:
        """The model of each population of a group. They differ only in constants that priors take from the data."""
        by_effect = {
            prior.name: prior.for_group(populations, self.likelihood, shared=prior.name in self.shared)
            for _, prior in self.effects
        }
        models = []
        for place in range(len(populations)):
            models.append(self.with_priors({name: priors[place] for name, priors in by_effect.items()}))
        return models

    def with_priors(self, priors: Mapping[str, Part]) -> "Model":
        """The model with these priors in place of those of the same names."""

        def changed(term: Term) -> Term:
            return term.replace(
                **{key: priors[f.name] for key, f in vars(term).items() if isinstance(f, Prior) and f.name in priors}
            )

        return self.replace(terms=tuple(map(changed, self.terms)))

    def numpyro(self, data: Population | Group) -> Callable[[], None]:
        """The same as a NumPyro model, whose sites have the names in `Fit.posterior`. `Predictive` simulates deaths."""
        from jaxmort.models.numpyro_front_end import numpyro_model

        return numpyro_model(self.density(data))


def _priors_of(term: Term) -> dict[str, Prior]:
    """The estimated factors of a term, by axis."""
    return {axis: factor for axis, factor in term.factors.items() if isinstance(factor, Prior)}
