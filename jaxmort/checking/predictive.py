"""Posterior predictive checks (Gelman, Meng and Stern 1996): are the data like those that the fitted model makes?"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, UInt32

from jaxmort.checking.eligibility import weighted_fits
from jaxmort.checking.findings import Finding, findings
from jaxmort.checking.plug_in import likelihood_draws
from jaxmort.checking.residuals import residuals
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.fitting.blocks import over_draws
from jaxmort.fitting.joint_result import JointFit, by_population, parts_of
from jaxmort.fitting.labels import POPULATION
from jaxmort.fitting.result import Fit, Mixture
from jaxmort.forecasting.arguments import whole
from jaxmort.models.density import Density, silent_density
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.runtime.compilation import Program, as_key, seeds

Measure = Callable[[Surface, Surface, Surface, Bool[Array, "age year"]], Array]
"""From the values, their means and variances in one draw, and which cells are observed, to a number or an array."""


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """One measure of misfit in each draw: of the `observed` data, and of data `replicated` from that draw."""

    observed: xr.DataArray
    replicated: xr.DataArray

    @property
    def p_value(self) -> Any:
        """The share of draws in which the replicate is at least as discrepant. Near 0 or 1, the model fails."""
        defined = self.observed.notnull() & self.replicated.notnull()
        share = (self.replicated >= self.observed).sum("draw") / defined.sum("draw").where(defined.any("draw"))
        return share if share.ndim else float(share)

    def __repr__(self) -> str:
        p = self.p_value
        return f"Discrepancy(p-value {p:.3f})" if isinstance(p, float) else f"Discrepancy(p-values {p.shape})"


@dataclass(frozen=True, eq=False)
class Checks:
    """`chi_squared` sums the squared Pearson residuals, and `by_age` averages the squared raw ones over years.

    `own` is the caller's discrepancy. `residuals` and `pearson`, their sum of squares, are at the posterior's centre.
    """

    chi_squared: Discrepancy
    by_age: Discrepancy
    own: Discrepancy | None
    residuals: xr.Dataset
    findings: tuple[Finding, ...]

    @property
    def pearson(self) -> float:
        return float((self.residuals["pearson"] ** 2).sum())

    def __repr__(self) -> str:
        cells = int(self.residuals["pearson"].count())
        p = self.chi_squared.p_value
        head = f"Checks(Pearson statistic {self.pearson:.1f} on {cells} cells, chi-squared p-value {p:.3f})"
        return "\n".join([head, *(finding.text for finding in self.findings)])


def check(fit: Mixture | JointFit, discrepancy: Measure | None = None, *, draws: int = 2000, seed: int = 0) -> Checks:
    """Replicate the data from the draws of a fit, and measure the misfit of both.

    Args:
        fit: A fit of one population, or a joint fit; or an average, whose members give draws by their weights.
        discrepancy: A further measure, `discrepancy(values, mean, variance, observed)`, written with `jax.numpy` and
            giving a number or an array. Its arguments are ages x years; where `observed` is false, the values and the
            mean are 0 and the variance is 1.
        draws: The most draws to replicate from.
        seed: The seed of the replicates and the quantile residuals.

    Returns:
        The discrepancies `chi_squared`, `by_age` and `own`, each with a `p_value`; the `residuals`; and `findings`,
        which say what the residuals show.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False)
        >>> checks = jm.check(fit, lambda values, mean, variance, observed: abs(values - mean).max())
        >>> 0 <= checks.own.p_value <= 1
        True
    """
    parts = {label: weighted_fits(part, "A predictive check") for label, part in parts_of(fit).items()}
    if discrepancy is not None and not callable(discrepancy):
        raise InputError(f"The discrepancy must be a function (values, mean, variance, observed), not {discrepancy!r}.")
    draws = whole(draws, "draws", 1)
    found = residuals(fit, seed=seed)
    rng = np.random.default_rng(int(seed))
    if not fit.converged:
        warnings.warn("The fit has not converged, so do not rely on its checks.", ConvergenceWarning, stacklevel=2)
    measures: Any = (chi_squared, squares_by_age, *([_Own(discrepancy)] if discrepancy else []))
    pairs = {part: _mixed(parts[label], measures, draws, rng) for label, part in parts_of(fit).items()}

    def both(number: int) -> list[xr.DataArray]:
        return [by_population(fit, lambda p, s=side: _labelled(pairs[p][number][s], p, number == 1)) for side in (0, 1)]  # type: ignore[misc]

    overall = Discrepancy(*(side.sum(side.dims[1:], skipna=False) for side in both(0)))
    shown = [
        finding._replace(text=f"{label}: " * bool(label) + finding.text)
        for label in parts
        for finding in findings(found.sel({POPULATION: label}) if label else found)
    ]
    return Checks(overall, Discrepancy(*both(1)), Discrepancy(*both(2)) if discrepancy else None, found, tuple(shown))


def _mixed(members: list[tuple[float, Fit]], measures: tuple[Measure, ...], most: int, rng: np.random.Generator) -> Any:
    """The discrepancies of as many draws as the members can give in proportion to their weights, up to `most`."""
    total = min(most, *(fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] / weight for weight, fit in members))
    ends = np.round(np.cumsum([weight for weight, _ in members]) * int(total)).astype(int)
    found = []
    for (_, fit), count in zip(members, np.diff(ends, prepend=0).tolist(), strict=True):
        if count:
            sample = likelihood_draws(fit, count)
            material = seeds(rng, len(next(iter(sample.values()))))
            found.append(over_draws(_discrepancies, (sample, material), silent_density(fit.model, fit.data), measures))
    return jax.tree.map(lambda *each: np.concatenate(each), *found)


def chi_squared(values: Surface, mean: Surface, variance: Surface, observed: Array) -> Array:
    """Wong (2017), section 3.8.5."""
    return jnp.sum((values - mean) ** 2 / variance)


def squares_by_age(values: Surface, mean: Surface, variance: Surface, observed: Array) -> Array:
    """Pedroza (2006), section 6.2."""
    return jnp.sum((values - mean) ** 2, axis=1) / jnp.sum(observed, axis=1)


def discrepancies(
    density: Density, measures: tuple[Measure, ...], block: tuple[dict[str, Array], UInt32[Array, "draw 2"]]
) -> list[tuple[Array, Array]]:
    """Each measure, of the data and of a replicate, in each draw."""
    likelihood = density.model.likelihood
    observed = density.cells.observed

    def one(inputs: tuple[dict[str, Array], Array]) -> list[tuple[Array, Array]]:
        arguments = density.at(inputs[0])
        mean, variance = likelihood.moments(*arguments)
        both = likelihood.observations(density.cells), likelihood.replicate(as_key(inputs[1]), *arguments)
        data, replicate, mean = (jnp.where(observed, values, 0) for values in (*both, mean))
        rest = mean, jnp.where(observed, variance, 1), observed
        return [(measure(data, *rest), measure(replicate, *rest)) for measure in measures]

    return jax.lax.map(one, block)


_discrepancies = Program(discrepancies)


@dataclass(frozen=True, eq=False)
class _Own:
    """A user's measure. It equals no other, so it is traced anew: what it closes over may have changed."""

    measure: Measure

    def __call__(self, *arguments: Array) -> Array:
        try:
            return jnp.asarray(self.measure(*arguments), arguments[0].dtype)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"The discrepancy cannot be compiled ({str(error).splitlines()[0]}). Write it as a function of "
                "(values, mean, variance, observed) that returns a number or an array, with jax.numpy, and with "
                "jnp.where in place of `if` and of indexing by a mask."
            ) from error


def _labelled(values: np.ndarray, fit: Mixture, by_age: bool) -> xr.DataArray:
    """Axes take the data's labels where their lengths leave no doubt."""
    ages = fit.data.ages
    years = fit.data.years
    if values.shape[1:] == fit.data.shape:
        return xr.DataArray(values, {"age": ages, "year": years}, ("draw", "age", "year"))
    for name, labels in (("age", ages), ("year", years)):
        if values.shape[1:] == labels.shape and (by_age or len(ages) != len(years)):
            return xr.DataArray(values, {name: labels}, ("draw", name))
    return xr.DataArray(values, dims=("draw", *(f"dim_{n}" for n in range(values.ndim - 1))))
