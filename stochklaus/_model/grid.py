"""The periodic line."""

from dataclasses import dataclass

import numpy as np

from stochklaus._tools import checks
from stochklaus._tools.checks import Floats, set_fields


@dataclass(frozen=True)
class Grid:
    """The periodic grid x_j = -L + j h, with h = 2L / n and j = 0 ... n - 1.

    Parameters
    ----------
    n : int
        Number of points, 16 or more.
    L : float
        Half the length of the domain. A wave number counts wavelengths in 2L.
    """

    n: int = 4096
    L: float = 250.0

    def __post_init__(self) -> None:
        set_fields(self, n=checks.whole("n", self.n, 16), L=checks.positive("L", self.L))
        checks.fits_in_memory(f"a run on n={self.n} points", 128 * self.n, "lower n")

    @property
    def h(self) -> float:
        """The spacing, 2L / n."""
        return 2 * self.L / self.n

    @property
    def x(self) -> Floats:
        """The n points."""
        return -self.L + self.h * np.arange(self.n, dtype=np.float64)

    @property
    def axes(self) -> dict[str, "Grid"]:
        """The grid of each dimension of a field."""
        return {"x": self}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field."""
        return (self.n,)


DEFAULT_GRID = Grid()
