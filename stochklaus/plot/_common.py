"""Axes, labels and colours that the plots share."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.ticker import MaxNLocator

from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.labels import LONG_NAMES
from stochklaus._model.parameters import MODEL_FIELDS, Klausmeier

# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
RED, BLUE, GREEN, ORANGE, GREY = "#D55E00", "#0072B2", "#009E73", "#E69F00", "#999999"

_SYMBOLS = {"sigma": r"\sigma", "xi": r"\xi", "slope": r"\nu"}


def axes_for(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def symbol(name: str) -> str:
    """Return the paper's symbol for a parameter, in TeX."""
    return _SYMBOLS.get(name, name)


def label(name: str) -> str:
    """Return an axis label for a coordinate."""
    return f"{LONG_NAMES[name]} ${symbol(name)}$"


def setting(result: xr.Dataset, name: str) -> float | None:
    """Return the one value of a parameter, or None if it has several or none."""
    value = result[name].values if name in result.coords else result.attrs.get(name)
    return float(np.ravel(value)[0]) if value is not None and np.size(value) == 1 else None


def title(result: xr.Dataset) -> str:
    """Return the main parameters, and say if the result is unfinished."""
    values = {name: setting(result, name) for name in ("a", "sigma", "slope")}
    parts = [
        f"${symbol(name)} = {value:g}$"
        for name, value in values.items()
        if value is not None and (value or name != "slope")
    ]
    if not result.attrs.get("complete", 1):
        parts.append("unfinished")
    if "failed_runs" in result and (failed := int(result["failed_runs"].sum())):
        parts.append(f"{failed} failed runs left out")
    return ", ".join(parts)


def model_of(result: xr.Dataset) -> Klausmeier | None:
    """Return the result's model without noise, or None if m, d or the slope is swept."""
    values: dict[str, Any] = {name: setting(result, name) for name in ("m", "d", "slope")}
    return None if None in values.values() else Klausmeier(setting(result, "a") or 1.0, **values)


def reduced(result: xr.Dataset, variable: str, *allowed: set[str]) -> xr.Dataset:
    """Drop the sweep's dimensions of length one; what is left must be among `allowed`."""
    if variable not in checks.instance("result", result, xr.Dataset):
        raise ValueError(f"this plot needs a result with {variable}, got {list(result.data_vars)}")
    dims = result[variable].dims
    result = result.squeeze([dim for dim in dims if dim in MODEL_FIELDS and result.sizes[dim] == 1])
    dims = result[variable].dims
    if {"sweep" if dim in MODEL_FIELDS else dim for dim in dims} not in allowed or (
        sum(dim in MODEL_FIELDS for dim in dims) > 1
    ):
        raise ValueError(f"this plot cannot show {variable} over {dims}: pick a part with .sel")
    return result.sortby([dim for dim in dims if dim in (*MODEL_FIELDS, "k")] or [])


def swept(data: xr.DataArray) -> str | None:
    """Return the dimension of `data` that is a field of the model."""
    return next((str(dim) for dim in data.dims if dim in MODEL_FIELDS), None)


def _cell_edges(centres: Floats) -> Floats:
    if centres.size < 2:
        return np.append(centres - 0.5, centres + 0.5) if centres.size else np.zeros(1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def colour_map(ax: Axes, data: xr.DataArray, x: str, y: str, name: str, **style: Any) -> QuadMesh:
    """Draw `data` as coloured cells, with axis labels and a colour bar called `name`."""
    edges = (_cell_edges(data[dim].values.astype(float)) for dim in (x, y))
    ticks = style.pop("ticks", None)
    mesh = ax.pcolormesh(*edges, data.transpose(y, x).values, rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label=name, ticks=ticks)
    ax.set(xlabel=label(x), ylabel=label(y))
    if y == "k":
        ax.yaxis.set_major_locator(whole_ticks())
    return mesh


def whole_ticks() -> MaxNLocator:
    """Return a locator for wave numbers."""
    return MaxNLocator(nbins=8, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
