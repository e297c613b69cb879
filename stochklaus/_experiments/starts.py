"""Where the runs of an experiment start: on a state, a pattern, or the uniform state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stochklaus._dynamics.integrator import Integrator
from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.parameters import (
    DEFAULT_GRID,
    Grid,
    Klausmeier,
    Scheme,
    constant_rainfall,
    initial_model,
)
from stochklaus._model.reaction import uniform_values
from stochklaus._model.seeds import fingerprint, substream
from stochklaus._model.states import on_grid, perturbed_uniform, unpack_state
from stochklaus._model.visible import Floors, floors_of
from stochklaus._patterns.periodic import pattern_fields

Start = xr.Dataset | int | str
PERTURBATION = 0.01
_LARGEST_PERTURBATION = 0.1


def grid_of(start: Start, grid: Grid | None) -> Grid:
    """Return `grid`, or else that of a state, or else the default."""
    if isinstance(start, xr.Dataset):
        return unpack_state("start", on_grid("start", start, grid))[2]
    return DEFAULT_GRID if grid is None else checks.instance("grid", grid, Grid)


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
    if isinstance(start, tuple | list | dict) or np.ndim(start):
        raise TypeError(
            f"start must be a state, a wave number or 'uniform', got {type(start).__name__}; "
            "make a state from arrays with make_state(grid, u=..., v=...)"
        )
    return f"pattern k={checks.whole('start', start)}"


@dataclass(frozen=True)
class Launch:
    """Starts the runs of one cell; without `fields`, each on its own perturbed uniform state."""

    model: Klausmeier
    grid: Grid
    scheme: Scheme
    fields: tuple[Floats, Floats] | None
    perturbation: float
    floors: Floors
    t_start: float

    @classmethod
    def of(
        cls,
        model: Klausmeier,
        grid: Grid,
        scheme: Scheme,
        start: Start,
        perturbation: float,
        t_start: float = 0.0,
    ) -> "Launch":
        """Compute what the runs share, or raise if the start does not exist."""
        fields: Any = None
        first = model if isinstance(start, xr.Dataset) else initial_model(model, t_start)
        if isinstance(start, xr.Dataset):
            fields = unpack_state("start", on_grid("start", start, grid))[:2]
        elif isinstance(start, str):
            uniform_values(constant_rainfall(first, "the uniform state"), model.m)
        else:
            fields = pattern_fields(first, int(start), grid, scheme)[:2]
        return cls(model, grid, scheme, fields, perturbation, floors_of(model), t_start)

    def __call__(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> Integrator:
        """Return an integrator at the start."""
        integrator = Integrator(self.model, self.grid, self.scheme, stream, poll, self.t_start)
        first = initial_model(self.model, self.t_start) if self.fields is None else self.model
        integrator.load(
            *self.fields
            or perturbed_uniform(first, self.grid.n, self.perturbation, substream(stream, 0))
        )
        return integrator
