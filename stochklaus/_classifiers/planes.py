"""Cover, patches, gaps and the kind of pattern on the plane."""

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from stochklaus._classifiers import spectra
from stochklaus._classifiers.local_maps import WAVES_A_WINDOW, local_maps
from stochklaus._classifiers.spectra import NO_PEAK, Peak, Spacing
from stochklaus._classifiers.wave_numbers import check_window
from stochklaus._model.description import Floors
from stochklaus._model.records import describe, labelled
from stochklaus._model.states import spacing_of
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats

Mask = NDArray[np.bool_]
_ROUND = 0.55
_ALIGNED = 0.5
_COLUMNS = ("pattern", "cover", "patches", "gaps", *Peak._fields)


def pieces(mask: Mask, periodic: bool) -> int:
    """Count the connected parts of `mask`."""
    labels, count = ndimage.label(mask)
    if not periodic or not count:
        return int(count)
    ends = np.concatenate([labels[[0, -1]], labels[:, [0, -1]].T], axis=1)
    ends = ends[:, ends.all(0)] - 1
    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))
    return int(connected_components(links, directed=False)[0])


def _vegetated(values: Floats, wavelength: float, spacing: Spacing, periodic: bool) -> Mask:
    """Smooth away specks, and cut midway between the vegetation's level and the soil's."""
    if (
        not periodic
        and np.unique(values[np.isfinite(values)][:: values.size // 10**5 + 1]).size > 2
    ):
        values = spectra.without_lighting(values, 1.5 * wavelength, spacing)
    # A lone spot has the wavelength of the domain, and must not be smoothed away.
    width = min(wavelength / 16, 4 * max(spacing)) if periodic else wavelength / 16
    values = spectra.blurred(values, width, spacing, periodic)
    known = values[np.isfinite(values)]
    known = known[:: known.size // 10**6 + 1]
    cut = known.mean()
    for _ in range(8):  # Ridler and Calvard's iteration
        above = known > cut
        cut = (known[above].mean() + known[~above].mean()) / 2
    return np.asarray(values > cut)


def _outline(green: Mask, bare: Mask, spacing: Spacing) -> float:
    """Return the length of the vegetation's edge, by Crofton's formula."""
    length = 0.0
    for one, other in ((green, bare), (bare, green)):
        length += np.count_nonzero(one[1:] & other[:-1]) * spacing[1]
        length += np.count_nonzero(one[:, 1:] & other[:, :-1]) * spacing[0]
    return length * math.pi / 4


def measure(values: Floats, spacing: Spacing, periodic: bool, floors: Floors) -> tuple[Any, ...]:
    """Return the `_COLUMNS` of one frame."""
    known = np.isfinite(values)
    if periodic and np.abs(values).max() <= floors.bare_below:
        return "bare", 0.0, 0, 1, *NO_PEAK
    find_peak = spectra.periodic_peak if periodic else spectra.image_peak
    peak = NO_PEAK if is_flat(values, floors) else find_peak(values, spacing)
    if peak is NO_PEAK:  # in an image, brightness alone does not tell bare ground from full cover
        return "uniform", 1.0 if periodic else math.nan, int(periodic), 0, *NO_PEAK
    green = _vegetated(values, peak.wavelength, spacing, periodic)
    bare = known & ~green
    patches, gaps = pieces(green, periodic), pieces(bare, periodic)
    cover = np.count_nonzero(green) / np.count_nonzero(known)
    # N equal discs of area A in all have an outline P with P² = 4πAN.
    spotted = patches > gaps or (patches == gaps and cover < 0.5)
    parts, discs = green if spotted else bare, abs(patches - gaps) + 1
    area = np.count_nonzero(parts) * spacing[0] * spacing[1]
    spans = parts.any(0).all() or parts.any(1).all()
    is_band = spans and (discs == 1 or (discs == 2 and peak.anisotropy >= _ALIGNED))
    if not is_band and 4 * math.pi * area * discs > _ROUND * _outline(green, bare, spacing) ** 2:
        kind = "spots" if spotted else "gaps"
    else:
        kind = "stripes" if peak.anisotropy >= _ALIGNED else "labyrinth"
    return kind, cover, patches, gaps, *peak


def is_flat(values: Floats, floors: Floors) -> bool:
    """Tell whether a frame is bare or uniform."""
    low, high = np.nanmin(values), np.nanmax(values)
    return floors.hide((high - low) / 2, max(abs(low), abs(high)))


def wavelength_of(values: Floats, spacing: Spacing, floors: Floors) -> float:
    """Return the predominant wavelength of a periodic frame, or NaN if it has no pattern."""
    if is_flat(values, floors):
        return math.nan
    return spectra.periodic_peak(values, spacing).wavelength


def classify_plane(
    v: xr.DataArray, periodic: bool, maps: bool, window: float | None, attrs: dict[str, Any]
) -> xr.Dataset:
    """Measure each frame of `v`."""
    v = v.transpose(..., "y", "x")
    if not {"x", "y"} <= set(v.coords) or min(v.shape[-2:]) < 4:
        raise ValueError("a plane needs the coordinates x and y, with 4 points or more along each")
    v = v.sortby("y") if v["y"][0] > v["y"][-1] else v
    dy, dx = spacing_of("v", v)
    floors, rows, local = Floors.recorded_in(v.attrs), [], []
    if window is not None:
        check_window(window, max(dy, dx))
    if maps:
        checks.fits_in_memory("the maps", 16 * v.size, "classify fewer frames")
    for index in np.ndindex(v.shape[:-2]):
        frame = np.asarray(v[index].values, dtype=np.float64)
        if periodic or np.isinf(frame).any() or np.isnan(frame).all():
            checks.finite_array("v", frame)
        rows.append(measure(frame, (dy, dx), periodic, floors))
        if maps:
            wavelength = rows[-1][_COLUMNS.index("wavelength")]
            own = window or WAVES_A_WINDOW * wavelength
            local.append(local_maps(frame, (dy, dx), periodic, wavelength, own))
    columns = {
        name: (v.dims[:-2], np.reshape([row[index] for row in rows], v.shape[:-2]))
        for index, name in enumerate(_COLUMNS)
    }
    for which, name in enumerate(("local_wavelength", "local_direction") * maps):
        columns[name] = v.dims, np.reshape([pair[which] for pair in local], v.shape)
    coords = {key: one for key, one in v.coords.items() if maps or not {"x", "y"} & set(one.dims)}
    settings = {} if window is None else {"window": float(window)}
    attrs = attrs | describe(kind="classify", periodic=periodic, maps=maps, **settings)
    return labelled(xr.Dataset(columns, coords=coords, attrs=attrs))
