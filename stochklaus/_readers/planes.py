"""Fields over (y, x) in files of arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from stochklaus._readers.cells import codes_in
from stochklaus._readers.choice import Choice
from stochklaus._readers.names import role_of
from stochklaus._readers.spacing import checked_spacing
from stochklaus._readers.table import Table
from stochklaus._tools.checks import Floats

_FEWEST = 16  # a narrower matrix is a table of columns


def is_plane(table: Table) -> bool:
    """Tell whether a file holds a matrix too large to be a few columns."""
    return any(
        column.ndim in (2, 3) and min(column.shape[-2:]) >= _FEWEST for column in table.columns
    )


def _unstacked(table: Table, fields: Sequence[str]) -> Table:
    """Part a file's one array of three dimensions into the fields, in their order."""
    if len(table.columns) > 1 or (array := table.columns[0]).ndim == 2:
        lone = len(table.columns) == len(fields) == 1
        return replace(table, names=list(fields)) if lone else table
    if len(fields) not in (array.shape[0], array.shape[-1]):
        raise ValueError(
            f"{table.source}: the array must be over ({', '.join(fields)}; y; x), got the "
            f"shape {array.shape}"
        )
    parts = array if len(array) == len(fields) else np.moveaxis(array, -1, 0)
    return replace(table, names=list(fields), columns=list(parts))


def _coordinate(choice: Choice, dim: str) -> tuple[Floats | None, int | None]:
    """Return a coordinate as a vector, and the axis that it lies along if the file tells."""
    if dim not in choice.taken:
        return None, None
    values = choice.taken[dim].astype(float)
    if values.ndim == 2:  # from meshgrid
        axis = int(np.ptp(values[0]) > np.ptp(values[:, 0]))
        return values.take(0, 1 - axis), axis
    table = choice.table
    dims = next((dims for dims in table.dims.values() if len(dims) == 2), ())
    own = table.dims.get(choice.names[dim], ("",))[0]
    return values, dims.index(own) if own in dims else None


def plane_of(
    table: Table, asked: Mapping[str, str], fields: Sequence[str], L: float | None
) -> xr.Dataset:
    """Take `fields` from the table, over increasing and even y and x."""
    choice = Choice(table := _unstacked(table, fields), asked, set(fields) - {"u", "v"})
    for role in fields:
        choice.by_name(role)
    choice.require(*fields)
    choice.by_name("x", "easting")
    choice.by_name("y", "northing")
    arrays = {name: choice.taken[name] for name in fields}
    shape = arrays[fields[0]].shape
    if any(
        one.shape != shape or one.ndim != 2 or one.dtype.kind not in "iuf"
        for one in arrays.values()
    ):
        shapes = ", ".join(f"{choice.names[name]} {one.shape}" for name, one in arrays.items())
        raise ValueError(
            f"{table.source}: the fields must be real matrices of one shape, got {shapes}"
        )
    vectors = [
        i for i in choice.left() if table.columns[i].ndim == 1 and table.columns[i].size in shape
    ]
    if vectors and not {"x", "y"} <= set(choice.taken):
        timed = any(role_of(table.names[index]) == "t" for index in vectors)
        cause = (
            "the fields may be over time: save one frame"
            if timed
            else "no variable is named x and y"
        )
        raise choice.error(cause, ["x", "y"])
    (y, y_axis), (x, x_axis) = _coordinate(choice, "y"), _coordinate(choice, "x")
    if x_axis == 0 or y_axis == 1 or (x is not None and x.size != shape[1]):
        arrays, shape = {name: one.T for name, one in arrays.items()}, shape[::-1]
    for name, values in arrays.items():
        if (bad := np.argwhere(~np.isfinite(values) | codes_in(values.astype(float)))).size:
            row, column = bad[0] + 1
            raise ValueError(
                f"{table.source}, row {row}, column {column}: {name} is missing "
                f"({values[*bad[0]]:g})"
            )
    data = xr.Dataset({name: (("y", "x"), one.astype(float)) for name, one in arrays.items()})
    lengths = [
        column for name, column in zip(table.names, table.columns, strict=True) if name == "L"
    ]
    h = 2 * (L or (float(lengths[0]) if lengths and lengths[0].size == 1 else 250.0)) / shape[1]
    for dim, places in (("x", x), ("y", y)):
        size = data.sizes[dim]
        if places is not None:
            if places.shape != (size,):
                raise ValueError(
                    f"{table.source}: {dim} must have {size} values, got {places.size}"
                )
            if places[0] > places[-1]:
                data, places = data.isel({dim: slice(None, None, -1)}), places[::-1]
            h = checked_spacing(table, places, 0.0)[0]
            if (
                np.ptp(data.to_array().values)
                and data.isel({dim: 0}).equals(data.isel({dim: -1}))
                and abs(places[0] + places[-1] + h) > h / 4
                and not data.isel({dim: 0}).equals(data.isel({dim: 1}))
            ):
                data, size = data.isel({dim: slice(-1)}), size - 1  # the end repeats the start
            if dim == "x" and L is not None and abs(L - size * h / 2) > h:
                raise ValueError(
                    f"{table.source}: its x gives L={size * h / 2:g}, which is not L={L:g}"
                )
        data = data.assign_coords(
            {dim: (-size * h / 2 if places is None else places[0]) + h * np.arange(size)}
        )
    took = f"{choice}, over (y, x)" + (
        f"; there is no x, and the spacing is {h:.4g}" if x is None else ""
    )
    return data.assign_attrs(source=f"{table.source}: {took}")
