"""Values with standard errors, and the verdicts that follow from them."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochklaus._experiments.sweeps import finished


@dataclass(frozen=True)
class Measured:
    """A value and its standard error."""

    value: float
    error: float

    @classmethod
    def mean_of(cls, samples: ArrayLike) -> "Measured":
        """Average independent samples, leaving out NaN."""
        values = np.ravel(np.asarray(samples, dtype=float))
        values = values[~np.isnan(values)]
        if values.size < 2:
            return cls(float(values[0]) if values.size else math.nan, math.inf)
        return cls(float(values.mean()), float(values.std(ddof=1) / math.sqrt(values.size)))

    def __sub__(self, other: "Measured") -> "Measured":
        return Measured(self.value - other.value, math.hypot(self.error, other.error))

    def log(self) -> "Measured":
        """Return the natural logarithm."""
        return Measured(math.log(self.value), self.error / self.value)

    def is_positive(self) -> bool | None:
        """Give the sign, or None if zero is within two standard errors."""
        return self.value > 0 if abs(self.value) > 2 * self.error else None

    def __str__(self) -> str:
        if not 0 < self.error < math.inf:
            return f"{self.value:.4g}"
        decimals = max(1 - math.floor(math.log10(self.error * 3)), 0)
        return f"{self.value:.{decimals}f} ± {self.error:.{decimals}f}"


def all_of(*verdicts: bool | None) -> bool | None:
    """Combine verdicts: one False settles it, and otherwise one None leaves it open."""
    return False if False in verdicts else None if None in verdicts else True


def run_shares(result: xr.Dataset) -> xr.DataArray:
    """Return each finished run's normalized histogram, and NaN for the others."""
    if "wave_number" in result:
        return (result["wave_number"] == result["k"]).where(finished(result))
    return (result["counts"] / result.attrs["n"]).where(finished(result))


def run_means(result: xr.Dataset) -> xr.DataArray:
    """Return each finished run's mean local wave number."""
    return (run_shares(result) * result["k"]).sum("k", skipna=False)


def width_of(result: xr.Dataset) -> Measured:
    """Return the standard deviation of one cell's density, with its error across runs."""
    squares = run_shares(result) * (result["k"] - result["mean_wave_number"]) ** 2
    variance = Measured.mean_of(squares.sum("k", skipna=False))
    width = math.sqrt(variance.value)
    return Measured(width, variance.error / (2 * width))
