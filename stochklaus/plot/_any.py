"""The fitting plot for any result."""

from collections.abc import Callable
from functools import partial

import xarray as xr
from matplotlib.axes import Axes

from stochklaus._model.records import biomass_in
from stochklaus._tools import checks
from stochklaus.plot._common import sweep_dims
from stochklaus.plot._distributions import against_slope, distribution, wave_number_density
from stochklaus.plot._exits import exit_time_fit, exit_time_map, exit_times
from stochklaus.plot._planes import field
from stochklaus.plot._runs import classification, space_time, state
from stochklaus.plot._stability import balloon, spectrum


def several_valued(data: xr.Dataset) -> list[str]:
    """Return the swept parameters of an experiment that have several values."""
    return (
        [dim for dim in sweep_dims(data, "status") if data.sizes[dim] > 1]
        if "status" in data
        else []
    )


def result(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw any result of this package with the plot that suits it.

    Parameters
    ----------
    result : xarray.Dataset
        Swept over one parameter at most.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    over_time = "t" in checks.instance("result", result, xr.Dataset).dims
    plots: dict[str, Callable[[xr.Dataset, Axes | None], Axes]] = {
        biomass_in(result) or "": field
        if "y" in result.dims
        else space_time
        if over_time
        else state,
        "pulse_number": classification,
        "local_wavelength": partial(field, name="local_wavelength"),
        "pixels": against_slope,
        "k_min": balloon,
        "growth_rate": spectrum,
        "fitted": exit_time_fit,
        "mean_exit_time": exit_time_map
        if several_valued(result) and result.sizes.get("k", 1) > 1
        else exit_times,
        "density": wave_number_density if over_time else distribution,
    }
    for variable, plot in plots.items():
        if variable in result:
            return plot(result, ax)
    raise ValueError(f"there is no plot for a result with {list(result.data_vars)}")
