"""The stationary distribution of local wave numbers, and the test that it is stationary."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import xarray as xr

from stochklaus._experiments.histograms import (
    Binning,
    permutation_p_value,
    statistics,
    warn_of_overflow,
)
from stochklaus._experiments.starts import PERTURBATION, Launch, Start, grid_of, start_name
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
from stochklaus._model.grid import Domain, line_of
from stochklaus._model.records import describe
from stochklaus._model.scheme import DEFAULT_SCHEME, Scheme
from stochklaus._patterns.spectrum import stable_wave_numbers
from stochklaus._runner.ensemble import Job
from stochklaus._runner.options import Options, RunOptions, on_the_runner
from stochklaus._runner.table import Field, Shape
from stochklaus._tools import checks
from stochklaus._tools.seeds import substream

_FEWEST_CHECK_RUNS = 5  # with fewer, a permutation test can hardly reach the 5% level


@dataclass(frozen=True)
class _StationaryTrial:
    launches: tuple[Launch, ...]
    steps: int
    binning: Binning

    def __call__(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> tuple[Any, ...]:
        doubts, counts = 0, []
        for launch, own_stream in zip(self.launches, (stream, substream(stream, 1)), strict=False):
            integrator = launch(own_stream, poll)
            integrator.advance_to(self.steps)
            doubts |= integrator.doubts
            counts.append(self.binning(integrator, launch.floors))
        return doubts, *counts


def summarize_stationary(result: xr.Dataset) -> xr.Dataset:
    """Add the statistics of each cell, and the comparison of the two starts if there are two."""
    result = result.assign(statistics(result, "counts"))
    if "check_counts" not in result:
        return result
    used = finished(result).values
    p_values = np.full(used.shape[:-1], np.nan)
    for cell in np.ndindex(p_values.shape):
        if used[cell].sum() >= _FEWEST_CHECK_RUNS:
            samples = (result[name].values[cell][used[cell]] for name in ("counts", "check_counts"))
            p_values[cell] = permutation_p_value(*samples)
    dims = result["status"].dims[:-1]
    verdict = {"p_value": (dims, p_values), "agree": (dims, p_values > 0.05)}
    return result.assign(statistics(result, "check_counts", "check_") | verdict)


def _longest_stable(model: Description, grid: Domain) -> int:
    stable = stable_wave_numbers(model, grid=line_of(grid))
    if stable.size == 0:
        raise ValueError("check=True needs a stable pattern, and there is none at these parameters")
    return int(stable[0])


@on_the_runner
def stationary_distribution(
    model: Description,
    *,
    runs: int,
    t_end: float = 2500.0,
    check: bool | Start = False,
    window: float | None = None,
    k_max: int | None = None,
    perturbation: float = PERTURBATION,
    sweep: Sweep = None,
    grid: Domain | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Find the distribution of `local_wave_number` at `t_end` of runs from the uniform state.

    It is stationary only if `t_end` is long enough for the start to be forgotten.
    `check` tests that, as the paper's Appendix A.4 does.

    Parameters
    ----------
    model : Klausmeier or Model
        Needs a uniform vegetated state, and nothing that changes in time.
    runs : int
    t_end : float
    check : bool, int or xarray.Dataset
        Do as many runs again from a second start: the stable pattern with the
        smallest k if True, or the pattern with this k, or this state.
    window, k_max, perturbation, grid
        As in `wave_number_density`.
    sweep, scheme
        As in `exit_times`.

    Returns
    -------
    xarray.Dataset
        ``density`` over (..., k), with ``mean_wave_number``, ``std_wave_number``
        and ``mean_error`` as in `wave_number_density`. With `check`, the same
        again with the prefix ``check_``, the ``p_value`` of a permutation test on
        whole runs, and ``agree``, whether that is above 0.05.
    """
    automatic = isinstance(check, bool | np.bool_)
    checking = not automatic or bool(check)
    grid = grid_of(check, grid)
    axes = sweep_axes(model, sweep, grid, scheme)
    require_constant(model, axes, "stationary_distribution")
    runs = checks.whole("runs", runs, _FEWEST_CHECK_RUNS if checking else 1)
    steps = checks.steps_in("t_end", checks.positive("t_end", t_end), scheme.dt)
    binning = Binning.of(model, grid, window, k_max)
    automatic_name = "longest stable pattern" if checking else "none"
    settings = {
        "t_end": float(t_end),
        "start": start_name(model, "uniform", perturbation),
        "check": automatic_name if automatic else start_name(model, check, perturbation),
        "window": binning.window,
        "k_max": binning.k_max,
    }

    def prepare(cell: dict[str, Any]) -> _StationaryTrial:
        own = model_at(model, cell)
        starts: list[Start] = ["uniform"]
        if checking:
            starts.append(_longest_stable(own, grid) if automatic else check)
        launches = tuple(Launch.of(own, grid, scheme, start, perturbation) for start in starts)
        return _StationaryTrial(launches, steps, binning)

    fields = dict.fromkeys(["counts", "check_counts"][: 1 + checking], Field("<i4", ("k",)))
    job = Job(
        Shape(axes, runs, fields, {"k": np.arange(binning.k_max + 1)}),
        describe(model, grid, scheme, kind="stationary_distribution", **settings),
        identity_of(model),
        prepare,
        summarize_stationary,
    )
    result = run_experiment(model, job, Options(**options))
    warn_of_overflow(result["density"])
    return result
