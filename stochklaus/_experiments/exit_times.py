"""First exit times of periodic patterns."""

import itertools
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochklaus._classifiers.pulses import Counter, counter_for, smoothing_weights
from stochklaus._dynamics.frames import step_times
from stochklaus._dynamics.integrator import Integrator
from stochklaus._experiments.censored import censored_mean
from stochklaus._experiments.plane_exits import PlaneTrial, split_lattices
from stochklaus._experiments.sweeps import (
    Sweep,
    finished,
    identity_of,
    model_at,
    require_constant,
    run_experiment,
    sweep_axes,
)
from stochklaus._kernel import core
from stochklaus._model.description import Description
from stochklaus._model.grid import DEFAULT_GRID, Domain, Grid, Plane, line_of
from stochklaus._model.records import describe
from stochklaus._model.scheme import DEFAULT_SCHEME, Scheme
from stochklaus._patterns.periodic import (
    pattern_exists,
    pattern_fields,
    pattern_grid,
    pattern_on,
    warn_if_unresolved,
)
from stochklaus._patterns.spectrum import stable_wave_numbers
from stochklaus._runner.ensemble import Job
from stochklaus._runner.options import Options, RunOptions, on_the_runner
from stochklaus._runner.table import Array, Field, Shape
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats
from stochklaus._tools.problems import warn

_FIELDS = {"exit_time": Field("<f8"), "censored": Field("|b1"), "change": Field("<i2")}
_BLOCK_RUNS = 2**14
_MOST_VETTED = 4096
_this_thread = threading.local()  # a short run would spend a tenth of its time on setting up


@dataclass(frozen=True)
class Watch:
    """A pattern, and the rule for its exit: `hold` more checks, `every` steps apart."""

    model: Description
    grid: Grid
    scheme: Scheme
    k: int
    state: Floats
    weights: Floats
    prominence: float
    every: int
    hold: int

    @property
    def biomass(self) -> Floats:
        """The pattern's biomass."""
        return self.state[self.model.biomass_index]

    def counter(self) -> core.PulseCounter:
        """Return a new pulse counter."""
        return core.PulseCounter(self.grid.n, self.weights, self.prominence)

    def lasts(self, integrator: Integrator, counter: core.PulseCounter, count: int) -> bool:
        """Go on until the count is back at k, or has stayed away for the whole hold."""
        end = integrator.step + self.hold * self.every
        while count != self.k and integrator.step < end:
            count = integrator.watch(counter, self.every, end, count)
        return count != self.k


@dataclass(frozen=True)
class ExitRule:
    """What an exit is, for every cell of a job."""

    model: Description
    grid: Grid
    scheme: Scheme
    counter: Counter
    check_every: float
    hold: float

    @classmethod
    def of(
        cls,
        model: Description,
        grid: Grid,
        scheme: Scheme,
        counter: Counter,
        check_every: float,
        hold: float,
    ) -> "ExitRule":
        """Check the arguments."""
        check_every = checks.positive("check_every", check_every)
        hold = checks.not_negative("hold", hold)
        smoothing_weights(counter.width, grid.n, grid.L)
        every = checks.steps_in("check_every", check_every, scheme.dt)
        if 0 < checks.steps_in("hold", hold, scheme.dt) < every:
            warn(
                f"hold={hold:g} is below check_every={check_every:g}, so no check falls within it "
                "and it does nothing: raise hold, or lower check_every"
            )
        return cls(model, grid, scheme, counter, check_every, hold)

    @property
    def attrs(self) -> dict[str, float]:
        """The rule, as a result records it."""
        return {"check_every": self.check_every, "hold": self.hold} | self.counter.attrs

    @property
    def steps(self) -> tuple[int, int]:
        """The steps between checks, and the checks in the hold."""
        every, held = (round(time / self.scheme.dt) for time in (self.check_every, self.hold))
        return every, held // every

    def watch(self, cell: dict[str, Any]) -> Watch:
        """Set the rule up for one cell."""
        own, grid = model_at(self.model, cell), self.grid
        state, _ = pattern_fields(own, cell["k"], grid, self.scheme)
        weights = smoothing_weights(self.counter.width, grid.n, grid.L)
        return Watch(
            own, grid, self.scheme, cell["k"], state, weights, self.counter.prominence, *self.steps
        )

    def warn_if_miscounted(self, shape: Shape, asked: Array | None, exact: bool = True) -> None:
        """Warn before any run if the counter does not suit the starting patterns."""
        shape.check_size()
        cells = np.ones(shape.sizes[:-1], dtype=bool) if asked is None else asked
        complaints, unresolved = [], False
        for index in np.argwhere(cells)[:: cells.sum() // _MOST_VETTED + 1]:
            cell = {n: v[i].item() for (n, v), i in zip(shape.axes.items(), index, strict=True)}
            with suppress(ValueError, RuntimeError):  # its runs will fail with this reason
                own = model_at(self.model, cell)
                state, wave = pattern_fields(own, cell["k"], self.grid, self.scheme)
                unresolved = unresolved or warn_if_unresolved(wave, self.grid)
                v = state[own.biomass_index]
                if complaint := self.counter.complaint(v, self.grid.L, cell["k"], exact):
                    where = "".join(f"at {n}={cell[n]:g}, " for n in cell if n != "k")
                    complaints.append(where + complaint)
        if complaints:
            others = len(complaints) - 1
            worst = next((one for one in complaints if "counts as" in one), complaints[0])
            warn(worst + f" (and likewise in {others} more cells)" * bool(others))


@dataclass(frozen=True)
class _ExitTrial:
    watch: Watch
    last: int

    def __call__(self, stream: np.random.SeedSequence, poll: Callable[[], None]) -> tuple[Any, ...]:
        watch = self.watch
        if getattr(_this_thread, "watch", None) is not watch:
            integrator = Integrator(watch.model, watch.grid, watch.scheme, stream)
            _this_thread.watch, _this_thread.tools = watch, (integrator, watch.counter())
        integrator, counter = _this_thread.tools
        integrator.reseed(stream, poll)
        integrator.load(watch.state)
        while (count := integrator.watch(counter, watch.every, self.last, watch.k)) != watch.k:
            left_at = integrator.step
            if watch.lasts(integrator, counter, count):
                return integrator.doubts, step_times(left_at, integrator.dt), False, count - watch.k
        return integrator.doubts, step_times(self.last, integrator.dt), True, 0


def _statistics(times: Floats, censored: Array, used: Array) -> dict[str, Array]:
    exited = ~censored & used
    estimate = censored_mean(times, exited, used)
    with np.errstate(invalid="ignore"):
        capped = np.where(used, times, 0).sum(-1) / used.sum(-1)
    return {
        "capped_mean": capped,
        "mean_exit_time": estimate.mean,
        "ci_low": estimate.low,
        "ci_high": estimate.high,
        "lower_bound": np.isinf(estimate.high),
        "exits": exited.sum(-1),
    }


def summarize_exit_times(result: xr.Dataset) -> xr.Dataset:
    """Add the statistics of each cell, a few cells at a time to spare the driver's memory."""
    *cells, runs = result["status"].shape
    arrays = (result["exit_time"], result["censored"], finished(result))
    rows = [array.values.reshape(-1, runs) for array in arrays]
    step = _BLOCK_RUNS // runs + 1
    blocks = [
        _statistics(*(part[first : first + step] for part in rows))
        for first in range(0, len(rows[0]), step)
    ]
    dims = result["status"].dims[:-1]
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    return result.assign({name: (dims, column.reshape(cells)) for name, column in columns.items()})


def wave_number_axis(
    model: Description, k: ArrayLike | str, margin: int, axes: dict[str, Array], grid: Grid
) -> tuple[Array, Array | None]:
    """Return the values of k, and for k="balloon" the cells that are asked for."""
    margin = checks.whole("margin", margin, 0)
    require_constant(model, axes, "an exit time")
    model_at(model, {label: values[0] for label, values in axes.items()}).constants("an exit time")
    if not isinstance(k, str):
        return np.array([checks.whole("k", one) for one in checks.distinct_values("k", k)]), None
    if k != "balloon":
        raise ValueError(f"k must be whole numbers or 'balloon', got {k!r}")
    ranges = []
    for values in itertools.product(*axes.values()):
        own = model_at(model, dict(zip(axes, values, strict=True)))
        quiet = set(own.parameters) - own.system.deterministic_names  # so that they share a range
        own = own.replace(**dict.fromkeys(quiet, 0), xi=1)
        ranges.append(_balloon_range(own, margin, grid))
    every_k = np.array(sorted(set().union(*ranges)), dtype=np.int64)
    if every_k.size == 0:
        raise ValueError("k='balloon' is empty: no pattern is stable at these parameters")
    asked = np.array([np.isin(every_k, own_range) for own_range in ranges])
    return every_k, asked.reshape(*(values.size for values in axes.values()), -1)


@lru_cache(maxsize=1024)
def _balloon_range(model: Description, margin: int, grid: Grid) -> list[int]:
    stable = stable_wave_numbers(model, grid=grid)
    near = range(max(stable[0] - margin, 1), stable[-1] + margin + 1) if stable.size else ()
    return [k for k in near if pattern_exists(model, k, grid)]


@on_the_runner
def exit_times(
    model: Description,
    k: ArrayLike | str,
    *,
    runs: int,
    t_max: float = 1e4,
    check_every: float = 4.0,
    hold: float = 0.0,
    width: float | None = None,
    prominence: float | None = None,
    margin: int = 2,
    sweep: Sweep = None,
    grid: Domain = DEFAULT_GRID,
    scheme: Scheme = DEFAULT_SCHEME,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Measure how long the k-pulse pattern keeps its k pulses.

    Each run starts on `periodic_pattern` and takes `pulse_number` every
    `check_every` time units. The exit is the first check at which the count is
    not k, and stays other than k at every check in the next `hold` time units.

    On a plane the counts are those of patches and gaps: the connected parts in which
    the biomass, smoothed over `width`, is above and below the middle of the start's.

    Parameters
    ----------
    model : Klausmeier or Model
        Needs constant parameters, and no t or x.
    k : int, array_like or "balloon"
        "balloon" takes the `stable_wave_numbers` of each cell, and the patterns
        that exist within `margin` of them. On a plane these are stripes, and a
        tuple (kx, ky), or a list of them with one ky, is a lattice of spots.
    runs : int
        Runs for each cell.
    t_max : float
        A run with no exit by then is censored.
    check_every, hold : float
        Multiples of dt. The paper has hold=0, which counts flickers as exits.
    width, prominence : float, optional
        As in `pulse_number`. If the defaults do not suit a starting
        pattern, a warning names some that do.
    margin : int
        See `k`.
    sweep : dict, optional
        Values for any parameters of the model, or xi. Each becomes a dimension.
    grid : Grid or Plane
    scheme : Scheme

    Returns
    -------
    xarray.Dataset
        Over (..., k, run): ``exit_time`` (t_max if censored), ``censored``,
        ``change`` in the pulse number at the exit, and ``status``. Over (..., k):
        the paper's ``capped_mean`` of those times, and ``mean_exit_time``, the
        total time over the number of ``exits``, with its 95% interval ``ci_low``
        to ``ci_high``. Where no run exits, ``lower_bound`` is true, ``ci_low``
        is a 95% lower bound, and the mean and ``ci_high`` are infinite. On a plane,
        ``change`` is in the number of patches, and there is a ``gap_change`` too.

    Raises
    ------
    ValueError or BlowUpError
        If every run fails. If only some do, they are counted in ``failed_runs``,
        left out of the statistics, and reported by an AccuracyWarning.
    """
    axes = sweep_axes(model, sweep, grid, scheme)
    runs = checks.whole("runs", runs)
    line, fields, settings = line_of(grid), _FIELDS, {}
    if isinstance(grid, Plane):
        if prominence is not None:
            raise ValueError("prominence applies only on a line: a plane's patches are counted")
        k, settings["ky"] = split_lattices(k)
        fields = _FIELDS | {"gap_change": Field("<i2")}
    rule = ExitRule.of(
        model, line, scheme, counter_for(model, width, prominence), check_every, hold
    )
    t_max = checks.positive("t_max", t_max)
    last = checks.steps_in("t_max", t_max, scheme.dt)
    if t_max < check_every:
        raise ValueError(f"t_max must be at least check_every={check_every:g}, got {t_max:g}")
    Shape(axes, runs, _FIELDS, {}).check_size()  # before any time goes into the balloon
    axes["k"], asked = wave_number_axis(model, k, margin, axes, pattern_grid(line, scheme))
    shape = Shape(axes, runs, fields, {})
    if not settings.get("ky"):
        rule.warn_if_miscounted(shape, asked)

    def prepare(cell: dict[str, Any]) -> _ExitTrial | PlaneTrial:
        if not isinstance(grid, Plane):
            return _ExitTrial(rule.watch(cell), last)
        own, ky = model_at(model, cell), settings["ky"]
        state, _ = pattern_on(own, (cell["k"], ky) if ky else cell["k"], grid, scheme)
        return PlaneTrial(own, grid, scheme, state, rule.counter.width, *rule.steps, last)

    job = Job(
        shape,
        describe(model, grid, scheme, kind="exit_times", t_max=t_max, **rule.attrs, **settings),
        identity_of(model),
        prepare,
        summarize_exit_times,
        asked,
    )
    return run_experiment(model, job, Options(**options))
