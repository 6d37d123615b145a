"""Jumps that fade, such as pandemics (Goes, Barigou and Leucht 2025)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmort.errors import InputError
from jaxmort.priors.prior import Values
from jaxmort.priors.sites.site_prior import Frame, SitePrior

TEMPERATURE = 0.25
"""The temperature of the relaxed Bernoulli variable that switches a jump on (Maddison, Mnih and Teh 2017). A lower one
needs more leapfrog steps. At 0.5 the mode has small jumps in every year, which stand in for a walk's steps."""


class FadingJumps(SitePrior):
    """An excess that is usually 0: `excess[t] = left * excess[t - 1] + a jump, in some years`. Forecasts hold new ones.

    The three settings place the priors of `NAME_chance`, `NAME_size` and `NAME_left`, which are sampled. A jump is
    normal, with mean `size` and half that standard deviation. `NAME_on` is near 1 in a year with a jump, and else near
    0: it is a steep sigmoid in place of the paper's indicator, because the samplers follow gradients.

    Args:
        name: The effect's name in results and settings.
        chance: The prior mean of the chance of a jump in a year.
        size: The prior median of the mean of a jump, in log rates where the term's age profile is 1.
        most_left: The share of an excess that is left a year later is uniform up to this. Near 1, one lasting jump and
            two that fade explain the same data, and chains cannot pass between them.
        sums_to: Shifts the values to this sum. Left out, as is usual, a calm year has 0.
        starts_at: Shifts them to this first value.
        detrended: Takes away their polynomial trend, of degree 1 to this.

    Example:
        >>> pandemics = jm.Term(period=jm.priors.FadingJumps("excess", chance=0.03))
    """

    chance: float = eqx.field(default=0.04, kw_only=True)
    size: float = eqx.field(default=0.15, kw_only=True)
    most_left: float = eqx.field(default=0.6, kw_only=True)

    def __check_init__(self) -> None:
        for name, most in (("chance", 1), ("size", np.inf), ("most_left", 1)):
            value = getattr(self, name)
            if not (isinstance(value, int | float) and 0 < value < most):
                raise InputError(f"{self.name}.{name} cannot be {value!r}. Give a number between 0 and {most}.")

    def program(self, frame: Frame) -> Values:
        import numpyro
        from numpyro import distributions as dist

        chance = numpyro.sample("chance", dist.Beta(2, 2 / self.chance - 2))
        size = numpyro.sample("size", dist.LogNormal(np.log(self.size), 0.5))
        left = numpyro.sample("left", dist.Uniform(0, self.most_left))

        # A logistic variable about the log odds of a jump in a period is positive with just that chance.
        log_chance_of_none = frame.step * jnp.log1p(-chance)
        log_odds = jnp.log(-jnp.expm1(log_chance_of_none)) - log_chance_of_none
        odds = numpyro.sample("odds", dist.Logistic(log_odds).expand([frame.size]))
        on = numpyro.deterministic("on", jax.nn.sigmoid(odds / TEMPERATURE))
        jumps = numpyro.sample("jumps", dist.Normal(size, size / 2).expand([frame.size]))

        t = np.arange(frame.size)
        years_since = frame.step * (t[:, None] - t)
        share_left = jnp.exp(np.maximum(years_since, 0) * jnp.log(left)) * (years_since >= 0)
        return share_left @ (on * jumps)
