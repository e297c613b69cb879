"""What the classifiers accept: a DataArray over x, or a plain array with x last."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from stochklaus._model.description import Floors, Scales
from stochklaus._model.grid import DEFAULT_GRID
from stochklaus._model.klausmeier import PAPER_SCALES
from stochklaus._model.records import model_from
from stochklaus._model.states import half_length
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats
from stochklaus._tools.labels import LONG_NAMES

Integers = NDArray[np.int64]
_BLOCK_POINTS = 2**20


@dataclass(frozen=True)
class Fields:
    """Fields on the n points of a domain of length 2L, with x last."""

    data: xr.DataArray | Floats
    L: float
    floors: Floors
    model: str | None  # as JSON, if the fields are those of a Model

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
        attrs = getattr(v, "attrs", {})
        model = attrs.get("model") if str(attrs.get("model")).startswith('{"equations"') else None
        return cls(data, L or DEFAULT_GRID.L, Floors.recorded_in(attrs), model)

    @cached_property
    def scales(self) -> Scales:
        """The paper's scales, or a Model's, or else those of the last of its fields."""
        if self.model is None:
            return PAPER_SCALES
        from stochklaus._patterns.scales import scales_for, scales_of

        if (model := model_from(json.loads(self.model))) and (scales := scales_of(model)):
            return scales
        last = np.asarray(self.data[(-1,) * (self.data.ndim - 1)])
        k = 1 + np.abs(np.fft.rfft(last)[1:]).argmax()
        found = scales_for(last, 2 * self.L / k)
        return found._replace(prominence=max(found.prominence, 1e-3 * np.abs(last).max(), 1e-300))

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
