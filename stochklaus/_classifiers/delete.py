"""Taking one pulse out of a state."""

from itertools import pairwise

import numpy as np
import xarray as xr
from scipy.ndimage import correlate1d

from stochklaus._classifiers.classify import biomass_of, warn_if_miscounted
from stochklaus._classifiers.fields import Fields
from stochklaus._classifiers.pulses import Counter, smoothing_weights
from stochklaus._model.grid import Grid
from stochklaus._model.states import fields_in, grid_of, unpack_state
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats


def _troughs(v: Floats, L: float, counter: Counter) -> list[int]:
    """Return the index of the lowest point between each two pulses."""
    from scipy.signal import find_peaks

    smoothed = correlate1d(v, smoothing_weights(counter.width, v.size, L), mode="wrap")
    order = (smoothed.argmax() + np.arange(v.size + 1)) % v.size
    dips, _ = find_peaks(-smoothed[order], prominence=counter.prominence)
    between = pairwise(dips)
    tops = [0, *(low + smoothed[order[low:high]].argmax() for low, high in between), v.size]
    spans = (order[tops[index] : tops[index + 1]] for index in range(dips.size))
    return [int(span[v[span].argmin()]) for span in spans]


def delete_pulse(
    state: xr.Dataset,
    x: float = 0.0,
    *,
    width: float | None = None,
    prominence: float | None = None,
) -> xr.Dataset:
    """Set the fields to zero over one pulse: from the first trough at or after x to the next.

    For `periodic_pattern` and x=0 that is the interval [0, 2L/k].

    Parameters
    ----------
    state : xarray.Dataset
    x : float
        A place in the domain. The search goes on round the circle.
    width, prominence : float, optional
        What makes a pulse, as in `pulse_number`.

    Returns
    -------
    xarray.Dataset
        A new state.
    """
    names, grid = fields_in("state", state), grid_of("state", state)
    if not isinstance(grid, Grid):
        raise ValueError("delete_pulse needs a state on a line, got one on a plane")
    values, biomass = unpack_state("state", state, names), biomass_of(state)
    v = values[names.index(str(biomass.name))]
    origin = float(state["x"][0])
    if not origin <= checks.finite("x", x) <= origin + 2 * grid.L:
        raise ValueError(f"x must lie in [{origin:g}, {origin + 2 * grid.L:g}], got {x:g}")
    # The grid point of a trough at x may lie just before it.
    first = int(np.floor((x - origin) / grid.h + 1e-9))
    counter = Counter.of(width, prominence, lambda: Fields.of(biomass, None).scales)
    warn_if_miscounted(state, counter)
    ahead = sorted((trough - first) % grid.n for trough in _troughs(v, grid.L, counter))
    if not ahead:
        raise ValueError("state has no pulse to delete: its pulse number is 0")
    end = ahead[1] if len(ahead) > 1 else ahead[0] + grid.n
    kept = np.ones(grid.n)
    kept[(first + np.arange(ahead[0], end + 1)) % grid.n] = 0
    result = state.assign(
        {name: state[name].copy(data=one * kept) for name, one in zip(names, values, strict=True)}
    )
    return result.assign_attrs(pulse_deleted_at=float(x), **counter.attrs)
