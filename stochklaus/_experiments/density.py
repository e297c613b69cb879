"""The ensemble's distribution of local wave numbers over time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import xarray as xr

from stochklaus._dynamics.forcing import warn_if_series_is_missed
from stochklaus._dynamics.frames import frame_steps, frame_times
from stochklaus._experiments.histograms import Binning, statistics, warn_of_overflow
from stochklaus._experiments.starts import PERTURBATION, Launch, Start, grid_of, start_name
from stochklaus._experiments.sweeps import Sweep, identity_of, model_at, run_experiment, sweep_axes
from stochklaus._model.description import Description
from stochklaus._model.grid import Domain
from stochklaus._model.records import describe
from stochklaus._model.scheme import DEFAULT_SCHEME, Scheme
from stochklaus._runner.ensemble import Job
from stochklaus._runner.options import Options, RunOptions, on_the_runner
from stochklaus._runner.table import Field, Shape
from stochklaus._tools import checks


@dataclass(frozen=True)
class _DensityTrial:
    launch: Launch
    frames: range
    binning: Binning

    def __call__(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> tuple[Any, ...]:
        integrator = self.launch(stream, poll)
        counts = np.empty((len(self.frames) + 1, self.binning.k_max + 1), dtype=np.int32)
        for index, step in enumerate([*self.frames, self.frames.stop]):
            integrator.advance_to(step)
            counts[index] = self.binning(integrator, self.launch.floors)
        return integrator.doubts, counts


def summarize_density(result: xr.Dataset) -> xr.Dataset:
    """Add the statistics of each cell and time."""
    return result.assign(statistics(result, "counts"))


@on_the_runner
def wave_number_density(
    model: Description,
    start: Start,
    t_end: float,
    *,
    runs: int,
    t_start: float = 0.0,
    save_every: float | None = 10.0,
    window: float | None = None,
    k_max: int | None = None,
    perturbation: float = PERTURBATION,
    sweep: Sweep = None,
    grid: Domain | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Follow the distribution of `local_wave_number`, averaged over runs, in time.

    Parameters
    ----------
    model : Klausmeier or Model
        Its rainfall may change in time.
    start : xarray.Dataset, int or "uniform"
        A state; or the k of each cell's `periodic_pattern`; or each cell's
        `uniform_state`, perturbed anew for each run.
    t_end : float
    runs : int
    t_start : float
    save_every : float or None
        The time between histograms, as in `simulate`.
    window : float, optional
        As in `local_wave_number`.
    k_max : int, optional
        The last bin, which also counts every larger k. The default is 0.4 L for
        `Klausmeier`, and three times the Turing wave number for a `Model`.
    perturbation : float
        As in `uniform_state`.
    grid : Grid or Plane, optional
        The default is that of a state, or else ``Grid()``. A state is resampled to it.
    sweep, scheme
        As in `exit_times`.

    Returns
    -------
    xarray.Dataset
        ``density`` over (..., t, k), summing to 1 over k. Over (..., t): its
        ``mean_wave_number`` and ``std_wave_number``, and ``mean_error``, the
        standard error of that mean across runs. ``counts`` holds each run's
        histograms. k=0 stands for no pattern, and is left out of the mean
        and the s.d. unless no run has one.
    """
    grid = grid_of(start, grid)
    axes = sweep_axes(model, sweep, grid, scheme)
    t_start = checks.finite("t_start", t_start)
    frames = frame_steps(t_end, save_every, scheme.dt, t_start)
    warn_if_series_is_missed(model_at(model, {n: v[0] for n, v in axes.items()}), t_start, t_end)
    binning = Binning.of(model, grid, window, k_max)
    size = 4 * len(frames) * binning.k_max
    checks.fits_in_memory(f"{len(frames):,} histograms", size, "raise save_every")
    inner = {"t": frame_times(frames, scheme.dt, t_start), "k": np.arange(binning.k_max + 1)}
    settings = {
        "t_end": float(t_end),
        "save_every": float(save_every or t_end - t_start),
        **({"t_start": t_start} if t_start else {}),
        "start": start_name(model, start, perturbation),
        "window": binning.window,
        "k_max": binning.k_max,
    }
    job = Job(
        Shape(axes, checks.whole("runs", runs), {"counts": Field("<i4", ("t", "k"))}, inner),
        describe(model, grid, scheme, kind="wave_number_density", **settings),
        (*identity_of(model), "start", "t_start"),
        lambda cell: _DensityTrial(
            Launch.of(model_at(model, cell), grid, scheme, start, perturbation, t_start),
            frames,
            binning,
        ),
        summarize_density,
    )
    result = run_experiment(model, job, Options(**options))
    warn_of_overflow(result["density"].isel(t=-1))
    return result
