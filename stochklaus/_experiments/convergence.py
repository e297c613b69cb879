"""Whether an experiment's answer depends on the step and the grid."""

import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stochklaus._classifiers.classify import biomass_of
from stochklaus._dynamics.simulate import simulate
from stochklaus._files.settings import seed_in_use
from stochklaus._model.grid import DEFAULT_GRID, with_points
from stochklaus._model.maps import Map
from stochklaus._model.records import describe, labelled
from stochklaus._model.scheme import DEFAULT_SCHEME
from stochklaus._model.states import grid_of, resampled
from stochklaus._tools import checks
from stochklaus._tools.problems import AccuracyWarning, BlowUpError
from stochklaus._tools.seeds import resolve_seed, seed_attribute

REFINEMENTS = ("half the step", "twice the points")
CONVERGED, NOT_CONVERGED, UNDECIDED = "converged", "not converged", "too few runs to tell"

_Z = 1.96
_GROWTH, _MOST_GROWTH, _MOST_RUNS = 4, 16, 3200
_FEWEST_RUNS = 10  # for a standard error to be trusted
_TOLERANCES = {"mean_exit_time": 0.1, "mean_wave_number": 0.3, "biomass": 0.05}


def _estimate(result: xr.Dataset) -> tuple[str, xr.DataArray, xr.DataArray, xr.DataArray]:
    """Return the statistic's name, its value, and how far its interval goes down and up."""
    runs = result["finished_runs"]
    if "mean_exit_time" in result:
        mean = result["mean_exit_time"]
        with np.errstate(all="ignore"):
            down, up = np.log(mean / result["ci_low"]), np.log(result["ci_high"] / mean)
        return "mean_exit_time", mean, xr.DataArray(down), xr.DataArray(up)
    if "mean_error" in result:
        error = result["mean_error"]
    else:  # whole numbers may all agree by chance, so one more run counts as one apart
        error = xr.DataArray(np.sqrt((result["std_wave_number"] ** 2 + 1 / runs) / runs))
    reach = _Z * error.where(runs >= _FEWEST_RUNS, math.inf)
    return "mean_wave_number", result["mean_wave_number"], reach, reach


def _compare_ensembles(coarse: xr.Dataset, fine: xr.Dataset) -> xr.Dataset:
    coarse, fine = xr.align(
        coarse, fine, join="left", exclude=["reason", "run"] + ["k"] * ("density" in coarse)
    )
    name, value, down, up = _estimate(coarse)
    _, refined, fine_down, fine_up = _estimate(fine)
    relative = name == "mean_exit_time"
    with np.errstate(all="ignore"):
        middle = np.log(value / refined) if relative else value - refined
        ends = middle, middle - np.hypot(down, fine_up), middle + np.hypot(up, fine_down)
        difference, low, high = (np.expm1(end) if relative else end for end in ends)
    # A start that does not exist fails every run in both, and is no fault of the setting.
    absent = (coarse["finished_runs"] == 0) & (fine["finished_runs"].fillna(0) == 0)
    failed = (coarse["failed_runs"] + fine["failed_runs"].fillna(0) > 0) & ~absent
    columns = {"value": value, "refined": refined, "difference": difference}
    columns |= {"ci_low": low, "ci_high": high, "failed": failed, "absent": absent}
    return xr.Dataset(columns, attrs={"statistic": name}).reset_coords(drop=True)


def _compare_runs(coarse: xr.Dataset, fine: xr.Dataset) -> xr.Dataset:
    """Compare the last frames at the points that both have."""
    first, second = (biomass_of(run).isel(t=-1).values for run in (coarse, fine))
    second = second[
        tuple(slice(None, None, m // n) for m, n in zip(second.shape, first.shape, strict=True))
    ]
    size = math.sqrt(np.mean(second**2))
    error = math.sqrt(np.mean((first - second) ** 2)) / (size or 1)
    columns = {"value": math.sqrt(np.mean(first**2)), "refined": size, "difference": error}
    others = {"ci_low": error, "ci_high": error, "failed": False, "absent": False}
    return xr.Dataset(columns | others, attrs={"statistic": "biomass"})


def _judged(comparisons: list[xr.Dataset], tolerance: float | None) -> xr.Dataset:
    result = xr.concat(comparisons, "refinement").assign_coords(refinement=list(REFINEMENTS))
    tolerance = tolerance or _TOLERANCES[result.attrs["statistic"]]
    low, high = result["ci_low"], result["ci_high"]
    within = (low >= -tolerance) & (high <= tolerance)
    beyond = (low > tolerance) | (high < -tolerance) | result["failed"]
    verdict = np.select(
        [
            result["absent"].broadcast_like(low).transpose(*low.dims),
            beyond.transpose(*low.dims),
            within,
        ],
        ["", NOT_CONVERGED, CONVERGED],
        UNDECIDED,
    )
    overall = next((one for one in (NOT_CONVERGED, UNDECIDED) if one in verdict), CONVERGED)
    attrs = {"tolerance": tolerance, "verdict": overall, "converged": int(overall == CONVERGED)}
    return (
        result.drop_vars(["absent", "failed"])
        .assign(verdict=(low.dims, verdict))
        .assign_attrs(attrs)
    )


def _blown_up(error: BlowUpError, tolerance: float | None) -> xr.Dataset:
    columns = dict.fromkeys(["value", "refined", "difference", "ci_low", "ci_high"], math.nan)
    nothing = xr.Dataset(columns | {"failed": True, "absent": False}, attrs={"statistic": "none"})
    return _judged([nothing] * 2, tolerance or math.nan).assign_attrs(failure=str(error))


def _settings(arguments: dict[str, Any], seed: int) -> list[dict[str, Any]]:
    """Return the arguments that make the three settings, each with its own noise and file."""
    states = [value for value in arguments.values() if isinstance(value, xr.Dataset)]
    grid = arguments.get("grid") or (grid_of("start", states[0]) if states else DEFAULT_GRID)
    scheme = arguments.get("scheme", DEFAULT_SCHEME)
    model = arguments["model"]
    maps = {
        name: resampled(value.values, tuple(2 * n if n > 1 else 1 for n in value.values.shape))
        for name, value in model.parameters.items()
        if isinstance(value, Map)
    }
    finer = with_points(grid, tuple(2 * n for n in grid.shape))
    settings: list[dict[str, Any]] = [
        {"rng": seed},
        {"rng": seed + 1, "scheme": replace(scheme, dt=scheme.dt / 2)},
        {"rng": seed + 2, "grid": finer, "model": model.replace(**maps)},
    ]
    if (out := arguments.get("out")) is not None:
        for setting, name in zip(settings[1:], ("half-step", "fine-grid"), strict=True):
            setting["out"] = f"{str(Path(out)).removesuffix('.nc')}.{name}.nc"
    return settings


def convergence(
    experiment: Callable[..., xr.Dataset],
    *args: Any,
    tolerance: float | None = None,
    max_runs: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """Repeat an experiment at half the step and at twice the points, and compare.

    Each difference is the given setting's answer less the refined one's: relative
    for mean exit times, and absolute for mean wave numbers. It is "converged" if its
    95% interval lies within ±`tolerance`, and "not converged" if it lies outside or if
    any run blew up. Otherwise there are "too few runs to tell". The whole error of a
    first-order step is about twice its difference.

    Parameters
    ----------
    experiment : callable
        `exit_times`, `rare_exit_times`, `selected_wave_numbers`, `wave_number_density`
        or `stationary_distribution`. Or `simulate` without noise, whose last frames
        are compared by the relative root mean square of their difference.
    *args, **options
        Its arguments. With ``out="f.nc"`` the repeats go to f.half-step.nc and
        f.fine-grid.nc, and all three resume.
    tolerance : float, optional
        The default is 0.1 for exit times, 0.3 for wave numbers and 0.05 for a run.
    max_runs : int, optional
        While there are too few runs to tell, `runs` is quadrupled up to this. The
        default allows 16 times as many, within 3200 runs over all cells; for
        `rare_exit_times` it allows no more.

    Returns
    -------
    xarray.Dataset
        Over (refinement, ...): the ``value``, the ``refined`` one, their ``difference``
        with ``ci_low`` and ``ci_high``, and the ``verdict``. ``attrs["converged"]`` is
        1 if every verdict is "converged", and 0 otherwise.
    """
    if not callable(experiment) or not {"scheme", "rng", "out"} <= set(
        inspect.signature(experiment).parameters
    ):
        raise TypeError(f"experiment must be a function such as exit_times, got {experiment!r}")
    tolerance = tolerance if tolerance is None else checks.positive("tolerance", tolerance)
    most = max_runs if max_runs is None else checks.whole("max_runs", max_runs)
    arguments = dict(inspect.signature(experiment).bind(*args, **options).arguments)
    single = experiment is simulate
    if single and arguments["model"].is_noisy:
        raise ValueError("one noisy run has nothing to converge to: take sigma=0, or an ensemble")
    out, rng = arguments.get("out"), arguments.get("rng")
    seed = (
        seed_in_use(out, options.get("overwrite", False))
        if out and rng is None
        else resolve_seed(rng)
    )
    settings = _settings(arguments, seed)
    while True:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            try:
                coarse, *finer = (experiment(**arguments | setting) for setting in settings)
            except BlowUpError as error:
                return labelled(
                    _blown_up(error, tolerance).assign_attrs(describe(kind="convergence"))
                )
        compare = _compare_runs if single else _compare_ensembles
        result = _judged([compare(coarse, fine) for fine in finer], tolerance)
        runs = coarse.sizes.get("run", 1)
        if most is None and not single:
            cells = int(np.count_nonzero(coarse["finished_runs"]))
            most = (
                runs if "walkers" in coarse.attrs else min(_MOST_GROWTH * runs, _MOST_RUNS // cells)
            )
        if result.attrs["verdict"] != UNDECIDED or runs >= (most or 0):
            break
        arguments |= {"runs": min(_GROWTH * runs, most or 0), "overwrite": False}
    for message, category in dict.fromkeys((str(one.message), one.category) for one in caught):
        warnings.warn(message, category, stacklevel=2)
    own = describe(kind="convergence", runs=runs, seed=seed_attribute(seed))
    return labelled(result.assign_attrs(coarse.attrs | result.attrs | own))
