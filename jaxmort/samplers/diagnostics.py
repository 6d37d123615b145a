"""Rank-normalised R-hat and bulk and tail effective sample sizes (Vehtari et al. 2021).

Each chain is split in halves of N draws, and each draw replaced by the normal quantile of its rank r among all S:

    z = Phi^-1((r - 3/8) / (S + 1/4))

With W the mean variance within a half, and B the variance of the halves' means:

    R-hat = sqrt((N - 1) / N + B / W)       the larger of that of z, and that of the z of |draw - median|
    ESS   = S / (1 + 2 sum of rho_t)        of z (bulk), and of being below the 5% or the 95% quantile (tail)

These run in NumPy, for draws on the host. `traced_diagnostics` applies the same formulas to draws inside a program.
It cannot serve both, because XLA sorts slowly on a CPU: a batch of `local-trend` then takes 20% more processor time.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import fft, special

from jaxmort.runtime.threads import in_threads

MAX_RHAT = 1.01
MIN_ESS = 400
MIN_DRAWS = 4
FIRST_LAGS = 70
"""The lags tried first. Fewer make the Fourier transform shorter, and leave more parameters to be redone in full."""
MAX_DIVERGENT = 0.001
"""The share of divergent transitions that a converged fit may have: 4 of 4,000 draws."""

AT_ONCE = 16
"""Parameters. So few stay in the processor's cache; fewer would spend the time in Python."""
A_THREAD = 256
"""Parameters that a thread is given at a time."""

Split = Float[np.ndarray, "parameter half draw"]


class ParameterDiagnostics(NamedTuple):
    """A value for each scalar parameter; NaN for those that a constraint fixes."""

    ess_bulk: Float[np.ndarray, "*shape"]
    ess_tail: Float[np.ndarray, "*shape"]
    rhat: Float[np.ndarray, "*shape"]


class Verdict(NamedTuple):
    """The worst of the diagnostics."""

    min_ess_bulk: float
    min_ess_tail: float
    max_rhat: float

    @property
    def converged(self) -> bool:
        return bool(meets_the_rule(*self))


def meets_the_rule(ess_bulk: Any, ess_tail: Any, rhat: Any) -> Any:
    """Of the worst diagnostics. For the host, or inside a program."""
    return (rhat < MAX_RHAT) & (ess_bulk >= MIN_ESS) & (ess_tail >= MIN_ESS)


def judge(diagnostics: dict[str, ParameterDiagnostics]) -> Verdict:
    """The verdict on all parameters."""
    bulk, tail, rhat = (np.concatenate([np.ravel(v) for v in kind]) for kind in zip(*diagnostics.values(), strict=True))
    return Verdict(float(np.nanmin(bulk)), float(np.nanmin(tail)), float(np.nanmax(rhat)))


def diagnose(
    draws: Float[np.ndarray, "chain draw *shape"], fixed: np.ndarray | bool | None = False, superchains: int = 0
) -> ParameterDiagnostics:
    """The diagnostics of one array of draws. A value that never moved or is not finite fails, unless it is `fixed`.

    With None, the fixed values are those that are the same in all draws, but for rounding. If the chains lie in so many
    `superchains`, each of which started from one point, R-hat is the nested one (Margossian et al. 2024).
    """
    if fixed is None:
        fixed = np.ptp(draws, axis=(0, 1)) <= 1e-12 * np.abs(draws).max(axis=(0, 1))
    shape = draws.shape[2:]
    flat = draws.reshape(*draws.shape[:2], -1)
    count = flat.shape[2]
    results = np.tile([[0.0], [0.0], [np.inf]], count)  # Those of a value that fails.

    def fill(first: int) -> None:
        for start in range(first, min(first + A_THREAD, count), AT_ONCE):
            values = np.ascontiguousarray(np.moveaxis(flat[..., start : start + AT_ONCE], -1, 0))
            moving = np.flatnonzero(np.isfinite(values).all(axis=(1, 2)) & (np.ptp(values, axis=(1, 2)) > 0))
            if len(moving):
                results[:, start + moving] = _diagnose(values[moving], superchains)

    for_each = in_threads if count > 2 * A_THREAD else map
    list(for_each(fill, range(0, count, A_THREAD)))
    return ParameterDiagnostics(*(np.where(fixed, np.nan, result.reshape(shape)) for result in results))


def _diagnose(values: Float[np.ndarray, "parameter chain draw"], superchains: int) -> ParameterDiagnostics:
    half = values.shape[2] // 2
    # The two halves of a chain lie side by side.
    split = (np.delete(values, half, axis=2) if values.shape[2] % 2 else values).reshape(len(values), -1, half)
    ordered = np.sort(values.reshape(len(values), -1))
    median = quantiles_of_sorted(ordered, (0.5,))[0][:, None, None]
    low, high = tail_limits(ordered)
    centred = split - median
    scores = _normal_scores(centred)
    folded = _normal_scores(np.abs(centred))
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.fmax(scale_reduction(scores, superchains), scale_reduction(folded, superchains))
        tail = np.minimum(*(_ess((split <= cut).astype(np.float32)) for cut in (low, high)))
        return ParameterDiagnostics(_ess(scores), tail, np.where(np.isnan(rhat), np.inf, rhat))


def tail_limits(ordered: Any) -> list[Any]:
    """The last draws at or below the 5% and 95% quantiles. Interpolation could round up to the next ones."""
    return [ordered[:, int(level * (ordered.shape[1] - 1)), None, None] for level in (0.05, 0.95)]


def sorted_columns(draws: Float[np.ndarray, "draw value"]) -> Iterator[tuple[slice, Float[np.ndarray, "value draw"]]]:
    """Each value's draws in order, for so few values at a time that they stay in the processor's cache."""
    for start in range(0, draws.shape[1], 64):
        rows = np.array(draws[:, start : start + 64].T, order="C")
        rows.sort()
        yield slice(start, start + 64), rows


def quantiles_of_sorted(rows: Float[np.ndarray, "row draw"], levels: Iterable[float]) -> list[np.ndarray]:
    """NaN for a row that holds one. `np.quantile` would partition the rows again, which takes longer than the sort."""
    found = []
    for level in levels:
        below, part = divmod(level * (rows.shape[1] - 1), 1)
        low = rows[:, int(below)]
        high = rows[:, min(int(below) + 1, rows.shape[1] - 1)]
        found.append(np.where(np.isnan(rows[:, -1]), np.nan, low + part * (high - low)))
    return found


def _normal_scores(split: Split) -> Split:
    """Normal quantiles of the ranks. Rejected moves make ties, which share their mean rank."""
    size = split[0].size
    order, rounded = _in_order(split.reshape(len(split), -1))
    starts_a_tie = np.ones(order.shape, bool)
    starts_a_tie[:, 1:] = rounded[:, 1:] != rounded[:, :-1]
    lengths = np.diff(np.flatnonzero(starts_a_tie), append=order.size)
    first_ranks = np.broadcast_to(np.arange(size), order.shape)[starts_a_tie]
    twice_mean_ranks = 2 * first_ranks + lengths - 1
    scores = np.empty(order.size, np.float32)
    places = order + size * np.arange(len(split))[:, None]
    scores[places.ravel()] = np.repeat(quantiles_of_half_ranks(size)[twice_mean_ranks], lengths)
    return scores.reshape(split.shape)


def _in_order(rows: Float[np.ndarray, "row draw"]) -> tuple[Int[np.ndarray, "row draw"], Int[np.ndarray, "row draw"]]:
    """`argsort` of each row, and numbers that are equal where the sorted values are, but for their last bits.

    Sorting is several times as fast as `argsort`, so each value carries its place in those bits. Zeros are first moved
    off zero, where the bits would make subnormal numbers.
    """
    size = rows.shape[1]
    last_bits = (1 << size.bit_length()) - 1
    bits = (rows.astype(float) + 1e-300).view(np.int64)
    tagged = (bits & ~last_bits) | np.arange(size)
    tagged.view(float).sort()
    return tagged & last_bits, tagged | last_bits


@lru_cache(4)
def quantiles_of_half_ranks(size: int) -> Float[np.ndarray, " rank"]:
    """z for the ranks 1, 1.5, 2, ... among so many draws."""
    return special.ndtri((np.arange(2 * size) / 2 + 1 - 3 / 8) / (size + 1 / 4)).astype(np.float32)


def scale_reduction(split: Any, superchains: int) -> Any:
    """R-hat, or with `superchains` the nested one, of (parameter, half, draw). For the host, or inside a program."""
    length = split.shape[2]
    if not superchains:
        ratio = split.mean(axis=2).var(axis=1, ddof=1) / split.var(axis=2, ddof=1).mean(axis=1)
        return ((length - 1) / length + ratio.astype(float)) ** 0.5
    chains = split.astype(float).reshape(len(split), superchains, -1, 2 * length)
    means = chains.mean(axis=3)
    within = means.var(axis=2, ddof=1) + chains.var(axis=3, ddof=1).mean(axis=2)
    return (1 + means.mean(axis=2).var(axis=1, ddof=1) / within.mean(axis=1)) ** 0.5


def geyer(covariance: Any, means: Any, length: int) -> tuple[Any, Any]:
    """The effective sample size from the autocovariances (parameter, lag) and the means (parameter, half, 1).

    Autocorrelations are summed in pairs while the pairs stay positive and fall (Geyer 1992). Also returns whether the
    sum reached the last lags. For the host, or inside a program.
    """
    xp = covariance.__array_namespace__()
    count, lags = covariance.shape
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation = xp.where(np.arange(lags) == 0, 1, correlation)
    even, odd = correlation[:, : max((lags - 1) // 2, 1) * 2].reshape(count, -1, 2).transpose(2, 0, 1)
    pairs = xp.where(np.arange(even.shape[1]) == even.shape[1] - 1, 0, even + odd)
    falling = np.minimum.accumulate(pairs, axis=1) if xp is np else jax.lax.cummin(pairs, axis=1)
    kept = falling > 0
    last_even = xp.take_along_axis(even, kept.sum(axis=1, keepdims=True), axis=1)[:, 0]
    tau = 2 * xp.sum(falling, axis=1, where=kept) - 1 + xp.maximum(last_even, 0)
    total = means.shape[1] * length
    return xp.nan_to_num(total / xp.maximum(tau, 1 / math.log10(total))), kept[:, -2:].any(axis=1)


def _ess(split: Split, lags: int = FIRST_LAGS) -> Float[np.ndarray, " parameter"]:
    """The sum of autocorrelations seldom reaches past the first `lags`, which take half the time of all."""
    length = split.shape[2]
    lags = min(lags, length)
    means = split.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(length + lags, real=True)
    spectrum = fft.rfft(split - means, padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :lags].astype(float) / length
    found, is_cut_short = geyer(covariance, means, length)
    if lags < length and is_cut_short.any():
        found[is_cut_short] = _ess(split[is_cut_short], length)
    return found
