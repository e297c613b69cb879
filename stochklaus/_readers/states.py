"""States and transects from users' files."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import xarray as xr

from stochklaus._experiments.results import load
from stochklaus._files.journal import journal_path
from stochklaus._model.grid import DEFAULT_GRID, Domain, line_of
from stochklaus._model.klausmeier import FIELDS, ROUNDING
from stochklaus._model.records import biomass_in, describe, labelled
from stochklaus._model.states import fields_in, grid_of, half_length, on_grid, resample
from stochklaus._readers.cells import require_not_negative
from stochklaus._readers.choice import Columns, checked, how_to_name
from stochklaus._readers.formats import binary_reader, read_with
from stochklaus._readers.planes import is_plane, plane_of
from stochklaus._readers.profiles import PLACES, Profile, profile_of
from stochklaus._readers.spacing import on_even_grid
from stochklaus._readers.table import Table
from stochklaus._tools import checks


def _own_run(path: Path, L: float | None) -> xr.Dataset | None:
    """Return a run or state that this package wrote. Those are read on demand, at any size."""
    result = None
    with suppress(ValueError):
        if journal_path(path).exists() or path.suffix == ".partial" or binary_reader(path):
            result = load(path)
    if result is None or "x" not in result.coords or biomass_in(result) is None:
        return None
    if L is not None and abs(L - (own := half_length(str(path), result))) > 1e-6 * L:
        raise ValueError(f"{path}: its x gives L={own:g}, which is not L={L:g}")
    return result


def _on_grid(profile: Profile, L: float | None, periodic: bool) -> xr.Dataset:
    """Return the profile over an even x. The attribute `source` says what was taken for what."""
    source, took = profile.table.source, profile.took
    if "x" not in profile.values:
        own = None if profile.L is None else checks.positive(f"L in {source}", profile.L)
        if L is not None and own not in (None, L):
            raise ValueError(f"{source} has L={own:g}, which is not L={L:g}")
        if (L := own or L or (DEFAULT_GRID.L if "u" in profile.values else None)) is None:
            raise ValueError(f"{source} has no x: give half of its length with --L")
        took += f"; there is no x, and L={L:g}"
    values, L = on_even_grid(profile.table, profile.values, L, periodic, profile.slack)
    x = values.pop("x")
    attrs = {"source": f"{source}: {took}", "L": L}
    return xr.Dataset({name: ("x", field) for name, field in values.items()}, {"x": x}, attrs)


def read_state(
    path: str | os.PathLike[str],
    *,
    L: float | None = None,
    grid: Domain | None = None,
    columns: Columns = None,
    fields: Sequence[str] | None = None,
) -> xr.Dataset:
    """Read a state from a text table, a workbook, NetCDF, .npy, .npz or .mat.

    A last point that repeats the first is dropped, and a run gives its last frame.
    docs/own-data.md has the layouts and the size limits.

    Parameters
    ----------
    path : path
    L : float, optional
        Half the domain's length, for a file without x. The default is 250.
    grid : Grid or Plane, optional
        `resample` the state to this grid, whose L must be the file's.
    columns : dict, optional
        The file's own names, as in ``{"x": "pos", "u": "W", "v": "B"}``. Columns
        without names are numbered from 0. The key "sheet" picks that of a workbook.
    fields : sequence of str, optional
        The fields to read, such as ``model.fields``. The default is u and v, or
        all those of a run that this package wrote.

    Returns
    -------
    xarray.Dataset
        A state. ``attrs["source"]`` says what was taken for what.

    Raises
    ------
    ValueError
        For gaps, uneven spacing and anything ambiguous, with the row.
    """
    names = tuple(fields or FIELDS)
    file, asked = Path(path).expanduser(), checked(columns, (*PLACES, *names))
    if grid is not None:
        if L is not None and line_of(grid).L != L:
            raise ValueError(f"L must be that of grid, {line_of(grid).L:g}, got {L}")
        L = line_of(grid).L
    L = None if L is None else checks.positive("L", L)

    def interpret(table: Table) -> xr.Dataset:
        if is_plane(table):
            return plane_of(table, asked, names, L)
        profile = profile_of(table, asked, names, needs_x=True)
        data = _on_grid(profile, L or (None if profile.L or "x" in profile.values else 250.0), True)
        if names[0] not in data:
            naming = how_to_name({"u": "NAME", "v": "NAME"})
            raise ValueError(f"{file} has no u, and a state needs both u and v: see {naming}")
        for name in names * (names == FIELDS):
            require_not_negative(table, name, profile.values[name], ROUNDING)
        return data

    if not asked and (run := _own_run(file, L)) is not None:
        data = run.isel(t=-1, missing_dims="ignore")
        data.attrs = data.attrs | ({"t": float(data["t"])} if "t" in data.coords else {})
        names = tuple(fields or fields_in(str(file), data))
        if missing := set(names) - set(data.data_vars):
            raise ValueError(
                f"{file} has no {' or '.join(sorted(missing))}; found {', '.join(map(str, data))}"
            )
    else:
        data = read_with(interpret, file, asked)
    if data.sizes["x"] < 16:
        raise ValueError(f"{file} must have 16 points or more, got {data.sizes['x']}")
    attrs = data.attrs | describe(grid_of(str(file), data), kind="state")
    state = labelled(data[list(names)].reset_coords(drop=True).compute().assign_attrs(attrs))
    if grid is not None and "y" not in state.dims:  # whose x may be a little off, from rounding
        state = resample(state, line_of(grid).n)
        state["x"] = state["x"].copy(data=state["x"].values[0] + line_of(grid).x + line_of(grid).L)
    return on_grid(str(file), state, grid)


def read_biomass(
    path: str | os.PathLike[str], *, L: float | None, periodic: bool, columns: Columns = None
) -> xr.Dataset:
    """Read v over x for the classifiers, with every frame if the file is a run."""
    file, asked = Path(path).expanduser(), checked(columns, (*PLACES, "u", "v"))
    L = None if L is None else checks.positive("L", L)
    if not asked and (run := _own_run(file, L)) is not None:
        return run

    def interpret(table: Table) -> xr.Dataset:
        if is_plane(table):
            return plane_of(table, asked, ("v",), L)
        return _on_grid(profile_of(table, asked, ("v",), needs_x=L is None), L, periodic)

    return labelled(read_with(interpret, file, asked, one_column_likely=L is not None)[["v"]])
