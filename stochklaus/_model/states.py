"""States: Datasets with u and v over x."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.labels import labelled
from stochklaus._model.parameters import (
    DEFAULT_GRID,
    Grid,
    Klausmeier,
    constant_rainfall,
    describe,
    initial_model,
)
from stochklaus._model.reaction import uniform_values
from stochklaus._model.seeds import Rng, resolve_seed, seed_attribute

ROUNDING = 1e-9  # negative values this small, relative to the largest, are let through


def make_state(grid: Grid, **fields: ArrayLike) -> xr.Dataset:
    """Return a state from your own arrays, as in ``make_state(grid, u=0.2, v=profile)``.

    Parameters
    ----------
    grid : Grid
    **fields : array_like or float
        For each field, its values at the points ``grid.x``, or one number for all.

    Returns
    -------
    xarray.Dataset
        The fields over x.
    """
    checks.instance("grid", grid, Grid)
    if set(fields) != {"u", "v"}:
        raise TypeError(f"make_state needs the fields u and v, got {', '.join(fields) or 'none'}")
    arrays = {name: checks.finite_array(name, values) for name, values in fields.items()}
    for name, array in arrays.items():
        if array.shape not in ((), (grid.n,)):
            raise ValueError(
                f"{name} must be one number or n={grid.n} values, got the shape {array.shape}"
            )
    u, v = (np.full(grid.n, arrays[name]) for name in "uv")
    state = wrap_state(u, v, grid.x, describe(grid, kind="state"))
    unpack_state("the state", state)
    return state


def is_frame(state: xr.Dataset) -> bool:
    """Tell whether a state was taken from a run."""
    return "increments" in state.attrs


def wrap_state(u: Floats, v: Floats, x: Floats, attrs: dict[str, Any]) -> xr.Dataset:
    """Wrap two arrays as a state."""
    return labelled(xr.Dataset({"u": ("x", u), "v": ("x", v)}, coords={"x": x}, attrs=attrs))


def half_length(name: str, data: xr.Dataset | xr.DataArray) -> float:
    """Return L = n h / 2 from the evenly spaced coordinate x of `data`."""
    if "x" not in data.coords or data["x"].ndim != 1 or data["x"].size < 2:
        raise ValueError(f"{name} must have a coordinate x with two points or more")
    x = checks.finite_array(f"x of {name}", data["x"].values)
    h = (x[-1] - x[0]) / (x.size - 1)
    if h <= 0 or np.abs(np.diff(x) - h).max() > 1e-3 * h:
        raise ValueError(
            f"x of {name} must increase evenly, got steps from {np.diff(x).min():g} "
            f"to {np.diff(x).max():g}"
        )
    L = x.size * h / 2
    # On the package's own grids, -x[0] is L to the last bit.
    return float(-x[0] if abs(L + x[0]) < 1e-9 * L else L)


def unpack_state(name: str, state: xr.Dataset) -> tuple[Floats, Floats, Grid]:
    """Check a state, and return its u, v and grid."""
    if not isinstance(state, xr.Dataset) or not {"u", "v"} <= set(state.data_vars):
        found = list(state.data_vars) if isinstance(state, xr.Dataset) else type(state).__name__
        raise TypeError(
            f"{name} must be an xarray.Dataset with u and v over x, got {found}; "
            "make one from arrays with make_state(grid, u=..., v=...)"
        )
    fields = []
    for field in ("u", "v"):
        if state[field].dims != ("x",):
            raise ValueError(
                f"{field} of {name} must have the one dimension x, got shape "
                f"{dict(state[field].sizes)}; take a frame of a run with run.isel(t=-1)"
            )
        values = checks.finite_array(f"{field} of {name}", state[field].values)
        # A run flags its own dips below zero, and must be able to go on from them.
        lowest = values.min(initial=0)
        if lowest < -ROUNDING * values.max(initial=1) and not is_frame(state):
            raise ValueError(f"{field} of {name} must be 0 or more, got {values.min():g}")
        fields.append(values)
    return fields[0], fields[1], Grid(fields[0].size, half_length(name, state))


def perturbed_uniform(
    model: Klausmeier, n: int, perturbation: float, stream: np.random.SeedSequence
) -> tuple[Floats, Floats]:
    """Return u and v of `uniform_state`."""
    a = constant_rainfall(initial_model(model), "the uniform state")
    factors = 1 + perturbation * np.random.default_rng(stream).standard_normal((2, n))
    if factors.min() < 0:
        raise ValueError(
            f"perturbation must be small enough to keep u and v positive (0.1 is), "
            f"got {perturbation}"
        )
    u, v = uniform_values(a, model.m)
    return u * factors[0], v * factors[1]


def uniform_state(
    model: Klausmeier, *, grid: Grid = DEFAULT_GRID, perturbation: float = 0.0, rng: Rng = None
) -> xr.Dataset:
    """Return the uniform vegetated state, v = (a + √(a² - 4m²)) / 2m and u = m / v.

    Parameters
    ----------
    model : Klausmeier
        Needs a ≥ 2m. A changing rainfall is taken at t=0, and a held one at its mean.
    grid : Grid
    perturbation : float
        Each value of u and v is multiplied by 1 + perturbation z, with
        independent standard normal z.
    rng : None, int, SeedSequence or Generator

    Returns
    -------
    xarray.Dataset
        u and v over x.
    """
    checks.instance("model", model, Klausmeier)
    checks.instance("grid", grid, Grid)
    perturbation = checks.not_negative("perturbation", perturbation)
    seed = resolve_seed(rng if perturbation or rng is not None else 0)
    u, v = perturbed_uniform(model, grid.n, perturbation, np.random.SeedSequence(seed))
    attrs = describe(
        model, grid, kind="state", perturbation=perturbation, seed=seed_attribute(seed)
    )
    return wrap_state(u, v, grid.x, attrs)


def _resampled(values: Floats, n: int) -> Floats:
    from scipy.interpolate import PchipInterpolator
    from scipy.signal import resample as by_fourier

    smooth = by_fourier(values, n)
    if smooth.min() >= 0:
        return smooth
    wrapped = np.arange(-2, values.size + 3)
    curve = PchipInterpolator(wrapped, values.take(wrapped, mode="wrap"))
    # Rounding can undershoot a zero.
    return np.maximum(curve(np.arange(n) * values.size / n), values.min())


def resample(state: xr.Dataset, n: int) -> xr.Dataset:
    """Return the state on n points of the same periodic domain.

    Each field is interpolated by its Fourier series or, if that would make it
    negative, by a monotone cubic.

    Parameters
    ----------
    state : xarray.Dataset
    n : int

    Returns
    -------
    xarray.Dataset
    """
    u, v, old = unpack_state("state", state)
    new = Grid(n, old.L)
    if new.n != old.n:
        u, v = _resampled(u, new.n), _resampled(v, new.n)
    x = float(state["x"][0]) + new.h * np.arange(new.n, dtype=np.float64)
    return wrap_state(u.copy(), v.copy(), x, state.attrs | describe(new, kind="state"))


def on_grid(name: str, state: xr.Dataset, grid: Grid | None) -> xr.Dataset:
    """Return `state` resampled to `grid`, which must have its length."""
    own = unpack_state(name, state)[2]
    if grid is None:
        return state
    if abs(checks.instance("grid", grid, Grid).L - own.L) > 1e-9 * own.L:
        raise ValueError(f"grid must have the L of {name}, {own.L:g}, got L={grid.L:g}")
    if grid.n == own.n:
        return state
    return resample(state, grid.n).assign_coords(
        {key: coord for key, coord in state.coords.items() if not coord.dims}
    )
