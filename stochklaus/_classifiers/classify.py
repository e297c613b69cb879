"""All the classifiers at once."""

import numpy as np
import xarray as xr
from scipy.ndimage import median_filter

from stochklaus._classifiers.fields import Fields
from stochklaus._classifiers.pulses import PROMINENCE, WIDTH, pulse_number
from stochklaus._classifiers.wave_numbers import (
    WINDOW,
    check_window,
    local,
    predominant_wave_number,
)
from stochklaus._model import checks
from stochklaus._model.labels import labelled
from stochklaus._model.parameters import describe


def classify(
    run: xr.Dataset | xr.DataArray,
    *,
    median: int = 1,
    width: float = WIDTH,
    prominence: float = PROMINENCE,
    window: float = WINDOW,
    L: float | None = None,
    periodic: bool = True,
) -> xr.Dataset:
    """Give each frame of a run, or one state, its pulse number and wave numbers.

    Parameters
    ----------
    run : xarray.Dataset or xarray.DataArray
        A run or a state, or its biomass alone.
    median : int
        An odd number of frames over which to take a moving median of the pulse
        number (the paper's Appendix A.3). The first and last frames are repeated
        beyond the ends.
    width, prominence, L, periodic
        As in `pulse_number`.
    window : float
        As in `local_wave_number`.

    Returns
    -------
    xarray.Dataset
        Over t, if there is one: ``pulse_number``, ``predominant_wave_number``,
        ``typical_wave_number`` (the mean local wave number over x, rounded), and
        ``transient`` (whether the first two differ). ``predominant_wavelength``
        and ``typical_wavelength`` are 2L over the predominant and the mean local
        wave number, in the units of x, and NaN for a flat field.
    """
    if isinstance(run, xr.Dataset) and "v" not in run:
        raise ValueError(f"run must hold the biomass v, got {list(run.data_vars)}")
    v = run["v"] if isinstance(run, xr.Dataset) else xr.DataArray(run)
    if not isinstance(run, xr.Dataset | xr.DataArray) and v.ndim in (1, 2):
        v = xr.DataArray(v.values, dims=("t", "x")[-v.ndim :])
    fields = Fields.of(v, L)
    window = check_window(window, fields.n, fields.L)
    median = checks.whole("median", median)
    if median % 2 == 0 or (median > 1 and "t" not in v.dims):
        raise ValueError(f"median must be an odd number of frames of a run over t, got {median}")

    pulses = pulse_number(v, width=width, prominence=prominence, L=L, periodic=periodic)
    if median > 1:
        size = [median if dim == "t" else 1 for dim in pulses.dims]
        pulses = pulses.copy(data=median_filter(pulses.values, size, mode="nearest"))
    predominant = predominant_wave_number(v, L=L, periodic=periodic)
    mean_local = fields.apply(
        "local_wave_number",
        lambda rows: np.array([local(row, fields.L, window, periodic).mean() for row in rows]),
    )
    columns = {
        "pulse_number": pulses,
        "predominant_wave_number": predominant,
        "typical_wave_number": np.floor(mean_local + 0.5).astype(np.int64),
        "transient": pulses != predominant,
        "predominant_wavelength": 2 * fields.L / predominant.where(predominant > 0),
        "typical_wavelength": 2 * fields.L / mean_local.where(mean_local > 0),
    }
    attrs = dict(getattr(run, "attrs", {})) | describe(
        kind="classify",
        L=fields.L,
        median=median,
        width=float(width),
        prominence=float(prominence),
        window=window,
        periodic=bool(periodic),
    )
    plain = {name: column.drop_attrs(deep=False) for name, column in columns.items()}
    return labelled(xr.Dataset(plain, attrs=attrs))
