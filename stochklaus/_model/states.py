"""States: Datasets with a model's fields over x."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochklaus._model.description import Description, checked_model
from stochklaus._model.grid import DEFAULT_GRID, Domain, Grid, Plane, checked_domain, with_points
from stochklaus._model.records import describe, field_attrs, labelled
from stochklaus._model.syntax import NAME, is_reserved
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats
from stochklaus._tools.seeds import Rng, resolve_seed, seed_attribute


def make_state(grid: Domain, /, **fields: ArrayLike) -> xr.Dataset:
    """Return a state from your own arrays, as in ``make_state(grid, u=0.2, v=profile)``.

    Parameters
    ----------
    grid : Grid or Plane
    **fields : array_like or float
        For each field, its values over x or (y, x), or one number for all.

    Returns
    -------
    xarray.Dataset
        The fields over x.
    """
    checked_domain(grid)
    if not fields or any(is_reserved(name) or not re.fullmatch(NAME, name) for name in fields):
        raise TypeError(f"make_state needs the model's fields, got {', '.join(fields) or 'none'}")
    arrays = {name: checks.finite_array(name, values) for name, values in fields.items()}
    for name, array in arrays.items():
        if array.shape not in ((), grid.shape, grid.shape[-1:]):
            raise ValueError(
                f"{name} must be one number or have the grid's shape {grid.shape}, got "
                f"{array.shape}"
            )
    values = np.array([np.broadcast_to(array, grid.shape) for array in arrays.values()])
    return wrap_state(list(fields), values, grid, describe(grid, kind="state"))


def is_frame(state: xr.Dataset) -> bool:
    """Tell whether a state was taken from a run."""
    return "increments" in state.attrs


def wrap_state(
    names: Sequence[str], values: Floats, grid: Domain, attrs: dict[str, Any]
) -> xr.Dataset:
    """Wrap an array over (field, ...) as a state."""
    fields = {name: (tuple(grid.axes), one) for name, one in zip(names, values, strict=True)}
    coords = {dim: axis.x for dim, axis in grid.axes.items()}
    return labelled(xr.Dataset(fields, coords=coords, attrs=attrs))


def state_of(model: Description, values: Floats, grid: Domain, **more: Any) -> xr.Dataset:
    """Wrap a model's fields as a state that records it."""
    state = wrap_state(model.fields, values, grid, describe(model, grid, kind="state", **more))
    state[model.biomass].attrs |= field_attrs(model, model.biomass, with_floors=False)
    return state


def half_length(name: str, data: xr.Dataset | xr.DataArray, dim: str = "x") -> float:
    """Return L = n h / 2 from an evenly spaced coordinate of `data`."""
    if dim not in data.coords or data[dim].ndim != 1 or data[dim].size < 2:
        raise ValueError(f"{name} must have a coordinate {dim} with two points or more")
    x = checks.finite_array(f"{dim} of {name}", data[dim].values)
    h = (x[-1] - x[0]) / (x.size - 1)
    if h <= 0 or np.abs(np.diff(x) - h).max() > 1e-3 * h:
        raise ValueError(
            f"{dim} of {name} must increase evenly, got steps from {np.diff(x).min():g} "
            f"to {np.diff(x).max():g}"
        )
    L = x.size * h / 2
    # On the package's own grids, -x[0] is L to the last bit.
    return float(-x[0] if abs(L + x[0]) < 1e-9 * L else L)


def spacing_of(name: str, data: xr.DataArray) -> tuple[float, float]:
    """Return the spacings along y and x."""
    dy, dx = (2 * half_length(name, data, dim) / data.sizes[dim] for dim in "yx")
    return dy, dx


def fields_in(name: str, state: xr.Dataset) -> list[str]:
    """Return the names of the variables that lie over x."""
    if not isinstance(state, xr.Dataset):
        raise TypeError(
            f"{name} must be an xarray.Dataset with the fields over x, got {type(state).__name__}; "
            "make one from arrays with make_state(grid, u=..., v=...)"
        )
    return [str(key) for key, array in state.data_vars.items() if "x" in array.dims]


def grid_of(name: str, state: xr.Dataset) -> Domain:
    """Return the grid of a state."""
    fields_in(name, state)
    line = Grid(state.sizes.get("x", 16), half_length(name, state))
    if "y" not in state.dims:
        return line
    return Plane(line, Grid(state.sizes["y"], half_length(name, state, "y")))


def unpack_state(name: str, state: xr.Dataset, fields: Sequence[str]) -> Floats:
    """Check a state, and return these of its fields as one array."""
    if not set(fields) <= set(found := fields_in(name, state)) or not fields:
        raise TypeError(
            f"{name} must be an xarray.Dataset with {' and '.join(fields) or 'fields'} over x, got "
            f"{found}; make one from arrays with make_state"
        )
    grid = grid_of(name, state)
    values = np.empty((len(fields), *grid.shape))
    for index, field in enumerate(fields):
        if set(state[field].dims) != set(grid.axes):
            raise ValueError(
                f"{field} of {name} must have the one dimension x, or y and x, got shape "
                f"{dict(state[field].sizes)}; take a frame of a run with run.isel(t=-1)"
            )
        values[index] = checks.finite_array(
            f"{field} of {name}", state[field].transpose(*grid.axes).values
        )
    return values


def start_values(model: Description, start: xr.Dataset) -> Floats:
    """Return the model's fields of `start`, checked."""
    values = unpack_state("start", start, model.fields)
    if not is_frame(start):  # a run flags its own dips below zero, and must go on from them
        model.check_start("start", values)
    return values


def perturbed(
    model: Description, uniform: Floats, grid: Domain, size: float, stream: np.random.SeedSequence
) -> Floats:
    """Return the fields of `uniform_state`."""
    values = np.random.default_rng(stream).standard_normal((uniform.size, *grid.shape))
    values *= size
    if values.min() < -1:
        raise ValueError(
            f"perturbation must be small enough to keep the fields' signs (0.1 is), got {size}"
        )
    for index, level in enumerate(uniform):
        if level or model.keeps_sign()[index]:
            values[index] = level * (1 + values[index])
    return values


def uniform_state(
    model: Description,
    *,
    grid: Domain = DEFAULT_GRID,
    perturbation: float = 0.0,
    rng: Rng = None,
    guess: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Return the uniform steady state with the most biomass.

    For `Klausmeier` that is v = (a + √(a² - 4m²)) / 2m and u = m / v, which needs a ≥ 2m.

    Parameters
    ----------
    model : Klausmeier or Model
        A series is taken at t=0, and a held one or a map at its mean.
    grid : Grid or Plane
    perturbation : float
        Each value is multiplied by 1 + perturbation z, with independent standard
        normal z. A field that is zero, and may be negative, gains perturbation z.
    rng : None, int, SeedSequence or Generator
    guess : dict, optional
        A value for each field, from which to find another uniform state.

    Returns
    -------
    xarray.Dataset
        The fields over x.
    """
    checked_model(model)
    checked_domain(grid)
    perturbation = checks.not_negative("perturbation", perturbation)
    seed = resolve_seed(rng if perturbation or rng is not None else 0)
    near = None
    if guess is not None:
        if not isinstance(guess, Mapping) or set(guess) != set(model.fields):
            raise ValueError(f"guess must be a dict with {', '.join(model.fields)}, got {guess!r}")
        near = np.array([checks.finite(name, guess[name]) for name in model.fields])
    uniform = model.uniform(guess=near)
    values = perturbed(model, uniform, grid, perturbation, np.random.SeedSequence(seed))
    return state_of(model, values, grid, perturbation=perturbation, seed=seed_attribute(seed))


def resampled(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Interpolate a periodic field by its Fourier series or, to keep its sign, by cubics."""
    from scipy.interpolate import PchipInterpolator
    from scipy.signal import resample as by_fourier

    for axis, (old, new) in enumerate(zip(values.shape, shape, strict=True)):
        smooth = values if new == old else by_fourier(values, new, axis=axis)
        if smooth.min() < 0 <= values.min():
            wrapped = np.arange(-2, old + 3)
            curve = PchipInterpolator(wrapped, values.take(wrapped, axis, mode="wrap"), axis)
            # Rounding can undershoot a zero.
            smooth = np.maximum(curve(np.arange(new) * old / new), values.min())
        values = smooth
    return values


def on_grid(name: str, state: xr.Dataset, grid: Domain | None) -> xr.Dataset:
    """Return `state` resampled to `grid`, which must have its length."""
    own = grid_of(name, state)
    if grid is None:
        return state
    if isinstance(own, Grid) and isinstance(checked_domain(grid), Plane):  # the same at every y
        state = state.expand_dims(y=grid.axes["y"].x)
        own = grid_of(name, state)
        state.attrs = state.attrs | describe(own, kind="state")
    if len(own.shape) > len(checked_domain(grid).shape):
        raise ValueError(f"grid must be a Plane, since {name} lies over y and x")
    for dim, axis in own.axes.items():
        if abs(grid.axes[dim].L - axis.L) > 1e-9 * axis.L:
            raise ValueError(
                f"grid must have the L of {name}, {axis.L:g}, got L={grid.axes[dim].L:g}"
            )
    if grid.shape == own.shape:
        return state
    names = fields_in(name, state)
    values = np.array([resampled(one, grid.shape) for one in unpack_state(name, state, names)])
    coords = {
        dim: (dim, float(state[dim][0]) + axis.h * np.arange(axis.n), state[dim].attrs)
        for dim, axis in grid.axes.items()
    }
    scalars = {key: coord for key, coord in state.coords.items() if not coord.dims}
    result = wrap_state(names, values, grid, state.attrs | describe(grid, kind="state"))
    for key in names:
        result[key].attrs |= state[key].attrs
    return result.assign_coords(coords | scalars)


def resample(state: xr.Dataset, n: int | tuple[int, int]) -> xr.Dataset:
    """Return the state on n points of the same periodic domain.

    Each field is interpolated by its Fourier series or, if that would make it
    negative, by a monotone cubic.

    Parameters
    ----------
    state : xarray.Dataset
    n : int or (int, int)
        On a plane, the points along x and along y, or one number for both.

    Returns
    -------
    xarray.Dataset
    """
    unpack_state("state", state, names := fields_in("state", state))
    own = grid_of("state", state)
    if np.size(n) not in (1, len(own.shape)):
        raise ValueError(f"n must have one number for each of {', '.join(own.axes)}, got {n}")
    shape = tuple(np.broadcast_to(n, len(own.shape))[::-1])
    result = on_grid("state", state[names], with_points(own, shape))
    return result.reset_coords(drop=True).copy(deep=True)
