"""Mean exit times by the weighted ensemble, on the ensemble runner."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochklaus._classifiers.pulses import counter_for
from stochklaus._experiments.exit_times import ExitRule, Watch, wave_number_axis
from stochklaus._experiments.rare.pattern import BIRTH, DEATH, SCORES, PatternProcess
from stochklaus._experiments.rare.replicates import estimates
from stochklaus._experiments.rare.weighted import Effort, exit_rates
from stochklaus._experiments.sweeps import Sweep, finished, identity_of, run_experiment, sweep_axes
from stochklaus._model.description import Description, Scales
from stochklaus._model.grid import DEFAULT_GRID, Grid, Plane
from stochklaus._model.klausmeier import PAPER_SCALES
from stochklaus._model.records import describe
from stochklaus._model.scheme import DEFAULT_SCHEME, Scheme
from stochklaus._patterns.periodic import pattern_grid
from stochklaus._patterns.scales import required_scales
from stochklaus._patterns.spectrum import relaxation_time
from stochklaus._runner.ensemble import Job
from stochklaus._runner.options import Options, RunOptions, on_the_runner
from stochklaus._runner.table import Field, Shape
from stochklaus._tools import checks
from stochklaus._tools.problems import warn
from stochklaus._tools.rounding import tidy
from stochklaus._tools.seeds import substream

_FIELDS = {
    "death_rate": Field("<f8", ("half",)),
    "birth_rate": Field("<f8", ("half",)),
    "simulated_time": Field("<f8"),
    "relaxation_time": Field("<f8"),
}
_ITERATION_NOISE = 0.16  # sigma² times the time between resamplings: a like move of the score
_LONGEST_ITERATION = 12.0
_BURN_IN_RANGE = (1e3, 3e4)
_SHORTEST_MEAN = 1e4
_LARGEST_SHARE = 0.4


@dataclass(frozen=True)
class _Replicate:
    watch: Watch
    score: str
    checks: int
    effort: Effort
    relaxation: float

    def __call__(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> tuple[Any, ...]:
        process = PatternProcess(self.watch, self.score, self.checks, stream, poll)
        rates = exit_rates(process, self.effort, np.random.default_rng(substream(stream, 0)))
        integrator = process.integrator
        work = integrator.step * integrator.dt
        return integrator.doubts, rates[:, DEATH], rates[:, BIRTH], work, self.relaxation


def _noise_strength(watch: Watch, scales: Scales) -> float:
    """Return the sigma² that would shake the paper's pattern as much, in a unit of its time."""
    model = watch.model
    given = model.typical() | dict(zip(model.fields, watch.state, strict=True))
    amplitudes = [
        model.system.values(nodes, given)[model.biomass_index]
        for nodes in model.system.noise.values()
    ]
    relative = sum(np.mean(one**2) for one in amplitudes) / np.mean(watch.biomass**2)
    return tidy(float(relative) * scales.time * PAPER_SCALES.window / scales.window)


def _checks_per_iteration(strength: float, check_every: float) -> int:
    time = _ITERATION_NOISE / max(strength, _ITERATION_NOISE / _LONGEST_ITERATION)
    return max(round(time / check_every), 1)


def summarize_rare(result: xr.Dataset) -> xr.Dataset:
    """Add the statistics of each cell."""
    dims = result["status"].dims[:-1]
    deaths, births = result["death_rate"].values, result["birth_rate"].values
    columns = estimates(deaths + births, finished(result).values, result.attrs["duration"])
    death, birth = (np.nansum(rates, axis=(-2, -1)) for rates in (deaths, births))
    with np.errstate(invalid="ignore"):
        columns |= {"death_share": death / (death + birth), "birth_share": birth / (death + birth)}
    columns["lower_bound"] = np.isinf(columns["ci_high"])
    return result.assign({name: (dims, column) for name, column in columns.items()})


def _warn_of_poor_cells(result: xr.Dataset, time: float) -> None:
    resolved = np.isfinite(result["ci_high"].values)
    relaxation = result["relaxation_time"].fillna(0).max("run").values
    problems = {
        "there is too little evidence for more than a lower bound: raise runs, walkers or "
        "duration": result["lower_bound"].values,
        f"one replicate has over {_LARGEST_SHARE:.0%} of the rate (see largest_share): raise runs "
        "or walkers": resolved & (result["largest_share"].values > _LARGEST_SHARE),
        "the flux has not levelled off (see levelled_off): raise duration": resolved
        & ~result["levelled_off"].values,
        "the mean is not far above the pattern's relaxation_time, or is within reach of direct "
        "simulation: use exit_times": result["mean_exit_time"].values
        < np.maximum(10 * relaxation, _SHORTEST_MEAN * time),
    }
    cells = np.count_nonzero(result["finished_runs"])
    for text, where in problems.items():
        if count := np.count_nonzero(where):
            warn(f"in {count} of {cells} cells, {text}")


@on_the_runner
def rare_exit_times(
    model: Description,
    k: ArrayLike | str,
    *,
    hold: float = 20.0,
    runs: int = 16,
    walkers: int = 100,
    duration: float = 3000.0,
    score: str = "mixed",
    check_every: float = 4.0,
    width: float | None = None,
    prominence: float | None = None,
    margin: int = 0,
    sweep: Sweep = None,
    grid: Grid = DEFAULT_GRID,
    scheme: Scheme = DEFAULT_SCHEME,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Estimate mean exit times that are too long for `exit_times`, by a weighted ensemble.

    The exit is that of `exit_times`. Each run is an independent ensemble, which gives
    a rate of exit; the mean exit time is one over the mean of those rates. A run costs
    about 1.5 × walkers × duration time units, so consider `fast_settings`.

    Parameters
    ----------
    model, k, hold, check_every, width, prominence, margin
        As in `exit_times`.
    runs : int
        Independent replicates. A later call on the same file can add more.
    walkers : int
        About how many trajectories a replicate follows.
    duration : float
        How long a replicate measures the rate, after its burn-in.
    score : {"mixed", "spacing"}
        What marks a pulse as near to dying or splitting: the distances to its
        neighbours with its mass and width, or those distances alone. It changes
        the variance, not the mean.
    sweep, grid, scheme
        As in `exit_times`.

    Returns
    -------
    xarray.Dataset
        Over (..., k): ``mean_exit_time`` with its 95% interval ``ci_low`` to
        ``ci_high``; ``death_share`` and ``birth_share``; the ``largest_share`` of one
        replicate in the rate, and whether the flux has ``levelled_off``. With too
        little evidence ``lower_bound`` is true, and the mean and ``ci_high`` are
        infinite. Over (..., k, run): each replicate's rates and ``simulated_time``.

    Warns
    -----
    AccuracyWarning
        If either sign is poor, or if the mean is short enough for `exit_times`.
    """
    if isinstance(grid, Plane):
        raise ValueError("rare exits are offered only on a line: on a plane, use exit_times")
    axes = sweep_axes(model, sweep, grid, scheme)
    rule = ExitRule.of(
        model, grid, scheme, counter_for(model, width, prominence), check_every, hold
    )
    check_every = rule.check_every
    runs, walkers = checks.whole("runs", runs), checks.whole("walkers", walkers, 8)
    checks.fits_in_memory(
        f"walkers={walkers} states", 48 * len(model.fields) * walkers * grid.n, "lower walkers"
    )
    checks.one_of("score", score, SCORES)
    scales = required_scales(model, "a model that has one")
    shortest = 2 * _checks_per_iteration(0, check_every / scales.time) * check_every
    if checks.positive("duration", duration) < shortest:
        raise ValueError(f"duration must be at least {shortest:g}, got {duration:g}")
    axes["k"], asked = wave_number_axis(model, k, margin, axes, pattern_grid(grid, scheme))

    def prepare(cell: dict[str, Any]) -> _Replicate:
        watch = rule.watch(cell)
        if (found := rule.counter.pulses(watch.biomass, grid.L)) != watch.k:
            control = watch.model.control
            raise ValueError(
                f"the pattern with k={watch.k} at {control}={watch.model.parameters[control]:g} "
                f"counts as {found} pulses, so its exit is not rare. "
                f"{rule.counter.complaint(watch.biomass, grid.L, watch.k)}"
            )
        per_iteration = _checks_per_iteration(
            _noise_strength(watch, scales), check_every / scales.time
        )
        iteration = per_iteration * float(check_every)
        measured = 2 * math.ceil(duration / iteration / 2)
        relaxation = relaxation_time(watch.model, watch.k, pattern_grid(grid, scheme))
        burn_in = round(np.clip(relaxation, *scales.time * np.array(_BURN_IN_RANGE)) / iteration)
        effort = Effort(walkers, burn_in, measured // 3, measured)
        return _Replicate(watch, score, per_iteration, effort, relaxation)

    settings = {
        **rule.attrs,
        "walkers": walkers,
        "duration": float(duration),
        "score": score,
    }
    shape = Shape(axes, runs, _FIELDS, {"half": np.arange(2)})
    rule.warn_if_miscounted(shape, asked, exact=False)
    job = Job(
        shape,
        describe(model, grid, scheme, kind="rare_exit_times", **settings),
        (*identity_of(model), "score"),
        prepare,
        summarize_rare,
        asked,
    )
    result = run_experiment(model, job, Options(**options))
    _warn_of_poor_cells(result, scales.time)
    return result
