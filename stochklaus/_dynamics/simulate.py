"""Single runs."""

import os

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochklaus._dynamics.integrator import Integrator, frame_steps, frame_times
from stochklaus._dynamics.noise import check_scheme
from stochklaus._dynamics.stream import empty_run, stream_run
from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.labels import labelled
from stochklaus._model.parameters import DEFAULT_SCHEME, Klausmeier, Scheme, describe
from stochklaus._model.problems import warn_of
from stochklaus._model.progress import progress_bar
from stochklaus._model.seeds import Rng, fingerprint, resolve_seed, seed_attribute
from stochklaus._model.states import unpack_state


def _checked_increments(increments: ArrayLike, steps: int, n: int) -> Floats:
    array = checks.finite_array("increments", increments)
    if array.shape != (steps, n):
        raise ValueError(
            f"increments must have the shape (t_end / dt, n) = {(steps, n)}, got {array.shape}"
        )
    return array


def simulate(
    model: Klausmeier,
    start: xr.Dataset,
    t_end: float,
    *,
    save_every: float | None = 1.0,
    scheme: Scheme = DEFAULT_SCHEME,
    rng: Rng = None,
    increments: ArrayLike | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = False,
) -> xr.Dataset:
    """Integrate the model from `start` at t=0 to `t_end`, by the scheme of `Scheme`.

    Parameters
    ----------
    model : Klausmeier
    start : xarray.Dataset
        u and v over an evenly spaced x, which sets the grid. Time starts at 0
        even if this is a frame of an earlier run.
    t_end : float
        A multiple of dt.
    save_every : float or None
        The time between frames, a multiple of dt. The start and `t_end` are
        always saved. The trajectory does not depend on it.
    scheme : Scheme
    rng : None, int, SeedSequence or Generator
        ``attrs["seed"]`` of the result repeats the run.
    increments : array_like, optional
        ΔW of shape (t_end / dt, n), to use instead of drawing it.
    out : path, optional
        Stream the frames to this NetCDF file. The same call resumes a broken
        run, and a large result is read from the file on demand.
    overwrite : bool
        Replace whatever else `out` holds.
    progress : bool or None
        Show a progress bar; None shows one in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        u and v over (t, x), and a over t if the rainfall changes.

    Raises
    ------
    BlowUpError
        If the run becomes infinite.

    Warns
    -----
    AccuracyWarning
        If dt is large enough to bias the run, or v goes negative.
    """
    checks.instance("model", model, Klausmeier)
    u, v, grid = unpack_state("start", start)
    check_scheme(model, grid, scheme)
    frames = frame_steps(t_end, save_every, scheme.dt)
    count = len(frames) + 1
    checks.fits_in_memory(
        f"{count:,} frames (t_end={t_end:g}, save_every={save_every})",
        count * (16 * grid.n if out is None else 64),
        "raise save_every" + (", or stream them to a file with out=" if out is None else ""),
    )
    supplied = None if increments is None else _checked_increments(increments, frames.stop, grid.n)
    attrs = describe(
        model,
        grid,
        scheme,
        kind="simulate",
        t_end=float(t_end),
        save_every=float(save_every or t_end),
        start=fingerprint({"u": u, "v": v}),
        increments="drawn" if supplied is None else fingerprint({"dW": supplied}),
        seed=seed_attribute(resolve_seed(rng)),
    )
    run = empty_run(model, frame_times(frames, scheme.dt), start["x"].values, attrs)

    def begin(seed: int) -> Integrator:
        source = np.random.SeedSequence(seed) if supplied is None else supplied
        integrator = Integrator(model, grid, scheme, source)
        integrator.load(u, v)
        return integrator

    with progress_bar(progress, frames.stop, "step") as bar:
        if out is not None:
            run = stream_run(
                run, frames, begin, bar, out, overwrite=overwrite, seeded=rng is not None
            )
        else:
            integrator = begin(int(attrs["seed"]))
            integrator.poll = lambda: bar.reach(integrator.step)
            us, vs = np.empty((count, grid.n)), np.empty((count, grid.n))
            for index in range(count):
                integrator.advance_to(min(index * frames.step, frames.stop))
                integrator.store(us[index], vs[index])
            run = labelled(run.assign(u=(("t", "x"), us), v=(("t", "x"), vs)))
            run.attrs["flags"] = int(integrator.doubts)
    warn_of(run.attrs["flags"], "the run", scheme.dt)
    return run
