"""Predominant and local wave numbers."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft

from stochklaus._classifiers.fields import Fields, Integers
from stochklaus._classifiers.windowed import strongest_modes
from stochklaus._model.description import Floors
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats
from stochklaus._tools.labels import LONG_NAMES

_ANY_DATA = Floors()


def _variation(v: Floats, periodic: bool, floors: Floors) -> Floats | None:
    """Return v less its mean, or its straight-line fit, scaled to 1; None if it has no pattern."""
    rest = v - v.mean()
    if not periodic:
        ramp = np.arange(v.size) - (v.size - 1) / 2
        rest -= ramp * (ramp * rest).sum() / (ramp * ramp).sum()
    size = np.abs(rest).max()
    return None if floors.hide(size, np.abs(v).max()) else rest / size


def predominant(v: Floats, periodic: bool = True, floors: Floors = _ANY_DATA) -> int:
    """Return the predominant wave number of one field."""
    rest = _variation(v, periodic, floors)
    return 0 if rest is None else 1 + int(np.abs(fft.rfft(rest)[1:]).argmax())


def local(v: Floats, L: float, window: float, periodic: bool, floors: Floors) -> Integers:
    """Return the local wave numbers of one field."""
    rest = _variation(v, periodic, floors)
    if rest is None:
        return np.zeros(v.size, dtype=np.int64)
    return strongest_modes(rest, window * v.size / (2 * L), periodic)


def check_window(window: float, spacing: float) -> float:
    """Return `window`, which must span a few points."""
    if checks.positive("window", window) < 2 * spacing:
        raise ValueError(f"window must be at least two spacings, {2 * spacing:g}, got {window:g}")
    return float(window)


def predominant_wave_number(
    v: xr.DataArray | ArrayLike, *, L: float | None = None, periodic: bool = True
) -> Any:
    """Return the k ≥ 1 at which |v̂(k)| is largest, or 0 if there is no pattern.

    k is the number of wavelengths in the domain, whose modes are exp(2πikx / 2L).
    A flat field has no pattern. Nor has a frame of a run whose plants are dead, or
    within 1% of a stable uniform state: ``run.v.attrs`` holds those two limits.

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
    fields = Fields.of(v, L)
    return fields.apply(
        "predominant_wave_number",
        lambda rows: np.array(
            [predominant(row, periodic, fields.floors) for row in rows], dtype=np.int64
        ),
    )


def local_wave_number(
    v: xr.DataArray | ArrayLike,
    *,
    window: float | None = None,
    L: float | None = None,
    periodic: bool = True,
) -> Any:
    """Return, at each x₀, the predominant wave number of (v - mean v) exp(-(x - x₀)² / window²).

    The distance x - x₀ is taken round the circle. A field with no pattern gives 0.

    Parameters
    ----------
    v : xarray.DataArray or array_like
        With any leading dimensions; x is the last of a plain array.
    window : float, optional
        In the units of x. The default is the paper's 50 or, for the run of a `Model`,
        3.4 of its Turing wavelengths.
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
    window = check_window(
        fields.scales.window if window is None else window, 2 * fields.L / fields.n
    )
    periodic = checks.flag("periodic", periodic)

    def measure(rows: Floats) -> Integers:
        found = [local(row, fields.L, window, periodic, fields.floors) for row in rows]
        return np.array(found, dtype=np.int64).reshape(rows.shape)

    return fields.apply("local_wave_number", measure)


def wave_number_histogram(
    v: xr.DataArray | ArrayLike,
    *,
    window: float | None = None,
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
