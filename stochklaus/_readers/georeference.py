"""Where an image lies on the ground: GeoTIFF tags and world files."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from stochklaus._readers.text import lines_in
from stochklaus._tools.problems import warn

_RADIUS = 6_378_137.0  # WGS 84
_ECCENTRICITY_SQUARED = 0.00669438
_GEOGRAPHIC = 2
_WEB_MERCATOR = (3857, 3785, 900913)
_METRES_IN = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937, 9036: 1000.0}
_DEGREE_LIKE, _METRE_LIKE = 0.005, 0.1  # pixel sizes


class Placement(NamedTuple):
    """The first pixel's centre and the steps, in map units, and the metres in those units."""

    x: float
    y: float
    dx: float
    dy: float
    metres: tuple[float, float]
    source: str


def _metres_in_degrees(latitude: float) -> tuple[float, float]:
    angle = math.radians(latitude)
    flattened = 1 - _ECCENTRICITY_SQUARED * math.sin(angle) ** 2
    arc = math.radians(_RADIUS) / math.sqrt(flattened)
    return arc * math.cos(angle), arc * (1 - _ECCENTRICITY_SQUARED) / flattened


def _placed(affine: list[float], rows: int, unit: str | float, source: str) -> Placement:
    """Take a world file's six numbers, and "degree", "mercator" or the metres in a unit."""
    dx, turn_y, turn_x, dy, x, y = affine
    if turn_x or turn_y or not (0 < abs(dx * dy) < math.inf):
        raise ValueError(f"{source} gives a turned or empty grid: give pixel_size (--pixel-size)")
    middle = y + dy * rows / 2
    if unit == "degree":
        source += f", in degrees at latitude {middle:.2f}"
        return Placement(x, y, dx, dy, _metres_in_degrees(middle), source)
    scale = 1 / math.cosh(middle / _RADIUS) if unit == "mercator" else float(unit)
    return Placement(x, y, dx, dy, (scale, scale), source)


def _guessed_unit(affine: list[float], source: str) -> str | float:
    size, x, y = abs(affine[0]), affine[4], affine[5]
    if abs(x) > 360 or abs(y) > 90 or size >= _METRE_LIKE:
        return 1.0
    if size > _DEGREE_LIKE:
        raise ValueError(
            f"{source} does not say whether {size:g} is in degrees or metres: "
            "give pixel_size (--pixel-size) in metres"
        )
    warn(f"{source} names no unit, and its pixel size {size:g} was taken for degrees")
    return "degree"


def from_geotiff(tags: dict[str, Any], rows: int) -> Placement | None:
    """Read tifffile's `geotiff_metadata`."""
    if "ModelTransformation" in tags:
        (dx, turn_x, _, x), (turn_y, dy, _, y) = tags["ModelTransformation"][:2]
    elif "ModelPixelScale" in tags:
        dx, dy, turn_x, turn_y = tags["ModelPixelScale"][0], -tags["ModelPixelScale"][1], 0, 0
        tie = tags.get("ModelTiepoint", [0] * 6)
        column, row, _, x, y = (tie[0] if isinstance(tie[0], list) else tie)[:5]
        x, y = x - column * dx, y - row * dy
    else:
        return None
    half = 0.5 * (tags.get("GTRasterTypeGeoKey", 1) == 1)  # the tie is to a corner
    affine = [dx, turn_y, turn_x, dy, x + half * dx, y + half * dy]
    unit: str | float
    if tags.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        unit = "degree"
    elif tags.get("ProjectedCSTypeGeoKey") in _WEB_MERCATOR:
        unit = "mercator"
    elif (code := tags.get("ProjLinearUnitsGeoKey")) is None:
        unit = 1.0 if "ProjectedCSTypeGeoKey" in tags else _guessed_unit(affine, "the GeoTIFF")
    elif not (unit := _METRES_IN.get(int(code), 0.0)):
        raise ValueError(f"the GeoTIFF's unit {code} is not known: give pixel_size (--pixel-size)")
    return _placed(affine, rows, unit, "the GeoTIFF's tags")


def from_world_file(image: Path, rows: int) -> Placement | None:
    """Read the .pgw, .jgw, .tfw or .wld beside `image`, with the unit of any .prj."""
    suffix = image.suffix.lower() or ".?"
    names = (f".{suffix[1]}{suffix[-1]}w", f"{suffix}w", ".wld")
    beside = [image.with_suffix(case) for name in names for case in (name, name.upper())]
    if (file := next((one for one in beside if one.is_file()), None)) is None:
        return None
    try:
        affine = [float(word) for word in " ".join(lines_in(file)).replace(",", ".").split()]
    except ValueError:
        affine = []
    if len(affine) != 6:
        raise ValueError(
            f"{file} must hold six numbers: mend it, or give pixel_size (--pixel-size)"
        )
    projection = image.with_suffix(".prj")
    text = projection.read_text("latin-1").upper() if projection.is_file() else ""
    units = re.findall(r'UNIT\["[^"]*",\s*([\d.E+-]+)', text)
    unit: str | float
    if text.lstrip().startswith("GEOG"):
        unit = "degree"
    elif re.search("WEB.MERCATOR|PSEUDO.MERCATOR", text):
        unit = "mercator"
    else:
        unit = float(units[-1]) if units else _guessed_unit(affine, file.name)
    return _placed(affine, rows, unit, file.name)
