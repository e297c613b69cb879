"""Where the runs of an experiment start: on a state, a pattern, or the uniform state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from stochklaus._dynamics.integrator import Integrator
from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.parameters import DEFAULT_GRID, Grid, Klausmeier, Scheme, constant_rainfall
from stochklaus._model.rainfall import Rainfall
from stochklaus._model.reaction import uniform_values
from stochklaus._model.seeds import fingerprint, substream
from stochklaus._model.states import perturbed_uniform, unpack_state
from stochklaus._patterns.periodic import pattern_fields

Start = xr.Dataset | int | str
PERTURBATION = 0.01
_LARGEST_PERTURBATION = 0.1


def grid_of(start: Start, grid: Grid | None) -> Grid:
    """Return the grid of a state, which `grid` must match if it is given."""
    if not isinstance(start, xr.Dataset):
        return DEFAULT_GRID if grid is None else checks.instance("grid", grid, Grid)
    own = unpack_state("start", start)[2]
    if grid is not None and (grid.n != own.n or abs(grid.L - own.L) > 1e-9 * own.L):
        raise ValueError(f"grid must be that of the start, {own}, got {grid}")
    return own


def start_name(start: Start, perturbation: float) -> str:
    """Check a start, and return the text that records it."""
    if checks.not_negative("perturbation", perturbation) > _LARGEST_PERTURBATION:
        raise ValueError(
            f"perturbation must be at most {_LARGEST_PERTURBATION}, got {perturbation}"
        )
    if isinstance(start, xr.Dataset):
        u, v, _ = unpack_state("start", start)
        return fingerprint({"u": u, "v": v})
    if isinstance(start, str):
        return f"{checks.one_of('start', start, ['uniform'])}, perturbed by {float(perturbation)}"
    if np.ndim(start):
        raise TypeError("start must be a state, a wave number or 'uniform', got an array")
    return f"pattern k={checks.whole('start', start)}"


def initial_model(model: Klausmeier) -> Klausmeier:
    """Return the model with its rainfall held at the value of t=0."""
    return replace(model, a=float(model.a(0.0))) if isinstance(model.a, Rainfall) else model


@dataclass(frozen=True)
class Launch:
    """Starts the runs of one cell; without `fields`, each on its own perturbed uniform state."""

    model: Klausmeier
    grid: Grid
    scheme: Scheme
    fields: tuple[Floats, Floats] | None
    perturbation: float

    @classmethod
    def of(
        cls, model: Klausmeier, grid: Grid, scheme: Scheme, start: Start, perturbation: float
    ) -> "Launch":
        """Compute what the runs share, or raise if the start does not exist."""
        fields: Any = None
        first = initial_model(model)
        if isinstance(start, xr.Dataset):
            fields = unpack_state("start", start)[:2]
        elif isinstance(start, str):
            uniform_values(constant_rainfall(first, "the uniform state"), model.m)
        else:
            fields = pattern_fields(first, int(start), grid)[:2]
        return cls(model, grid, scheme, fields, perturbation)

    def __call__(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> Integrator:
        """Return an integrator at t=0."""
        integrator = Integrator(self.model, self.grid, self.scheme, stream, poll)
        integrator.load(
            *self.fields
            or perturbed_uniform(self.model, self.grid.n, self.perturbation, substream(stream, 0))
        )
        return integrator
