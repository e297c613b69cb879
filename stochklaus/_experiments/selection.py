"""The wave numbers that the perturbed uniform state settles on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import xarray as xr

from stochklaus._classifiers.planes import wavelength_of
from stochklaus._classifiers.wave_numbers import predominant
from stochklaus._experiments.histograms import default_k_max, moments
from stochklaus._experiments.starts import PERTURBATION, Launch, start_name
from stochklaus._experiments.sweeps import (
    Sweep,
    finished,
    identity_of,
    model_at,
    require_constant,
    run_experiment,
    sweep_axes,
)
from stochklaus._model.description import Description
from stochklaus._model.grid import DEFAULT_GRID, Domain, Plane
from stochklaus._model.klausmeier import PAPER_SCALES
from stochklaus._model.records import describe
from stochklaus._model.scheme import DEFAULT_SCHEME, Scheme
from stochklaus._runner.ensemble import Job
from stochklaus._runner.options import Options, RunOptions, on_the_runner
from stochklaus._runner.table import Field, Shape
from stochklaus._tools import checks


@dataclass(frozen=True)
class _SelectionTrial:
    launch: Launch
    steps: int

    def __call__(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> tuple[Any, ...]:
        integrator = self.launch(stream, poll)
        integrator.advance_to(self.steps)
        v, grid, floors = integrator.biomass(), self.launch.grid, self.launch.floors
        if isinstance(grid, Plane):
            k = 2 * grid.x.L / wavelength_of(v, (grid.y.h, grid.x.h), floors)
            return integrator.doubts, 0 if np.isnan(k) else max(round(k), 1)
        return integrator.doubts, predominant(v, floors=floors)


def summarize_selection(result: xr.Dataset) -> xr.Dataset:
    """Add the histogram of each cell, with its mean and standard deviation."""
    found = result["wave_number"].where(finished(result))
    usual = 1 if "equations" in result.attrs else default_k_max(result.attrs["L"], PAPER_SCALES)
    largest = max(int(result["wave_number"].max()), usual)
    runs = result["finished_runs"].where(result["finished_runs"] > 0)
    counts = np.stack([(found.values == k).sum(-1) for k in range(largest + 1)], axis=-1)
    density = xr.DataArray(counts, dims=(*runs.dims, "k"), coords={"k": np.arange(largest + 1)})
    mean, spread = moments(density / runs)
    return result.assign(density=density / runs, mean_wave_number=mean, std_wave_number=spread)


@on_the_runner
def selected_wave_numbers(
    model: Description,
    *,
    runs: int,
    t_end: float = 5000.0,
    perturbation: float = PERTURBATION,
    sweep: Sweep = None,
    grid: Domain = DEFAULT_GRID,
    scheme: Scheme = DEFAULT_SCHEME,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Find the `predominant_wave_number` at `t_end` of runs from the perturbed uniform state.

    Parameters
    ----------
    model : Klausmeier or Model
        Needs a uniform vegetated state, and nothing that changes in time. The paper has sigma=0.
    runs : int
        Runs for each cell, each with its own perturbation.
    t_end : float
    perturbation : float
        As in `uniform_state`.
    sweep, grid, scheme
        As in `exit_times`.

    Returns
    -------
    xarray.Dataset
        ``wave_number`` over (..., run); ``density``, the share of runs, over
        (..., k); and its ``mean_wave_number`` and ``std_wave_number``. k=0 stands
        for no pattern, and is left out of those two unless no run has one. On a
        plane, k is the length along x over the wavelength of `classify`, rounded.
    """
    axes = sweep_axes(model, sweep, grid, scheme)
    require_constant(model, axes, "selected_wave_numbers")
    steps = checks.steps_in("t_end", checks.positive("t_end", t_end), scheme.dt)
    start = start_name(model, "uniform", perturbation)
    job = Job(
        Shape(axes, checks.whole("runs", runs), {"wave_number": Field("<i4")}, {}),
        describe(
            model, grid, scheme, kind="selected_wave_numbers", t_end=float(t_end), start=start
        ),
        identity_of(model),
        lambda cell: _SelectionTrial(
            Launch.of(model_at(model, cell), grid, scheme, "uniform", perturbation), steps
        ),
        summarize_selection,
    )
    return run_experiment(model, job, Options(**options))
