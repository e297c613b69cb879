"""Local wave numbers against the slope of the ground: the paper's Figure 11."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from stochklaus._classifiers.classify import classify
from stochklaus._classifiers.local_maps import WAVES_A_WINDOW
from stochklaus._classifiers.spectra import blurred
from stochklaus._model.records import describe, labelled
from stochklaus._model.states import half_length, spacing_of
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats

_UNIT = "metres_per_map_unit"
_K_BINS = 40


def _slopes(elevation: xr.DataArray, image: xr.DataArray, window: float) -> Floats:
    """Return |grad elevation| in percent, averaged over the window, at the image's pixels."""
    dy, dx = spacing_of("elevation", elevation)
    rises = np.gradient(elevation.values.astype(float), dy, dx)
    slope = 100 * np.hypot(*(blurred(rise, window / 2, (dy, dx)) for rise in rises))
    places = []
    for index, (dim, step) in zip((1, 0), (("y", dy), ("x", dx)), strict=True):
        at, n = image[dim].values, elevation.sizes[dim]
        if _UNIT in image.attrs and _UNIT in elevation.attrs:
            at = at * elevation.attrs[_UNIT][index] / image.attrs[_UNIT][index]
            places.append((at - float(elevation[dim][0])) / step)
            continue
        extent = 2 * half_length("image", image, dim)
        if abs(extent - n * step) > max(step, 0.01 * extent):
            raise ValueError(
                f"the image spans {extent:g} along {dim} and the elevation {n * step:g}: unless "
                "both are georeferenced, they must cover the same ground"
            )
        places.append((np.arange(at.size) + 0.5) * n / at.size - 0.5)
    found = map_coordinates(slope, np.meshgrid(*places, indexing="ij"), order=1, mode="nearest")
    inside = [np.abs(at - (n - 1) / 2) <= n / 2 for at, n in zip(places, slope.shape, strict=True)]
    return np.where(np.outer(*inside), found, np.nan)


def wave_numbers_by_slope(
    image: xr.DataArray,
    elevation: xr.DataArray,
    *,
    window: float | None = None,
    slopes: int | ArrayLike = 20,
) -> xr.Dataset:
    """Return the distribution of the local wave number in each class of slope.

    Parameters
    ----------
    image : xarray.DataArray
        From `read_image`.
    elevation : xarray.DataArray
        In metres, at any resolution, from `read_image` too. Either both
        have the same map projection, or they cover the same ground.
    window : float, optional
        As in `classify`. The slope is averaged over it too.
    slopes : int or array_like
        The number of classes, or their edges, in percent.

    Returns
    -------
    xarray.Dataset
        ``density`` over (slope, k), which sums to 1 over k, with k = 1000 / wavelength in
        waves per kilometre; and over slope, ``mean_wave_number`` and the number of ``pixels``.
    """
    image, elevation = (
        checks.instance(name, one, xr.DataArray).transpose("y", "x").sortby("y")
        for name, one in (("image", image), ("elevation", elevation))
    )
    found = classify(image, window=window, periodic=False, maps=True)
    if found["wavelength"].isnull():
        raise ValueError("the image has no periodic pattern")
    window = window or WAVES_A_WINDOW * float(found["wavelength"])
    k, slope = 1000 / found["local_wavelength"].values, _slopes(elevation, image, window)
    if not (known := np.isfinite(k + slope)).any():
        raise ValueError("the image and the elevation do not overlap: give them one projection")
    k, slope = k[known].astype(float), slope[known]
    edges = np.histogram_bin_edges(slope, slopes)
    k_edges = np.histogram_bin_edges(k, _K_BINS, (0.95 * k.min(), 1.05 * k.max()))
    counts = np.histogram2d(slope, k, [edges, k_edges])[0]
    pixels = counts.sum(1)
    with np.errstate(invalid="ignore"):
        columns = {
            "density": (("slope", "k"), counts / pixels[:, None]),
            "mean_wave_number": ("slope", np.histogram(slope, edges, weights=k)[0] / pixels),
            "pixels": ("slope", pixels.astype(np.int64)),
        }
    coords = {
        "slope": ("slope", (edges[1:] + edges[:-1]) / 2, {"long_name": "slope (%)"}),
        "k": ("k", (k_edges[1:] + k_edges[:-1]) / 2, {"long_name": "local wave number (1/km)"}),
    }
    attrs = describe(kind="wave_numbers_by_slope", window=window)
    return labelled(xr.Dataset(columns, coords, attrs))
