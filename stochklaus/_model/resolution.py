"""Whether a grid resolves the model's patterns."""

import math

from stochklaus._model.parameters import Grid, Klausmeier
from stochklaus._model.problems import warn

# Spacings in units of 1/√m, the length of a pulse's flank. Exit times are within a
# few per cent at the first, about 10% off just below the second, and halved at 0.82.
_GOOD_SPACING = 0.44
_LARGEST_SPACING = 0.7
_LARGEST_PECLET = 1.0  # at 2, central differences make u oscillate


def _enough_points(grid: Grid, h: float) -> int:
    return 16 * math.ceil(2 * grid.L / h / 16)


def warn_if_too_coarse(model: Klausmeier, grid: Grid, *, vegetated: bool = True) -> None:
    """Warn if the grid is too coarse for the slope or, where there are plants, for a pulse."""
    flank = 1 / math.sqrt(model.m)
    good = _GOOD_SPACING * flank
    if model.d and (peclet := abs(model.slope) * grid.h / model.d) > _LARGEST_PECLET:
        warn(
            f"n={grid.n} is too coarse for slope={model.slope:g}: slope h / d is {peclet:.3g}, and "
            f"above {_LARGEST_PECLET:g} the water is poorly resolved; "
            f"take n={_enough_points(grid, min(grid.h * _LARGEST_PECLET / peclet, good))} or more"
        )
    elif vegetated and grid.h > _LARGEST_SPACING * flank:
        warn(
            f"n={grid.n} is too coarse on L={grid.L:g}: the spacing {grid.h:.3g} does not resolve "
            f"the pattern's pulses at m={model.m:g}; take n={_enough_points(grid, good)} or more"
        )
