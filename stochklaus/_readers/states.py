"""States, transects and rainfall from users' files."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from stochklaus._experiments.results import load
from stochklaus._files.journal import journal_path
from stochklaus._model import checks
from stochklaus._model.labels import labelled
from stochklaus._model.parameters import DEFAULT_GRID, Grid, describe
from stochklaus._model.rainfall import Rainfall
from stochklaus._model.states import ROUNDING, half_length, resample, unpack_state, wrap_state
from stochklaus._readers.arrays import binary_reader, read_arrays
from stochklaus._readers.columns import Columns
from stochklaus._readers.spacing import on_even_grid
from stochklaus._readers.tables import find_columns, read_table


def _own_run(path: Path, L: float | None) -> xr.Dataset | None:
    """Return a run or state that this package wrote. Those are read on demand, at any size."""
    result = None
    with suppress(ValueError):
        if journal_path(path).exists() or path.suffix == ".partial" or binary_reader(path):
            result = load(path)
    if result is None or not {"u", "v", "x"} <= set(result.variables):
        return None
    if L is not None and abs(L - (own := half_length(str(path), result))) > 1e-6 * L:
        result.close()
        raise ValueError(f"{path}: its x gives L={own:g}, which is not L={L:g}")
    return result


def _state_columns(names: list[str]) -> dict[str, int]:
    # A column that is not known may be x under another name, and must not be passed over.
    has_x = "x" in names or any(name not in ("u", "v", "") for name in names)
    return find_columns(names, *"xuv"[not has_x :])


def _transect_columns(names: list[str], has_length: bool) -> dict[str, int]:
    several = sum(name not in ("u", "") for name in names) > 1
    has_x = "x" in names or (several and not (has_length and "v" in names))
    return find_columns(names, *"xv"[not has_x :], other="v")


def read_state(
    path: str | os.PathLike[str], *, L: float | None = None, grid: Grid | None = None
) -> xr.Dataset:
    """Read u and v over x from NetCDF, .npy, .npz, MATLAB's .mat or a text table.

    A last point that repeats the first is dropped, and a run gives its last frame.
    docs/own-data.md has the layouts and the size limits.

    Parameters
    ----------
    path : path
    L : float, optional
        Half the domain's length, for a file without x. The default is 250.
    grid : Grid, optional
        `resample` the state to this grid, whose L must be the file's.

    Returns
    -------
    xarray.Dataset
        A state.

    Raises
    ------
    ValueError
        For gaps, uneven spacing and anything ambiguous, with the row.
    """
    file = Path(path).expanduser()
    if grid is not None:
        if L is not None and checks.instance("grid", grid, Grid).L != L:
            raise ValueError(f"L must be that of grid, {grid.L:g}, got {L}")
        L = checks.instance("grid", grid, Grid).L
    L = None if L is None else checks.positive("L", L)
    attrs = {}
    if (run := _own_run(file, L)) is not None:
        with run:
            frame = run.isel(t=-1, missing_dims="ignore")
            u, v, own = unpack_state(str(file), frame)
            values, L = {"u": u, "v": v, "x": frame["x"].values}, own.L
            attrs = frame.attrs | ({"t": float(frame["t"])} if "t" in frame.coords else {})
    else:
        if (reader := binary_reader(file)) is not None:
            columns = read_arrays(file, reader)
        else:
            columns = read_table(file, _state_columns, {3: ["x", "u", "v"]})
        if "u" not in columns.values:
            raise ValueError(f"{file} has no u, and a state needs both u and v")
        for name in "uv":
            columns.require_not_negative(name, ROUNDING)
        if "x" not in columns.values:
            L = _length_without_x(columns, L) or DEFAULT_GRID.L
        values, L = on_even_grid(columns, L, periodic=True)
    if values["v"].size < 16:
        raise ValueError(f"{file} must have 16 points or more, got {values['v'].size}")
    state = wrap_state(**values, attrs=attrs | describe(Grid(values["v"].size, L), kind="state"))
    return state if grid is None else resample(state, grid.n)


def _length_without_x(columns: Columns, L: float | None) -> float | None:
    if "L" not in columns.attrs:
        return L
    own = checks.positive(f"L in {columns.path}", columns.attrs["L"])
    if L is not None and own != L:
        raise ValueError(f"{columns.path} has L={own:g}, which is not L={L:g}")
    return own


def read_biomass(path: str | os.PathLike[str], *, L: float | None, periodic: bool) -> xr.Dataset:
    """Read v over x for the classifiers, with every frame if the file is a run."""
    file = Path(path).expanduser()
    L = None if L is None else checks.positive("L", L)
    if (run := _own_run(file, L)) is not None:
        return run
    if (reader := binary_reader(file)) is not None:
        columns = read_arrays(file, reader)
    else:
        layouts = {1: ["v"], 2: ["x", "v"], 3: ["x", "u", "v"]}
        choose = partial(_transect_columns, has_length=L is not None)
        columns = read_table(file, choose, layouts, one_column_likely=L is not None)
    if "x" not in columns.values:
        L = _length_without_x(columns, L) or (DEFAULT_GRID.L if "u" in columns.values else None)
        if L is None:
            raise ValueError(f"{file} has no x: give half of its length with --L")
    values, L = on_even_grid(columns, L, periodic)
    return labelled(xr.Dataset({"v": ("x", values["v"])}, coords={"x": values["x"]}))


def read_rainfall(path: str | os.PathLike[str]) -> Rainfall:
    """Read a `Rainfall` from a text table with the columns t and a, in the model's units.

    The times must increase, and need not be evenly spaced. docs/own-data.md says
    which tables can be read.

    Parameters
    ----------
    path : path

    Returns
    -------
    Rainfall
    """
    file = Path(path).expanduser()
    if binary_reader(file) is not None:
        raise ValueError(f"{file} must be a text table with the columns t and a; save it as CSV")
    columns = read_table(
        file, lambda names: find_columns(names, "t", "a", other="a"), {2: ["t", "a"]}
    )
    t = columns.values["t"]
    if (stalls := np.flatnonzero(np.diff(t) <= 0)).size:
        index = stalls[0]
        raise columns.error(index + 1, f"t must increase, got {t[index + 1]:g} after {t[index]:g}")
    columns.require_not_negative("a")
    return Rainfall(t, columns.values["a"])
