"""The orders of an ARIMA process by BIC, from exact Gaussian maximum likelihood."""

import itertools

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize, signal

Vector = Float[np.ndarray, " n"]
Order = tuple[int, int, int]
EDGE = 0.999
"""The largest partial autocorrelation."""


def levinson(partials: Vector) -> tuple[Vector, Vector]:
    """The coefficients of an autoregression, and its autocorrelations up to its order."""
    coefficients, correlations, unexplained = np.empty(0), np.ones(1), 1.0
    for partial in partials:
        correlations = np.append(correlations, partial * unexplained + coefficients @ correlations[:0:-1])
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        unexplained *= 1 - partial**2
    return coefficients, correlations


def deviance(partials: Vector, p: int, series: Vector, has_mean: bool) -> float:
    """-2 log likelihood at the best variance and mean. The first p partials are the autoregression's."""
    (ar, start), ma, n = levinson(partials[:p]), np.append(1, -levinson(partials[p:])[0]), len(series)
    q, polynomial = len(ma) - 1, np.append(1, -ar)
    lags = signal.lfilter(np.convolve(polynomial, start)[: p + 1], polynomial, np.eye(1, n + q)[0])
    covariances = np.convolve(np.append(lags[q:0:-1], lags), np.convolve(ma, ma[::-1]), "valid")
    try:
        root = linalg.cholesky(linalg.toeplitz(covariances), lower=True)
    except linalg.LinAlgError:  # Several roots at the edge: a wall, from which the search turns back.
        return 1e6
    shocks, level = linalg.solve_triangular(root, np.column_stack([series, np.ones(n)]), lower=True).T
    shocks = shocks - has_mean * level * (level @ shocks) / (level @ level)
    return n * np.log(2 * np.pi * np.e * np.mean(shocks**2)) + 2 * np.log(np.diag(root)).sum()


def search(series: Vector, most: int) -> dict[Order, float]:
    """The BIC of all orders up to `most`, best first. A process that is not differenced has a mean.

    Each search starts from the better of the two orders with one lag fewer, so it may stop at a local maximum.
    """
    best: dict[Order, tuple[float, Vector]] = {}
    for p, d, q in itertools.product(range(most + 1), repeat=3):
        given = p, np.diff(series, d), d == 0
        starts = [np.insert(best[p - 1, d, q][1], p - 1, 0)] if p else []
        starts += [np.append(best[p, d, q - 1][1], 0)] if q else []
        point = min(starts, key=lambda start, given=given: deviance(start, *given), default=np.empty(0))
        if starts:
            point = optimize.minimize(deviance, point, given, bounds=[(-EDGE, EDGE)] * (p + q)).x
        best[p, d, q] = deviance(point, *given) + (p + q + 1 + (d == 0)) * np.log(len(series) - d), point
    return dict(sorted(((order, bic) for order, (bic, _) in best.items()), key=lambda pair: pair[1]))
