"""Whether a grid resolves a model's patterns."""

import math

import numpy as np

from stochklaus._model.description import Description
from stochklaus._model.grid import Domain, Grid
from stochklaus._tools.checks import Floats
from stochklaus._tools.problems import warn

# Spacings in units of a pulse's flank. Exit times are within a few per cent at the
# first, about 10% off just below the second, and halved at 0.82.
_GOOD_SPACING = 0.44
_LARGEST_SPACING = 0.7
_LARGEST_PECLET = 1.0  # at 2, central differences make a field oscillate
_LARGEST_ROUGHNESS = 0.01


def enough_points(grid: Grid, h: float) -> int:
    """Return an n that has the spacing `h` or a smaller one."""
    return 16 * math.ceil(2 * grid.L / h / 16)


def warn_of_spacing(grid: Grid, good: float) -> None:
    """Warn that the pattern is not resolved, and name the n for the spacing `good`."""
    warn(
        f"n={grid.n} is too coarse on L={grid.L:g}: the spacing {grid.h:.3g} does not resolve "
        f"the pattern's pulses; take n={enough_points(grid, good)} or more"
    )


def warn_if_too_coarse(model: Description, grid: Domain, *, vegetated: bool = True) -> None:
    """Warn if the grid is too coarse for the advection or, where there are plants, for a pulse."""
    flank = model.flank() or math.inf
    diffusion = model.transport("laplace")
    for dim, axis in grid.axes.items():
        speeds = np.abs(model.transport(f"d_d{dim}"))
        peclets = speeds * axis.h / np.where(diffusion > 0, diffusion, np.inf)
        if (peclet := peclets.max()) > _LARGEST_PECLET:
            good = min(axis.h * _LARGEST_PECLET / peclet, _GOOD_SPACING * flank)
            return warn(
                f"n={axis.n} is too coarse for slope={speeds[peclets.argmax()]:g}: that times h "
                f"over the diffusion of {model.fields[peclets.argmax()]} is {peclet:.3g}, and "
                "above "
                f"{_LARGEST_PECLET:g} it is poorly resolved; take "
                f"n={enough_points(axis, good)} or more"
            )
        if vegetated and axis.h > _LARGEST_SPACING * flank:
            return warn_of_spacing(axis, _GOOD_SPACING * flank)
    return None


def warn_if_rough(model: Description, grid: Domain, biomass: Floats, time: float) -> None:
    """Warn if a field that has diffused for `time`, without noise, varies from point to point."""
    diffusion = model.transport("laplace")[model.biomass_index]
    for place, axis in enumerate(grid.axes.values()):
        power = np.moveaxis(np.abs(np.fft.rfft(biomass, axis=place)) ** 2, place, 0)
        roughness = math.sqrt(2 * power[axis.n // 3 :].sum() / (power.sum() or 1))
        if roughness > _LARGEST_ROUGHNESS and diffusion * time > 5 * axis.h**2:
            # The modes fall off about geometrically.
            return warn_of_spacing(
                axis, axis.h / max(math.log(1e-3) / math.log(min(roughness, 0.3)), 2)
            )
    return None
