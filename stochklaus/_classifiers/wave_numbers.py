"""Predominant and local wave numbers."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from stochklaus._classifiers.fields import Fields, Integers
from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.labels import LONG_NAMES

WINDOW = 50.0

_FLAT = 1e-12  # variation this small, relative to the field, is rounding
_NEGLIGIBLE_MODE = 1e-13
_FIRST_GUESSES = 48
_BLOCK_POINTS = 2**18


def _variation(v: Floats, periodic: bool) -> Floats | None:
    """Return v less its mean, or its straight-line fit, scaled to 1; None if it is flat."""
    rest = v - v.mean()
    if not periodic:
        ramp = np.arange(v.size) - (v.size - 1) / 2
        rest -= ramp * (ramp * rest).sum() / (ramp * ramp).sum()
    size = np.abs(rest).max()
    return rest / size if size > _FLAT * np.abs(v).max() else None


def predominant(v: Floats, periodic: bool = True) -> int:
    """Return the predominant wave number of one field."""
    rest = _variation(v, periodic)
    return 0 if rest is None else 1 + int(np.abs(fft.rfft(rest)[1:]).argmax())


@lru_cache(maxsize=16)
def _window_modes(size: int, h: float, window: float) -> tuple[NDArray[np.intp], Floats]:
    """Return the orders m and the values of the window's modes that matter."""
    distance = h * np.minimum(np.arange(size), size - np.arange(size))
    modes = fft.fft(np.exp(-((distance / window) ** 2))).real
    last = np.flatnonzero(np.abs(modes[: size // 2 + 1]) > _NEGLIGIBLE_MODE * modes[0])[-1]
    orders = np.arange(-min(last, (size - 1) // 2), last + 1)
    return orders, modes[orders]


def _moduli(terms: NDArray[np.complex128], points: int) -> Floats:
    """Return the modulus of each row's series at `points` evenly spaced places."""
    return np.abs(fft.ifft(terms, points, norm="forward"))


def local(v: Floats, L: float, window: float, periodic: bool = True) -> Integers:
    """Return the local wave numbers of one field.

    As a function of x₀, the windowed transform at k is a short Fourier series with the
    terms v̂(k + m) ŵ(m). Bounds on those series rule out nearly every k, first by the
    sum of the terms and then by values at a few places. Only the rest are summed at
    every point, so the result is that of the direct transform.
    """
    n = v.size
    rest = _variation(v, periodic)
    if rest is None:
        return np.zeros(n, dtype=np.int64)
    stretch = 1 if periodic else 2  # with as many zeros again, the window cannot wrap
    size = stretch * n
    orders, weights = _window_modes(size, 2 * L / n, window)
    spectrum = fft.fft(rest, size).take(
        np.arange(orders[0], n // 2 * stretch + orders[-1] + 1), mode="wrap"
    )
    # Row k - 1 holds the modes that the series of k needs.
    neighbours = sliding_window_view(spectrum, orders.size)[stretch::stretch]
    candidates = np.arange(len(neighbours))

    places = fft.next_fast_len(8 * orders.size)
    if 2 * places <= size and len(neighbours) * places <= 16 * _BLOCK_POINTS:
        ceilings = np.correlate(np.abs(spectrum), np.abs(weights))[stretch::stretch]

        def bounds(rows: NDArray[np.intp]) -> tuple[Floats, Floats]:
            """Return each row's upper bound near each place, and the winner's lower bound."""
            terms = neighbours[rows] * weights
            slack = (np.abs(terms) * np.abs(orders)).sum(1, keepdims=True) * math.pi / places
            values = _moduli(terms, places)[:, : places // stretch + 1]
            return values + slack, (values - slack).max(axis=0)

        _, floor = bounds(np.argsort(ceilings)[-_FIRST_GUESSES:])
        candidates = np.flatnonzero(ceilings >= floor.min() * (1 - 1e-9))
        ceiling, floor = bounds(candidates)
        candidates = candidates[(ceiling >= floor * (1 - 1e-9)).any(axis=1)]

    best, winners = np.full(n, -1.0), np.zeros(n, dtype=np.int64)
    block = max(_BLOCK_POINTS // size, 1)
    for first in range(0, candidates.size, block):
        rows = candidates[first : first + block]
        for row, values in zip(rows, _moduli(neighbours[rows] * weights, size)[:, :n], strict=True):
            np.putmask(winners, values > best, row + 1)
            np.maximum(best, values, out=best)
    return winners


def check_window(window: float, n: int, L: float) -> float:
    """Return `window`, which must span a few points."""
    if checks.positive("window", window) < 4 * L / n:
        raise ValueError(f"window must be at least two spacings, {4 * L / n:g}, got {window:g}")
    return float(window)


def predominant_wave_number(
    v: xr.DataArray | ArrayLike, *, L: float | None = None, periodic: bool = True
) -> Any:
    """Return the k ≥ 1 at which |v̂(k)| is largest, or 0 for a flat field.

    k is the number of wavelengths in the domain, whose modes are exp(2πikx / 2L).

    Parameters
    ----------
    v : xarray.DataArray or array_like
        With any leading dimensions; x is the last of a plain array.
    L : float, optional
        As in `pulse_number`. It does not change the result.
    periodic : bool
        If false, the straight-line fit is removed from v first.

    Returns
    -------
    xarray.DataArray, numpy.ndarray or int
        Over the leading dimensions.
    """
    periodic = checks.flag("periodic", periodic)
    return Fields.of(v, L).apply(
        "predominant_wave_number",
        lambda rows: np.array([predominant(row, periodic) for row in rows], dtype=np.int64),
    )


def local_wave_number(
    v: xr.DataArray | ArrayLike,
    *,
    window: float = WINDOW,
    L: float | None = None,
    periodic: bool = True,
) -> Any:
    """Return, at each x₀, the predominant wave number of (v - mean v) exp(-(x - x₀)² / window²).

    The distance x - x₀ is taken round the circle. A flat field gives 0.

    Parameters
    ----------
    v : xarray.DataArray or array_like
        With any leading dimensions; x is the last of a plain array.
    window : float
        In the units of x.
    L : float, optional
        As in `pulse_number`.
    periodic : bool
        If false, the window does not wrap, and the straight-line fit is removed
        from v instead of the mean.

    Returns
    -------
    xarray.DataArray or numpy.ndarray
        Whole numbers, of the shape of v.
    """
    fields = Fields.of(v, L)
    window = check_window(window, fields.n, fields.L)
    periodic = checks.flag("periodic", periodic)

    def measure(rows: Floats) -> Integers:
        found = [local(row, fields.L, window, periodic) for row in rows]
        return np.array(found, dtype=np.int64).reshape(rows.shape)

    return fields.apply("local_wave_number", measure)


def wave_number_histogram(
    v: xr.DataArray | ArrayLike,
    *,
    window: float = WINDOW,
    L: float | None = None,
    periodic: bool = True,
) -> xr.DataArray:
    """Return the share of points at which each k is the `local_wave_number`.

    Parameters
    ----------
    v, window, L, periodic
        As in `local_wave_number`.

    Returns
    -------
    xarray.DataArray
        Over the leading dimensions of v and k = 0, 1, ... It sums to 1 over k.
    """
    found = local_wave_number(v, window=window, L=L, periodic=periodic)
    if not isinstance(found, xr.DataArray):
        found = xr.DataArray(found).rename({f"dim_{found.ndim - 1}": "x"})
    # A pattern's own k, as a scalar coordinate, would clash with the new dimension.
    found = found.drop_vars("k", errors="ignore")
    bins = int(found.values.max(initial=0)) + 1
    shares = xr.apply_ufunc(
        lambda row: np.bincount(row, minlength=bins) / row.size,
        found,
        input_core_dims=[["x"]],
        output_core_dims=[["k"]],
        vectorize=True,
    )
    shares = shares.assign_coords(k=("k", np.arange(bins), {"long_name": LONG_NAMES["k"]}))
    return shares.rename("density").assign_attrs(long_name=LONG_NAMES["density"])
