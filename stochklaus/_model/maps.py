"""Parameters that vary over space."""

from typing import Any

import numpy as np
import xarray as xr

from stochklaus._tools import checks
from stochklaus._tools.checks import Floats


class Map:
    """A parameter's value at each point of a grid: over x, or over (y, x)."""

    def __init__(self, name: str, values: Any) -> None:
        if isinstance(values, xr.DataArray) and set(values.dims) == {"x", "y"}:
            values = values.transpose("y", "x")
        self.values: Floats = checks.finite_array(name, values) + 0.0
        if self.values.ndim > 2 or self.values.size < 16:
            raise ValueError(
                f"{name} must be a number, a Rainfall, or a map with a value for each grid point, "
                f"got the shape {self.values.shape}; for several values, use sweep="
            )
        self.values.flags.writeable = False

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype=dtype, copy=copy)

    def on(self, name: str, shape: tuple[int, ...]) -> Floats:
        """Return the values for fields of this shape. On a plane, a map may be over x alone."""
        own = self.values.shape
        if len(own) > len(shape) or any(
            a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"the map {name} must have the grid's shape {shape}, got {own}")
        return self.values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Map) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash((self.values.shape, float(self.values.sum())))

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.values.shape))
        return f"a map of {shape} values from {self.values.min():g} to {self.values.max():g}"
