"""Aerial images and rasters."""

import os
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stochklaus._readers.georeference import Placement, from_geotiff, from_world_file
from stochklaus._tools import checks

MOST_PIXELS = 50_000_000
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_OTHERS = (b"\x89PNG", b"\xff\xd8\xff")
_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)  # ITU-R BT.601
_NO_DATA_TAG = 42113
_EXTRA = "install stochklaus with the extra [images]"

# Pixels over (row, column, band), where they are valid, and any GeoTIFF tags.
Raster = tuple[NDArray[Any], Any, dict[str, Any]]


def _signature(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(4)


def is_image(file: Path) -> bool:
    """Tell by its first bytes whether a file is a PNG, a JPEG or a TIFF."""
    return file.is_file() and _signature(file).startswith(_TIFF + _OTHERS)


def _check_size(width: int, height: int) -> None:
    if width * height > MOST_PIXELS or min(width, height) < 4:
        raise ValueError(
            f"it has {width} x {height} pixels, and must have from 4 x 4 to {MOST_PIXELS:,}: "
            "crop it, or lower its resolution"
        )


def _with_pillow(file: Path) -> Raster:
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            opened = Image.open(file)
    except Image.DecompressionBombError:
        raise ValueError(f"it has far more than {MOST_PIXELS:,} pixels: crop it") from None
    with opened:
        _check_size(*opened.size)
        image = ImageOps.exif_transpose(opened)
        if image.mode in ("1", "L", "I", "F") or image.mode.startswith("I;16"):
            pixels = np.asarray(image.convert("L") if image.mode == "1" else image)
            return pixels[..., None], pixels != image.info.get("transparency"), {}
        pixels = np.asarray(image.convert("RGBA"))
    return pixels[..., :3], pixels[..., 3] > 127, {}


def _with_tifffile(file: Path) -> Raster:
    try:
        import tifffile
    except ImportError as error:
        raise ImportError(f"reading a TIFF needs tifffile: {_EXTRA}") from error
    with tifffile.TiffFile(file) as tiff:
        page, series = tiff.pages.first, tiff.series[0]
        _check_size(page.imagewidth, page.imagelength)
        checks.fits_in_memory("its bands", 2 * series.nbytes, "keep one band")
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise ImportError(f"the compression of {file} needs imagecodecs: {_EXTRA}")
        axes = [series.axes.index(axis) for axis in "YX"]
        pixels = np.moveaxis(series.asarray(), axes, [0, 1])
        pixels, valid = pixels.reshape(*pixels.shape[:2], -1), np.True_
        if page.extrasamples and page.extrasamples[-1]:  # alpha
            pixels, valid = pixels[..., :-1], pixels[..., -1] > 0
        if _NO_DATA_TAG in page.tags:
            missing = float(page.tags[_NO_DATA_TAG].value)
            with np.errstate(over="ignore"):
                valid = valid & (pixels != missing).any(-1)
        for other in tiff.pages:
            if getattr(other, "is_mask", False) and other.shape == pixels.shape[:2]:
                valid = valid & (other.asarray() > 0)
        if page.colormap is not None and page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            pixels = page.colormap.T[pixels[..., 0]]
        elif page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and pixels.dtype.kind in "ub":
            pixels = ~pixels
        elif pixels.shape[-1] == 4 and page.photometric == tifffile.PHOTOMETRIC.RGB:
            pixels = pixels[..., :3]
        return pixels, valid, tiff.geotiff_metadata or {}


def _brightness(pixels: NDArray[Any], band: int | None) -> NDArray[np.float64]:
    count = pixels.shape[-1]
    if band is not None and checks.whole("band", band) > count:
        raise ValueError(f"it has {count} bands, so there is no band {band}")
    if band is None and count not in (1, 3):
        raise ValueError(f"it has {count} bands: choose one with band (--band), from 1")
    one = pixels @ _LUMA if band is None and count == 3 else pixels[..., (band or 1) - 1]
    return np.array(one, dtype=np.float64)


def read_image(
    path: str | os.PathLike[str],
    pixel_size: float | None = None,
    *,
    vegetation: Literal["dark", "bright"] | None = None,
    band: int | None = None,
) -> xr.DataArray:
    """Read a PNG, JPEG, TIFF or GeoTIFF of up to 50 million pixels, for `classify`.

    Parameters
    ----------
    path : path
    pixel_size : float, optional
        In metres. The default comes from the GeoTIFF's tags or a world file.
        Degrees, feet and Web Mercator units are turned into metres on the ground.
    vegetation : {"dark", "bright"}, optional
        The default is dark in a photograph, and bright in a mask of two values or in
        one band of signed or floating-point numbers, such as NDVI. "bright" keeps the
        file's values, so use it for elevation too.
    band : int, optional
        From 1. The default for a colour image is its luma.

    Returns
    -------
    xarray.DataArray
        Over (y, x), with y upward, larger where there is more vegetation, and NaN where
        the file is transparent or has no data. ``attrs["source"]`` says how it was read.
    """
    file = Path(path).expanduser()
    if vegetation is not None:
        checks.one_of("vegetation", vegetation, ["dark", "bright"])
    size = None if pixel_size is None else checks.positive("pixel_size", pixel_size)
    is_tiff = _signature(file) in _TIFF
    try:
        if not is_image(file):
            raise ValueError("it is not a PNG, a JPEG or a TIFF")
        pixels, valid, tags = (_with_tifffile if is_tiff else _with_pillow)(file)
        values = _brightness(pixels, band)
        values[~(valid & (np.abs(values) < 1e37))] = np.nan
        if np.isnan(values).all():
            raise ValueError("all its pixels are transparent or have no data")
        if size is not None:
            place = Placement(size / 2, (len(values) - 0.5) * size, size, -size, (1, 1), "")
        elif found := from_geotiff(tags, len(values)) or from_world_file(file, len(values)):
            place = found
        else:
            raise ValueError("it has no scale: give pixel_size (--pixel-size) in metres")
    except (ValueError, OSError, SyntaxError, IndexError, RuntimeError) as error:
        raise ValueError(f"cannot read {file}: {error}") from error
    low, high = np.nanmin(values), np.nanmax(values)
    if vegetation is None:
        is_mask = not ((values > low) & (values < high)).any()
        is_index = pixels.shape[-1] == 1 and pixels.dtype.kind in "if"
        vegetation = "bright" if is_mask or is_index else "dark"
    x = (place.x + place.dx * np.arange(values.shape[1])) * place.metres[0]
    y = (place.y + place.dy * np.arange(values.shape[0])) * place.metres[1]
    source = (
        f"{file.name}: {x.size} x {y.size} pixels of {abs(x[1] - x[0]):.4g} x "
        f"{abs(y[1] - y[0]):.4g} m ({place.source or 'as given'}), {np.isnan(values).mean():.0%} "
        f"left out; {vegetation} was taken for vegetation (vegetation=, --vegetation)"
    )
    attrs: dict[str, Any] = {"source": source, "vegetation": vegetation, "long_name": "vegetation"}
    attrs |= {"metres_per_map_unit": np.array(place.metres)} if place.source else {}
    values = values if vegetation == "bright" else high - values
    coords = {"y": ("y", y, {"units": "m"}), "x": ("x", x, {"units": "m"})}
    image = xr.DataArray(values, coords, ("y", "x"), "v", attrs)
    return image[:: 1 if place.dy > 0 else -1, :: 1 if place.dx > 0 else -1]
