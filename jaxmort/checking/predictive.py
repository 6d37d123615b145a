"""Posterior predictive checks (Gelman, Meng and Stern 1996): are the data like those that the fitted model makes?"""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxmort.checking.eligibility import weighted_fits
from jaxmort.checking.findings import Finding, findings
from jaxmort.checking.plug_in import likelihood_draws
from jaxmort.checking.residuals import residuals
from jaxmort.engine.predictive import REPLICATES, Measure, chi_squared, discrepancies, squares_by_age
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.fitting.blocks import over_draws
from jaxmort.fitting.joint_result import JointFit, by_population, parts_of
from jaxmort.fitting.labels import POPULATION
from jaxmort.fitting.result import Fit, Mixture
from jaxmort.forecasting.arguments import whole_number
from jaxmort.models.density import silent_density
from jaxmort.runtime.compilation import Program, seeds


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


def check(
    fit: Mixture | JointFit, discrepancy: Measure | None = None, *, draws: int = REPLICATES, seed: int = 0
) -> Checks:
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
    draws = whole_number(draws, "draws", 1)
    found = residuals(fit, seed=seed)
    rng = np.random.default_rng(int(seed))
    if not fit.converged:
        warnings.warn("The fit has not converged, so do not rely on its checks.", ConvergenceWarning, stacklevel=2)
    measures: tuple[Measure, ...] = (chi_squared, squares_by_age)
    if discrepancy:
        measures += (_Own(discrepancy),)
    measured = {part: _mixed(parts[label], measures, draws, rng) for label, part in parts_of(fit).items()}

    def labelled(measure: Measure) -> Discrepancy:
        place = measures.index(measure)
        by_age = measure is squares_by_age
        observed = by_population(fit, lambda part: _labelled(measured[part][place][0], part, by_age))
        replicated = by_population(fit, lambda part: _labelled(measured[part][place][1], part, by_age))
        return Discrepancy(observed, replicated)

    shown = []
    for label in parts:
        for finding in findings(found.sel({POPULATION: label}) if label else found):
            shown.append(finding._replace(text=f"{label}: {finding.text}") if label else finding)
    own = labelled(measures[-1]) if discrepancy else None
    return Checks(_summed(labelled(chi_squared)), labelled(squares_by_age), own, found, tuple(shown))


def _summed(discrepancy: Discrepancy) -> Discrepancy:
    """Over the members of a group."""
    members = discrepancy.observed.dims[1:]
    return Discrepancy(
        discrepancy.observed.sum(members, skipna=False), discrepancy.replicated.sum(members, skipna=False)
    )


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
