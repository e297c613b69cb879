"""All the classifiers at once."""

import numpy as np
import xarray as xr
from scipy.ndimage import median_filter

from stochklaus._classifiers.fields import Fields
from stochklaus._classifiers.planes import classify_plane
from stochklaus._classifiers.pulses import Counter, pulse_number
from stochklaus._classifiers.wave_numbers import (
    check_window,
    local,
    predominant,
    predominant_wave_number,
)
from stochklaus._model.klausmeier import Klausmeier
from stochklaus._model.records import biomass_in, describe, labelled, model_from
from stochklaus._model.states import half_length
from stochklaus._tools import checks
from stochklaus._tools.problems import warn


def biomass_of(run: xr.Dataset) -> xr.DataArray:
    """Return the field that is classified."""
    if (name := biomass_in(run)) is None:
        raise ValueError(
            f"run must hold the biomass v, got {list(run.data_vars)}: pass that field alone"
        )
    return run[name]


def warn_if_miscounted(run: xr.Dataset, counter: Counter) -> None:
    """Warn if the default scales do not suit the first pattern of a run at other m or d."""
    model = model_from(run.attrs)
    if counter.chosen or model is None or (isinstance(model, Klausmeier) and model.is_the_papers):
        return
    biomass = biomass_of(run)
    if set(biomass.dims) - {"t"} != {"x"} or not biomass.size:
        return
    for index in (0, -1):
        v = biomass.isel(t=index, missing_dims="ignore").values
        if np.ptp(v) > 0.5 * v.max() > 1e-3 and (k := predominant(v)):
            if complaint := counter.complaint(v, half_length("run", run), k, exact=False):
                warn(complaint)
            return


def classify(
    run: xr.Dataset | xr.DataArray,
    *,
    median: int = 1,
    width: float | None = None,
    prominence: float | None = None,
    window: float | None = None,
    L: float | None = None,
    periodic: bool | None = None,
    maps: bool = False,
) -> xr.Dataset:
    """Describe the pattern in each frame of a run, in one state, or in an image.

    Parameters
    ----------
    run : xarray.Dataset or xarray.DataArray
        A run or a state, or its biomass alone.
    median : int
        An odd number of frames over which to take a moving median of the pulse
        number (the paper's Appendix A.3). The first and last frames are repeated
        beyond the ends.
    width, prominence, L
        As in `pulse_number`. Like `median`, they apply only on a line.
    window : float
        As in `local_wave_number`. On a plane the default is two wavelengths.
    periodic : bool, optional
        Whether the edges meet. By default they do, except in an image from `read_image`.
    maps : bool
        On a plane, add ``local_wavelength`` and ``local_direction`` over (y, x): those of the
        strongest mode of v exp(-|r - r₀|² / window²), and NaN where there is no pattern.

    Returns
    -------
    xarray.Dataset
        Over t, if there is one: ``pulse_number``, ``predominant_wave_number``,
        ``typical_wave_number`` (the mean local wave number over x, rounded), and
        ``transient`` (whether the first two differ). ``predominant_wavelength``
        and ``typical_wavelength`` are 2L over the predominant and the mean local
        wave number, in the units of x. Where there is no pattern, the wave
        numbers are 0 and the wavelengths NaN.

        On a plane: ``pattern`` (bare, spots, stripes, labyrinth, gaps or uniform), ``cover``,
        the numbers of ``patches`` and ``gaps``, and of the strongest ring of the spectrum its
        ``wavelength``, its ``direction`` (of the wave vector, in degrees from +x in [0, 180))
        and its ``anisotropy`` |⟨exp 2iθ⟩|, which is 1 for straight stripes. An image
        without a periodic pattern is "uniform", with NaN for its cover and wavelength.
    """
    v = biomass_of(run) if isinstance(run, xr.Dataset) else xr.DataArray(run)
    if not isinstance(run, xr.Dataset | xr.DataArray) and v.ndim in (1, 2):
        v = xr.DataArray(v.values, dims=("t", "x")[-v.ndim :])
    if periodic is None:
        periodic = "vegetation" not in v.attrs
    # Rows over a y that is no coordinate of a plane, or with a line's settings, are transects.
    of_lines = (median, width, prominence, L) != (1, None, None, None)
    if "y" in v.dims and "y" in v.coords and not of_lines:
        flags = checks.flag("periodic", periodic), checks.flag("maps", maps)
        return classify_plane(v, *flags, window, dict(run.attrs))
    if maps:
        raise ValueError("maps need a field over y and x, and no median, width, prominence or L")
    fields = Fields.of(v, L)
    window = check_window(
        fields.scales.window if window is None else window, 2 * fields.L / fields.n
    )
    median = checks.whole("median", median)
    if median % 2 == 0 or (median > 1 and "t" not in v.dims):
        raise ValueError(f"median must be an odd number of frames of a run over t, got {median}")

    counter = Counter.of(width, prominence, lambda: fields.scales)
    if isinstance(run, xr.Dataset) and "x" in run.coords:
        warn_if_miscounted(run, counter)
    pulses = pulse_number(
        v, width=counter.width, prominence=counter.prominence, L=L, periodic=periodic
    )
    if median > 1:
        size = [median if dim == "t" else 1 for dim in pulses.dims]
        pulses = pulses.copy(data=median_filter(pulses.values, size, mode="nearest"))
    strongest = predominant_wave_number(v, L=L, periodic=periodic)
    mean_local = fields.apply(
        "local_wave_number",
        lambda rows: np.array(
            [local(row, fields.L, window, periodic, fields.floors).mean() for row in rows]
        ),
    )
    columns = {
        "pulse_number": pulses,
        "predominant_wave_number": strongest,
        "typical_wave_number": np.floor(mean_local + 0.5).astype(np.int64),
        "transient": pulses != strongest,
        "predominant_wavelength": 2 * fields.L / strongest.where(strongest > 0),
        "typical_wavelength": 2 * fields.L / mean_local.where(mean_local > 0),
    }
    attrs = dict(getattr(run, "attrs", {})) | describe(
        kind="classify",
        L=fields.L,
        median=median,
        **counter.attrs,
        window=window,
        periodic=bool(periodic),
    )
    plain = {name: column.drop_attrs(deep=False) for name, column in columns.items()}
    return labelled(xr.Dataset(plain, attrs=attrs))
