"""Pictures and movies of the plane."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import animation
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from stochklaus._model.records import biomass_in, control_in
from stochklaus._tools import checks
from stochklaus.plot._common import axes_for, label, title

SAND_TO_GREEN = LinearSegmentedColormap.from_list("vegetation", ["#EBDCB2", "#9DB65B", "#14532D"])
_MOST_PIXELS = 1024
_MOST_FRAMES = 200


def _field_of(result: xr.Dataset | xr.DataArray, name: str | None) -> xr.DataArray:
    if isinstance(result, xr.Dataset):
        result = result[checks.one_of("name", name or biomass_in(result), list(map(str, result)))]
    if not {"x", "y"} == set(checks.instance("result", result, xr.DataArray).dims) - {"t"}:
        raise ValueError(f"this plot needs a field over (y, x), got {result.dims}")
    step = max(result.sizes["x"], result.sizes["y"]) // (_MOST_PIXELS + 1) + 1
    return result.transpose(..., "y", "x")[..., ::step, ::step]


def _heading(frame: xr.Dataset | xr.DataArray) -> str:
    data = frame if isinstance(frame, xr.Dataset) else frame.to_dataset(name="field")
    if (control := control_in(data.attrs)) in data.data_vars and not data[control].dims:
        data = data.assign_attrs({control: float(f"{data[control].item():.3g}")})
    time = [f"$t = {data['t'].item():g}$"] if "t" in data.coords else []
    return ", ".join(filter(None, [*time, title(data)]))


def _limits(values: xr.DataArray) -> dict[str, float]:
    """Return colours' limits from a few frames. A few spikes must not use them up."""
    if "t" in values.dims:
        values = values.isel(t=np.unique(np.linspace(0, values.sizes["t"] - 1, 12).astype(int)))
    low, high = np.nanmin(values.values), np.nanquantile(values.values, 0.999)
    return {"vmin": min(low, 0), "vmax": high if high > min(low, 0) else 1.0}


def _image(ax: Axes, values: xr.DataArray, **style: Any) -> Any:
    edges = []
    for places in (values["x"].values, values["y"].values):
        edges += [1.5 * places[0] - 0.5 * places[1], 1.5 * places[-1] - 0.5 * places[-2]]
    left, right, bottom, top = edges
    return ax.imshow(
        values.values,
        origin="lower",
        extent=(left, right, bottom, top),
        cmap=SAND_TO_GREEN,
        **style,
    )


def _colour_label(values: xr.DataArray) -> str:
    return label(str(values.name), values.to_dataset()) if values.name else ""


def field(
    result: xr.Dataset | xr.DataArray, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Draw a field on the plane.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        A state, a run, whose last frame is drawn, or one field.
    ax : matplotlib.axes.Axes, optional
    name : str, optional
        The field. The default is the biomass.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if "t" in _field_of(result, name).dims:
        result = result.isel(t=-1)
    values, ax = _field_of(result, name), axes_for(ax)
    ax.figure.colorbar(_image(ax, values, **_limits(values)), ax=ax, label=_colour_label(values))
    ax.set(xlabel="$x$", ylabel="$y$", title=_heading(result))
    return ax


def panels(run: xr.Dataset, count: int) -> Figure:
    """Return a figure of `count` frames, evenly spaced up to the last, on one scale."""
    last = run.sizes["t"] - 1
    run = run.isel(t=np.unique(np.round(np.arange(1, count + 1) * last / count).astype(int)))
    values = _field_of(run, None)
    figure = Figure(figsize=(2.3 * run.sizes["t"], 2.55), layout="constrained")
    for index, ax in enumerate(np.atleast_1d(figure.subplots(1, run.sizes["t"]))):
        _image(ax, values[index], **_limits(values))
        ax.set(xticks=[], yticks=[])
        ax.set_title(_heading(run.isel(t=index)), fontsize="small")
    return figure


def movie(
    run: xr.Dataset, path: str | os.PathLike[str], *, name: str | None = None, fps: float = 15
) -> Path:
    """Write a run on the plane as a movie, of at most 200 evenly spaced frames.

    Parameters
    ----------
    run : xarray.Dataset
        From `simulate`.
    path : path
        A .gif, which needs no other program, or an .mp4, which needs ffmpeg.
    name : str, optional
        The field. The default is the biomass.
    fps : float
        Frames a second.

    Returns
    -------
    pathlib.Path
    """
    file = Path(path).expanduser()
    writer = writer_for(file)(fps=checks.positive("fps", fps))
    if "t" not in (values := _field_of(run, name)).dims:
        raise ValueError("a movie needs a run over t, got one frame")
    figure = Figure(figsize=(5.6, 4.8), layout="constrained")
    ax = field(run.isel(t=0), figure.subplots(), name=name)
    ax.images[0].set_clim(**_limits(values))
    with writer.saving(figure, file, dpi=100):
        for index in np.unique(
            np.linspace(0, run.sizes["t"] - 1, _MOST_FRAMES).round().astype(int)
        ):
            ax.images[0].set_data(values[index].values)
            ax.set_title(_heading(run.isel(t=index)))
            writer.grab_frame()
            figure.set_layout_engine("none")  # so that the picture keeps its place
    return file


def writer_for(file: Path) -> Any:
    """Return the kind of writer for a movie, or say why there is none."""
    if file.suffix.lower() == ".gif":
        return animation.PillowWriter
    if file.suffix.lower() != ".mp4":
        raise ValueError(f"a movie must end in .gif or .mp4, got {file}")
    if not animation.FFMpegWriter.isAvailable():
        raise ValueError(f"{file} needs the program ffmpeg: install it, or write a .gif")
    return animation.FFMpegWriter
