"""The mean of waiting times, some of which are censored."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from stochklaus._tools.checks import Floats

_PRIOR_EXITS = 2


class Estimate(NamedTuple):
    """A mean and the ends of its 95% interval."""

    mean: Floats
    low: Floats
    high: Floats


def censored_mean(times: Floats, exited: NDArray[np.bool_], used: NDArray[np.bool_]) -> Estimate:
    """Estimate the mean over the last axis, from the runs that are `used`.

    The estimate is the total time over the number of exits. The interval treats that
    total as gamma distributed, with the spread that the runs show. Exit times are
    often near exponential, so two exits of that spread are pooled with the data, and
    with censoring the spread is never taken to be smaller.
    """
    times, exited = np.where(used, times, 0), exited & used
    runs, exits, total = used.sum(-1), exited.sum(-1), times.sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / exits
        squares = ((times / mean[..., None] - exited) ** 2).sum(-1)
        degrees = exits - 1 + _PRIOR_EXITS
        spread = (squares + _PRIOR_EXITS) / degrees  # the squared coefficient of variation
        censoring = exits < runs
        # A small sample of skewed times understates its spread. This allowance was set by
        # simulation, to give 95% coverage on exponential times from 5 runs up.
        allowance = 1 + 6 / (runs + 6)
        spread = np.where(censoring, np.maximum(spread, 1), spread * allowance)
        shape = exits / spread
        low = mean * shape / gammaincinv(shape + censoring, 0.975)
        high = mean * shape / gammaincinv(shape, 0.025)
        no_exit = (exits == 0) & (runs > 0)
        low = np.where(no_exit, total / -np.log(0.05), low)
    return Estimate(mean, low, np.where(no_exit, np.inf, high))
