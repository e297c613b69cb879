"""From the rates of independent replicates to a mean exit time and its interval."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, stdtrit

from stochklaus._tools.checks import Floats

_FEWEST_EFFECTIVE = 2.5


class Estimate(NamedTuple):
    """The mean exit time with its 95% interval, and two signs of whether to trust it."""

    mean_exit_time: float
    ci_low: float
    ci_high: float
    largest_share: float
    levelled_off: bool


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    if variance == 0:
        return mean
    return float(gammaincinv(mean**2 / variance, level)) * variance / mean


def _is_level(halves: Floats) -> bool:
    """Test at the 1% level whether the rates of the two halves differ."""
    change = halves[:, 1] - halves[:, 0]
    error = change.std(ddof=1) / math.sqrt(change.size)
    return bool(abs(change.mean()) <= stdtrit(change.size - 1, 0.995) * error)


def estimate(halves: Floats, duration: float) -> Estimate:
    """Combine replicates; `halves` has each one's rate in the two halves of `duration`.

    The rates are averaged, zeros included. They are skewed, so the interval for their sum
    is a gamma one, and its upper end allows for one more replicate as large as the largest
    (after Fay and Feuer, 1997). Then it is inverted.
    """
    rates = halves.mean(axis=1)
    count, total = rates.size, float(rates.sum())
    if count == 0:
        return Estimate(math.nan, math.nan, math.nan, math.nan, False)
    # What as many plain runs without an exit would show.
    plain_bound = count * duration / -math.log(0.05)
    if total == 0:
        return Estimate(math.inf, plain_bound, math.inf, math.nan, False)
    shares = rates / total
    largest = float(shares.max())
    variance = count * float(shares.var(ddof=1)) * (1 + 6 / (count + 6)) if count > 1 else 1.0
    low = count / total / _gamma_quantile(1 + largest, variance + largest**2, 0.975)
    if 1 / (shares**2).sum() < _FEWEST_EFFECTIVE:
        # One or two small rates say nothing of the large ones that have not been seen.
        return Estimate(math.inf, min(low, plain_bound), math.inf, largest, False)
    high = count / total / _gamma_quantile(1, variance, 0.025)
    return Estimate(count / total, low, high, largest, _is_level(halves))


def estimates(halves: Floats, used: np.ndarray, duration: float) -> dict[str, np.ndarray]:
    """Apply `estimate` to the `used` replicates of each cell of (..., replicate, half)."""
    cells = used.shape[:-1]
    found = [estimate(halves[cell][used[cell]], duration) for cell in np.ndindex(cells)]
    columns = zip(Estimate._fields, zip(*found, strict=True), strict=True)
    return {name: np.reshape(column, cells) for name, column in columns}
