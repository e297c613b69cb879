"""What all experiments share: sweeps over the model's fields, and warnings about runs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochklaus._dynamics.noise import check_scheme
from stochklaus._model import checks
from stochklaus._model.parameters import MODEL_FIELDS, Grid, Klausmeier, Scheme, constant_rainfall
from stochklaus._model.problems import Doubt, warn_of
from stochklaus._model.rounding import axis_of
from stochklaus._runner.ensemble import Job, Options, run_ensemble
from stochklaus._runner.table import MOST_RUNS, Array, Status

Sweep = Mapping[str, ArrayLike] | None
IDENTITY = (*MODEL_FIELDS, "rainfall_t", "rainfall_values")


def sweep_axes(model: Klausmeier, sweep: Sweep, grid: Grid, scheme: Scheme) -> dict[str, Array]:
    """Check the setting and every value of the sweep, and return the sweep's axes."""
    checks.instance("model", model, Klausmeier)
    if not isinstance(sweep, Mapping | None):
        raise TypeError(f"sweep must be a dict such as {{'a': [1.5, 2]}}, got {sweep!r}")
    axes = {}
    for name, values in (sweep or {}).items():
        checks.one_of("a key of sweep", name, MODEL_FIELDS)
        if np.size(values) > MOST_RUNS:
            raise ValueError(
                f"a sweep may hold at most {MOST_RUNS:,} runs, got more values of {name}"
            )
        axes[name] = axis_of(name, values)
        replace(model, **{name: axes[name].min()})  # every rule for a field is a lower bound
    extremes: dict[str, Any] = {
        "xi": np.max,
        "m": np.max,
        "d": lambda values: values[values > 0].min(initial=values.max()),
        "slope": lambda values: np.abs(values).max(),
    }
    hardest = {name: pick(axes[name]) for name, pick in extremes.items() if name in axes}
    check_scheme(replace(model, **hardest), grid, scheme)
    return axes


def require_constant_rainfall(model: Klausmeier, axes: Mapping[str, Array], user: str) -> None:
    """Refuse a Rainfall, unless the sweep replaces it."""
    if "a" not in axes:
        constant_rainfall(model, user)


def model_at(model: Klausmeier, cell: Mapping[str, Any]) -> Klausmeier:
    """Return the model of one cell."""
    return replace(model, **{name: cell[name] for name in cell if name in MODEL_FIELDS})


def finished(result: xr.Dataset) -> xr.DataArray:
    """Tell which runs finished."""
    return result["status"] == int(Status.FINISHED)


def run_experiment(job: Job, options: Options) -> xr.Dataset:
    """Run `job`, and warn once of each doubt about its runs."""
    result = run_ensemble(job, options)
    total = int(result["finished_runs"].sum())
    for doubt in Doubt:
        if count := np.count_nonzero(result["flags"].values & doubt):
            warn_of(doubt, f"{count} of {total} runs (see flags)", result.attrs["dt"])
    return result
