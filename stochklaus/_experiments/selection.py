"""The wave numbers that the perturbed uniform state settles on."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stochklaus._classifiers.wave_numbers import predominant
from stochklaus._experiments.histograms import default_k_max, moments
from stochklaus._experiments.starts import PERTURBATION, Launch, start_name
from stochklaus._experiments.sweeps import (
    IDENTITY,
    Sweep,
    finished,
    model_at,
    require_constant_rainfall,
    run_experiment,
    sweep_axes,
)
from stochklaus._model import checks
from stochklaus._model.parameters import (
    DEFAULT_GRID,
    DEFAULT_SCHEME,
    Grid,
    Klausmeier,
    Scheme,
    describe,
)
from stochklaus._model.seeds import Rng
from stochklaus._runner.ensemble import Job, Options
from stochklaus._runner.table import Field, Shape


@dataclass(frozen=True)
class _SelectionTrial:
    launch: Launch
    steps: int

    def __call__(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> tuple[Any, ...]:
        integrator = self.launch(stream, poll)
        integrator.advance_to(self.steps)
        return integrator.doubts, predominant(integrator.state()[1], floors=self.launch.floors)


def summarize_selection(result: xr.Dataset) -> xr.Dataset:
    """Add the histogram of each cell, with its mean and standard deviation."""
    found = result["wave_number"].where(finished(result))
    largest = max(int(result["wave_number"].max()), default_k_max(result.attrs["L"]))
    runs = result["finished_runs"].where(result["finished_runs"] > 0)
    counts = np.stack([(found.values == k).sum(-1) for k in range(largest + 1)], axis=-1)
    density = xr.DataArray(counts, dims=(*runs.dims, "k"), coords={"k": np.arange(largest + 1)})
    mean, spread = moments(density / runs)
    return result.assign(density=density / runs, mean_wave_number=mean, std_wave_number=spread)


def selected_wave_numbers(
    model: Klausmeier,
    *,
    runs: int,
    t_end: float = 5000.0,
    perturbation: float = PERTURBATION,
    sweep: Sweep = None,
    grid: Grid = DEFAULT_GRID,
    scheme: Scheme = DEFAULT_SCHEME,
    rng: Rng = None,
    workers: int | None = None,
    executor: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the `predominant_wave_number` at `t_end` of runs from the perturbed uniform state.

    Parameters
    ----------
    model : Klausmeier
        Needs a constant a ≥ 2m. The paper has sigma=0.
    runs : int
        Runs for each cell, each with its own perturbation.
    t_end : float
    perturbation : float
        As in `uniform_state`.
    sweep, grid, scheme, rng, workers, executor, out, overwrite, progress
        As in `exit_times`.

    Returns
    -------
    xarray.Dataset
        ``wave_number`` over (..., run); ``density``, the share of runs, over
        (..., k); and its ``mean_wave_number`` and ``std_wave_number``. k=0 stands
        for no pattern, and is left out of those two unless no run has one.
    """
    axes = sweep_axes(model, sweep, grid, scheme)
    require_constant_rainfall(model, axes, "selected_wave_numbers")
    steps = checks.steps_in("t_end", checks.positive("t_end", t_end), scheme.dt)
    start = start_name("uniform", perturbation)
    job = Job(
        Shape(axes, checks.whole("runs", runs), {"wave_number": Field("<i4")}, {}),
        describe(
            model, grid, scheme, kind="selected_wave_numbers", t_end=float(t_end), start=start
        ),
        IDENTITY,
        lambda cell: _SelectionTrial(
            Launch.of(model_at(model, cell), grid, scheme, "uniform", perturbation), steps
        ),
        summarize_selection,
    )
    return run_experiment(job, Options(rng, workers, executor, out, overwrite, progress))
