"""Single runs."""

import math
import os
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochklaus._dynamics.forcing import warn_if_series_is_missed
from stochklaus._dynamics.frames import frame_steps, frame_times
from stochklaus._dynamics.integrator import Integrator, check_scheme, noise_count
from stochklaus._dynamics.stream import empty_run, require_room, stream_run, with_fields
from stochklaus._model.description import Description, checked_model
from stochklaus._model.grid import Domain
from stochklaus._model.records import describe, model_from
from stochklaus._model.resolution import warn_if_rough
from stochklaus._model.scheme import DEFAULT_SCHEME, Scheme
from stochklaus._model.states import grid_of, is_frame, on_grid, start_values
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats
from stochklaus._tools.problems import warn, warn_of
from stochklaus._tools.progress import progress_bar
from stochklaus._tools.rounding import tidy
from stochklaus._tools.seeds import Rng, fingerprint, leg_stream, resolve_seed, seed_attribute

_USUAL_BYTES = 2**28


def _warn_of_replay(start: xr.Dataset, model: Description, attrs: dict[str, Any]) -> None:
    """Warn if `start` is a later frame of a run whose noise or rain this one would repeat."""
    earlier = start.attrs
    before = model_from(earlier) if is_frame(start) else None
    if before is None or earlier.get("t_start", 0.0) != attrs["t_start"]:
        return
    t = float(start["t"]) if "t" in start.coords else earlier.get("t")
    if t == attrs["t_start"] or earlier["start"] == attrs["start"]:
        return
    drawn = earlier["increments"] == attrs["increments"] == "drawn"
    repeated = {
        "noise": drawn and model.is_noisy and before.is_noisy and earlier["seed"] == attrs["seed"],
        "rainfall": model.series and model.series == before.series,
    }
    if what := " and ".join(name for name in repeated if repeated[name]):
        time = "the frame's time" if t is None else f"{t:g}"
        warn(
            f"the start is a frame of a run whose {what} this run would replay from its beginning: "
            f"to continue it, take t_start={time} (--t-start) and a later t_end"
        )


def _usual_interval(span: float, dt: float, frame_bytes: int) -> float:
    """Return 1, or what keeps the frames in _USUAL_BYTES, as a whole number of steps."""
    least = max(span * frame_bytes / max(_USUAL_BYTES - frame_bytes, 1), 1)
    decade = 10 ** math.floor(math.log10(least))
    interval = next(decade * first for first in (1, 2, 5, 10) if decade * first >= least)
    return tidy(math.ceil(interval / dt - 1e-9) * dt)


def _checked_increments(increments: ArrayLike, steps: int, noises: int, grid: Domain) -> Floats:
    """Return the increments over (noise, step, point)."""
    array = checks.finite_array("increments", increments)
    if array.shape != (shape := (steps, *[noises] * (noises > 1), *grid.shape)):
        raise ValueError(
            f"increments must have the shape {shape}, as noise_increments gives, got {array.shape}"
        )
    return np.ascontiguousarray(array.reshape(steps, noises, -1).swapaxes(0, 1))


def simulate(
    model: Description,
    start: xr.Dataset,
    t_end: float,
    *,
    t_start: float = 0.0,
    save_every: float | Literal["auto"] | None = "auto",
    grid: Domain | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    rng: Rng = None,
    increments: ArrayLike | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = False,
    workers: int = 1,
) -> xr.Dataset:
    """Integrate the model from `start` at `t_start` to `t_end`, by the scheme of `Scheme`.

    Parameters
    ----------
    model : Klausmeier or Model
    start : xarray.Dataset
        The fields over an evenly spaced x, or y and x, which sets the grid. `make_state` makes
        one from arrays.
    t_end : float
        A multiple of dt after `t_start`.
    t_start : float
        To continue a run, give the time of its last frame. The rainfall then goes
        on, and the noise is fresh even with the same seed.
    save_every : float, "auto" or None
        The time between frames, a multiple of dt. The start and `t_end` are
        always saved. The trajectory does not depend on it. "auto" is 1 on a line.
        On a plane it is the least of 1, 2, 5, 10, ... that keeps the frames in 256 MiB.
    grid : Grid or Plane, optional
        `resample` the start to this grid, which must have its L.
    scheme : Scheme
    rng : None, int, SeedSequence or Generator
        ``attrs["seed"]`` of the result repeats the run.
    increments : array_like, optional
        ΔW as from `noise_increments`, to use instead of drawing it.
    out : path, optional
        Stream the frames to this NetCDF file. The same call resumes a broken
        run, and a large result is read from the file on demand.
    overwrite : bool
        Replace whatever else `out` holds.
    progress : bool or None
        Show a progress bar; None shows one in a terminal or a notebook.
    workers : int
        Threads for a plane of 128 points or more along y. They do not change a bit.

    Returns
    -------
    xarray.Dataset
        The fields over (t, x) or (t, y, x), and over t any parameter that changes in time.

    Raises
    ------
    BlowUpError
        If the run becomes infinite.

    Warns
    -----
    AccuracyWarning
        If dt or the spacing is large enough to bias the run, if the biomass goes negative,
        or if the run would replay the noise of the one it continues or miss its rainfall.
    """
    checked_model(model)
    start = on_grid("start", start, grid)
    grid, state = grid_of("start", start), start_values(model, start)
    t_start = tidy(checks.finite("t_start", t_start))
    check_scheme(model, grid, scheme, model.is_vegetated(state))
    workers = checks.whole("workers", workers)
    if isinstance(save_every, str):
        checks.one_of("save_every", save_every, ["auto"])
        span = checks.finite("t_end", t_end) - t_start
        save_every = _usual_interval(span, scheme.dt, state.nbytes * (state.ndim > 2))
    frames = frame_steps(t_end, save_every, scheme.dt, t_start)
    t_end = checks.finite("t_end", t_end)
    count = len(frames) + 1
    if out is not None:
        require_room(out, count * state.nbytes)
    checks.fits_in_memory(
        f"{count:,} frames (t_end={t_end:g}, save_every={save_every})",
        count * (state.nbytes if out is None else 64),
        "raise save_every" + (", or stream them to a file with out=" if out is None else ""),
    )
    supplied = (
        None
        if increments is None
        else _checked_increments(increments, frames.stop, noise_count(model), grid)
    )
    attrs = describe(
        model,
        grid,
        scheme,
        kind="simulate",
        t_start=t_start,
        t_end=t_end,
        save_every=checks.positive("save_every", save_every or t_end - t_start),
        start=fingerprint(dict(zip(model.fields, state, strict=True))),
        increments="drawn" if supplied is None else fingerprint({"dW": supplied}),
        seed=seed_attribute(resolve_seed(rng)),
    )
    _warn_of_replay(start, model, attrs)
    warn_if_series_is_missed(model, t_start, t_end)
    run = empty_run(
        model,
        frame_times(frames, scheme.dt, t_start),
        {dim: start[dim].values for dim in grid.axes},
        attrs,
    )

    def begin(seed: int) -> Integrator:
        source = leg_stream(seed, t_start) if supplied is None else supplied
        integrator = Integrator(model, grid, scheme, source, t_start=t_start, workers=workers)
        integrator.load(state)
        return integrator

    with progress_bar(progress, frames.stop, "step") as bar:
        if out is not None:
            run = stream_run(
                model, run, frames, begin, bar, out, overwrite=overwrite, seeded=rng is not None
            )
        else:
            integrator = begin(int(attrs["seed"]))
            integrator.poll = lambda: bar.reach(integrator.step)
            states = np.empty((len(state), count, *grid.shape)).swapaxes(0, 1)
            for index in range(count):
                integrator.advance_to(min(index * frames.step, frames.stop))
                states[index] = integrator.state(state)
            run = with_fields(model, run, states)
            run.attrs["flags"] = int(integrator.doubts)
    warn_of(run.attrs["flags"], "the run", scheme.dt, model.biomass)
    if model.flank() is None and not model.is_noisy:
        warn_if_rough(model, grid, run[model.biomass][-1].values, t_end - t_start)
    return run
