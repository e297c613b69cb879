"""The pulse number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochklaus._classifiers.fields import Fields, Integers
from stochklaus._kernel import core
from stochklaus._model.description import Description, Scales
from stochklaus._patterns.scales import pulse_width, required_scales
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats

_SHARES = (0.04, 0.1, 0.25, 0.5)  # of a pulse's height; the later ones pass over a dip in its top


def smoothing_weights(width: float, n: int, L: float) -> Floats:
    """Return the Gaussian of `pulse_number`, from its lowest offset up."""
    if checks.not_negative("width", width) > 2 * L:
        raise ValueError(f"width must be at most the domain's length {2 * L:g}, got {width:g}")
    samples = max(round(width / (2 * L / n)), 1)
    weights = np.exp(-0.5 * ((np.arange(samples) - samples // 2) / (samples / 5)) ** 2)
    return weights / weights.sum()


class Counter(NamedTuple):
    """The two scales of `pulse_number`, and whether the caller chose them."""

    width: float
    prominence: float
    chosen: bool

    @classmethod
    def of(
        cls, width: float | None, prominence: float | None, scales: Callable[[], Scales]
    ) -> "Counter":
        """Check the arguments. None takes the value from `scales`."""
        return cls(
            scales().width if width is None else checks.not_negative("width", width),
            scales().prominence
            if prominence is None
            else checks.positive("prominence", prominence),
            width is not None or prominence is not None,
        )

    @property
    def attrs(self) -> dict[str, float]:
        """The scales, as a result records them."""
        return {"width": self.width, "prominence": self.prominence}

    def pulses(self, v: Floats, L: float) -> int:
        """Count the pulses of one periodic field."""
        found = np.empty(1, dtype=np.int64)
        weights = smoothing_weights(self.width, v.size, L)
        core.PulseCounter(v.size, weights, self.prominence).count(v[None], found)
        return int(found[0])

    def complaint(self, v: Floats, L: float, k: int, exact: bool = True) -> str | None:
        """Say why these scales do not suit the pattern `v` of k pulses, and name some that do.

        Unless `exact`, k is only about the number of pulses.
        """
        height, wavelength = float(np.ptp(v)), 2 * L / k
        across = pulse_width(v, wavelength)
        if exact and (found := self.pulses(v, L)) != k:
            fault = f"it counts as {found} pulses"
        elif self.chosen:
            return None
        elif across > 2 * self.width + 2 * L / v.size:
            fault = f"its pulses are {across:.3g} wide, so bumps on them can count as pulses"
        elif self.width > wavelength:
            fault = f"its pulses are only {wavelength:.3g} apart, so smoothing hides them"
        elif self.prominence < height / 200:
            fault = f"its pulses are {height:.3g} high, so small bumps can count as pulses"
        else:
            return None
        # In the paper the width is about that of a pulse, and the prominence 4% of its height.
        width = float(f"{min(across, wavelength / 2):.2g}")
        trials = (Counter(width, float(f"{share * height:.2g}"), True) for share in _SHARES)
        better = next((one for one in trials if not exact or one.pulses(v, L) == k), None)
        advice = "no others were found that do"
        if better is not None:
            advice = f"take width={better.width:g}, prominence={better.prominence:g}"
        return (
            f"width={self.width:g} and prominence={self.prominence:g} do not suit the pattern "
            f"with k={k}: {fault}; {advice}"
        )


def counter_for(model: Description, width: float | None, prominence: float | None) -> Counter:
    """Return the counter for a model's patterns."""
    return Counter.of(width, prominence, lambda: required_scales(model, "width", "prominence"))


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
    width: float | None = None,
    prominence: float | None = None,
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
    width : float, optional
        In the units of x. The default is the paper's 7.8125, about a pulse's width.
    prominence : float, optional
        The least prominence of a pulse, in the units of v. The default is the
        paper's 0.3, about 4% of a pulse's height. For the run or state of a `Model`,
        both defaults are in that proportion to its pattern at the Turing wavelength.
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
    counter = Counter.of(width, prominence, lambda: fields.scales)
    weights = smoothing_weights(counter.width, fields.n, fields.L)
    periodic = checks.flag("periodic", periodic)

    def count(rows: Floats) -> Integers:
        counts = np.empty(len(rows), dtype=np.int64)
        if periodic:
            core.PulseCounter(fields.n, weights, counter.prominence).count(rows, counts)
        else:
            counts[:] = [_count_on_line(row, weights, counter.prominence) for row in rows]
        return counts

    return fields.apply("pulse_number", count, **counter.attrs)
