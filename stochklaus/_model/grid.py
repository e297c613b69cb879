"""The periodic line and plane."""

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


@dataclass(frozen=True, init=False)
class Plane:
    """A periodic rectangle, on which fields lie over (y, x). A slope runs along x.

    Parameters
    ----------
    x : Grid
    y : Grid, optional
        The default is `x`, which makes a square.
    """

    x: Grid
    y: Grid

    def __init__(self, x: Grid, y: Grid | None = None) -> None:
        set_fields(
            self,
            x=checks.instance("x", x, Grid),
            y=x if y is None else checks.instance("y", y, Grid),
        )
        points = self.x.n * self.y.n
        checks.fits_in_memory(f"a run on {self.x.n} x {self.y.n} points", 100 * points, "lower n")

    @property
    def axes(self) -> dict[str, Grid]:
        """The grid of each dimension of a field."""
        return {"y": self.y, "x": self.x}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field: the points along y, and along x."""
        return self.y.n, self.x.n


Domain = Grid | Plane
DEFAULT_GRID = Grid()


def checked_domain(grid: object) -> Domain:
    """Return `grid`, which must be a line or a plane."""
    if not isinstance(grid, Grid | Plane):
        raise TypeError(f"grid must be a Grid or a Plane, got {type(grid).__name__}")
    return grid


def line_of(grid: Domain) -> Grid:
    """Return the grid along x."""
    return checked_domain(grid).axes["x"]


def with_points(grid: Domain, shape: tuple[int, ...]) -> Domain:
    """Return the same domain for fields of another shape."""
    axes = [Grid(n, axis.L) for n, axis in zip(shape, grid.axes.values(), strict=True)]
    return axes[0] if len(axes) == 1 else Plane(*axes[::-1])
