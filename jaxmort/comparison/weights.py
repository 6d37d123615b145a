"""Weights for models: posterior probabilities, and stacking."""

import numpy as np
from jaxtyping import Float
from scipy import optimize, special

Weights = Float[np.ndarray, " model"]


def probabilities(log_evidence: Weights, prior: Weights) -> Weights:
    """The posterior probability of each model, if one of them is true."""
    with np.errstate(divide="ignore"):
        return special.softmax(log_evidence + np.log(prior))


def stacking(log_densities: Float[np.ndarray, "model cell"]) -> Weights:
    """The mixture that best predicts each cell from the others (Yao et al. 2018). The weights w >= 0 minimise

        sum of w  -  mean over cells of log(sum over models of w x density)

    which is least where they sum to 1, so only their signs need constraining.
    """
    densities = np.exp(log_densities - log_densities.max(axis=0))

    def loss(weights: Weights) -> tuple[float, Weights]:
        mixture = weights @ densities
        return weights.sum() - np.log(mixture).mean(), 1 - (densities / mixture).mean(axis=1)

    count = len(densities)
    floor = 1e-12
    settings = {"bounds": [(floor, None)] * count, "options": {"ftol": 1e-15, "gtol": 1e-10}}
    weights = optimize.minimize(loss, np.full(count, 1 / count), jac=True, method="L-BFGS-B", **settings).x
    weights[weights <= 2 * floor] = 0
    return weights / weights.sum()
