"""Exits on the plane: lasting changes in the number of patches or gaps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import correlate1d

from stochklaus._classifiers.planes import pieces
from stochklaus._classifiers.pulses import smoothing_weights
from stochklaus._dynamics.frames import step_times
from stochklaus._dynamics.integrator import Integrator
from stochklaus._model.description import Description
from stochklaus._model.grid import Plane
from stochklaus._model.scheme import Scheme
from stochklaus._tools.checks import Floats


def split_lattices(k: Any) -> tuple[Any, int]:
    """Return the values of kx and the one ky, which is 0 for stripes. A tuple is a lattice."""
    lattices = [k] if isinstance(k, tuple) and len(k) == 2 and np.ndim(k) == 1 else k
    if isinstance(k, str) or np.ndim(lattices) < 2:
        return k, 0
    pairs = np.asarray(lattices)
    if pairs.shape[1:] != (2,) or np.ptp(pairs[:, 1]) or pairs[0, 1] % 1 or pairs[0, 1] < 1:
        raise ValueError(f"lattices must be pairs (kx, ky) with the same whole ky, got {k}")
    return pairs[:, 0], int(pairs[0, 1])


def _smoothed(v: Floats, grid: Plane, width: float) -> Floats:
    for index, axis in enumerate(grid.axes.values()):
        v = correlate1d(v, smoothing_weights(width, axis.n, axis.L), index, mode="wrap")
    return v


@dataclass(frozen=True)
class PlaneTrial:
    """One run. Vegetation is where the smoothed biomass is above the middle of the start's."""

    model: Description
    grid: Plane
    scheme: Scheme
    state: Floats
    width: float
    every: int
    hold: int
    last: int

    def __call__(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> tuple[Any, ...]:
        """Return the doubts, the time, whether it is censored, and the two counts' changes."""
        start = _smoothed(self.state[self.model.biomass_index], self.grid, self.width)
        level = (start.min() + start.max()) / 2

        def counts(v: Floats) -> Any:
            return np.array([pieces(v > level, True), pieces(v <= level, True)])

        integrator = Integrator(self.model, self.grid, self.scheme, stream, poll)
        integrator.load(self.state)
        first, left_at, left_by = counts(start), 0, (0, 0)
        while left_at or integrator.step + self.every <= self.last:
            integrator.advance_to(integrator.step + self.every)
            change = counts(_smoothed(integrator.biomass(), self.grid, self.width)) - first
            if not change.any():
                left_at = 0
            elif not left_at:
                left_at, left_by = integrator.step, change.clip(-(2**15), 2**15 - 1)
            if left_at and integrator.step >= left_at + self.hold * self.every:
                return integrator.doubts, step_times(left_at, integrator.dt), False, *left_by
        return integrator.doubts, step_times(self.last, integrator.dt), True, 0, 0
