"""Rates without counts, with the sampling noise that their own roughness shows."""

from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jaxmort.data.effective import with_counts
from jaxmort.data.population import Population
from jaxmort.models.likelihoods.counts import NegativeBinomial


class EffectiveDeaths(NegativeBinomial):
    """Rates whose logs scatter about the predictor with a variance of about `1 / effective deaths + 1 / phi`.

    The effective deaths are the rates times the exposures that would make them as ragged as they are. They are
    negative binomial, so a rate of zero counts as the evidence that it is. Data with counts keep their own.

    Args:
        dispersion: The prior, or the value, of 1 / sqrt(phi). The results hold `phi` either way.
        phi: The prior, or the value, of phi.
        clip: How many of the first and of the last cohorts that have data are left out, and treated as missing.
        weights: Ages x years of 0 and 1. Cells with 0 are treated as missing.

    Example:
        >>> likelihood = jm.models.EffectiveDeaths(dispersion=jm.priors.HalfNormal(0.2))
    """

    describes: ClassVar[str] = "effective deaths"

    def counts(self, data: Population) -> tuple[Float[np.ndarray, "age year"], Float[np.ndarray, "age year"]]:
        return super().counts(with_counts(data))
