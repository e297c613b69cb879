"""What the classifiers accept: a DataArray over x, or a plain array with x last."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.labels import LONG_NAMES
from stochklaus._model.parameters import DEFAULT_GRID
from stochklaus._model.states import half_length
from stochklaus._model.visible import Floors

Integers = NDArray[np.int64]
_BLOCK_POINTS = 2**20


@dataclass(frozen=True)
class Fields:
    """Fields on the n points of a domain of length 2L, with x last."""

    data: xr.DataArray | Floats
    L: float
    floors: Floors

    @classmethod
    def of(cls, v: xr.DataArray | ArrayLike, L: float | None) -> "Fields":
        """Check the arguments of a classifier."""
        if isinstance(v, xr.Dataset):
            raise TypeError("v must be a DataArray or an array, got a Dataset: pass its .v")
        L = None if L is None else checks.positive("L", L)
        data: xr.DataArray | Floats
        if isinstance(v, xr.DataArray):
            if "x" not in v.dims:
                raise ValueError(f"v must have the dimension x, got {v.dims}")
            data = v.transpose(..., "x")
            if "x" in v.coords:
                own = half_length("v", v)
                if L is not None and abs(L - own) > 1e-6 * own:
                    raise ValueError(f"L must match the coordinate x of v, {own:g}, got {L:g}")
                L = own
        else:
            data = checks.finite_array("v", v)
        if data.ndim == 0 or data.shape[-1] < 4:
            raise ValueError(f"v must have 4 points or more along x, got shape {data.shape}")
        return cls(data, L or DEFAULT_GRID.L, Floors.recorded_in(getattr(v, "attrs", {})))

    @property
    def n(self) -> int:
        """The number of points."""
        return self.data.shape[-1]

    def _rows(self, data: xr.DataArray | Floats, measure: Callable[[Floats], Any]) -> Any:
        """Measure in blocks, so that a run that lives in a file is never loaded whole."""
        if data.ndim > 1 and data.size > _BLOCK_POINTS and len(data) > 1:
            step = max(_BLOCK_POINTS * len(data) // data.size, 1)
            blocks = (data[first : first + step] for first in range(0, len(data), step))
            return np.concatenate([self._rows(block, measure) for block in blocks])
        return measure(checks.finite_array("v", data).reshape(-1, self.n))

    def apply(self, name: str, measure: Callable[[Floats], Integers], **settings: float) -> Any:
        """Apply a function of (rows, n) arrays, and give the result the input's form."""
        rows = self._rows(self.data, measure)
        values = rows.reshape(self.data.shape[:-1] + rows.shape[1:])
        if not isinstance(self.data, xr.DataArray):
            return values if values.ndim else int(values)
        dims = self.data.dims[: values.ndim]
        coords = {
            key: coord for key, coord in self.data.coords.items() if set(coord.dims) <= set(dims)
        }
        attrs = {"long_name": LONG_NAMES[name], **settings}
        return xr.DataArray(values, dims=dims, coords=coords, name=name, attrs=attrs)
