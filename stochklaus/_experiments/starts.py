"""Where the runs of an experiment start: on a state, a pattern, or the uniform state."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from stochklaus._dynamics.integrator import Integrator
from stochklaus._model import states
from stochklaus._model.description import Description, Floors
from stochklaus._model.grid import DEFAULT_GRID, Domain, line_of
from stochklaus._model.scheme import Scheme
from stochklaus._patterns.periodic import checked_wave_number, pattern_on, warn_if_unresolved
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats
from stochklaus._tools.seeds import fingerprint, substream

Start = xr.Dataset | int | tuple[int, int] | str
PERTURBATION = 0.01
_LARGEST_PERTURBATION = 0.1


def grid_of(start: Start, grid: Domain | None) -> Domain:
    """Return `grid`, or else that of a state, or else the default."""
    if isinstance(start, xr.Dataset):
        return states.grid_of("start", states.on_grid("start", start, grid))
    return DEFAULT_GRID if grid is None else grid


def start_name(model: Description, start: Start, perturbation: float) -> str:
    """Check a start, and return the text that records it."""
    if checks.not_negative("perturbation", perturbation) > _LARGEST_PERTURBATION:
        raise ValueError(
            f"perturbation must be at most {_LARGEST_PERTURBATION}, got {perturbation}"
        )
    if isinstance(start, xr.Dataset):
        return fingerprint(dict(zip(model.fields, states.start_values(model, start), strict=True)))
    if isinstance(start, str):
        return f"{checks.one_of('start', start, ['uniform'])}, perturbed by {float(perturbation)}"
    if isinstance(start, tuple) and [np.ndim(one) for one in start] == [0, 0]:
        return f"pattern k={checked_wave_number('start', start)}"
    if isinstance(start, tuple | list | dict) or np.ndim(start):
        raise TypeError(
            f"start must be a state, a wave number or 'uniform', got {type(start).__name__}; "
            "make a state from arrays with make_state(grid, u=..., v=...)"
        )
    return f"pattern k={checks.whole('start', start)}"


def vegetated_uniform(model: Description, t: float = 0.0) -> Floats:
    """Return the uniform state to start on, which must not be bare."""
    uniform = model.at_start(t).uniform(t)
    if not uniform[model.biomass_index] and model.keeps_sign()[model.biomass_index]:
        raise ValueError(
            "the only uniform state is bare at these parameters: start on a pattern or a state"
        )
    return uniform


@dataclass(frozen=True)
class Launch:
    """Starts the runs of one cell: on `state`, or if it is one point, each on it perturbed anew."""

    model: Description
    grid: Domain
    scheme: Scheme
    state: Floats
    perturbation: float
    floors: Floors
    t_start: float

    @classmethod
    def of(
        cls,
        model: Description,
        grid: Domain,
        scheme: Scheme,
        start: Start,
        perturbation: float,
        t_start: float = 0.0,
    ) -> "Launch":
        """Compute what the runs share, or raise if the start does not exist."""
        if isinstance(start, xr.Dataset):
            state = states.start_values(model, states.on_grid("start", start, grid))
        elif isinstance(start, str):
            state = vegetated_uniform(model, t_start)
        else:
            k = checked_wave_number("start", start)
            state, wave = pattern_on(model.at_start(t_start), k, grid, scheme)
            if wave is not None:
                warn_if_unresolved(wave, line_of(grid))
        return cls(model, grid, scheme, state, perturbation, model.floors(), t_start)

    def __call__(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> Integrator:
        """Return an integrator at the start."""
        integrator = Integrator(self.model, self.grid, self.scheme, stream, poll, self.t_start)
        state = self.state
        if state.ndim == 1:
            state = states.perturbed(
                self.model, state, self.grid, self.perturbation, substream(stream, 0)
            )
        integrator.load(state)
        return integrator
