"""The pulse number."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochklaus._classifiers.fields import Fields, Integers
from stochklaus._kernel import core
from stochklaus._model import checks
from stochklaus._model.checks import Floats

WIDTH = 7.8125
PROMINENCE = 0.3


def smoothing_weights(width: float, n: int, L: float) -> Floats:
    """Return the Gaussian of `pulse_number`, from its lowest offset up."""
    if checks.not_negative("width", width) > 2 * L:
        raise ValueError(f"width must be at most the domain's length {2 * L:g}, got {width:g}")
    samples = max(round(width / (2 * L / n)), 1)
    weights = np.exp(-0.5 * ((np.arange(samples) - samples // 2) / (samples / 5)) ** 2)
    return weights / weights.sum()


def _count_on_line(row: Floats, weights: Floats, prominence: float) -> int:
    before = weights.size // 2
    padding = (before, weights.size - 1 - before)
    smoothed, covered = (
        np.correlate(np.pad(values, padding), weights) for values in (row, np.ones_like(row))
    )
    return core.count_on_line(smoothed / covered, prominence)


def pulse_number(
    v: xr.DataArray | ArrayLike,
    *,
    width: float = WIDTH,
    prominence: float = PROMINENCE,
    L: float | None = None,
    periodic: bool = True,
) -> Any:
    """Count the pulses: the prominent maxima of the smoothed biomass.

    v is smoothed with a Gaussian of w = round(width / h) samples, at the offsets
    -⌊w/2⌋ ... w - 1 - ⌊w/2⌋, with standard deviation w/5 samples and sum 1. Two
    equal tops parted by a dip shallower than the prominence are one pulse.

    Parameters
    ----------
    v : xarray.DataArray or array_like
        With any leading dimensions; x is the last of a plain array.
    width : float
        In the units of x.
    prominence : float
        The least prominence of a pulse, in the units of v.
    L : float, optional
        Half the domain's length, n h / 2. It is taken from the coordinate x if
        there is one, and is 250 otherwise.
    periodic : bool
        If false, the ends do not meet: the Gaussian is cut off at them, and a
        pulse must fall by the prominence on both sides.

    Returns
    -------
    xarray.DataArray, numpy.ndarray or int
        Over the leading dimensions.
    """
    fields = Fields.of(v, L)
    weights = smoothing_weights(width, fields.n, fields.L)
    prominence = checks.positive("prominence", prominence)
    periodic = checks.flag("periodic", periodic)

    def count(rows: Floats) -> Integers:
        counts = np.empty(len(rows), dtype=np.int64)
        if periodic:
            core.PulseCounter(fields.n, weights, prominence).count(rows, counts)
        else:
            counts[:] = [_count_on_line(row, weights, prominence) for row in rows]
        return counts

    return fields.apply("pulse_number", count)
