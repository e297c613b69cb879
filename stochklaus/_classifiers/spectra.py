"""The wavelength and direction of a pattern on the plane, from its power spectrum."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from stochklaus._tools.checks import Floats

Spacing = tuple[float, float]  # along y, and along x
_FAINT = 0.05
_FEWEST_WAVES = 3  # across an image; anything longer is taken for lighting


class Peak(NamedTuple):
    """The strongest ring of a spectrum."""

    wavelength: float
    direction: float
    anisotropy: float


NO_PEAK = Peak(math.nan, math.nan, math.nan)


def _frequencies(shape: tuple[int, ...], spacing: Spacing) -> tuple[Floats, Floats]:
    return fft.fftfreq(shape[0], spacing[0])[:, None], fft.rfftfreq(shape[1], spacing[1])


def _power(values: Floats) -> Floats:
    """Return the power of each mode of the half plane, with that of its mirror image."""
    power = np.abs(fft.rfft2(values)) ** 2
    power[:, 1 : (values.shape[1] + 1) // 2] *= 2
    power[0, 0] = 0
    return power


def _ring(power: Floats, fy: Floats, fx: Floats, middle: float) -> Peak:
    """Average over the modes near the frequency `middle`."""
    radius = np.hypot(fy, fx)
    rows, columns = np.nonzero((radius > middle / 1.35) & (radius < middle * 1.35))
    weights, waves = power[rows, columns], fx[columns] + 1j * fy[rows, 0]
    order = np.average((waves / np.abs(waves)) ** 2, weights=weights)
    wavelength = 1 / np.average(np.abs(waves), weights=weights)
    return Peak(float(wavelength), round(math.degrees(np.angle(order)) / 2, 6) % 180, abs(order))


def periodic_peak(values: Floats, spacing: Spacing) -> Peak:
    """Return the ring with the most power, unless it is hardly above the mean, as in noise."""
    fy, fx = _frequencies(values.shape, spacing)
    power, radius = _power(values), np.hypot(fy, fx)
    step = min(fy[1, 0], fx[1]) / 4
    rings = np.rint(radius / step).astype(np.intp)
    totals = np.bincount(rings.ravel(), power.ravel())
    # A ring is weighed against its circumference, or white noise would peak at the grid's scale.
    edges = np.arange(totals.size)
    sums = np.concatenate([[0], totals.cumsum()])
    near = (
        sums[np.minimum((edges * 1.1).astype(int) + 1, totals.size)]
        - sums[(edges / 1.1).astype(int)]
    )
    best = np.argmax(near * (totals > 0) / np.maximum(edges, 1))
    ring = np.abs(radius - best * step) <= 0.1 * best * step + step
    if power[ring].mean() < 2 * power.mean() * (1 + 3 / math.sqrt(ring.sum())):
        return NO_PEAK
    # Noise ripples a stable uniform state, faintly and at many wavelengths.
    is_broad = max(power[ring].sum() / 0.5, power.max() / 0.1) < power.sum()
    if is_broad and values.std() < _FAINT * abs(values.mean()):
        return NO_PEAK
    return _ring(power, fy, fx, best * step)


def blurred(values: Floats, width: float, spacing: Spacing, periodic: bool = False) -> Floats:
    """Return a Gaussian mean of standard deviation `width`, over the points that are not NaN."""
    sigmas = [width / step for step in spacing]
    if periodic:
        spectrum = ndimage.fourier_gaussian(fft.rfft2(values), sigmas, values.shape[1])
        return np.asarray(fft.irfft2(spectrum, values.shape))
    known = np.isfinite(values)
    fy, fx = (np.arange(n) / (2 * n) for n in values.shape)
    gain = np.outer(
        *(np.exp(-2 * (np.pi * s * f) ** 2) for s, f in zip(sigmas, (fy, fx), strict=True))
    )

    def smooth(data: Floats) -> Floats:
        return np.asarray(fft.idctn(fft.dctn(data) * gain))

    if known.all():
        return smooth(values)
    total, weight = smooth(np.where(known, values, 0)), smooth(known.astype(float))
    return np.where(known, total / np.maximum(weight, 1e-6), np.nan)


def without_lighting(values: Floats, width: float, spacing: Spacing) -> Floats:
    """Remove what varies over more than `width`. Twice, which takes out a ramp at an edge too."""
    for _ in range(2):
        values = values - blurred(values, width, spacing)
    return values


def image_peak(values: Floats, spacing: Spacing) -> Peak:
    """Return the ring that stands out most from those inside and outside it, if one does.

    Lighting, edges and patchiness without a scale all have spectra that only fall.
    """
    from scipy.signal.windows import tukey

    sides = [n * step for n, step in zip(values.shape, spacing, strict=True)]
    rest = np.nan_to_num(without_lighting(values, min(sides) / 4, spacing))
    rest *= np.outer(*(tukey(n, 0.3) for n in values.shape))
    fy, fx = _frequencies(values.shape, spacing)
    power, radius = _power(rest), np.hypot(fy, fx)
    lowest, ratio = 1 / math.sqrt(sides[0] * sides[1]), 1.12
    count = int(math.log(0.5 / max(spacing) / lowest, ratio))
    if count < 12:
        return NO_PEAK
    places = np.log(np.maximum(radius, lowest) / lowest) / math.log(ratio)
    rings = np.minimum(places, count).astype(np.intp).ravel()
    totals, modes = (
        ndimage.convolve1d(
            np.bincount(rings, weights, count + 1)[:count], [1.0] * 3, mode="constant"
        )
        for weights in (power.ravel(), np.ones(rings.size))
    )
    level = totals / np.maximum(modes, 1)
    # The taper and the mask make neighbouring modes alike.
    doubt = np.exp(2.5 / np.sqrt(np.maximum(modes, 1) * np.isfinite(values).mean()))
    first = math.ceil(math.log(_FEWEST_WAVES, ratio))
    ceiling = np.where((np.arange(count) >= first - 4) & (modes > 0), level * doubt, np.inf)
    inside, outside = np.minimum.accumulate(ceiling), np.minimum.accumulate(ceiling[::-1])[::-1]
    stands_out = (level / doubt > 1.2 * inside) & (level / doubt > 2 * outside)
    # A faint ring, as from a JPEG's blocks, is not the pattern.
    stands_out &= (np.arange(count) >= first) & (totals > 0.1 * totals[first:].max())
    if not stands_out.any():
        return NO_PEAK
    return _ring(power, fy, fx, lowest * ratio ** (np.argmax(level * stands_out) + 0.5))
