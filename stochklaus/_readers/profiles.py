"""Which columns hold a state or a transect, and where its points lie."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochklaus._readers.cells import NUMBER, numbers
from stochklaus._readers.choice import Choice, how_to_name
from stochklaus._readers.names import is_something_else, plain, role_of
from stochklaus._readers.spacing import rounding_of
from stochklaus._readers.table import Table
from stochklaus._tools.checks import Floats
from stochklaus._tools.problems import warn

PLACES = ("x", "y", "easting", "northing", "lon", "lat")
_EQUATOR, _ECCENTRICITY_SQUARED = 6378137.0, 0.00669438  # WGS 84


@dataclass
class Profile:
    """Fields, and x if it is known. `slack` is how far rounding may have moved x."""

    table: Table
    values: dict[str, Floats]
    took: str
    L: float | None = None
    slack: float = 0.0


def _roughly(column: NDArray[Any]) -> Floats:
    """Return a column's numbers, passing over whatever else it holds."""
    if column.dtype == object:
        return np.array([float(c.replace(",", ".")) for c in column if NUMBER.fullmatch(str(c))])
    return column[np.isfinite(column)].astype(float) if column.dtype.kind in "iuf" else np.zeros(0)


def _is_ramp(column: NDArray[Any]) -> bool:
    """Tell whether a column goes one way in like steps, as x does and a field does not."""
    steps = np.diff(_roughly(column)) if column.ndim == 1 else np.zeros(0)
    usual = np.median(steps) if steps.size > 1 else 0
    return bool(usual and np.mean(np.abs(steps / usual - 1) < 0.35) > 0.8)


def _is_stacked(values: Floats) -> bool:
    """Tell whether a vector is two fields end to end: it jumps at its middle and at its ends."""
    half = values.size // 2
    if values.size % 2 or half < 16:
        return False
    steps = np.abs(values - np.roll(values, 1))
    near = np.array([-2, -1, 1, 2])
    jumps = min(steps[0], steps[half])
    beside = max(steps[near].max(), steps[half + near].max())
    closes = max(abs(values[0] - values[half - 1]), abs(values[half] - values[-1]))
    return bool(jumps > 3 * max(beside, closes) or jumps > 3 * np.sort(steps)[-3])


def _spread(table: Table, asked: Mapping[str, str], fields: Sequence[str]) -> Table:
    """Turn a file's one matrix into columns without names."""
    choice = Choice(table, {})
    named = [index for index in choice.left() if role_of(table.names[index]) in (*fields, "u")]
    profile = [index for index in choice.left() if plain(table.names[index]) == "profile"]
    if table.rows is not None or not all(name.isdecimal() for name in asked.values()):
        return table
    if profile and choice.called("v"):
        raise choice.error("there are both a profile and v", ["v"])
    others = profile or [index for index in choice.left() if index not in choice.called("x")]
    if (named and not profile) or len(others) != 1 or table.columns[others[0]].ndim == 1:
        return table
    name, array = table.names[others[0]], table.columns[others[0]]
    if array.ndim != 2 or min(array.shape) > 64:
        raise ValueError(
            f"{table.source}: {name} must have a column for each of x and the fields, "
            f"got the shape {array.shape}"
        )
    columns = list(array if array.shape[0] < array.shape[1] else array.T)
    if len(columns) == 2 and not asked:
        columns = [table.columns[index] for index in choice.called("x")] + columns
    return replace(table, names=[str(i) for i in range(len(columns))], columns=columns, named=False)


def _by_position(choice: Choice, fields: Sequence[str]) -> None:
    table = choice.table
    left = [index for index in choice.left() if _roughly(table.columns[index]).size]
    ramps = [index for index in left if _is_ramp(table.columns[index])]
    layouts = {1: ["v"], 2: ["x", "v"], 3: ["x", "u", "v"]}
    if table.rows is None and left[:1] != ramps[:1]:
        layouts[2] = ["u", "v"]
    if list(fields) not in (["v"], ["u", "v"]):
        layouts = {len(fields) + 1: ["x", *fields]}
    roles = layouts.get(len(left), [])
    wanted = ["x", *fields]
    if (table.rows is not None and not set(fields) <= set(roles)) or not roles:
        cause = f"with no header the columns must be {', '.join(wanted)}, got {len(left)} columns"
        raise choice.error(cause, wanted)
    if len(roles) == 3 and (len(ramps) > 1 or ramps[:1] not in ([], left[:1])):
        raise choice.error("the columns do not look like x, u, v", wanted)
    said = [role_of(word) for word in re.findall(r"\w+", table.notes.rpartition("\n")[2])]
    if len(roles) == 3 and "u" in said and "v" in said[: said.index("u")]:
        raise choice.error("the line above them has biomass before water", wanted)
    for role, index in zip(roles, left, strict=True):
        choice.take(role, index)


def _fields_by_name(choice: Choice, fields: Sequence[str]) -> None:
    table = choice.table
    for field in fields:
        choice.by_name(field)
    if "u" not in fields and table.rows is None and len(choice.called("u")) == 1:
        choice.by_name("u")
    if list(fields) == ["v"] and not choice.by_name("v", "value"):
        left = [i for i in choice.left() if table.names[i] and choice.called("x") != [i]]
        left = [index for index in left if table.names[index] not in table.coordinates]
        # ImageJ calls a profile's values Y; one array alone is what a file is about.
        name = table.names[left[0]] if len(left) == 1 else "x"
        alone = (table.rows is None or len(table.names) == 1) and not is_something_else(name)
        if role_of(name) == "y" or (alone and role_of(name) is None):
            choice.take("v", left[0])
    if table.rows is None and len(choice.left()) == 1 and not choice.taken:
        _refuse_stacked(table, table.names[choice.left()[0]], table.columns[choice.left()[0]])
    if missing := [field for field in fields if field not in choice.taken]:
        placed = "x" in choice.taken or choice.called(*PLACES) or table.coordinates
        x = ["x"] * (not placed and len(choice.left()) > len(missing))
        raise choice.error(f"no column is named {' or '.join(missing)}", missing + x)


def _refuse_stacked(table: Table, name: str, column: NDArray[Any]) -> None:
    if column.ndim == 1 and _is_stacked(_roughly(column)):
        half = column.size // 2
        halves = {"u": f"{name}[:{half}]", "v": f"{name}[{half}:]"}
        raise ValueError(
            f"{table.source}: {name} looks like two fields in one vector. For [u; v] take "
            f"{how_to_name(halves)}; if it is all biomass, {how_to_name({'v': name})}"
        )


def _places_by_name(choice: Choice, needs_x: bool) -> None:
    table = choice.table
    distances = [i for i in choice.called("x") if plain(table.names[i]) != "x"]
    if choice.called("y") and len(distances) == 1 and "x" not in choice.taken:
        choice.take("x", distances[0])
    for pair in (("easting", "northing"), ("lon", "lat")):
        if set(pair) & set(choice.taken) or (
            "x" not in choice.taken and not choice.called("x") and all(map(choice.called, pair))
        ):
            choice.by_name(pair[0])
            choice.by_name(pair[1])
            return choice.require(*pair)
    if "x" not in choice.taken and choice.by_name("x") and plain(choice.names["x"]) == "x":
        choice.by_name("y")
    size = max(column.size for column in choice.taken.values())
    left = [i for i in choice.left() if table.names[i] and table.columns[i].shape == (size,)]
    left = [index for index in left if role_of(table.names[index]) != "u"]
    marked = [index for index in left if table.names[index] in table.coordinates]
    if "x" not in choice.taken and marked:
        is_index = np.array_equal(table.columns[marked[0]], np.arange(size))
        if role_of(table.names[marked[0]]) in ("lon", "lat"):
            raise choice.error(f"{table.names[marked[0]]} is in degrees", ["x"], marked)
        if not (is_index and "L" in table.names):
            choice.take("x", marked[0])
    elif "x" not in choice.taken:
        # A column that is not known may be x under another name, and must not be passed over.
        ramps = [index for index in left if _is_ramp(table.columns[index])]
        if table.rows is None and "L" not in table.names and needs_x:
            left = ramps
        if left and needs_x and (table.rows is not None or "L" not in table.names):
            raise choice.error("no column is named x", ["x"], ramps or left)
    return None


def _in_metres(lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
    middle = np.radians(lat.mean())
    flattening = 1 - _ECCENTRICITY_SQUARED * np.sin(middle) ** 2
    across = _EQUATOR / np.sqrt(flattening)
    east = np.unwrap(np.radians(lon)) * across * np.cos(middle)
    return east, np.radians(lat) * across * (1 - _ECCENTRICITY_SQUARED) / flattening


def _along_the_line(profile: Profile, choice: Choice, asked: Mapping[str, str]) -> None:
    """Replace map coordinates by the distance from the first point."""
    values = profile.values
    pair = next((PLACES[i : i + 2] for i in (0, 2, 4) if PLACES[i + 1] in values), None)
    if pair is None or values[pair[1]].size < 4:
        return
    east, north = values.pop(pair[0]), values.pop(pair[1])
    slack = rounding_of(east) + rounding_of(north)
    if pair[0] == "x" and "y" not in asked:
        steps = np.hypot(np.diff(east), np.diff(north))
        if not np.ptp(north) or (
            _is_ramp(east) and not _is_ramp(north) and np.ptp(steps) > 0.05 * steps.mean()
        ):
            values["x"] = east  # y is no coordinate, or adds nothing
            del choice.names["y"]
            profile.took = str(choice)
            return
        on_earth = np.abs(east).max() <= 360 and np.abs(north).max() <= 90
        if on_earth and steps.sum() < min(0.002 * steps.size, np.hypot(east, north).min()):
            names = choice.names["x"], choice.names["y"]
            degrees, lengths = (
                dict(zip(roles, names, strict=True)) for roles in (PLACES[4:], PLACES[:2])
            )
            raise ValueError(
                f"{profile.table.source}: {' and '.join(names)} may be degrees. If so, take "
                f"{how_to_name(degrees)}; if they are lengths, {how_to_name(lengths)}"
            )
    if pair[0] == "lon":
        east, north = _in_metres(east, north)
        slack *= np.radians(_EQUATOR)
    path = np.append(0, np.cumsum(np.hypot(np.diff(east), np.diff(north))))
    chord = np.hypot(east - east[0], north - north[0])
    values["x"], profile.slack = chord if chord[-1] > 0.99 * path[-1] else path, slack
    profile.took += f"; x is the distance along the line{', in metres' * (pair[0] == 'lon')}"


def _warn_of_doubtful_rows(table: Table, column: NDArray[Any]) -> None:
    """Without x, nothing else shows a row too many or too few."""
    if table.rows is None:
        return
    steps = np.diff(table.rows)
    if (steps != steps[:1]).any():
        row = table.row(steps.argmax()) + 1
        warn(f"{table.source}, row {row}: a row with no value was skipped; it may be a gap")
    if not table.named and column[0] == "0" and all("." in cell for cell in column[1:]):
        warn(
            f"{table.source}, row {table.row(0)}: the 0 was read as a value, and may be a header "
            f"that pandas wrote; if so, take {how_to_name({'v': '0[1:]'})}"
        )


def profile_of(
    table: Table, asked: Mapping[str, str], fields: Sequence[str], needs_x: bool
) -> Profile:
    """Take `fields` from the table, with their places if it has them."""
    lengths = [
        c for name, c in zip(table.names, table.columns, strict=True) if name.split("/.")[-1] == "L"
    ]
    named = {role: name for role, name in asked.items() if role != "sheet"}
    choice = Choice(table := _spread(table, named, fields), named, set(fields) - {"u", "v"})
    if table.named:
        _fields_by_name(choice, fields)
        _places_by_name(choice, needs_x)
    elif not named:
        _by_position(choice, fields)
    elif "x" not in named and needs_x and any(_is_ramp(table.columns[i]) for i in choice.left()):
        choice.require("x")
    if list(choice.taken) == ["v"] and "v" not in named:
        if role_of(choice.names["v"]) != "v":
            _refuse_stacked(table, choice.names["v"], choice.taken["v"])
        _warn_of_doubtful_rows(table, choice.taken["v"])
    if not set(fields) <= set(choice.taken) and (named or fields[-1] not in choice.taken):
        choice.require(*fields)
    if any(c.ndim != 1 or c.shape != choice.taken[fields[-1]].shape for c in choice.taken.values()):
        shapes = ", ".join(f"{choice.names[role]} {c.shape}" for role, c in choice.taken.items())
        raise ValueError(
            f"{table.source}: the variables must be vectors of one length, got {shapes}"
        )
    choice.taken = dict(sorted(choice.taken.items(), key=lambda item: item[0] not in PLACES))
    measured = tuple(role for role in choice.taken if role not in PLACES)
    profile = Profile(table, numbers(table, choice.taken, measured), str(choice))
    if len(lengths) == 1 and lengths[0].size == 1 and lengths[0].dtype.kind in "iuf":
        profile.L = float(lengths[0].item())
    _along_the_line(profile, choice, named)
    return profile
