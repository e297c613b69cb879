"""What all experiments share: sweeps over a model's parameters, and warnings about runs."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochklaus._dynamics.integrator import check_scheme
from stochklaus._model.description import Description, checked_model, label_of
from stochklaus._model.grid import Domain
from stochklaus._model.scheme import Scheme
from stochklaus._runner.ensemble import Job, run_ensemble
from stochklaus._runner.options import Options
from stochklaus._runner.table import MOST_RUNS, Array, Status
from stochklaus._tools import checks
from stochklaus._tools.problems import AccuracyWarning, Doubt, warn, warn_of
from stochklaus._tools.rounding import axis_of

Sweep = Mapping[str, ArrayLike] | None


def identity_of(model: Description) -> tuple[str, ...]:
    """Return the attributes that a run's noise depends on."""
    return tuple(model.identity())


def sweep_axes(model: Description, sweep: Sweep, grid: Domain, scheme: Scheme) -> dict[str, Array]:
    """Check the setting and the extreme values of the sweep, and return its axes by label."""
    system = checked_model(model).system
    if not isinstance(sweep, Mapping | None):
        raise TypeError(f"sweep must be a dict such as {{'a': [1.5, 2]}}, got {sweep!r}")
    used = system.deterministic_names | system.names_in(*system.noise.values()) | {"xi"}
    axes = {}
    for name, values in (sweep or {}).items():
        checks.one_of(
            "a key of sweep", name, [one for one in (*model.parameters, "xi") if one in used]
        )
        if np.size(values) > MOST_RUNS:
            raise ValueError(
                f"a sweep may hold at most {MOST_RUNS:,} runs, got more values of {name}"
            )
        axes[label_of(name)] = axis_of(name, values)
    first = {label: values[0] for label, values in axes.items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        check_scheme(model_at(model, first), grid, scheme)
        for label, values in axes.items():
            for value in {*np.sort(values)[:2], values.max()}:  # a zero may be a case of its own
                check_scheme(model_at(model, first | {label: value}), grid, scheme)
    for message in list(dict.fromkeys(str(one.message) for one in caught))[-1:]:
        warn(message)
    return axes


def require_constant(model: Description, axes: Mapping[str, Array], user: str) -> None:
    """Refuse a series that the sweep does not replace, or t."""
    own = model_at(model, {label: values[0] for label, values in axes.items()})
    for name, series in own.series.items():
        raise ValueError(f"{user} needs a constant {name}, got {series}")
    if "t" in model.system.deterministic_names:
        raise ValueError(f"{user} needs equations without t")


def model_at(model: Description, cell: Mapping[str, Any]) -> Description:
    """Return the model of one cell."""
    names = (name for name in (*model.parameters, "xi") if label_of(name) in cell)
    return model.replace(**{name: cell[label_of(name)] for name in names})


def finished(result: xr.Dataset) -> xr.DataArray:
    """Tell which runs finished."""
    return result["status"] == int(Status.FINISHED)


def run_experiment(model: Description, job: Job, options: Options) -> xr.Dataset:
    """Run `job`, and warn once of each doubt about its runs."""
    result = run_ensemble(job, options)
    total = int(result["finished_runs"].sum())
    for doubt in Doubt:
        if count := np.count_nonzero(result["flags"].values & doubt):
            warn_of(
                doubt, f"{count} of {total} runs (see flags)", result.attrs["dt"], model.biomass
            )
    return result
